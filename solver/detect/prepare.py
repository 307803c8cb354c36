"""Take the sensor's faults out of a picture: gaps, the Bayer pattern, banding and hot pixels."""

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from catalogs.base.jit import hot_kernel
from solver.detect.cleaning import CleanPicture, Faults
from solver.detect.filters import bracketed_median, sorted_median
from solver.detect.gaps import LARGEST_VALUE, without_gaps
from solver.detect.pyramid import SEARCH_PIXELS, SMALLEST_LEVEL_PX, Pyramid
from solver.detect.sampling import SIGMA_PER_MAD
from solver.inputs import Picture
from solver.spare_cores import begun

# Lines sampled to measure noise and banding: enough to find an offset of a quarter of the noise.
SAMPLE_LINES = 128
# In a large picture, so many lines have enough pixels to measure the noise and the Bayer pattern.
LONG_SAMPLE_LINES = 32
# Offsets that are smooth over this many lines belong to the sky, not the sensor. It is an odd multiple of three.
BAND_WINDOW = 15
# The paper's distance between the pixels of a pair that measures noise; 6, not 5, keeps to one Bayer colour.
NOISE_LAG = 6
# Noise alone passes this in one pixel of a million.
SPIKE_SIGMAS = 5.0
# A 2 × 2 pattern is taken for a Bayer mosaic if it exceeds this share of the noise by so many errors of its mean.
MOSAIC_SIGMAS = 0.5
MOSAIC_ERRORS = 8
# A sensor is banded if its median offset is this many errors; noise alone gives less than one. All offsets over one
# error are then removed. Otherwise only a line that stands out by several errors is levelled.
BANDED_ERRORS = 1.2
LONE_LINE_ERRORS = 4
# The step between pixel values is at least this share of their size, which is a few roundings of float32.
ROUNDING_SHARE = 1e-6


def prepare(picture: Picture, *, negative: bool, keep_spikes: bool = False) -> tuple[Pyramid, int]:
    """The cleaned picture at every size, inverted if it is a `negative`; and how many lone pixels were levelled."""
    pixels = without_gaps(picture)
    height, width = pixels.shape
    sign = np.float32(-1 if negative else 1)
    is_large = pixels.size > SEARCH_PIXELS and min(height, width) >= 2 * SMALLEST_LEVEL_PX
    lines = LONG_SAMPLE_LINES if is_large else SAMPLE_LINES
    sample = sign * pixels[_spread_lines(height, lines)]
    quantum = _quantum(sample, whole_numbers=pixels.dtype.kind != "f")
    noise = max(pixel_noise(sample), quantum / 2)
    pattern = _mosaic_pattern(sign * pixels[2 * _spread_lines(height // 2, lines)[::2, None] + (0, 1)], noise)
    # Lines are compared with their neighbours, so the offsets of the columns do not change those of the rows.
    of_rows = begun(partial(_line_offsets, pixels, sign, pattern, of_rows=True))
    of_columns = _line_offsets(pixels, sign, pattern) + pattern.take(np.arange(width) & 1, axis=1)
    spike_height = np.inf if keep_spikes else float(SPIKE_SIGMAS * noise)
    faults = Faults(pixels, sign, of_columns, of_rows(), spike_height, bool(pattern.any() or picture.mosaic))
    if is_large:
        half, spikes = faults.halved()
        return Pyramid.of([CleanPicture(faults, spikes), half], quantum), len(spikes)
    image, spikes = faults.cleaned()
    return Pyramid.of([image], quantum), len(spikes)


def _spread_lines(count: int, most: int = SAMPLE_LINES) -> np.ndarray:
    """Evenly spaced line numbers, the same from either end."""
    if count <= most:
        return np.arange(count)
    half = ((np.arange(most // 2) + 0.5) * count / most).astype(int)
    return np.concatenate([half, count - 1 - half[::-1]])


def _quantum(sample: np.ndarray, whole_numbers: bool) -> float:
    """The least step between pixel values. Whole numbers have none under 1, which one line is enough to show."""
    if whole_numbers and np.count_nonzero(np.diff(np.sort(sample[len(sample) // 2])) == 1) > 1:
        return 1.0
    steps = np.diff(np.sort(sample, axis=None))
    steps = steps[steps > 0]
    rounding = float(np.abs(sample).mean(dtype=float)) * ROUNDING_SHARE
    return max(float(steps.min()) if len(steps) > 1 else 0.0, rounding, 1 / LARGEST_VALUE)


def pixel_noise(image: np.ndarray) -> float:
    """The standard deviation of a pixel, from some lines of a picture."""
    sample = image[_spread_lines(len(image))]
    differences = np.abs(sample[:, NOISE_LAG:] - sample[:, :-NOISE_LAG]).ravel()
    return SIGMA_PER_MAD / np.sqrt(2) * float(bracketed_median(differences))


def _mosaic_pattern(pairs: np.ndarray, noise: float) -> np.ndarray:
    """How far the sky lies above its mean in each of 2 × 2 Bayer colours, from some pairs of rows; or zeros."""
    cells = pairs[..., : pairs.shape[2] // 2 * 2].reshape(len(pairs), 2, -1, 2)
    colours = cells.transpose(1, 3, 0, 2).reshape(4, -1)
    offsets = [bracketed_median(colour) for colour in colours - colours.mean(axis=0)]
    # Alternate columns or rows alone are banding; a mosaic also differs between its diagonals or in both directions.
    a, b, c, d = offsets
    diagonal = abs(a + d - b - c)
    sideways = min(abs(a + c - b - d), abs(a + b - c - d))
    is_mosaic = max(diagonal, sideways) / 2 >= noise * (MOSAIC_SIGMAS + MOSAIC_ERRORS / np.sqrt(colours.shape[1]))
    return np.array([[a, b], [c, d]], np.float32) * is_mosaic


@hot_kernel
def _sample_lines(
    pixels: np.ndarray, sign: np.float32, pattern: np.ndarray, of_rows: bool, places: np.ndarray, sample: np.ndarray
) -> None:
    """Give each column or row of the picture a row of the `sample`, with its pixels at some places along it."""
    for n in range(len(sample)):
        for k in range(len(places)):
            y, x = (n, max(places[k], 0)) if of_rows else (max(places[k], 0), n)
            sample[n, k] = sign * np.float32(pixels[y, x]) - pattern[y & 1, x & 1]


@hot_kernel
def _above_neighbours(padded: np.ndarray, result: np.ndarray) -> None:
    """Subtract from each row the mean of the `BAND_WINDOW` around it."""
    for n in range(len(result)):
        for k in range(result.shape[1]):
            total = np.float32(0)
            for third in range(BAND_WINDOW // 3):
                at = n + 3 * third
                total += (padded[at, k] + padded[at + 1, k]) + padded[at + 2, k]
            result[n, k] = padded[n + BAND_WINDOW // 2, k] - total / np.float32(BAND_WINDOW)


def _line_offsets(pixels: np.ndarray, sign: np.float32, pattern: np.ndarray, of_rows: bool = False) -> np.ndarray:
    """How far each column or row lies above its neighbours along most of its length; 0 if that is not significant."""
    count, length = pixels.shape if of_rows else pixels.shape[::-1]
    if min(count, length) < 4 * BAND_WINDOW:
        return np.zeros(count, np.float32)
    reach = BAND_WINDOW // 2
    places = _spread_lines(length)
    lines = len(places)
    padded, ordered = np.empty((count + 2 * reach, lines), np.float32), np.empty((count, lines), np.float32)
    _sample_lines(pixels, sign, pattern, of_rows, places, padded[reach:-reach])
    padded[:reach], padded[-reach:] = padded[2 * reach : reach : -1], padded[-reach - 2 : -2 * reach - 2 : -1]
    _above_neighbours(padded, ordered)
    ordered.sort(axis=1)
    quarter = lines // 4
    offsets = ordered[:, quarter:-quarter].mean(axis=1)
    offsets -= sorted_median(sliding_window_view(np.pad(offsets, reach, mode="reflect"), BAND_WINDOW))
    error = (ordered[:, -quarter - 1] - ordered[:, quarter]) / lines**0.5
    banded = sorted_median(np.abs(offsets)) > BANDED_ERRORS * sorted_median(error)
    return np.where(np.abs(offsets) > (1 if banded else LONE_LINE_ERRORS) * error, offsets, 0)
