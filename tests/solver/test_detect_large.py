"""A large picture is never held whole at full size. All pixels are simulated, and the limit of size is lowered."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from solver.detect import rankings
from solver.detect.cleaning import CleanPicture
from solver.detect.gaps import without_gaps
from solver.detect.measure import measure
from solver.detect.peaks import SUMMIT
from solver.detect.prepare import SAMPLE_LINES, prepare
from solver.detect.sampling import spokes
from solver.detect.strategies import first_look
from solver.inputs import picture_from_array
from tests.hard_pictures import NOISE, Point, Ring, Trail, hard_picture, hot_mosaic

WIDTH, HEIGHT = 701, 500


def frame(shape):
    xy = np.random.default_rng(0).uniform(0, (WIDTH, HEIGHT), (150, 2))
    return hard_picture(np.column_stack([xy, np.geomspace(200, 5, 150) * NOISE * shape.area_px]), WIDTH, HEIGHT, shape)


@pytest.mark.slow
@pytest.mark.parametrize("mosaic", [False, True])
@pytest.mark.parametrize("shape", [Point(0.7), Point(2.5), Trail(9, 30), Trail(40, 100), Ring(11), Ring(18, hole=0)])
def test_every_ranking_is_that_of_the_stored_picture(shape, mosaic, monkeypatch):
    picture = picture_from_array(hot_mosaic(frame(shape), 0.001, (0.6, 1, 0.8)) if mosaic else frame(shape))
    monkeypatch.setattr("solver.detect.strategies.SEARCH_PIXELS", WIDTH * HEIGHT - 1)
    stored = list(rankings(picture))
    monkeypatch.setattr("solver.detect.prepare.SEARCH_PIXELS", 0)
    monkeypatch.setattr("solver.detect.prepare.LONG_SAMPLE_LINES", SAMPLE_LINES)
    for ranking, expected in zip(rankings(picture), stored, strict=True):
        assert ranking.name == expected.name
        np.testing.assert_allclose(ranking.xy, expected.xy, atol=0.01)  # A window may wander out of its cutout.


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "most_bytes_per_pixel"), [(Point(1.3), 3), (Trail(5, 30), 6)])
def test_no_full_size_copy_is_made_for_stars_that_are_points(shape, most_bytes_per_pixel):
    picture = picture_from_array(np.tile(frame(shape).astype(np.uint16), (6, 6)))
    first_look(picture)  # loads the kernels
    tracemalloc.start()
    look, _ = first_look(picture)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert isinstance(look.pyramid.levels.stored[0], CleanPicture)
    assert peak_bytes < most_bytes_per_pixel * picture.pixels.size


@pytest.mark.parametrize("radius_px", np.geomspace(0.5, 5, 12))
def test_the_quick_test_of_size_passes_over_no_source_that_is_large_enough(radius_px):
    y, x = np.mgrid[:60, :60]
    image = (100 + 3 * x + 900 * 0.5 ** (((x - 30.2) ** 2 + (y - 29.6) ** 2) / radius_px**2)).astype(np.float32)
    seeds = np.zeros(1, SUMMIT)
    seeds["x"], seeds["y"] = 30.5, 28.5
    (whole,), (coarse,) = measure(image, seeds, 2.0), measure(image, seeds, 2.0, (1.05, np.inf))
    assert coarse["flux"] == whole["flux"] * (whole["radius"] >= 2.1)


def test_cutouts_of_a_mosaic_are_true_within_their_reach_also_at_the_edges(monkeypatch):
    monkeypatch.setattr("solver.detect.prepare.SEARCH_PIXELS", 0)
    pixels = np.random.default_rng(1).normal(100, 5, (70, 91))
    pyramid, _ = prepare(replace(picture_from_array(pixels), mosaic=True), negative=False)
    centres = (np.linspace(0, 90, 40) + 1j * np.linspace(0, 69, 30)[:, None]).ravel()
    places = centres[:, None] + 6 * spokes(16)
    from_cutouts = pyramid.at(0, places)
    np.testing.assert_allclose(from_cutouts, pyramid.level(0).at(places), atol=1e-6)


@pytest.mark.parametrize("width", [80, 81])
def test_a_deep_gap_at_an_edge_gets_the_level_of_the_pixels_beside_it(width):
    pixels = np.full((64, width), 7, np.float32)
    pixels[:40, 30:] = np.nan
    np.testing.assert_allclose(without_gaps(picture_from_array(pixels)), 7)
