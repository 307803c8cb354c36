"""Find the peaks of one filtered image that stand above the noise around them."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, wide
from solver.detect.filters import band_pass_rows, band_pass_scratch, sorted_median
from solver.detect.flags import RowFlags, list_flagged, row_flags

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


class SummitSearch(NamedTuple):
    """The tiles of an image as in `NoiseTiles`, the least significance of a summit, and work space."""

    rows: np.ndarray
    columns: np.ndarray
    noise: np.ndarray
    sigmas: float
    lines: np.ndarray
    flags: RowFlags
    found: np.ndarray


def noise_tiles(response: np.ndarray, least_noise: float) -> NoiseTiles:
    """The noise all over a filtered image. It is the same for the image's negative."""
    rows, columns = map(_tile_edges, response.shape)
    noise = np.empty((len(rows) - 1, len(columns) - 1), np.float32)
    _tile_noise(response, rows, columns, np.empty((2, response.shape[1]), np.float32), noise)
    return _compared_tiles(rows, columns, noise, least_noise)


def _compared_tiles(rows: np.ndarray, columns: np.ndarray, noise: np.ndarray, least_noise: float) -> NoiseTiles:
    noise = np.maximum(noise, max(least_noise, MIN_NOISE_SHARE * float(sorted_median(noise.ravel()))))
    down, across = (np.arange(-1, side + 1) for side in noise.shape)
    padded = noise.take(down, 0, mode="clip").take(across, 1, mode="clip")
    neighbours = np.dstack([padded[j : j + len(noise), i : i + noise.shape[1]] for j in range(3) for i in range(3)])
    roughness = sorted_median(neighbours) / sorted_median(noise.ravel())
    return NoiseTiles(rows, columns, noise, np.ascontiguousarray(roughness))


def find_summits(response: np.ndarray, tiles: NoiseTiles, sigmas: float) -> np.ndarray:
    """A `SUMMIT` for each peak that is over `sigmas` times the noise of its tile, row by row."""
    search = _search(response, tiles.rows, tiles.columns, tiles.noise, sigmas)
    return _rated(search.found[: _scan(response, search)], tiles, sigmas)


def band_pass_summits(image: np.ndarray, least_noise: float, sigmas: float) -> np.ndarray:
    """The summits of an image's `band_pass`, which is made for one row of tiles at a time and is not kept."""
    rows, columns = map(_tile_edges, image.shape)
    noise = np.empty((len(rows) - 1, len(columns) - 1), np.float32)
    search = _search(image, rows, columns, noise, sigmas)
    strip = np.empty((np.diff(rows).max() + 2, image.shape[1]), np.float32)
    count = _filter_and_scan(image, least_noise, search, strip, band_pass_scratch(image.shape[1]))
    return _rated(search.found[:count], _compared_tiles(rows, columns, noise, least_noise), sigmas)


def _search(image: np.ndarray, rows: np.ndarray, columns: np.ndarray, noise: np.ndarray, sigmas: float) -> SummitSearch:
    width = image.shape[1]
    found = np.empty(image.size // PIXELS_PER_PEAK + PIXELS_PER_PEAK, SUMMIT)
    return SummitSearch(rows, columns, noise, sigmas, np.empty((2, width), np.float32), row_flags(width - 2), found)


def _rated(summits: np.ndarray, tiles: NoiseTiles, sigmas: float) -> np.ndarray:
    """Those of some summits that are significant, with their significance and roughness."""
    j = np.arange(len(tiles.noise)).repeat(np.diff(tiles.rows))[summits["y"].astype(int)]
    i = np.arange(tiles.noise.shape[1]).repeat(np.diff(tiles.columns))[summits["x"].astype(int)]
    summits["significance"] = summits["height"].astype(np.float32) / tiles.noise[j, i]
    summits["roughness"] = tiles.roughness[j, i]
    return summits.compress(summits["significance"] >= sigmas)


def _tile_edges(side: int) -> np.ndarray:
    count = max(round(side / NOISE_TILE_PX), 1)
    return np.rint(np.arange(count + 1) * (side / count)).astype(np.int64)


@hot_kernel
def _tile_noise(
    response: np.ndarray, rows: np.ndarray, columns: np.ndarray, scratch: np.ndarray, noise: np.ndarray
) -> None:
    for j in range(len(noise)):
        _row_noise(response[rows[j] : rows[j + 1]], columns, scratch, noise[j])


@inline_kernel
def _clipped(value: float, limit: float) -> float:
    return abs(value) if abs(value) < limit else limit


@hot_kernel
def _row_noise(strip: np.ndarray, columns: np.ndarray, scratch: np.ndarray, noise: np.ndarray) -> None:
    """The scatter about zero in each tile of one row of tiles. Leaves and filaments count, stars hardly do."""
    limits = scratch[0]
    sums = scratch[1]
    for x in range(len(sums)):
        limits[x] = np.inf
        sums[x] = 0
    for _ in range(NOISE_ROUNDS):
        for pair in range(len(strip) // 2):
            for x in range(len(sums)):
                first = sums[x] + _clipped(strip[2 * pair, x], limits[x])
                sums[x] = first + _clipped(strip[2 * pair + 1, x], limits[x])
        if len(strip) % 2:
            for x in range(len(sums)):
                sums[x] += _clipped(strip[-1, x], limits[x])
        for i in range(len(noise)):
            left = max(columns[i], 0)
            total = np.float32(0)
            for x in range(left, columns[i + 1]):
                total += sums[x]
            deviation = total / ((columns[i + 1] - left) * len(strip))
            noise[i] = SIGMA_PER_DEVIATION * deviation
            for x in range(left, columns[i + 1]):
                limits[x] = NOISE_CLIP * deviation
                sums[x] = 0


@inline_kernel
def _is_summit(response: np.ndarray, x: int, y: int) -> bool:
    """Whether a pixel that tops its four nearest neighbours also tops the other four, on a hill and not a ridge."""
    top = response[y, x]
    a, b = response[y - 1, x - 1], response[y + 1, x + 1]
    c, d = response[y - 1, x + 1], response[y + 1, x - 1]
    xx = 2 * top - response[y, x - 1] - response[y, x + 1]
    yy = 2 * top - response[y - 1, x] - response[y + 1, x]
    xy = (a + b - c - d) / 4
    # The least and the greatest curvature are mean - spread and mean + spread.
    mean = (xx + yy) / 2
    spread = math.sqrt((xx - yy) * (xx - yy) / 4 + xy * xy)
    return (top >= a) & (top >= b) & (top >= c) & (top >= d) & (mean - spread > MIN_CURVATURE_RATIO * (mean + spread))


@hot_kernel
def _scan_tiles(strip: np.ndarray, first_y: int, j: int, search: SummitSearch, count: int) -> int:
    """Add the places and heights of the summits in row `j` of the tiles, and return the new `count`.

    The `strip` has the rows of the response from `first_y` on. It ends one row after the tiles, or with the image.
    """
    limits = search.lines[0]
    flags = search.flags
    for i in range(len(search.columns) - 1):
        for x in range(max(search.columns[i], 0), search.columns[i + 1]):
            limits[x] = search.sigmas * search.noise[j, i]
    for y in range(1, len(strip) - 1):
        for k in range(len(limits) - 2):  # Flag k is that of pixel k + 1.
            top = strip[y, k + 1]
            tops_row = (top >= strip[y, k]) & (top >= strip[y, k + 2])
            tops_column = (top >= strip[y - 1, k + 1]) & (top >= strip[y + 1, k + 1])
            flags.pixels[k] = (top > limits[k + 1]) & tops_row & tops_column
        for n in range(list_flagged(flags)):
            x = flags.places[n] + 1
            if count < len(search.found) and _is_summit(strip, x, y):
                summit = search.found[count]
                summit.x = x
                summit.y = first_y + y
                summit.height = strip[y, x]
                count += 1
    return count


@hot_kernel
def _scan(response: np.ndarray, search: SummitSearch) -> int:
    count = wide(0)
    for j in range(len(search.noise)):
        top = max(search.rows[j] - 1, 0)
        count = _scan_tiles(response[top : search.rows[j + 1] + 1], top, j, search, count)
    return count


@hot_kernel
def _filter_and_scan(
    image: np.ndarray, least_noise: float, search: SummitSearch, strip: np.ndarray, scratch: tuple
) -> int:
    """Fill in the noise of the `search`, and return how many summits there are."""
    count = made = length = wide(0)
    for j in range(len(search.noise)):
        top = max(search.rows[j] - 1, 0)
        shared = made - top  # rows, with the strip before
        for y in range(shared):
            for x in range(strip.shape[1]):
                strip[y, x] = strip[length - shared + y, x]
        length = min(search.rows[j + 1] + 1, len(image)) - top
        band_pass_rows(image, made, scratch, strip[shared:length])
        made = top + length
        own = strip[search.rows[j] - top : search.rows[j + 1] - top]
        _row_noise(own, search.columns, search.lines, search.noise[j])
        for i in range(search.noise.shape[1]):
            search.noise[j, i] = max(search.noise[j, i], least_noise)
        count = _scan_tiles(strip[:length], top, j, search, count)
    return count
