"""The tuned parts of detection, against plain NumPy and SciPy. All pixels are simulated."""

import numpy as np
import pytest
from scipy import ndimage

from solver.detect.cleaning import CleanPicture, Faults
from solver.detect.filters import band_pass, bracketed_median, halved, highest_first
from solver.detect.gaps import without_gaps
from solver.detect.measure import measure
from solver.detect.peaks import SUMMIT, band_pass_summits, find_summits, noise_tiles
from solver.detect.ring_sort import sorted_ring
from solver.detect.rings import SPOKES
from solver.inputs import Picture

SHAPES = [(8, 9), (33, 64), (70, 101)]


def noise(shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def faults(pixels, spike_height, mosaic=False):
    """With offsets of its columns and rows that are far under the noise."""
    height, width = pixels.shape
    pixels = without_gaps(Picture(pixels))
    return Faults(pixels, np.float32(1), noise((2, width)) / 100, noise(height) / 100, spike_height, mosaic)


def smoothed(image, weights):
    return ndimage.convolve(image, np.outer(weights, weights) / 16, mode="nearest")


@pytest.mark.parametrize("shape", SHAPES)
def test_the_band_pass_is_a_difference_of_two_blurs(shape):
    fine = smoothed(noise(shape), [1, 2, 1])
    np.testing.assert_allclose(band_pass(noise(shape)), fine - smoothed(fine, [1, 0, 0, 2, 0, 0, 1]), atol=1e-6)


@pytest.mark.parametrize("shape", [*SHAPES, (1002, 1001), (1003, 1000)])
def test_halving_averages_two_pixels_along_an_even_side_and_three_along_an_odd_one(shape):
    expected = noise(shape)
    for side in shape:
        lines = expected[:-1] / 2 + expected[1:] / 2 if side % 2 else expected
        expected = (lines[::2] / 2 + lines[1::2] / 2).T
    np.testing.assert_allclose(halved(noise(shape)), expected, atol=1e-6)


@pytest.mark.parametrize("count", [7, 5001, 20_000])
def test_the_bracketed_median_is_exact(count):
    values = noise(count)
    misleading = np.where(np.arange(count) % 3, values, 99)  # the sample meets only the 99s
    for case in (values, values.round(), np.arange(count) % 2.0, misleading):
        assert bracketed_median(case) == np.median(case)


def test_the_network_sorts_every_ring_of_zeros_and_ones_and_so_every_ring():
    rings = ((np.arange(2**SPOKES)[:, None] >> np.arange(SPOKES)) & 1).astype(float)
    np.testing.assert_array_equal([sorted_ring(ring) for ring in rings], np.sort(rings))


@pytest.mark.parametrize("most", [None, 1, 40, 5000])
@pytest.mark.parametrize("count", [0, 1, 3000])
def test_the_highest_come_first_and_ties_keep_their_order(count, most):
    for values in (noise(count), noise(count).round(), np.zeros(count)):
        assert highest_first(values, most).tolist() == np.argsort(-values, kind="stable")[:most].tolist()


@pytest.mark.parametrize("height", [5, 7, 8, 9, 30, 31])
def test_a_spike_is_levelled_once_in_every_row_that_has_neighbours(height, monkeypatch):
    monkeypatch.setattr("solver.detect.cleaning.MANY_PIXELS", 0)  # so that it works in halves
    image = noise((height, 4 * height + 8))
    rows = np.arange(height)
    image[rows, 4 * rows + 4] = 1000
    image, spikes = faults(image, 20.0).cleaned()
    assert len(spikes) == height - 4
    assert np.nonzero(image > 20)[0].tolist() == [0, 1, height - 2, height - 1]


@pytest.mark.parametrize("width", [40, 41, 42, 47])
def test_summits_and_spikes_are_found_in_every_column_that_has_neighbours(width):
    image = noise((4 * width + 8, width))
    columns = np.arange(width)
    image[4 * columns + 4, columns] = 1000
    summits = find_summits(image, noise_tiles(image, least_noise=10.0), sigmas=20.0)
    assert summits["x"].tolist() == columns[1:-1].tolist()
    image, spikes = faults(image, 100.0).cleaned()
    assert len(spikes) == width - 4
    assert np.nonzero(image > 900)[1].tolist() == [0, 1, width - 2, width - 1]


@pytest.mark.parametrize("mosaic", [False, True])
@pytest.mark.parametrize("shape", [(32, 40), (33, 41), (34, 47), (35, 64)])
@pytest.mark.parametrize("spike_height", [1.0, 3.0])  # The first gives more spikes than there is room for at first.
def test_cleaning_row_by_row_and_in_cutouts_gives_the_pixels_of_the_whole(shape, mosaic, spike_height, monkeypatch):
    sensor = faults(noise(shape), spike_height, mosaic)
    image, spikes = sensor.cleaned()
    for many_pixels in (0, 10**6):
        monkeypatch.setattr("solver.detect.cleaning.MANY_PIXELS", many_pixels)
        half, found = sensor.halved()
        np.testing.assert_array_equal(found, spikes)
        np.testing.assert_allclose(half, halved(image), atol=1e-6)
    picture = CleanPicture(sensor, spikes)
    np.testing.assert_array_equal(picture.whole(), image)
    y, x = np.indices(shape).reshape(2, -1)
    cutouts, corners = picture.cutouts(x + 1j * y, reach_px=3)
    for step in (-3, 3):
        rows, columns = (y + step).clip(0, shape[0] - 1), (x + step).clip(0, shape[1] - 1)
        values = cutouts[np.arange(len(x)), rows - corners.imag.astype(int), columns - corners.real.astype(int)]
        np.testing.assert_array_equal(values, image[rows, columns])


@pytest.mark.parametrize("shape", [*SHAPES, (200, 130)])
def test_summits_are_the_same_if_the_filtered_image_is_not_kept(shape):
    image = noise(shape)
    image[:40, :30] *= 0.01  # The noise there is raised to a share of the usual one.
    response = band_pass(image)
    expected = find_summits(response, noise_tiles(response, 1e-4), sigmas=1.0)
    assert len(expected)
    np.testing.assert_array_equal(band_pass_summits(image, 1e-4, sigmas=1.0), expected)


def test_a_gap_takes_the_light_around_it():
    pixels = np.full((90, 101), 5, np.float32)
    pixels[9:14, 9:14] = 100
    pixels[10:13, 10:13], pixels[40:, 50:], pixels[0, 0] = np.nan, np.inf, -1e35
    filled = without_gaps(Picture(pixels))
    assert (filled[9:14, 9:14] == 100).all()
    assert np.isclose(filled, 5, rtol=0.1).sum() == pixels.size - 25


def test_a_star_on_a_sloping_sky_is_centred():
    y, x = np.mgrid[:40, :40]
    image = 500 * np.exp(-((x - 20.3) ** 2 + (y - 18.6) ** 2) / 4) + 100 + 3 * x - 2 * y
    seeds = np.zeros(1, SUMMIT)
    seeds["x"], seeds["y"] = 20, 19
    (star,) = measure(image.astype(np.float32), seeds, 1.0)
    assert (star["x"], star["y"]) == pytest.approx((20.3, 18.6), abs=0.005)
