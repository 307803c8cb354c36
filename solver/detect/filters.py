"""Whole-image kernels. Each reads a C-contiguous float32 image indexed [y, x] and treats all four edges alike."""

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, kernel

# Each neighbour of a star's brightest pixel holds on average more than this share of its light, unless the FWHM is
# under 0.8 pixels. Those of a hot pixel hold none.
SPIKE_NEIGHBOUR_SHARE = 0.075
# Responses beyond this many mean absolute deviations (2σ) count as that much, so that stars do not pass for noise.
NOISE_CLIP = 2.5
NOISE_ROUNDS = 4
# σ of Gaussian noise over its mean absolute deviation after that clipping.
SIGMA_PER_DEVIATION = 1.29
# A peak must curve down in its flattest direction by this share of its steepest: wires, trails and edges do not.
MIN_CURVATURE_RATIO = 0.12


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
    limit, quarter = np.float32(threshold), np.float32(0.25)
    before = np.empty((3, width), np.float32)  # The latest rows as they were, so that scan order does not matter.
    near = np.empty(width - 4, np.float32)
    count = 0
    for y in range(height - 2):
        row = before[y % 3]
        for x in range(width):
            row[x] = image[y, x]
        if y < 2:
            continue
        left, centre, right, above, below = row[1:], row[2:], row[3:], before[(y - 1) % 3, 2:], image[y + 1, 2:]
        for k in range(width - 4):
            near[k] = quarter * ((left[k] + right[k]) + (above[k] + below[k]))
        for k in range(width - 4):
            if abs(centre[k] - near[k]) > limit:
                a, b, c, d = before[(y - 2) % 3, k + 2], image[y + 2, k + 2], row[k], row[k + 4]
                sky = 0.5 * (max(min(a, b), min(c, d)) + min(max(a, b), max(c, d)))
                across, down = 0.5 * (left[k] + right[k]), 0.5 * (above[k] + below[k])
                if is_spike(centre[k], across, down, sky, threshold):
                    image[y, k + 2] = sky if mosaic else min(across, down)  # A mosaic's neighbours are other colours.
                    count += 1
    return count


@hot_kernel
def blur(image: np.ndarray, reach: int, line: np.ndarray, blurred: np.ndarray) -> None:
    """Smooth along both axes with weights 1, 2, 1 set `reach` pixels apart. `line` is scratch, 2 * reach wider."""
    height, width = image.shape
    two, sixteenth = np.float32(2), np.float32(1 / 16)
    middle, right = line[reach:], line[2 * reach :]
    for y in range(height):
        above, row, below = image[max(y - reach, 0)], image[y], image[min(y + reach, height - 1)]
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
    odd_y, odd_x, sixteenth = height % 2, width % 2, np.float32(1 / 16)
    for y in range(height // 2):
        a, b, c, d = image[2 * y], image[2 * y + odd_y], image[2 * y + 1], image[2 * y + 1 + odd_y]
        for x in range(width):
            line[x] = (a[x] + d[x]) + (b[x] + c[x])
        out, b, c, d = result[y], line[odd_x:], line[1:], line[1 + odd_x :]
        for x in range(width // 2):
            out[x] = sixteenth * ((line[2 * x] + d[2 * x]) + (b[2 * x] + c[2 * x]))


def halved(image: np.ndarray) -> np.ndarray:
    """A copy of half the size: see `halve`."""
    result = np.empty((image.shape[0] // 2, image.shape[1] // 2), np.float32)
    halve(image, np.empty(image.shape[1], np.float32), result)
    return result


@kernel
def tile_noise(response: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The scatter about zero in each tile between the given edges. Leaves and filaments count, stars hardly do."""
    noise = np.empty((len(rows) - 1, len(columns) - 1), np.float32)
    width = response.shape[1]
    limits, sums = np.empty(width, np.float32), np.empty(width, np.float32)
    for j in range(len(rows) - 1):
        limits[:] = np.inf
        for _ in range(NOISE_ROUNDS):
            sums[:] = 0
            for y in range(rows[j], rows[j + 1]):
                row = response[y]
                for x in range(width):
                    size = abs(row[x])
                    sums[x] += size if size < limits[x] else limits[x]
            for i in range(len(columns) - 1):
                left, right = columns[i], columns[i + 1]
                deviation = sums[left:right].sum() / ((right - left) * (rows[j + 1] - rows[j]))
                limits[left:right] = NOISE_CLIP * deviation
                noise[j, i] = SIGMA_PER_DEVIATION * deviation
    return noise


@hot_kernel
def is_summit(response: np.ndarray, x: int, y: int) -> bool:
    """Whether a pixel tops its eight neighbours, and tops a hill rather than a ridge."""
    top = response[y, x]
    for j in range(y - 1, y + 2):
        for i in range(x - 1, x + 2):
            if response[j, i] > top:
                return False
    xx = 2 * top - response[y, x - 1] - response[y, x + 1]
    yy = 2 * top - response[y - 1, x] - response[y + 1, x]
    xy = (response[y - 1, x - 1] + response[y + 1, x + 1] - response[y - 1, x + 1] - response[y + 1, x - 1]) / 4
    mean, spread = (xx + yy) / 2, np.sqrt((xx - yy) ** 2 / 4 + xy**2)
    return mean - spread > MIN_CURVATURE_RATIO * (mean + spread)


@hot_kernel
def find_summits(
    response: np.ndarray, noise: np.ndarray, rows: np.ndarray, columns: np.ndarray, sigmas: float, found: np.ndarray
) -> int:
    """Write x, y, height and significance of the peaks over `sigmas` times their tile's noise; return how many."""
    height, width = response.shape
    count = 0
    for j in range(len(rows) - 1):
        for i in range(len(columns) - 1):
            limit = np.float32(sigmas * noise[j, i])
            left, right = max(columns[i], 1), min(columns[i + 1], width - 1)
            for y in range(max(rows[j], 1), min(rows[j + 1], height - 1)):
                row = response[y, left:right]
                for k in range(len(row)):
                    if row[k] > limit and count < len(found) and is_summit(response, left + k, y):
                        found[count, 0], found[count, 1] = left + k, y
                        found[count, 2], found[count, 3] = row[k], row[k] / noise[j, i]
                        count += 1
    return count
