"""Centre each peak, and measure the source that lies there."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from solver.detect.cleaning import CleanPicture
from solver.detect.rings import FAR_SKY, NEAR_SKY, RingScratch, SkyPlane, ring_scratch, round_part, sky_plane
from solver.detect.sampling import places_of
from solver.prefetch import prefetch_row
from solver.spare_cores import in_halves

CENTROID_ROUNDS = 12
CENTROID_TOLERANCE_PX = 0.002
# The Gaussian window is cut at this many σ, where its weight is 0.2%.
WINDOW_REACH = 3.5
# A round is taken to see at least this share of the offset, which keeps the step small on a flat-topped source.
MIN_SEEN_SHARE = 0.35
# Before a source's size is known, the window's σ suits a Gaussian whose half-peak radius is one unit.
FIRST_WINDOW_UNITS = 0.85
MIN_FIRST_WINDOW_PX = 1.1
# Afterwards it is this share of the half-peak radius. Less than the ideal 0.85 is swayed less by coma and neighbours.
WINDOW_PER_RADIUS = 0.65
# A source of a larger radius is left to a coarser level, so the window need not grow further.
MAX_RADIUS_UNITS = 3
# A narrower window would pull centroids towards pixel centres.
MIN_WINDOW_PX = 0.9
# If the first centroid is this far from the peak, the light balances on something else.
MAX_FIRST_SHIFT_UNITS = 2
# If the second is this far from the first, the wider window has slid towards a neighbour.
MAX_SECOND_SHIFT_UNITS = 0.7
# A source this lopsided has a neighbour in its wings, so only its core is trusted for a position.
BLEND_LOPSIDEDNESS = 0.15
# Light has ended where it is under this share of its peak in every direction. At a source's radius, it has a half.
ENDED_SHARE = 0.2
_MANY_SUMMITS = 200  # they take half a millisecond
_CUTOUTS_AT_ONCE = 512  # they take under 4 MB


class Centroid(NamedTuple):
    """The point about which the light under a window balances, and the elongation of that light."""

    x: float
    y: float
    stretch_plus: float  # along x less along y, in units of the window's variance
    stretch_cross: float  # the same for the two diagonals


class Moments(NamedTuple):
    """Sums of the light under a window, times powers of the offsets from its centre."""

    total: float
    x: float
    y: float
    xx: float
    yy: float
    xy: float


# A table of measurements is a structured array, with fields from `Centroid`, `RoundPart`, `SkyPlane` and `SUMMIT`.
_FIELDS = "x y stretch_plus stretch_cross peak flux radius lopsidedness sky clutter significance roughness"
MEASUREMENT = np.dtype([(name, float) for name in _FIELDS.split()])


@inline_kernel
def _gaussian_start(offset: float, variance: float) -> tuple[float, float]:
    """A Gaussian's weight at an offset from its centre, and the ratio of the next pixel's weight to that.

    Each later ratio is exp(-1 / variance) of the one before, so the other pixels need no exponential.
    """
    return math.exp(-0.5 * offset * offset / variance), math.exp(-(offset + 0.5) / variance)


@inline_kernel
def _moments(image: np.ndarray, x: float, y: float, window: float, sky: SkyPlane, weights: np.ndarray) -> Moments:
    """Weigh the light above a `sky` that has its level at (x, y). `weights` is scratch, with a row for each column."""
    reach = WINDOW_REACH * window
    variance = window * window
    fall = math.exp(-1 / variance)
    left = max(math.ceil(x - reach), 0)
    top = max(math.ceil(y - reach), 0)
    columns = min(int(x + reach) + 1, image.shape[1]) - left
    weight, ratio = _gaussian_start(left - x, variance)
    for k in range(columns):
        weights[k, 0] = weight
        weights[k, 1] = left + k - x
        weights[k, 2] = sky.slope_x * (left + k - x)
        weight *= ratio
        ratio *= fall
    weight, ratio = _gaussian_start(top - y, variance)
    total = sum_x = sum_y = xx = yy = xy = 0.0
    for j in range(top, min(int(y + reach) + 1, image.shape[0])):
        v = j - y
        row_sky = sky.level + sky.slope_y * v
        row_total = row_x = row_xx = 0.0
        for k in range(columns):
            u = weights[k, 1]
            light = weights[k, 0] * (image[j, left + k] - row_sky - weights[k, 2])
            row_total += light
            row_x += light * u
            row_xx += light * u * u
        total += weight * row_total
        sum_x += weight * row_x
        sum_y += weight * row_total * v
        xx += weight * row_xx
        yy += weight * row_total * v * v
        xy += weight * row_x * v
        weight *= ratio
        ratio *= fall
    return Moments(total, sum_x, sum_y, xx, yy, xy)


@hot_kernel
def centroid(image: np.ndarray, x: float, y: float, window: float, sky: SkyPlane, weights: np.ndarray) -> Centroid:
    """Move a Gaussian window of σ `window` pixels from (x, y) until the light in it balances. `weights` is scratch."""
    start_x = x
    start_y = y
    plus = cross = 0.0
    for _ in range(CENTROID_ROUNDS):
        level = sky.level + sky.slope_x * (x - start_x) + sky.slope_y * (y - start_y)
        light = _moments(image, x, y, window, SkyPlane(level, sky.slope_x, sky.slope_y, sky.clutter), weights)
        if not light.total > 0:
            break
        norm = light.total * window * window
        plus = (light.xx - light.yy) / norm
        cross = 2 * light.xy / norm
        # Newton's step: the wider the source is than the window, the less of its offset one round sees.
        gain = 1 / min(max(1 - (light.xx + light.yy) / (2 * norm), MIN_SEEN_SHARE), 1.0)
        step_x = gain * light.x / light.total
        step_y = gain * light.y / light.total
        x += min(max(step_x, -window), window)
        y += min(max(step_y, -window), window)
        if abs(step_x) + abs(step_y) < CENTROID_TOLERANCE_PX:
            break
    return Centroid(x, y, plus, cross)


@inline_kernel
def _is_near(found: Centroid, x: float, y: float, distance: float) -> bool:
    return (found.x - x) * (found.x - x) + (found.y - y) * (found.y - y) < distance * distance


@inline_kernel
def _pixel(image: np.ndarray, x: int, y: int) -> float:
    return image[min(max(y, 0), image.shape[0] - 1), min(max(x, 0), image.shape[1] - 1)]


@inline_kernel
def _prefetch_around(image: np.ndarray, x: float, y: float, reach: int) -> None:
    """Start to load the pixels of the next source, while this one is measured."""
    for j in range(max(int(y) - reach, 0), int(y) + reach + 2):
        prefetch_row(image, j, int(x) - reach, 2 * reach)


@hot_kernel
def _is_plainly_smaller(image: np.ndarray, x: float, y: float, unit: int) -> bool:
    """Whether the light of a peak ends well within one unit.

    Most peaks of a coarse level do: they are stars that a finer level has measured.
    """
    i, j = int(x), int(y)
    for down in range(1 - unit, unit + 1):
        for across in range(1 - unit, unit + 1):
            if _pixel(image, int(x) + across, int(y) + down) > _pixel(image, i, j):
                i, j = int(x) + across, int(y) + down
    sky, around = np.inf, -np.inf
    for across, down in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)):
        for units in (1, 2, 3):
            around = max(around, _pixel(image, i + units * unit * across, j + units * unit * down))
        sky = min(sky, _pixel(image, i + int(NEAR_SKY) * unit * across, j + int(NEAR_SKY) * unit * down))
    return around - sky < ENDED_SHARE * (_pixel(image, i, j) - sky)


def measure(
    image: np.ndarray | CleanPicture, summits: np.ndarray, unit: float, radii: tuple[float, float] = (0.0, math.inf)
) -> np.ndarray:
    """A `MEASUREMENT`, in pixels of `image`, for each of the `summits` of a level that is `unit` times coarser.

    A row is all zeros where the peak has no source of its own with a radius between the `radii`, in units.
    """
    table = np.zeros(len(summits), MEASUREMENT)

    def fill(rows: slice) -> None:
        scratch = ring_scratch()
        weights = np.empty((int(8 * FAR_SKY * unit), 3))  # more than any window spans
        if isinstance(image, np.ndarray):
            _measure_into(table[rows], image[None], summits[rows], unit, radii, scratch, weights)
            return
        for start in range(rows.start, rows.stop, _CUTOUTS_AT_ONCE):
            some = slice(start, min(start + _CUTOUTS_AT_ONCE, rows.stop))
            seeds = summits[some].copy()
            images, corners = image.cutouts(places_of(seeds), (MAX_FIRST_SHIFT_UNITS + FAR_SKY) * unit)
            _shift(seeds, -corners)
            _measure_into(table[some], images, seeds, unit, radii, scratch, weights)
            _shift(table[some], corners * (table["radius"][some] > 0))

    in_halves(fill, len(summits), len(summits) > _MANY_SUMMITS)
    return table


def _shift(table: np.ndarray, steps: np.ndarray) -> None:
    table["x"] += steps.real
    table["y"] += steps.imag


@hot_kernel
def _measure_into(
    table: np.ndarray,
    images: np.ndarray,
    summits: np.ndarray,
    unit: float,
    radii: tuple,
    scratch: RingScratch,
    weights: np.ndarray,
) -> None:
    """`images` has one image for all the summits, or one for each."""
    for n in range(len(summits)):
        image = images[min(n, len(images) - 1)]
        summit = summits[n]
        ahead = min(n + 1, len(summits) - 1)
        _prefetch_around(images[min(ahead, len(images) - 1)], summits[ahead].x, summits[ahead].y, int(FAR_SKY * unit))
        if radii[0] > 0 and _is_plainly_smaller(image, summit.x, summit.y, int(unit)):
            continue
        sky = sky_plane(image, summit.x, summit.y, unit, scratch)
        window = max(FIRST_WINDOW_UNITS * unit, MIN_FIRST_WINDOW_PX)
        first = centroid(image, summit.x, summit.y, window, sky, weights)
        if not _is_near(first, summit.x, summit.y, MAX_FIRST_SHIFT_UNITS * unit):
            continue
        sky = sky_plane(image, first.x, first.y, unit, scratch)
        part = round_part(image, first.x, first.y, unit, sky, scratch)
        if not radii[0] * unit <= part.radius <= radii[1] * unit:
            continue
        window = max(WINDOW_PER_RADIUS * min(part.radius, MAX_RADIUS_UNITS * unit), MIN_WINDOW_PX)
        second = centroid(image, first.x, first.y, window, sky, weights)
        best = second if _is_near(second, first.x, first.y, MAX_SECOND_SHIFT_UNITS * unit) else first
        if part.lopsidedness > BLEND_LOPSIDEDNESS and window > 2 * MIN_WINDOW_PX:
            best = centroid(image, best.x, best.y, window / 2, sky, weights)
        row = table[n]
        row.x = best.x
        row.y = best.y
        row.stretch_plus = second.stretch_plus
        row.stretch_cross = second.stretch_cross
        row.peak, row.flux, row.radius, row.lopsidedness = part
        row.sky = sky.level
        row.clutter = sky.clutter
        row.significance = summit.significance
        row.roughness = summit.roughness
