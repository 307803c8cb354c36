"""The real cases of ../shared/data, judged as the benchmark judges them."""

import functools
import math

import numpy as np
import pytest
from PIL import Image

import indexer
import solver
from benchmarks.cases import deep_recipe, is_right, misses_px, read_case, real_cases
from benchmarks.lenses import simulated_trial
from catalogs.sky.sphere import ARCSEC, separation_rad, tangent_frame, to_tangent_plane, unit_vectors


@pytest.fixture(scope="module")
def tycho(shared_data, built_once):
    recipe = {"name": "tycho", "catalog": {"path": str(shared_data / "catalogs" / "tycho2.parquet")}}
    return solver.Solver([built_once("tycho", recipe | {"ladder": {"diameter_arcmin": [22, 2000]}})])


read_once = functools.cache(solver.read_input)


def verdict(sky, case, timeout_s=3):
    """True if right, False if wrong, None if unsolved."""
    image = read_once(case.path) if case.path.suffix == ".bz2" else read_case(case)  # these take a second to unpack
    result = sky.solve_image(image, ignore_header=True, timeout_s=timeout_s)
    return is_right(case, result.pixel_to_sky) if result else None


def test_wide_pictures(tycho, shared_data):
    verdicts = {case.path.name: verdict(tycho, case, 60) for case in real_cases(shared_data, "wide")}
    assert len(verdicts) == 38
    assert [name for name, right in verdicts.items() if not right] == []


def test_strong_lenses_solve_blind_and_astropy_reads_them(tycho, shared_data):
    results = {}
    for case in real_cases(shared_data, "lens"):
        results[case.path.name] = result = tycho.solve_image(read_case(case), ignore_header=True, timeout_s=60)
        assert np.median(misses_px(case, lambda xy, wcs=result.wcs: wcs.all_pix2world(xy, 0).T)) < 1.5
    assert len(results) == 7
    assert results["gmn-FF_UK008T.fits"].other_image.hdu == 3
    assert results["pigazing-watec.png"].pixel_aspect == pytest.approx(1.085, abs=0.01)

    meteor = results["gmn-FF_UK001L.fits"]
    outer = np.argsort(np.hypot(*(meteor.matched.xy - meteor.astrometry.centre_px).T))[-40:]
    edge_px = np.hypot(*(meteor.astrometry.to_pixels(meteor.matched.vectors) - meteor.matched.xy)[outer].T)
    assert meteor.coverage > 0.85
    assert np.median(edge_px) < 1


def test_a_polynomial_does_not_follow_part_of_a_simulated_fisheye_into_false_pairs(tycho):
    """The seed fixes the camera. Its noise depends on how this processor sorts stars of equal magnitude."""
    trial = simulated_trial(tycho, "meteor", 216)
    assert (trial.projection, trial.median_px < 0.2) == ("ZPN", True)


@pytest.mark.parametrize(
    ("name", "cause", "advice"),
    [
        ("kodak-dc50.kdc", "not_stars", "clear night sky"),
        ("pigazing-cloudy.png", "not_stars", "clear night sky"),
        ("allsky-overcast.jpg", "not_stars", "clear night sky"),
        ("jwst-starbug.fits", "header_scale", "an index for this scale"),
    ],
)
def test_a_plain_failure_ends_early_and_names_its_cause(tycho, shared_data, name, cause, advice):
    result = tycho.solve_image(shared_data / "images" / name, timeout_s=math.inf)
    assert (result.cause, advice in result.advice, "a short search" in result.detail) == (cause, True, True)


@pytest.mark.parametrize("name", ["jupiter-rgb.fits", "allsky-star-trails.jpg", "tracker-dark-frame.png"])
def test_a_starless_picture_ends_early(tycho, shared_data, name):
    result = tycho.solve_image(shared_data / "images" / name)
    assert (result.cause, "a short search" in result.detail) == ("not_stars", True)


def test_an_infrared_picture_is_solved_by_a_scout(tycho, shared_data):
    """Its brightest sources are mostly not in the catalog. A timeout counts work here."""
    assert tycho.solve_image(shared_data / "images" / "wise-12um-w5.fits", ignore_header=True, timeout_s=0.5)


def test_deep_fields(shared_data, tmp_path):
    verdicts = {}
    for at, case in enumerate(real_cases(shared_data, "deep")):
        index = indexer.build(deep_recipe(case), tmp_path / str(at), report=False)
        verdicts[case.path.name, at] = verdict(solver.Solver([index]), case)
    assert list(verdicts.values()).count(True) >= 18
    assert False not in verdicts.values()
    assert all(right for (name, _), right in verdicts.items() if name.startswith(("sdss", "galex_nuv", "hst_wfc3")))


def test_the_lean_sdss_recipe_solves_a_real_sdss_frame(shared_data, tmp_path):
    """The catalog of the other frame, of M2, covers only a strip of it, where any single tier succeeds by chance."""
    tiers = {"ladder": None, "tiers": indexer.load_recipe("sdss_lean").as_json()["tiers"]}
    cases = [case for case in real_cases(shared_data, "deep") if case.path.name.startswith("sdss_frame-r-000094")]
    indices = [indexer.build(deep_recipe(it) | tiers, tmp_path / it.row["rank_column"], report=False) for it in cases]
    assert [verdict(solver.Solver([index]), case) for index, case in zip(indices, cases, strict=True)] == [True, True]


def test_pictures_without_stars_do_not_solve(tycho, gaia_solver, shared_data):
    """`benchmarks.pictures` gives them the whole default timeout."""
    for case in real_cases(shared_data, "nosky"):
        assert verdict(tycho, case, 1.5) is None
        assert verdict(gaia_solver, case, 0.5) is None


def test_pictures_without_an_answer_are_read(tycho, shared_data):
    for case in real_cases(shared_data, "unknown"):
        assert tycho.solve_image(read_case(case), timeout_s=0.1).effort.sources >= 5


def test_the_shipped_index_solves_wide_pictures(gaia_solver, shared_data):
    names = ("tetra3-alt40", "apod-big-dipper", "pifinder-pleiades", "canon-south-pole", "list-apod-vela")
    cases = [case for case in real_cases(shared_data, "wide") if case.path.name.startswith(names)]
    assert [verdict(gaia_solver, case) for case in cases] == [True] * 5


def test_flips_rotations_and_exif_orientations_give_the_same_sky(gaia_solver, shared_data, tmp_path):
    with Image.open(shared_data / "images" / "apod-big-dipper.jpg") as image:
        pixels = np.asarray(image)
    height, width = pixels.shape[:2]
    places = np.stack(np.meshgrid(np.arange(width), np.arange(height)), axis=-1)
    probes = np.array([[100, 100], [300, 400], [450, 250]])
    first = gaia_solver.solve_image(pixels).astrometry

    def miss_px(result, original_xy):
        angles = separation_rad(result.astrometry.to_sky(probes), first.to_sky(original_xy))
        return angles.max() / ARCSEC / first.scale_arcsec_px

    for number in range(8):
        turned, moved = (np.rot90(a[:, ::-1] if number > 3 else a, number) for a in (pixels, places))
        assert miss_px(gaia_solver.solve_image(turned), moved[probes[:, 1], probes[:, 0]]) < 0.1
        exif = Image.Exif()
        exif[0x0112] = number + 1
        for name in ("turned.jpg", "turned.png", "turned.tiff"):
            Image.fromarray(pixels).save(tmp_path / name, exif=exif)
            assert miss_px(gaia_solver.solve_image(tmp_path / name), probes) < 0.1


@pytest.mark.parametrize(
    ("file", "name", "ra_deg", "dec_deg"),
    [
        ("pleiades-with-caption.jpg", "Alcyone", 56.871, 24.105),
        ("sony-210mm-pleiades.jpg", "Pleiades", 56.869, 24.105),
        ("amateur-m13.jpg", "M 13", 250.423, 36.461),
        ("asi224-m27-bayer-rggb.fits", "Dumbbell Nebula", 299.902, 22.721),
        ("veil-nebula.jpg", "Veil Nebula", 311.492, 30.595),
    ],
)
def test_famous_objects_are_named_where_the_truth_puts_them(tycho, shared_data, file, name, ra_deg, dec_deg):
    [case] = [it for it in real_cases(shared_data, "wide") if it.path.name == file]
    frame = tangent_frame(*case.truth[4, 2:])
    plane = to_tangent_plane(unit_vectors(*np.vstack([case.truth[:, 2:], (ra_deg, dec_deg)]).T), frame)
    terms = np.column_stack([plane, np.ones(len(plane))])
    expected = terms[-1] @ np.linalg.lstsq(terms[:-1], case.truth[:, :2])[0]
    solution = tycho.solve_image(case.path, ignore_header=True, timeout_s=60)
    [found] = [it.as_json() for it in solver.objects_in_frame(solution) if name in it.names]
    assert math.dist((found["x"], found["y"]), expected) < 3
