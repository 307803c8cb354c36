"""Find the peaks of one filtered image that stand above the noise around them."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from catalogs.base.jit import hot_kernel, kernel
from solver.detect.filters import sorted_median

# The side of a tile that has its own noise estimate: small enough to follow the outline of a tree.
NOISE_TILE_PX = 32
# Responses beyond this many mean absolute deviations (2σ) count as that much, so that stars do not pass for noise.
NOISE_CLIP = 2.5
NOISE_ROUNDS = 4
# σ of Gaussian noise over its mean absolute deviation after that clipping.
SIGMA_PER_DEVIATION = 1.29
# A tile that is mostly blank or burnt out understates its noise, so it gets at least this share of the median tile's.
MIN_NOISE_SHARE = 0.5
# A peak must curve down in its flattest direction by this share of its steepest: wires, trails and edges do not.
MIN_CURVATURE_RATIO = 0.12
# Room is made for one peak in so many pixels. Peaks that are denser cannot be measured apart.
PIXELS_PER_PEAK = 16

# The significance is the height over the noise. The roughness is the noise nearby over that of the whole image.
SUMMIT = np.dtype([(name, float) for name in ("x", "y", "height", "significance", "roughness")])


class NoiseTiles(NamedTuple):
    """The edges of a grid of tiles, and two values per tile."""

    rows: np.ndarray
    columns: np.ndarray
    noise: np.ndarray
    roughness: np.ndarray


def find_summits(response: np.ndarray, sigmas: float, least_noise: float) -> np.ndarray:
    """A `SUMMIT` for each peak that is over `sigmas` times the noise of its tile."""
    rows, columns = map(_tile_edges, response.shape)
    noise = _tile_noise(response, rows, columns)
    noise = np.maximum(noise, max(least_noise, MIN_NOISE_SHARE * float(sorted_median(noise.ravel()))))
    neighbours = sliding_window_view(np.pad(noise, 1, mode="edge"), (3, 3)).reshape(*noise.shape, 9)
    tiles = NoiseTiles(rows, columns, noise, roughness=sorted_median(neighbours) / sorted_median(noise.ravel()))
    found = np.empty(response.size // PIXELS_PER_PEAK + PIXELS_PER_PEAK, SUMMIT)
    return found[: _scan_tiles(response, tiles, sigmas, found)]


def _tile_edges(side: int) -> np.ndarray:
    return np.rint(np.linspace(0, side, max(round(side / NOISE_TILE_PX), 1) + 1)).astype(np.int64)


@kernel
def _tile_noise(response: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The scatter about zero in each tile between the given edges. Leaves and filaments count, stars hardly do."""
    noise = np.empty((len(rows) - 1, len(columns) - 1), np.float32)
    width = response.shape[1]
    limits = np.empty(width, np.float32)
    sums = np.empty(width, np.float32)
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
                left = columns[i]
                right = columns[i + 1]
                deviation = sums[left:right].sum() / ((right - left) * (rows[j + 1] - rows[j]))
                limits[left:right] = NOISE_CLIP * deviation
                noise[j, i] = SIGMA_PER_DEVIATION * deviation
    return noise


@hot_kernel
def _is_summit(response: np.ndarray, x: int, y: int) -> bool:
    """Whether a pixel tops its eight neighbours, and tops a hill rather than a ridge."""
    top = response[y, x]
    for j in range(y - 1, y + 2):
        for i in range(x - 1, x + 2):
            if response[j, i] > top:
                return False
    xx = 2 * top - response[y, x - 1] - response[y, x + 1]
    yy = 2 * top - response[y - 1, x] - response[y + 1, x]
    xy = (response[y - 1, x - 1] + response[y + 1, x + 1] - response[y - 1, x + 1] - response[y + 1, x - 1]) / 4
    # The least and the greatest curvature are mean - spread and mean + spread.
    mean = (xx + yy) / 2
    spread = np.sqrt((xx - yy) ** 2 / 4 + xy**2)
    return mean - spread > MIN_CURVATURE_RATIO * (mean + spread)


@hot_kernel
def _scan_tiles(response: np.ndarray, tiles: NoiseTiles, sigmas: float, found: np.ndarray) -> int:
    """Write the summits into `found`, and return how many there are."""
    height, width = response.shape
    rows, columns, noise, roughness = tiles
    count = 0
    for j in range(len(rows) - 1):
        for i in range(len(columns) - 1):
            limit = np.float32(sigmas * noise[j, i])
            left = max(columns[i], 1)
            right = min(columns[i + 1], width - 1)
            for y in range(max(rows[j], 1), min(rows[j + 1], height - 1)):
                row = response[y, left:right]
                for k in range(len(row)):
                    if row[k] > limit and count < len(found) and _is_summit(response, left + k, y):
                        summit = found[count]
                        summit.x = left + k
                        summit.y = y
                        summit.height = row[k]
                        summit.significance = row[k] / noise[j, i]
                        summit.roughness = roughness[j, i]
                        count += 1
    return count
