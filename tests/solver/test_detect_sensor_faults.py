"""Debayered hot pixels, cosmic rays and flags on stars, in simulated pictures."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from scipy.spatial import KDTree

import solver
from solver.detect import rankings
from solver.inputs import Picture, picture_from_array, read_input
from solver.inputs.colours import PackedColours
from tests import exposures
from tests.hard_pictures import SKY, Point, debayered, hard_picture, hot_mosaic

WIDTH, HEIGHT = 500, 400
XY = np.random.default_rng(0).uniform(10, (WIDTH - 10, HEIGHT - 10), (50, 2))
STARS = np.column_stack([XY, np.geomspace(30_000, 3000, len(XY))])


def colour_picture(hot_share=0.005, method="bilinear", gains=(1, 1, 1), sigma_px=1.4):
    return debayered(hot_mosaic(hard_picture(STARS, WIDTH, HEIGHT, Point(sigma_px)), hot_share, gains), method)


def stars_among_first(ranking, count=30):
    return np.sum(KDTree(XY).query(ranking.xy[:count])[0] < 1.2)


def saved(colours, path):
    if path.suffix == ".fits":
        fits.writeto(path, np.moveaxis(colours, 2, 0).clip(0, 65535).astype(np.uint16))
    else:
        Image.fromarray(((colours - SKY + 100) / 8).clip(0, 255).astype(np.uint8)).save(path, quality=90)
    return read_input(path)


@pytest.mark.parametrize("suffix", [".fits", ".png", ".jpg"])
@pytest.mark.parametrize("method", ["bilinear", "gradient", "nearest"])
def test_debayered_hot_pixels_are_no_stars(tmp_path, method, suffix):
    picture = saved(colour_picture(method=method), tmp_path / f"hot{suffix}")
    grey, ranking = next(rankings(replace(picture, colours=None))), next(rankings(picture))
    assert stars_among_first(ranking, 50) >= max(44, stars_among_first(grey, 50) + 1)
    assert ranking.rejected["hot pixel"] > 200


@pytest.mark.parametrize("cut", [np.s_[:, 1:], np.s_[1:], np.s_[1:, 1:]])
def test_hot_pixels_are_left_out_in_every_bayer_pattern(cut):
    ranking = next(rankings(picture_from_array(colour_picture()[cut])))
    shift = [part.start or 0 for part in np.index_exp[cut]]
    found = ranking.xy[:30] + np.pad(shift, (0, 2 - len(shift)))[::-1]
    assert np.median(KDTree(XY).query(found)[0]) < 0.05


def test_a_few_hot_pixels_are_left_out_too():
    assert stars_among_first(next(rankings(picture_from_array(colour_picture(hot_share=1e-4)))), 45) == 45


@pytest.mark.parametrize("gains", [(1, 0, 0), (1, 0.8, 0)])
@pytest.mark.parametrize(("hot_share", "sigma_px"), [(0, 0.7), (0.005, 1.6)])
def test_stars_that_lack_a_colour_are_kept(gains, hot_share, sigma_px):
    picture = picture_from_array(colour_picture(hot_share, gains=gains, sigma_px=sigma_px))
    assert stars_among_first(next(rankings(picture))) >= 28


def test_stars_whose_colours_are_out_of_line_are_kept():
    planes = [hard_picture(STARS + np.array([shift, 0, 0]), WIDTH, HEIGHT, seed=2 + shift) for shift in (-2, 0, 2)]
    assert stars_among_first(next(rankings(picture_from_array(np.array(planes))))) >= 28


def test_the_colours_of_a_clean_jpeg_are_not_decoded(tmp_path, monkeypatch):
    picture = pickle.loads(pickle.dumps(saved(colour_picture(hot_share=0), tmp_path / "clean.jpg")))
    assert picture.colours.merged is picture.pixels
    assert picture.colours.planes().shape == (3, HEIGHT, WIDTH)
    monkeypatch.delattr(PackedColours, "decoded")
    assert stars_among_first(next(rankings(picture))) == 30


def test_colours_say_nothing_about_other_pixels():
    picture = picture_from_array(colour_picture())
    flipped = replace(picture, pixels=picture.pixels[::-1].copy())
    assert max(map(stars_among_first, rankings(flipped))) < 3


def flags_on_cores(shape, xy, rng):
    flags = np.zeros(shape, bool)
    for x, y in np.rint(xy).astype(int):
        flags[y - 1 : y + 2, x - 1 : x + 2] = rng.random((3, 3)) < 0.7
    return flags


@pytest.mark.parametrize("fwhm_px", [1.3, 2.0])
def test_flags_on_stars_cost_no_accuracy_and_those_on_cosmic_rays_still_count(fwhm_px):
    rng = np.random.default_rng(1)
    pixels, hit = exposures.pixels(exposures.Chip(None, WIDTH, HEIGHT), STARS, 200, rng, fwhm_px)
    plain, flagged = (
        next(rankings(Picture(pixels, bad_pixels=flags))) for flags in (None, hit | flags_on_cores(hit.shape, XY, rng))
    )
    plain_px, flagged_px = (np.quantile(KDTree(it.xy).query(XY)[0], 0.8) for it in (plain, flagged))
    assert flagged_px < 1.1 * plain_px < 0.06
    assert len(flagged.xy) < len(plain.xy) - 100


def test_the_ranking_against_cosmic_rays_has_every_source_at_its_own_centre():
    faint = np.column_stack([XY, np.geomspace(30_000, 200, len(XY))])
    picture = Picture(exposures.pixels(exposures.Chip(None, WIDTH, HEIGHT), faint, 300, np.random.default_rng(1))[0])
    plain, sorted_out = (next(rankings(picture, cosmic_rays)) for cosmic_rays in (False, True))
    assert KDTree(sorted_out.xy).query(plain.xy)[0].max() == 0
    assert stars_among_first(sorted_out) > stars_among_first(plain)


@pytest.mark.slow
def test_a_solve_through_the_header_matches_every_star_that_a_blind_one_does(rich, tmp_path):
    rng = np.random.default_rng(3)
    shot = exposures.exposure(exposures.binned(exposures.acs()[:1], 2), rich.stars, (30, 200), rng)
    (stars,) = shot.stars
    stars[:, 2] /= 40
    hdus = exposures.exposure_hdus(shot, 300, rng, flagged=True, fwhm_px=1.6)
    hdus["DQ"].data[flags_on_cores(hdus["DQ"].shape, stars[:, :2], rng)] = 4096
    hdus.writeto(tmp_path / "flc.fits")
    blind = rich.solver.solve_image(hdus["SCI"].data, epoch=exposures.EPOCH)
    through = rich.solver.solve_image(solver.read_input(tmp_path / "flc.fits"))
    assert through.keeps_header_distortion
    assert through.matches >= blind.matches > 20
    assert exposures.miss_px(through.wcs, shot.true[0]) < 0.1
