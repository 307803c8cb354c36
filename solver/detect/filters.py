"""Whole-image filters. Each reads a C-contiguous float32 image indexed [y, x] and treats all four edges alike."""

import numpy as np

from catalogs.base.jit import hot_kernel
from solver.spare_cores import MANY_PIXELS, in_halves

# Rows filtered at a time: few enough to stay in the processor's cache.
STRIP_ROWS = 16
# The second blur of the band-pass filter has its weights this many pixels apart, and so spans these rows.
_WIDE_REACH = 3
_WIDE_ROWS = 2 * _WIDE_REACH + 1
# In halving, the weights of the outer pair of lines, the inner pair and the middle line: along an even side and an odd
# one, and then the same with a blur.
_HALVING_WEIGHTS = np.array([(0, 8, 0), (0, 4, 8), (2, 6, 0), (1, 4, 6)], np.float32) / 16
# The median of many values is first bracketed by a sample of this size, and by this many places to each side of the
# sample's middle. That is four standard errors, so the bracket seldom misses.
_MEDIAN_SAMPLE = 2500
_MEDIAN_MARGIN = 100


@hot_kernel
def blur_row(
    above: np.ndarray, row: np.ndarray, below: np.ndarray, reach: int, line: np.ndarray, out: np.ndarray
) -> None:
    """Smooth down and across, with weights 1, 2, 1 set `reach` pixels apart. `line` is scratch, 2 * reach wider."""
    width = len(row)
    two = np.float32(2)
    sixteenth = np.float32(1 / 16)
    middle = line[reach:]
    right = line[2 * reach :]
    for x in range(width):
        middle[x] = (above[x] + below[x]) + two * row[x]
    for x in range(reach):
        line[x] = middle[0]
        middle[width + x] = middle[width - 1]
    for x in range(width):
        out[x] = sixteenth * ((line[x] + right[x]) + two * middle[x])


@hot_kernel
def _blur(image: np.ndarray, reach: int, line: np.ndarray, result: np.ndarray) -> None:
    last = len(image) - 1
    for y in range(len(image)):
        blur_row(image[max(y - reach, 0)], image[y], image[min(y + reach, last)], reach, line, result[y])


def blurred(image: np.ndarray, reach: int) -> np.ndarray:
    """A copy that is smoothed along both axes, with weights 1, 2, 1 set `reach` pixels apart."""
    result = np.empty_like(image)
    _blur(image, reach, np.empty(image.shape[1] + 2 * reach, np.float32), result)
    return result


@hot_kernel
def halve_row(image: np.ndarray, height: int, y: int, soft: bool, line: np.ndarray, out: np.ndarray) -> None:
    """Average 2 × 2 blocks. Along an odd side the weights are 1, 2, 1 instead, which keeps the centre in place.

    This makes row `y` of the half of a picture with that `height`, whose row n is `image[n % len(image)]`. If it is
    to be `soft`, the result is that of a picture that was first `blurred`. `line` is scratch, two pixels wider.
    """
    width = image.shape[1]
    last = 2 * y + 1 + height % 2
    top = image[max(2 * y - soft, 0) % len(image)]
    upper = image[2 * y % len(image)]
    middle = image[(2 * y + 1) % len(image)]
    lower = image[last % len(image)]
    bottom = image[min(last + soft, height - 1) % len(image)]
    if not (soft or height % 2 or width % 2):  # the usual case, in half the time
        for x in range(len(out)):
            out[x] = np.float32(0.25) * ((upper[2 * x] + lower[2 * x]) + (upper[2 * x + 1] + lower[2 * x + 1]))
        return
    outer, inner, centre = _HALVING_WEIGHTS[2 * soft + height % 2]
    for x in range(width):
        line[x + 1] = outer * (top[x] + bottom[x]) + inner * (upper[x] + lower[x]) + centre * middle[x]
    line[0] = line[1]
    line[width + 1] = line[width]
    outer, inner, centre = _HALVING_WEIGHTS[2 * soft + width % 2]
    right = line[2 + width % 2 :]
    for x in range(len(out)):
        out[x] = outer * (line[2 * x] + right[2 * x + 1]) + inner * (line[2 * x + 1] + right[2 * x])
    if centre:
        for x in range(len(out)):
            out[x] += centre * line[2 * x + 2]


@hot_kernel
def _halve(image: np.ndarray, start: int, stop: int, soft: bool, line: np.ndarray, result: np.ndarray) -> None:
    for y in range(start, stop):
        halve_row(image, len(image), y, soft, line, result[y])


def halved(image: np.ndarray) -> np.ndarray:
    """A copy of half the size: see `halve_row`."""
    result = np.empty((image.shape[0] // 2, image.shape[1] // 2), np.float32)

    def fill(rows: slice) -> None:
        _halve(image, rows.start, rows.stop, False, np.empty(image.shape[1] + 2, np.float32), result)

    in_halves(fill, len(result), image.size > MANY_PIXELS)
    return result


@hot_kernel
def band_pass_rows(image: np.ndarray, top: int, scratch: tuple, result: np.ndarray) -> None:
    """Fill `result` with the rows of `band_pass` from `top` on, in one pass.

    The first blur runs ahead of the second. Unless `top` is 0, the `scratch` must come from making the rows before.
    """
    fine, line = scratch
    last = len(image) - 1
    for ahead in range(top + _WIDE_REACH if top else 0, top + len(result) + _WIDE_REACH):
        if ahead <= last:
            out = fine[ahead % _WIDE_ROWS]
            blur_row(image[max(ahead - 1, 0)], image[ahead], image[min(ahead + 1, last)], 1, line, out)
        y = ahead - _WIDE_REACH
        if y >= top:
            above = fine[max(y - _WIDE_REACH, 0) % _WIDE_ROWS]
            row = fine[y % _WIDE_ROWS]
            out = result[y - top]
            blur_row(above, row, fine[min(ahead, last) % _WIDE_ROWS], _WIDE_REACH, line, out)
            for x in range(len(row)):
                out[x] = row[x] - out[x]


def band_pass_scratch(width: int) -> tuple[np.ndarray, np.ndarray]:
    """Room for the latest rows of the first blur, and for one line."""
    return np.empty((_WIDE_ROWS, width), np.float32), np.empty(width + 2 * _WIDE_REACH, np.float32)


def band_pass(image: np.ndarray) -> np.ndarray:
    """A difference of Gaussians (σ 0.7 and 2.2 pixels): it flattens the sky and is a matched filter for small stars."""
    result = np.empty_like(image)
    band_pass_rows(image, 0, band_pass_scratch(image.shape[1]), result)
    return result


def median_filtered(image: np.ndarray) -> np.ndarray:
    """A copy without anything under three pixels wide: the median of five pixels down, then of five across."""
    padded = np.pad(image, 2, mode="reflect")
    result = np.empty_like(image)
    for top in range(0, len(image), STRIP_ROWS):
        out = result[top : top + STRIP_ROWS]
        down = _median_of_five(*(padded[top + k : top + k + len(out)] for k in range(5)))
        out[:] = _median_of_five(*(down[:, k : k + image.shape[1]] for k in range(5)))
    return result


def _median_of_five(*values: np.ndarray) -> np.ndarray:
    a, b, c, d, e = values
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e))


def sorted_median(values: np.ndarray) -> np.ndarray:
    """The median along the last axis. On arrays of the sizes here, a sort is 2 to 10 times as fast as `np.median`."""
    ordered = np.sort(values, axis=-1)
    count = values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def highest_first(values: np.ndarray, most: int | None = None) -> np.ndarray:
    """The rows of the highest values, or of all. Equal values keep their order.

    NumPy's stable sort takes several times as long as these two, of which the second only orders the ties.
    """
    lowered = -values
    rows = np.arange(len(values))
    if most and most < len(values):
        rows = np.flatnonzero(~(lowered > np.partition(lowered, most - 1)[most - 1]))
    rows = rows[lowered[rows].argsort()]
    ordered = lowered[rows]
    rows[1:] += len(values) * (ordered[1:] != ordered[:-1]).cumsum()
    return np.sort(rows)[:most] % max(len(values), 1)


def bracketed_median(values: np.ndarray) -> np.ndarray:
    """The exact median of a long row of values. Only those near the median of a sample are sorted."""
    if len(values) > 2 * _MEDIAN_SAMPLE:
        sample = np.sort(values[:: len(values) // _MEDIAN_SAMPLE | 1])  # An odd step meets every Bayer colour.
        low = sample[len(sample) // 2 - _MEDIAN_MARGIN]
        high = sample[len(sample) // 2 + _MEDIAN_MARGIN]
        under = values < low
        over = values > high
        first, second = np.array([len(values) - 1, len(values)]) // 2 - np.count_nonzero(under)
        if first >= 0 and second < len(values) - np.count_nonzero(under | over):
            if low == high:
                return low
            between = np.sort(values.compress(~(under | over)))
            return (between[first] + between[second]) / 2
    return sorted_median(values)
