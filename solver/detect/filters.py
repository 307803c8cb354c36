"""Whole-image filters. Each reads a C-contiguous float32 image indexed [y, x] and treats all four edges alike."""

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, kernel

# Each neighbour of a star's brightest pixel holds on average more than this share of its light, unless the FWHM is
# under 0.8 pixels. Those of a hot pixel hold none.
SPIKE_NEIGHBOUR_SHARE = 0.075
# Rows filtered at a time: few enough to stay in the processor's cache.
STRIP_ROWS = 16


@inline_kernel
def is_spike(value: float, across: float, down: float, sky: float, limit: float) -> bool:
    """Whether a pixel is too narrow for a star, given the means of its neighbours along each axis and the sky."""
    if value < min(across, down, sky) - limit:
        return (abs(across - sky) + abs(down - sky)) / 2 < SPIKE_NEIGHBOUR_SHARE * (sky - value)
    most = SPIKE_NEIGHBOUR_SHARE * (value - sky)
    # Well above the noise one axis is evidence enough, which catches pairs of hot pixels and cosmic-ray tracks.
    return value > sky + limit and min((across + down) / 2, min(across, down) + limit / 2) - sky < most


@kernel
def remove_spikes(image: np.ndarray, threshold: float, mosaic: bool) -> int:
    """Level, in place, each lone pixel more than `threshold` above or below its surroundings. Return how many."""
    height, width = image.shape
    limit = np.float32(threshold)
    quarter = np.float32(0.25)
    before = np.empty((3, width), np.float32)  # The latest rows as they were, so that scan order does not matter.
    near = np.empty(width - 4, np.float32)
    count = 0
    for y in range(height - 2):
        row = before[y % 3]
        for x in range(width):
            row[x] = image[y, x]
        if y < 2:
            continue
        # Element k of each of these is, or lies beside, pixel k + 2 of the row.
        left = row[1:]
        centre = row[2:]
        right = row[3:]
        above = before[(y - 1) % 3, 2:]
        below = image[y + 1, 2:]
        for k in range(width - 4):
            near[k] = quarter * ((left[k] + right[k]) + (above[k] + below[k]))
        for k in range(width - 4):
            if abs(centre[k] - near[k]) > limit:
                # The sky is the median of the four pixels that are two steps away.
                far_above = before[(y - 2) % 3, k + 2]
                far_below = image[y + 2, k + 2]
                low = max(min(far_above, far_below), min(row[k], row[k + 4]))
                high = min(max(far_above, far_below), max(row[k], row[k + 4]))
                sky = 0.5 * (low + high)
                across = 0.5 * (left[k] + right[k])
                down = 0.5 * (above[k] + below[k])
                if is_spike(centre[k], across, down, sky, threshold):
                    image[y, k + 2] = sky if mosaic else min(across, down)  # A mosaic's neighbours are other colours.
                    count += 1
    return count


@hot_kernel
def blur(image: np.ndarray, reach: int, line: np.ndarray, blurred: np.ndarray) -> None:
    """Smooth along both axes with weights 1, 2, 1 set `reach` pixels apart. `line` is scratch, 2 * reach wider."""
    height, width = image.shape
    two = np.float32(2)
    sixteenth = np.float32(1 / 16)
    middle = line[reach:]
    right = line[2 * reach :]
    for y in range(height):
        above = image[max(y - reach, 0)]
        row = image[y]
        below = image[min(y + reach, height - 1)]
        for x in range(width):
            middle[x] = (above[x] + below[x]) + two * row[x]
        for x in range(reach):
            line[x] = middle[0]
            middle[width + x] = middle[width - 1]
        out = blurred[y]
        for x in range(width):
            out[x] = sixteenth * ((line[x] + right[x]) + two * middle[x])


def blurred(image: np.ndarray, reach: int) -> np.ndarray:
    """A smoothed copy: see `blur`."""
    result = np.empty_like(image)
    blur(image, reach, np.empty(image.shape[1] + 2 * reach, np.float32), result)
    return result


@hot_kernel
def halve(image: np.ndarray, line: np.ndarray, result: np.ndarray) -> None:
    """Average 2 × 2 blocks. Along an odd side the weights are 1, 2, 1 instead, which keeps the centre in place."""
    height, width = image.shape
    sixteenth = np.float32(1 / 16)
    # The four terms of a sum lie at offsets 0, 0, 1, 1 along an even side, and 0, 1, 1, 2 along an odd one.
    second = line[width % 2 :]
    third = line[1:]
    fourth = line[1 + width % 2 :]
    for y in range(height // 2):
        top = image[2 * y]
        upper = image[2 * y + height % 2]
        lower = image[2 * y + 1]
        bottom = image[2 * y + 1 + height % 2]
        for x in range(width):
            line[x] = (top[x] + bottom[x]) + (upper[x] + lower[x])
        out = result[y]
        for x in range(width // 2):
            out[x] = sixteenth * ((line[2 * x] + fourth[2 * x]) + (second[2 * x] + third[2 * x]))


def halved(image: np.ndarray) -> np.ndarray:
    """A copy of half the size: see `halve`."""
    result = np.empty((image.shape[0] // 2, image.shape[1] // 2), np.float32)
    halve(image, np.empty(image.shape[1], np.float32), result)
    return result


def band_pass(image: np.ndarray) -> np.ndarray:
    """A difference of Gaussians (σ 0.7 and 2.2 pixels): it flattens the sky and is a matched filter for small stars."""
    fine = blurred(image, 1)
    fine -= blurred(fine, 3)
    return fine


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
