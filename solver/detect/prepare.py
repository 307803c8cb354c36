"""Take the sensor's faults out of a picture: gaps, the Bayer pattern, banding and hot pixels."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from solver.detect.filters import blurred, remove_spikes

# Values beyond this are markers for missing data, and would overflow float32 in a filter.
LARGEST_VALUE = 1e30
# Lines sampled to measure noise and banding: enough to find an offset of a quarter of the noise.
SAMPLE_LINES = 128
# Offsets that are smooth over this many lines belong to the sky, not the sensor.
BAND_WINDOW = 15
# The paper's distance between the pixels of a pair that measures noise; 6, not 5, keeps to one Bayer colour.
NOISE_LAG = 6
# Rows filtered at a time: few enough to stay in the processor's cache.
STRIP_ROWS = 16
# Gaps are filled pixel by pixel to this depth, which closes any star's core; the rest is filled in blocks.
GAP_LAYERS = 12
# Noise alone passes this in one pixel of a million.
SPIKE_SIGMAS = 5.0
# A 2 × 2 pattern stronger than this share of the noise is taken for a Bayer mosaic.
MOSAIC_SIGMAS = 0.5


@dataclass(frozen=True)
class Frame:
    """A picture ready for detection."""

    image: np.ndarray
    quantum: float  # The step between pixel values: no noise is believed to be much smaller.
    spikes: int  # How many lone pixels were levelled.


def prepare(pixels: np.ndarray, *, mosaic: bool, negative: bool = False, keep_spikes: bool = False) -> Frame:
    """A cleaned float32 copy of `pixels`, with dark and bright swapped if it is a `negative`."""
    image = pixels.astype(np.float32, order="C")
    if pixels.dtype.kind == "f" and not -LARGEST_VALUE < image.min() <= image.max() < LARGEST_VALUE:
        image[~(np.abs(image) < LARGEST_VALUE)] = np.nan
        image = fill_gaps(image)
    if negative:
        np.negative(image, out=image)
    sample = image[_spread_lines(len(image))]
    quantum = _quantum(sample)
    noise = max(_pixel_noise(sample), quantum / 2)
    mosaic = _level_mosaic(image, noise) or mosaic
    for view in (image, image.T):
        if (offsets := _column_offsets(view)).any():
            view -= offsets
    spikes = 0 if keep_spikes else remove_spikes(image, float(SPIKE_SIGMAS * noise), mosaic)
    # Weights 1, 2, 1 give every pixel of a mosaic the same mix of colours, and move no star.
    return Frame(blurred(image, 1) if mosaic else image, quantum, spikes)


def median_filtered(image: np.ndarray) -> np.ndarray:
    """A copy without anything under three pixels wide: the median of five pixels down, then of five across."""
    padded, result = np.pad(image, 2, mode="reflect"), np.empty_like(image)
    for top in range(0, len(image), STRIP_ROWS):
        out = result[top : top + STRIP_ROWS]
        down = _median_of_five(*(padded[top + k : top + k + len(out)] for k in range(5)))
        out[:] = _median_of_five(*(down[:, k : k + image.shape[1]] for k in range(5)))
    return result


def _median_of_five(*values: np.ndarray) -> np.ndarray:
    a, b, c, d, e = values
    low, high = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.asarray(np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e)))


def fill_gaps(image: np.ndarray) -> np.ndarray:
    """Replace NaNs by the mean of the nearest known pixels, so that a masked core stays a bright one."""
    padded = np.pad(image, 1, constant_values=np.nan)
    waiting = np.pad(np.isnan(image), 1).ravel()
    known = ~np.isnan(padded)
    near_known = np.pad(known[:-2, 1:-1] | known[2:, 1:-1] | known[1:-1, :-2] | known[1:-1, 2:], 1).ravel()
    rim, values = np.flatnonzero(waiting & near_known), padded.ravel()
    steps = np.array([[-1], [1], [-padded.shape[1]], [padded.shape[1]]])
    for _ in range(GAP_LAYERS):
        around = rim + steps
        values[rim], waiting[rim] = np.nanmean(values[around], axis=0), False
        rim = np.unique(around[waiting[around]])
    return _fill_by_blocks(np.ascontiguousarray(padded[1:-1, 1:-1]))


def _fill_by_blocks(image: np.ndarray) -> np.ndarray:
    """Give each NaN, in place, the mean of the smallest aligned block around it that holds a known pixel."""
    y, x = np.nonzero(np.isnan(image))
    if len(y) == image.size:
        image[:] = 0
    elif len(y):
        padded = np.pad(image, [(0, side % 2) for side in image.shape], mode="edge")
        corners = [padded[j::2, i::2] for j in (0, 1) for i in (0, 1)]
        known = np.sum([~np.isnan(corner) for corner in corners], axis=0, dtype=np.float32)
        coarse = sum(np.nan_to_num(corner) for corner in corners) / np.where(known > 0, known, np.float32("nan"))
        image[y, x] = _fill_by_blocks(coarse)[y // 2, x // 2]
    return image


def middle(values: np.ndarray) -> np.ndarray:
    """The median along the last axis, at a fraction of the cost of `np.median`."""
    ordered, count = np.sort(values, axis=-1), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def _spread_lines(count: int) -> np.ndarray:
    """Evenly spaced line numbers, the same from either end."""
    if count <= SAMPLE_LINES:
        return np.arange(count)
    half = ((np.arange(SAMPLE_LINES // 2) + 0.5) * count / SAMPLE_LINES).astype(int)
    return np.concatenate([half, count - 1 - half[::-1]])


def _quantum(sample: np.ndarray) -> float:
    steps = np.diff(np.sort(sample, axis=None))
    steps = steps[steps > 0]
    rounding = float(np.abs(sample).mean(dtype=float)) * 1e-6
    return max(float(steps.min()) if len(steps) > 1 else 0.0, rounding, 1 / LARGEST_VALUE)


def _pixel_noise(sample: np.ndarray) -> float:
    differences = np.abs(sample[:, NOISE_LAG:] - sample[:, :-NOISE_LAG]).ravel()
    return 1.4826 / np.sqrt(2) * float(middle(differences))


def _level_mosaic(image: np.ndarray, noise: float) -> bool:
    """Bring the four Bayer colours to one sky level, in place. Return whether they differed."""
    height, width = (side // 2 * 2 for side in image.shape)
    cells = image[:height, :width].reshape(height // 2, 2, width // 2, 2)[_spread_lines(height // 2)[::2]]
    colours = cells.transpose(1, 3, 0, 2).reshape(4, -1)
    offsets = middle(colours - colours.mean(axis=0))
    # Alternate columns or rows alone are banding; a mosaic also differs between its diagonals or in both directions.
    a, b, c, d = offsets
    diagonal, sideways = abs(a + d - b - c), min(abs(a + c - b - d), abs(a + b - c - d))
    if max(diagonal, sideways) / 2 < noise * (MOSAIC_SIGMAS + 8 / np.sqrt(colours.shape[1])):
        return False
    for colour, offset in enumerate(offsets):
        image[colour // 2 :: 2, colour % 2 :: 2] -= offset
    return True


def _column_offsets(image: np.ndarray) -> np.ndarray:
    """How far each column lies above its neighbours along most of its length; 0 where that is not significant."""
    if min(image.shape) < 4 * BAND_WINDOW:
        return np.zeros(image.shape[1], np.float32)
    reach = BAND_WINDOW // 2
    strip = np.ascontiguousarray(image[_spread_lines(len(image))])
    padded = np.pad(strip, ((0, 0), (reach, reach)), mode="reflect")
    smooth = sum(padded[:, k : k + strip.shape[1]] for k in range(BAND_WINDOW)) / BAND_WINDOW
    ordered = np.sort(np.ascontiguousarray((strip - smooth).T), axis=1)
    quarter = len(strip) // 4
    offsets = ordered[:, quarter:-quarter].mean(axis=1)
    offsets -= middle(sliding_window_view(np.pad(offsets, reach, mode="reflect"), BAND_WINDOW))
    error = (ordered[:, -quarter - 1] - ordered[:, quarter]) / len(strip) ** 0.5
    banded = middle(np.abs(offsets)) > 1.2 * middle(error)
    return np.where(np.abs(offsets) > (1 if banded else 4) * error, offsets, 0)
