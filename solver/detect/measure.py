"""Centre each peak, and measure the source that lies there."""

from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, kernel
from solver.detect.rings import FAR_SKY, SPOKES, RingScratch, SkyPlane, round_part, sky_plane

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


class Centroid(NamedTuple):
    """The point about which the light under a window balances, and the elongation of that light."""

    x: float
    y: float
    stretch_plus: float  # along x less along y, in units of the window's variance
    stretch_cross: float  # the same for the two diagonals


# A table of measurements is a structured array, with fields from `Centroid`, `RoundPart`, `SkyPlane` and `SUMMIT`.
_FIELDS = "x y stretch_plus stretch_cross peak flux radius lopsidedness sky clutter significance roughness"
MEASUREMENT = np.dtype([(name, float) for name in _FIELDS.split()])


@hot_kernel
def centroid(image: np.ndarray, x: float, y: float, window: float, sky: SkyPlane, weights: np.ndarray) -> Centroid:
    """Move a Gaussian window of σ `window` pixels from (x, y) until the light in it balances. `weights` is scratch."""
    height, width = image.shape
    reach = WINDOW_REACH * window
    start_x = x
    start_y = y
    plus = cross = 0.0
    for _ in range(CENTROID_ROUNDS):
        left = max(int(np.ceil(x - reach)), 0)
        right = min(int(x + reach) + 1, width)
        for i in range(left, right):
            weights[i - left] = np.exp(-0.5 * ((i - x) / window) ** 2)
        total = sum_x = sum_y = xx = yy = xy = 0.0
        for j in range(max(int(np.ceil(y - reach)), 0), min(int(y + reach) + 1, height)):
            v = j - y
            row_weight = np.exp(-0.5 * (v / window) ** 2)
            row_sky = sky.level + sky.slope_y * (j - start_y)
            for i in range(left, right):
                u = i - x
                light = row_weight * weights[i - left] * (image[j, i] - row_sky - sky.slope_x * (i - start_x))
                total += light
                sum_x += light * u
                sum_y += light * v
                xx += light * u * u
                yy += light * v * v
                xy += light * u * v
        if not total > 0:
            break
        norm = total * window**2
        plus = (xx - yy) / norm
        cross = 2 * xy / norm
        # Newton's step: the wider the source is than the window, the less of its offset one round sees.
        gain = 1 / min(max(1 - (xx + yy) / (2 * norm), MIN_SEEN_SHARE), 1.0)
        step_x = gain * sum_x / total
        step_y = gain * sum_y / total
        x += min(max(step_x, -window), window)
        y += min(max(step_y, -window), window)
        if abs(step_x) + abs(step_y) < CENTROID_TOLERANCE_PX:
            break
    return Centroid(x, y, plus, cross)


@kernel
def measure(image: np.ndarray, summits: np.ndarray, unit: float) -> np.ndarray:
    """A `MEASUREMENT`, in pixels of `image`, for each of the `summits` of a level that is `unit` times coarser.

    A row is all zeros where the peak has no source of its own.
    """
    table = np.zeros(len(summits), MEASUREMENT)
    scratch = RingScratch(np.zeros(SPOKES), np.zeros(SPOKES), np.zeros(SPOKES), np.zeros(SPOKES))
    weights = np.empty(int(8 * FAR_SKY * unit))  # more than any window spans
    for n in range(len(summits)):
        summit = summits[n]
        sky = sky_plane(image, summit.x, summit.y, unit, scratch)
        window = max(FIRST_WINDOW_UNITS * unit, MIN_FIRST_WINDOW_PX)
        first = centroid(image, summit.x, summit.y, window, sky, weights)
        if not np.hypot(first.x - summit.x, first.y - summit.y) < MAX_FIRST_SHIFT_UNITS * unit:
            continue
        sky = sky_plane(image, first.x, first.y, unit, scratch)
        part = round_part(image, first.x, first.y, unit, sky, scratch)
        window = max(WINDOW_PER_RADIUS * min(part.radius, MAX_RADIUS_UNITS * unit), MIN_WINDOW_PX)
        second = centroid(image, first.x, first.y, window, sky, weights)
        best = second if np.hypot(second.x - first.x, second.y - first.y) < MAX_SECOND_SHIFT_UNITS * unit else first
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
    return table
