"""Detection on simulated pictures with known stars, one kind of defect at a time, and on a few real ones."""

import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import erf

from solver.detect import rankings
from solver.inputs import picture_from_array, read_input

HEIGHT, WIDTH = 481, 640
Y, X = np.mgrid[:HEIGHT, :WIDTH]
SKY, NOISE = 200.0, 5.0


def star_places():
    """48 positions in random order, well apart."""
    rng = np.random.default_rng(1)
    grid = np.stack(np.meshgrid(np.linspace(50, WIDTH - 50, 8), np.linspace(50, HEIGHT - 50, 6)), -1).reshape(-1, 2)
    return rng.permutation(grid + rng.uniform(-14, 14, grid.shape))


STARS = star_places()
FLUXES = 40_000 * 0.92 ** np.arange(len(STARS))


def light(sigma=1.3, fluxes=FLUXES, places=STARS):
    """Gaussian stars, integrated over pixels."""
    across, down = (
        np.diff(erf((np.arange(side + 1) - 0.5 - places[:, axis, None]) / (sigma * np.sqrt(2))) / 2)
        for axis, side in enumerate((WIDTH, HEIGHT))
    )
    return (down.T * fluxes) @ across


def noisy(image):
    return image + np.random.default_rng(2).normal(SKY, NOISE, image.shape)


def drawn(paint):
    canvas = Image.new("F", (WIDTH, HEIGHT))
    paint(ImageDraw.Draw(canvas))
    return ndimage.gaussian_filter(np.asarray(canvas), 0.8)


def first(image):
    return next(rankings(picture_from_array(image)))


def misses_px(wanted, found):
    return KDTree(found).query(wanted)[0]


def assert_finds_brightest(ranking, within_px=0.3, intruders=1):
    assert misses_px(STARS[:20], ranking.xy[: 25 + intruders]).max() < within_px
    distance, star = KDTree(STARS).query(ranking.xy[:20])
    assert (distance > max(within_px, 1)).sum() <= intruders
    assert len(set(star[distance < 10])) == (distance < 10).sum(), "a star is listed twice"


@pytest.mark.parametrize(("sigma", "median_px"), [(0.55, 0.03), (1.0, 0.02), (2.0, 0.04), (4.0, 0.12)])
def test_positions_and_order_at_every_width(sigma, median_px):
    ranking = first(noisy(light(sigma)))
    assert np.median(misses_px(STARS[:30], ranking.xy)) < median_px
    assert np.abs(KDTree(STARS).query(ranking.xy[:20])[1] - np.arange(20)).max() <= 3
    assert np.median(ranking.flux[:20] / FLUXES[:20]) == pytest.approx(1, abs=0.25)


def hot_pixels(image):
    rng = np.random.default_rng(3)
    return image + (rng.random(image.shape) < 0.01) * (light() < 1) * rng.uniform(100, 60_000, image.shape)


def banding(image):
    rng = np.random.default_rng(3)
    return image + rng.normal(0, 60, WIDTH) + rng.normal(0, 60, (HEIGHT, 1)) + 5000 * (X == 333)


def nebula(image):
    clouds = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=image.shape), 9)
    return image + 150 * np.exp(0.8 * clouds / clouds.std())


def trails_and_caption(image):
    def paint(draw):
        draw.line([(0, 85), (WIDTH, 90)], fill=3000, width=2)
        draw.line([(90, 0), (88, HEIGHT)], fill=-150, width=3)
        draw.text((150, HEIGHT - 30), "The Seven Sisters, 20 x 300 s at ISO 800", fill=2500, font_size=18)

    return image + drawn(paint)


def gaps(image):
    holed = np.where((X < 25) | (np.random.default_rng(3).random(image.shape) < 0.003), np.nan, image)
    holed[5, 100], holed[7, 300], holed[9, 500] = np.inf, -np.inf, -3e38
    return holed


def jpeg(image):
    stream = io.BytesIO()
    Image.fromarray(np.clip(image / 8, 0, 255).astype(np.uint8)).save(stream, "JPEG", quality=60)
    return np.asarray(Image.open(stream))


DEFECTS = {
    "hot pixels": hot_pixels,
    "banding": banding,
    "nebula": nebula,
    "trails and caption": trails_and_caption,
    "gaps": gaps,
    "jpeg": jpeg,
    "gradient": lambda image: image + 6 * X + 3000 * np.exp(-(X**2 + Y**2) / 200**2),
    "negative": lambda image: 10_000 - image,
    "bayer mosaic": lambda image: image * np.array([[0.5, 1.0], [1.0, 0.3]])[Y % 2, X % 2],
    "clipped sky": lambda image: np.clip((image - SKY - 4 * NOISE) / 10, 0, 255).astype(np.uint8),
    "tiny values": lambda image: image * 1e-20,
    "huge values": lambda image: image * 1e20,
}


@pytest.mark.parametrize("defect", DEFECTS)
def test_brightest_stars_lead_despite(defect):
    # Some knots and letters are as round and as high as a star, and hold many times its light.
    intruders = {"nebula": 4, "trails and caption": 7}.get(defect, 1)
    assert_finds_brightest(first(DEFECTS[defect](noisy(light()))), intruders=intruders)


def test_hot_pixels_are_counted():
    assert first(hot_pixels(noisy(light()))).rejected["hot pixel"] > 2000


def test_a_lit_tree_does_not_outrank_the_stars_beside_it():
    leaves = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=X.shape), 1.5)
    ranking = first(noisy(light(fluxes=FLUXES / 4)) + (X > 440) * 120 * np.maximum(leaves / leaves.std(), 0) ** 1.5)
    clear = STARS[STARS[:, 0] < 425]
    assert misses_px(clear[:8], ranking.xy[:25]).max() < 0.3


def test_saturated_stars_with_halos_and_spikes_keep_their_order():
    fluxes = FLUXES * np.r_[np.geomspace(300, 3, 6), np.ones(42)]
    core = light(1.5, fluxes)
    spikes = ndimage.gaussian_filter(core, (0, 15)) + ndimage.gaussian_filter(core, (15, 0))
    ranking = first(np.minimum(noisy(core + 0.1 * light(5, fluxes) + 0.03 * spikes), 2500))
    assert np.hypot(*(ranking.xy[:6] - STARS[:6]).T).max() < 0.2
    assert_finds_brightest(ranking)


def test_a_star_that_bleeds_along_its_columns_stays_near_the_top():
    image = noisy(light(1.5, FLUXES * np.r_[60, np.ones(47)]))
    image[(abs(X - STARS[0, 0]) < 1.5) & (abs(Y - STARS[0, 1]) < 22)] = 4000
    ranking = first(np.minimum(image, 4000))
    assert misses_px(STARS[:1], ranking.xy[:3])[0] < 0.7
    assert_finds_brightest(ranking, 0.7, intruders=2)


def test_a_masked_core_is_still_the_brightest_star():
    image = noisy(light(1.5, FLUXES * np.r_[20, np.ones(47)]))
    assert np.hypot(*(first(np.ma.masked_greater(image, 8000)).xy[0] - STARS[0])) < 1.2


@pytest.mark.parametrize("length_px", [7, 15, 31])
@pytest.mark.parametrize("diagonal", [False, True])
def test_trailed_stars_give_their_middles(length_px, diagonal):
    path = np.eye(int(length_px / 2**0.5) | 1) if diagonal else np.ones((1, length_px))
    assert_finds_brightest(first(noisy(ndimage.convolve(light(1.1, 2 * FLUXES), path / path.sum()))), 0.8)


@pytest.mark.parametrize("radius_px", [4, 7, 11])
def test_defocused_rings_give_their_centres(radius_px):
    distance = np.hypot(*np.mgrid[-12:13, -12:13])
    ring = (distance <= radius_px) & (distance > 0.4 * radius_px)
    assert_finds_brightest(first(noisy(ndimage.convolve(light(0.8, 3 * FLUXES), ring / ring.sum()))), 0.6)


def test_a_faint_frame_yields_its_few_stars():
    ranking = first(noisy(light(1.3, np.full(8, 260.0), STARS[:8])))
    assert misses_px(STARS[:8], ranking.xy[:10]).max() < 1


def test_close_pairs_are_split():
    ranking = first(noisy(light() + light(fluxes=FLUXES / 2, places=STARS + np.array([5, 3]))))
    assert misses_px(np.r_[STARS[:15], STARS[:15] + np.array([5, 3])], ranking.xy[:70]).max() < 0.4


def test_fall_backs_find_stars_of_one_pixel():
    found = {ranking.name: ranking for ranking in rankings(picture_from_array(noisy(light(0.15))))}
    assert_finds_brightest(found["any shape"], 0.7)


def test_fall_backs_find_soft_stars_among_clumps_of_hot_pixels():
    clumps = ndimage.maximum_filter(np.random.default_rng(3).random(X.shape) < 0.002, 2)
    found = {ranking.name: ranking for ranking in rankings(picture_from_array(noisy(light(2.5)) + 20_000 * clumps))}
    assert (misses_px(STARS[:20], found["smoothed"].xy[:30]) < 1).sum() >= 18


def test_the_even_spread_looks_beyond_a_cluster():
    cluster = np.stack(np.meshgrid(np.arange(8), np.arange(8)), -1).reshape(-1, 2) * 13.0 + (270, 195)
    image = noisy(light(fluxes=FLUXES / 4) + light(fluxes=np.full(64, 50_000), places=cluster))
    found = {ranking.name: ranking for ranking in rankings(picture_from_array(image))}
    assert (misses_px(found["brightness"].xy[:25], cluster) < 2).all()
    assert (misses_px(found["even spread"].xy[:25], STARS) < 1).sum() >= 20


def test_a_large_picture_is_measured_at_full_resolution():
    image = np.full((2500, 3401), SKY, np.float32)
    image[1000 : 1000 + HEIGHT, 2000 : 2000 + WIDTH] = noisy(light())
    assert np.median(misses_px(STARS[:30] + np.array([2000, 1000]), first(image).xy[:40])) < 0.03


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("flip", [False, True])
def test_flips_and_rotations_give_the_same_sources(turns, flip):
    image = hot_pixels(nebula(noisy(light())))
    turned, old_x, old_y = (np.rot90(a[::-1] if flip else a, turns) for a in (image, 1.0 * X, 1.0 * Y))
    xy = first(turned).xy[:40]
    back = np.column_stack([ndimage.map_coordinates(old, xy.T[::-1], order=1) for old in (old_x, old_y)])
    assert misses_px(first(image).xy[:30], back).max() < 0.01


@pytest.mark.parametrize("shape", [(8, 8), (9, 300), (300, 9), (33, 35), (70, 70)])
def test_degenerate_pictures_give_sane_lists(shape):
    rng = np.random.default_rng(4)
    for flat in (0.0, 65535.0, np.nan, np.inf):
        assert [len(ranking.xy) for ranking in rankings(picture_from_array(np.full(shape, flat)))] == [0]
    wild = rng.normal(size=shape) * 10.0 ** rng.uniform(-40, 40, shape)
    for image in (rng.normal(size=shape), wild, np.indices(shape).sum(axis=0) % 2, np.eye(*shape)):
        for ranking in rankings(picture_from_array(image)):
            assert ((ranking.xy >= 0) & (ranking.xy <= np.array(shape[::-1]) - 1)).all()
            assert (ranking.flux > 0).all()


def test_threads_agree_and_leave_the_picture_alone():
    picture = picture_from_array(banding(gaps(noisy(light()))))
    before = picture.pixels.copy()
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: np.concatenate([ranking.xy for ranking in rankings(picture)]), range(3)))
    assert all(np.array_equal(result, results[0]) for result in results)
    assert np.array_equal(picture.pixels, before, equal_nan=True)


@pytest.mark.parametrize(
    ("picture", "sources"),
    [("apod-vela-dss-mosaic.jpg", "list-apod-vela.xyls"), ("dslr-scutum-dense.jpg", "list-scutum-intensity.axy")],
)
def test_real_pictures_agree_with_published_source_lists(shared_data, picture, sources):
    found = next(rankings(read_input(shared_data / "images" / picture))).xy
    assert np.median(misses_px(read_input(shared_data / "images" / sources).xy[:50], found[:300])) < 1.5


@pytest.mark.parametrize("name", ["finder-lit-tree.jpg", "pleiades-with-caption.jpg", "neossat-raw.fits"])
def test_real_pictures_and_their_negatives_agree(shared_data, name):
    pixels = read_input(shared_data / "images" / name).pixels
    assert misses_px(first(pixels).xy[:20], first(pixels.max() - pixels).xy[:25]).max() < 0.01
