"""How long the search of a picture with few stars or none is. All pictures are simulated, and a timeout counts work."""

from dataclasses import replace

import numpy as np
import pytest

from solver.detect import rankings
from solver.detect.dark_frames import has_only_hot_pixels
from solver.detect.scene import may_have_faint_stars, texture_of, unlike_stars
from solver.inputs import picture_from_array
from tests.hard_pictures import NOISE, Point, debayered, hard_picture, hot_mosaic
from tests.skies import camera, field, starry_picture, worst_miss_px
from tests.starless_pictures import SCENES, colour_dark, dark, planet, star_trails, starless_picture

SIZE = (640, 480)
SHAPE = SIZE[::-1]


def is_hopeless(pixels):
    picture = picture_from_array(pixels)
    best = next(rankings(picture))
    return bool(unlike_stars(best, min(SIZE), lambda: texture_of(picture))) and not may_have_faint_stars(
        best, pixels.size
    )


def points(xy, sigmas):
    """Stars whose peaks stand so many sigma of one pixel's noise high."""
    return hard_picture(np.column_stack([xy, np.full(len(xy), sigmas * NOISE * Point().area_px)]), *SIZE)


def scattered(count):
    return np.random.default_rng(1).uniform(10, np.subtract(SIZE, 10), (count, 2))


@pytest.mark.slow
@pytest.mark.parametrize("scene", SCENES)
def test_a_picture_without_stars_does_not_reach_the_timeout(gaia_solver, scene):
    result = gaia_solver.solve_image(starless_picture(scene, np.random.default_rng(3), SHAPE))
    assert result.status in ("exhausted", "too_few_sources")
    assert result.cause == "not_stars" or len(result.sources_xy) < 10


@pytest.mark.slow
def test_a_longer_timeout_gives_a_longer_search_and_a_hint_the_whole_one(gaia_solver):
    pixels = np.random.default_rng(0).normal(500, 5, (1200, 1600))
    usual, longer = (gaia_solver.solve_image(pixels, timeout_s=timeout_s) for timeout_s in (15, 30))
    assert (usual.status, usual.cause, "a short search" in usual.detail) == ("exhausted", "not_stars", True)
    assert "timeout" in usual.advice
    assert longer.effort.hypotheses > 1.5 * usual.effort.hypotheses
    assert gaia_solver.solve_image(pixels, fov_deg=(5, 50), timeout_s=2.5).status == "timed_out"


@pytest.mark.parametrize("scene", [dark, planet])
def test_noise_and_hot_pixels_are_no_sign_of_stars(scene):
    assert all(is_hopeless(starless_picture(scene, np.random.default_rng(seed), SHAPE)) for seed in range(4))


def test_pairs_of_hot_pixels_are_named():
    rng = np.random.default_rng(0)
    pixels = rng.normal(500, 5, SHAPE) + 300 * (rng.random(SHAPE) < 0.02)
    picture = picture_from_array(pixels)
    assert "hot pixels" in unlike_stars(next(rankings(picture)), min(SIZE), lambda: texture_of(picture))


def test_a_few_faint_stars_keep_the_whole_search():
    assert not is_hopeless(points(scattered(10), 3))
    assert is_hopeless(points(scattered(10), 0))


@pytest.mark.slow
def test_trails_are_streaks_and_crowded_stars_are_not():
    trails = star_trails(np.random.default_rng(1), SHAPE)
    assert texture_of(picture_from_array(trails)).is_streaked
    assert not texture_of(picture_from_array(starry_picture(scattered(1000), *SIZE))).is_streaked


def test_stars_as_narrow_as_hot_pixels_solve_in_the_short_search(gaia_solver, gaia_stars):
    truth = camera(150, 10, 60, *SIZE, 30)
    pixels = np.random.default_rng(0).normal(500, 5, SHAPE)
    x, y = np.rint(field(gaia_stars, truth, 40)).astype(int).T
    pixels[y, x] += np.geomspace(5000, 200, len(x))
    assert is_hopeless(pixels)
    assert worst_miss_px(gaia_solver.solve_image(pixels).wcs, truth) < 1


def colour_picture(mosaic, method):
    if method == "raw":
        return replace(picture_from_array(mosaic), mosaic=True)
    return picture_from_array(debayered(mosaic.astype(np.float32), method)[1:])


def is_dark(picture):
    return has_only_hot_pixels(picture, next(rankings(picture)))


@pytest.mark.parametrize("method", ["raw", "bilinear", "gradient"])
def test_most_colour_darks_have_only_hot_pixels(method):
    darks = (colour_dark(np.random.default_rng(seed), SHAPE) for seed in range(10))
    assert sum(is_dark(colour_picture(mosaic, method)) for mosaic in darks) > 5


@pytest.mark.parametrize("method", ["raw", "bilinear"])
@pytest.mark.parametrize("gains", [(1, 1, 1), (4, 0, 0)])
def test_a_few_stars_among_hot_pixels_are_seen(method, gains):
    assert not is_dark(colour_picture(hot_mosaic(points(scattered(8), 5), 0.003, gains), method))


@pytest.mark.parametrize(("hot_share", "stars", "sigmas"), [(0.0005, 40, 30), (0.001, 1000, 3)])
def test_lone_pixels_of_one_colour_may_be_narrow_band_stars(hot_share, stars, sigmas):
    mosaic = hot_mosaic(points(scattered(1), 0), hot_share)
    assert is_dark(colour_picture(mosaic, "raw"))
    x, y = 2 * (scattered(stars).T // 2).astype(int)
    mosaic[y, x] += sigmas * NOISE
    assert not is_dark(colour_picture(mosaic, "raw"))


@pytest.mark.slow
def test_a_colour_dark_gets_the_short_search(gaia_solver):
    picture = colour_picture(colour_dark(np.random.default_rng(1), (960, 1280)), "bilinear")
    result = gaia_solver.solve_image(picture)
    assert (result.status, result.cause) == ("exhausted", "not_stars")
    assert "hot pixels or noise" in result.reason
