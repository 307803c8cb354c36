"""Simulated exposures with few stars, near a header's pointing that may be wrong."""

import numpy as np
import pytest

import solver
from catalogs.base.errors import InputError
from solver.inputs import SourceList
from tests import exposures
from tests.exposures import acs, exposure, miss_px, nircam, source_lists, source_rows
from tests.wrong_headers import KINDS, WrongHeaders


def listed(sky, counts, seed, camera=None, cosmic_rays=4000, **errors):
    rng = np.random.default_rng(seed)
    shot = exposure(camera or acs(), sky.stars, counts, rng, **errors)
    return shot, source_lists(shot.claimed, source_rows(shot, cosmic_rays, rng))


def worst_px(results, shot):
    assert all(results), results
    return max(miss_px(result.wcs, chip) for result, chip in zip(results, shot.true, strict=True))


@pytest.mark.parametrize("camera", [acs, nircam])
@pytest.mark.parametrize("seed", range(3))
def test_a_few_stars_among_cosmic_rays_place_every_detector(sparse, camera, seed):
    shot, lists = listed(sparse, (6, 10), seed, camera())
    results = sparse.solver.solve_exposure(lists, pointing_error_arcsec=3)
    assert worst_px(results, shot) < 0.5
    assert {result.distortion for result in results} == {"header"}
    assert all(result.log_odds > solver.Decision().log_threshold for result in results)
    assert [result.pointing_offset_arcsec for result in results] == pytest.approx([2] * len(lists), abs=0.1)
    assert sum(result.matches for result in results) == sum(map(len, shot.stars))


@pytest.mark.slow
def test_a_full_size_exposure_solves_from_its_pixels(sparse, tmp_path):
    rng = np.random.default_rng(5)
    shot = exposure(acs(), sparse.stars, (6, 6), rng)
    exposures.exposure_hdus(shot, 4000, rng).writeto(tmp_path / "flt.fits")
    assert worst_px(sparse.solver.solve_exposure(tmp_path / "flt.fits", pointing_error_arcsec=3), shot) < 0.5


def test_stars_need_not_outshine_the_cosmic_rays(sparse):
    rng = np.random.default_rng(6)
    shot = exposure(acs(), sparse.stars, (8, 10), rng)
    lists = source_lists(shot.claimed, source_rows(shot, 4000, rng, ranked=False))
    assert worst_px(sparse.solver.solve_exposure(lists, pointing_error_arcsec=3), shot) < 0.5


def test_a_header_with_optics_needs_no_pointing_error(sparse):
    shot, lists = listed(sparse, (12, 16), 7)
    assert worst_px(sparse.solver.solve_exposure(lists), shot) < 0.2


def test_a_detector_without_stars_is_placed_by_the_others_and_says_so(sparse):
    shot, lists = listed(sparse, (6, 7), 8, nircam())
    results = sparse.solver.solve_exposure(lists, pointing_error_arcsec=3)
    for result, stars in zip(results, shot.stars, strict=True):
        assert any("no star was matched" in text for text in result.notices) == (len(stars) == 0)


@pytest.mark.parametrize(("errors", "words"), [({"offset_arcsec": 900}, "pointing is 15"), ({"roll_deg": 40}, "wrong")])
def test_a_wrong_header_is_named_and_its_optics_still_serve(rich, errors, words):
    shot, lists = listed(rich, (24, 200), 9, cosmic_rays=200, **errors)
    results = rich.solver.solve_exposure(lists, pointing_error_arcsec=3, timeout_s=120)
    assert worst_px(results, shot) < 0.2
    for result in results:
        (notice,) = result.notices
        assert "the header is wrong" in notice and "blind" in notice and words in notice


def test_nothing_is_found_where_the_index_has_other_stars(sparse, rich):
    _, lists = listed(rich, (24, 200), 10, cosmic_rays=400)
    for frame in lists:
        frame.xy[:] = frame.xy[:, ::-1] * [2, 0.5]
    for result in sparse.solver.solve_exposure(lists, pointing_error_arcsec=3, timeout_s=1):
        assert not result
        assert "nothing matched within 3 arcsec of the header's pointing" in result.notices


def test_a_pointing_error_without_a_wcs_is_reported(rich):
    _, (first, _) = listed(rich, (24, 200), 11, cosmic_rays=2)
    result = rich.solver.solve_image(
        SourceList(first.xy, first.width, first.height), pointing_error_arcsec=3, timeout_s=0.1
    )
    assert "the header has no usable celestial WCS, so the pointing error is not used" in result.notices


@pytest.mark.parametrize("error", [0, -1, float("nan"), float("inf"), 1e9])
def test_a_senseless_pointing_error_is_refused(sparse, error):
    with pytest.raises(InputError, match="pointing error"):
        sparse.solver.solve_exposure([], pointing_error_arcsec=error)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_wrong_header_gives_no_false_match(kind, tmp_path):
    lists = WrongHeaders(KINDS[kind], tmp_path)
    assert [it for it in map(lists.outcome, range(60)) if it.accepted and not it.true] == []
    assert sum(lists.outcome(seed, right=True).true for seed in range(10)) >= 6
