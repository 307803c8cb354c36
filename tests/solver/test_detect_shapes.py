"""Stars that are trails or rings, in simulated pictures: their true centres, or no solution."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

import solver
from solver.detect import rankings, shapes
from solver.inputs import picture_from_array
from tests.hard_pictures import NOISE, SKY, Point, Ring, Trail, hard_picture, random_ring, random_trail
from tests.skies import camera, random_stars, worst_miss_px, write_stars

WIDTH, HEIGHT = 900, 700


def scattered(shape, count=60, sigmas=(100, 10), seed=0):
    """Stars from the brightest on. Some are outside the frame, or cut by its edge."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(-shape.reach_px, np.add((WIDTH, HEIGHT), shape.reach_px), (count, 2))
    return np.column_stack([xy, np.geomspace(*sigmas, count) * NOISE * shape.area_px])


def all_rankings(pixels):
    return list(rankings(picture_from_array(pixels)))


def first(pixels):
    return next(rankings(picture_from_array(pixels)))


def assert_centred(ranking, stars, least=20):
    distance, star = KDTree(stars[:, :2]).query(ranking.xy[:least])
    assert len(set(star[distance < 1.5])) >= 0.85 * least
    assert np.hypot(*np.median(ranking.xy[:least] - stars[star, :2], axis=0)) < 0.4


def most_at_one_offset(ranking, stars, reach_px):
    """How many sources lie at the commonest offset from a star that is not its centre."""
    offsets = (ranking.xy[:300, None] - stars[:, :2]).reshape(-1, 2)
    offsets = offsets[(np.hypot(*offsets.T) > 3) & (np.hypot(*offsets.T) < reach_px + 5)]
    return KDTree(offsets).query_ball_point(offsets, 1.0, return_length=True).max(initial=0)


SHAPES = {
    "short trail": Trail(14, 200, unevenness=0.3),
    "level trail": Trail(90, 0),
    "upright trail": Trail(90, 90),
    "long trail": Trail(260, 33),
    "uneven trail": Trail(120, 140, unevenness=0.5, flicker=0.3),
    "wobbly trail": Trail(120, 290, wobble_px=3, waves=3),
    "field rotation": Trail(20, 10, turn_deg=8),
    "small ring": Ring(12, unevenness=0.4, angle_deg=200),
    "thin ring": Ring(40, hole=0.75),
    "large ring": Ring(110, unevenness=0.4, angle_deg=30, hole_offset=0.12, vane_px=4),
    "disc": Ring(50, unevenness=0.4, hole=0),
}


@pytest.mark.parametrize("name", SHAPES)
def test_centres_lead_and_no_ranking_has_ends_or_rims(name):
    shape = SHAPES[name]
    stars = scattered(shape, count=90 if shape.reach_px > 100 else 60)
    found = all_rankings(hard_picture(stars, WIDTH, HEIGHT, shape))
    assert found[0].name == ("trailed" if isinstance(shape, Trail) else "defocused")
    assert_centred(found[0], stars, least=15)
    assert max(most_at_one_offset(ranking, stars, shape.reach_px) for ranking in found) < 5


def hot_clumps(pixels):
    return pixels + 3000 * ndimage.maximum_filter(np.random.default_rng(1).random(pixels.shape) < 2e-4, 2)


DEFECTS = {
    "glow": lambda pixels: pixels + np.add.outer(np.arange(HEIGHT), np.arange(WIDTH)),
    "satellite": lambda pixels: pixels + hard_picture([[400, 300, 2e6]], WIDTH, HEIGHT, Trail(1500, 110), seed=1),
    "burnt out": lambda pixels: np.minimum(pixels, SKY + 20 * NOISE),
    "hot clumps": hot_clumps,
}


@pytest.mark.parametrize("defect", DEFECTS)
@pytest.mark.parametrize("shape", [Trail(100, 25), Ring(36)], ids=["trails", "rings"])
def test_centres_lead_despite(shape, defect):
    stars = scattered(shape)
    assert_centred(first(DEFECTS[defect](hard_picture(stars, WIDTH, HEIGHT, shape))), stars)


@pytest.mark.parametrize("shape", [Trail(100, 25), Ring(36)], ids=["trails", "rings"])
def test_a_negative_gives_its_centres(shape):
    stars = scattered(shape)
    found = all_rankings(-hard_picture(stars, WIDTH, HEIGHT, shape))
    assert_centred(next(ranking for ranking in found if ranking.name in ("trailed", "defocused")), stars)
    assert max(most_at_one_offset(ranking, stars, shape.reach_px) for ranking in found) < 5


def test_faint_trails_give_their_middles():
    shape = Trail(150, 60)
    stars = scattered(shape, sigmas=(5, 2))
    assert_centred(first(hard_picture(stars, WIDTH, HEIGHT, shape)), stars, least=15)


def test_trails_that_are_all_cut_give_no_sources_at_their_ends():
    shape = Trail(1000, 5)
    stars = scattered(shape, count=200)
    for ranking in all_rankings(hard_picture(stars, WIDTH, HEIGHT, shape)):
        assert most_at_one_offset(ranking, stars, shape.reach_px) < 5


@pytest.mark.parametrize("shape", [Trail(100, 70, 0.6, 0.9, 3, waves=4), Trail(160, 20, 0.1, 0.9, 7, waves=4)])
def test_the_knots_of_a_beaded_trail_are_not_offered(shape):
    stars = scattered(shape)
    for ranking in all_rankings(hard_picture(stars, WIDTH, HEIGHT, shape)):
        assert most_at_one_offset(ranking, stars, shape.reach_px) < 5


@pytest.mark.parametrize("shape", [Trail(80, 40), Ring(60)], ids=["satellites", "halos"])
def test_points_lead_if_a_few_other_things_are_alike(shape):
    stars = scattered(Point(), count=150, sigmas=(300, 20))
    others = hard_picture(scattered(shape, count=9, sigmas=(30, 10), seed=1), WIDTH, HEIGHT, shape, seed=1)
    assert_centred(first(hard_picture(stars, WIDTH, HEIGHT) + others), stars)


@pytest.mark.parametrize("share", [1, 0.5])
def test_the_two_stars_of_a_double_exposure_are_no_trail(share):
    stars = scattered(Point())
    both = np.vstack([stars, (stars + np.array([5, 2, 0])) * (1, 1, share)])
    assert_centred(first(hard_picture(both, WIDTH, HEIGHT)), both)


def test_points_are_spared_the_search_for_shapes(monkeypatch):
    monkeypatch.delattr(shapes, "_outlines")
    stars = scattered(Point(), count=300, sigmas=(1000, 5))
    assert_centred(first(hard_picture(stars, WIDTH, HEIGHT)), stars)


@pytest.fixture(scope="module")
def patch(built_once, tmp_path_factory):
    stars = random_stars(10_000, radius_deg=1.5, seed=1)
    catalog = {"path": str(write_stars(tmp_path_factory.mktemp("patch") / "stars.parquet", stars))}
    recipe = {"name": "patch", "catalog": catalog, "ladder": {"diameter_arcmin": [3, 22]}}
    return stars, solver.Solver([built_once("shapes", recipe)])


@pytest.mark.slow
@pytest.mark.parametrize("random_shape", [random_trail, random_ring])
def test_random_frames_solve_within_their_stated_error(patch, random_shape):
    sky, patch_solver = patch
    solved = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        shape = random_shape(rng)
        width = int(max(600, shape.reach_px * (8 if isinstance(shape, Trail) else 16)))
        size = np.array([width, width * 3 // 4])
        truth = camera(*rng.uniform((149.3, 1.3), (150.7, 2.7)), 1200 / width, *size, rng.uniform(0, 360))
        xy = np.column_stack(truth.wcs_world2pix(sky["ra"], sky["dec"], 0))
        near = ((xy > -shape.reach_px) & (xy < size + shape.reach_px)).all(axis=1)
        flux = 10 ** (-0.4 * sky["mag"][near])
        flux *= rng.uniform(3, 40) * NOISE * shape.area_px / np.sort(flux)[-30]
        result = patch_solver.solve_image(hard_picture(np.column_stack([xy[near], flux]), *size, shape), timeout_s=1)
        if result:
            solved += 1
            stated_px = result.uncertainty.corner_arcsec / result.scale_arcsec_px
            assert worst_miss_px(result.wcs, truth) < max(1, 5 * stated_px), shape
    assert solved >= 57
