"""Cutting fields: where they fall, what they hold, and how they are degraded."""

from dataclasses import replace

import numpy as np
import pytest

import indexer
from catalogs.base.errors import InputError
from catalogs.sky.footprint import SampledFootprint
from catalogs.sky.keys import keys_of_positions
from catalogs.sky.sphere import separation_rad, unit_vectors
from indexer.evaluation import CLEAN, Degradation, cut_fields
from indexer.evaluation.brightest_in_frames import BrightestInFrames
from indexer.evaluation.degradation import observed
from indexer.evaluation.placing import random_frames
from tests import skies

HALF_PX = np.array([100.0, 100.0])


def keys_of(stars, kept=slice(None)):
    return keys_of_positions(stars["ra"][kept], stars["dec"][kept])


def degrees_from(vectors, ra, dec):
    return np.degrees(separation_rad(vectors, unit_vectors(ra, dec)))


def star_degrees_from(stars, ra, dec):
    return degrees_from(unit_vectors(stars["ra"], stars["dec"]), ra, dec)


def frames_in(keys, half_deg, count=2000):
    axes = random_frames([SampledFootprint(keys)], [np.radians(half_deg)] * 2, count, seed=0)
    corners = np.array([(x, y, 1 / np.radians(half_deg)) for x in (-1, 1) for y in (-1, 1)]) @ axes
    return axes[:, 2], corners / np.linalg.norm(corners, axis=-1, keepdims=True)


@pytest.mark.parametrize(("ra", "dec"), [(0, 0), (45, 35.26), (10, 90), (200, -89.99)])
@pytest.mark.parametrize(("radius", "count"), [(0.04, 150), (5, 20_000)])
def test_frames_stay_inside_a_patch_and_reach_its_rim(ra, dec, radius, count):
    _, corners = frames_in(keys_of(skies.random_stars(count, ra, dec, radius)), radius / 4, 300)
    assert 0.93 * radius < degrees_from(corners, ra, dec).max() < 1.005 * radius


@pytest.mark.parametrize(("radius", "hole"), [(180, 25), (2, 0.6), (2, 1.4)])
def test_frames_fall_in_an_enclosed_hole_as_often_as_its_area_says(radius, hole):
    stars = skies.random_stars(30_000, 45, 35, radius)
    centres, _ = frames_in(keys_of(stars, star_degrees_from(stars, 45, 35) > hole), 0.001, 4000)
    share = (np.sin(np.radians(hole) / 2) / np.sin(np.radians(radius) / 2)) ** 2
    assert (degrees_from(centres, 45, 35) < hole).mean() == pytest.approx(share, rel=0.2)


def test_the_sky_that_a_survey_never_sees_is_no_hole():
    stars = skies.random_stars(50_000, 0, 90, 120)
    assert SampledFootprint(keys_of(stars)).inside_deg2 == pytest.approx(0.75 * 41_253, rel=0.03)
    assert degrees_from(frames_in(keys_of(stars), 2)[1], 0, 90).max() < 120.1


def test_separate_patches_share_the_frames_by_area():
    large, small = skies.random_stars(4000, 10, 10, 0.2), skies.random_stars(1000, 200, -60, 0.1)
    centres, _ = frames_in(np.r_[keys_of(large), keys_of(small)], 0.001)
    in_large, in_small = degrees_from(centres, 10, 10) < 0.2, degrees_from(centres, 200, -60) < 0.1
    assert (in_large | in_small).all()
    assert in_small.mean() == pytest.approx(0.2, abs=0.04)


def test_the_brightest_stars_do_not_depend_on_the_batches():
    stars = skies.random_stars(20_000)
    keys, mags = keys_of(stars), np.round(stars["mag"], 0)
    axes = random_frames([SampledFootprint(keys)], (0.4, 0.3), 20, seed=0)
    whole, split = (BrightestInFrames(axes, np.tile((0.4, 0.3), (20, 1)), 30) for _ in range(2))
    order = np.argsort(keys)
    whole.add(keys[order], mags[order])
    for part in (order[2::3], order[:0], order[1::3], order[::3]):
        split.add(keys[part], mags[part])
    for frame in range(20):
        assert len(whole.stars(frame)[0]) == 30
        assert np.array_equal(whole.stars(frame)[0], split.stars(frame)[0])


@pytest.mark.parametrize("fov", [(4, 3), (40, 70)])
def test_clean_fields_are_what_astropy_projects(gaia_index, gaia_stars, fov):
    fields = cut_fields(gaia_index, fov, 6, degradation=replace(CLEAN, sources=25))
    assert {np.sign(field.truth.determinant) for field in fields} == {-1, 1}
    for field in fields:
        expected = skies.field(gaia_stars, field.truth.to_astropy(), most=30)
        inner = field.xy[((field.xy > 0) & (field.xy < [field.width - 1, field.height - 1])).all(axis=1)]
        assert len(field.xy) == 25
        assert np.linalg.norm(inner[:, None] - expected, axis=-1).min(axis=1).max() < 0.001
        assert (np.diff(field.mag) >= 0).all()
    across = field.truth.to_sky(np.array([[-0.5, field.height / 2 - 0.5], [field.width - 0.5, field.height / 2 - 0.5]]))
    assert np.degrees(separation_rad(*across)) == pytest.approx(fov[0], rel=0.001)


def test_each_degradation_does_what_its_number_says(gaia_index):
    fields = cut_fields(gaia_index, (3, 2), 100, degradation=replace(CLEAN, sources=1000))

    def degraded(**changes):
        return [fields.field(number, replace(fields.degradation, **changes)) for number in range(100)]

    def total(some):
        return sum(len(field.xy) for field in some)

    assert total(degraded(missing=0.3)) / total(fields) == pytest.approx(0.7, abs=0.02)
    assert 1 - np.concatenate([it.real for it in degraded(spurious=0.2)]).mean() == pytest.approx(0.2, abs=0.02)
    assert np.concatenate([it.mag for it in degraded(limit_mag=8)]).max() == pytest.approx(7.99, abs=0.01)
    assert total(degraded(blend_px=50)) < 0.95 * total(fields)
    moved = [
        it.xy - clean.xy
        for it, clean in zip(degraded(noise_px=0.5), fields, strict=True)
        if len(it.xy) == len(clean.xy)
    ]
    assert np.concatenate(moved).std() == pytest.approx(0.5, rel=0.05)
    pairs = zip(degraded(scatter_mag=0.7), fields, strict=True)
    shifts = [it.mag[np.argsort(it.xy[:, 0])] - clean.mag[np.argsort(clean.xy[:, 0])] for it, clean in pairs]
    assert np.concatenate(shifts).std() == pytest.approx(0.7, rel=0.05)


def test_strays_are_five_times_as_far_off():
    stars = np.zeros((20_000, 2))
    how = replace(CLEAN, noise_px=0.3, strays=0.1, sources=1000)
    rng = np.random.default_rng(0)
    errors = np.concatenate([observed(part, np.zeros(1000), HALF_PX, how, rng).xy for part in np.split(stars, 20)])
    assert errors.std() == pytest.approx(0.3 * np.sqrt(0.9 + 0.1 * 25), rel=0.05)


def test_a_blend_lies_at_the_centre_of_its_light():
    stars = np.array([[0.0, 0.0], [50.0, 0.0], [1.1, 0.0]])
    seen = observed(stars, np.array([5, 6, 7.5]), HALF_PX, replace(CLEAN, blend_px=2), np.random.default_rng(0))
    assert seen.xy == pytest.approx(np.array([[0.1, 0], [50, 0]]))
    assert (seen.rows.tolist(), seen.lost_xy.tolist()) == ([0, 1], [[1.1, 0]])


def test_stars_past_the_catalog_fill_a_frame_and_with_scatter_displace_its_own(gaia_index):
    fields = cut_fields(gaia_index, (2, 1.5), 40, degradation=replace(CLEAN, sources=150))

    def real_stars(**changes):
        some = [fields.field(number, replace(fields.degradation, **changes)) for number in range(40)]
        return sum(it.real.sum() for it in some), {len(it.xy) for it in some}

    listed, _ = real_stars()
    assert real_stars(past_catalog=True) == (listed, {150})
    assert real_stars(past_catalog=True, limit_mag=9) == real_stars(limit_mag=9)
    assert real_stars(scatter_mag=1.5)[0] == listed > 1.05 * real_stars(past_catalog=True, scatter_mag=1.5)[0]


@pytest.mark.parametrize("distortion", [0.05, -0.05])
def test_the_truth_of_a_distorted_field_leads_back_to_the_stars(gaia_index, gaia_stars, distortion):
    field = cut_fields(gaia_index, (10, 8), 1, degradation=replace(CLEAN, distortion=distortion, sources=40))[0]
    sky = unit_vectors(*field.truth.to_astropy().all_pix2world(*field.xy.T, 0))
    stars = unit_vectors(gaia_stars["ra"], gaia_stars["dec"])
    stars = stars[stars @ sky[0] > 0.95]
    assert np.degrees(separation_rad(sky, stars[(sky @ stars.T).argmax(axis=1)])).max() < 0.1 / 3600
    assert field.pixels_of(sky) == pytest.approx(field.xy, abs=0.01)


def test_a_solution_is_judged_by_its_miss(gaia_index):
    field = cut_fields(gaia_index, (4, 3), 1)[0]
    truth = field.truth
    assert field.miss_share(replace(truth, dec_deg=truth.dec_deg + 0.1)) == pytest.approx(0.1 / 5, rel=0.05)
    assert field.miss_share(replace(truth, cd_deg_px=tuple(-value for value in truth.cd_deg_px))) > 0.3


def test_a_second_catalog_limits_fields_to_the_shared_sky(gaia_index, tmp_path):
    path = skies.write_stars(tmp_path / "second.parquet", skies.random_stars(5000, 80, -20, 6))
    fields = cut_fields(gaia_index, (2, 2), 30, catalog=path)
    assert max(degrees_from(fields.axes[:, 2], 80, -20)) < 5
    assert "both have stars" in fields.notices[0]


def test_impossible_requests_are_refused(tmp_path):
    path = skies.write_stars(tmp_path / "stars.parquet", skies.random_stars(300, radius_deg=0.05))
    recipe = {"name": "tiny", "catalog": {"path": str(path)}, "tiers": [{"diameter_arcmin": [1, 1.4]}]}
    index = indexer.build(recipe, tmp_path / "index", report=False)
    assert "larger than the footprint" in cut_fields(index, (0.085, 0.085), 5).notices[0]
    for fov, count, message in [
        ((1, 1), 5, "does not fit"),
        ((np.nan, 1), 5, "in degrees"),
        ((0.02, 0.02), 0, "give 1"),
    ]:
        with pytest.raises(InputError, match=message):
            cut_fields(index, fov, count)
    with pytest.raises(InputError, match="missing is 10"):
        Degradation(missing=10)
    elsewhere = skies.write_stars(tmp_path / "elsewhere.parquet", skies.random_stars(300, 20, 20, 0.05))
    with pytest.raises(InputError, match="both the catalog and"):
        cut_fields(index, (0.02, 0.02), 5, catalog=elsewhere)
    path.unlink()
    with pytest.raises(InputError, match="no longer there"):
        cut_fields(index, (0.02, 0.02), 5)
