"""Fit circles to the outer rims of defocused stars.

The rim is the image of the telescope's aperture. Its centre is the star's, however unevenly the light is spread within,
and wherever the shadow of the secondary mirror lies.
"""

from typing import NamedTuple

import numpy as np

from solver.detect.filters import sorted_median
from solver.detect.sampling import SIGMA_PER_MAD, Level, spokes

# There is a spoke for about every 1.5 pixels of the rim, within these limits.
SPOKES_PER_RADIUS = 4
LEAST_SPOKES = 24
MOST_SPOKES = 128
FIT_ROUNDS = 6
# Tukey's limit: a spoke that misses by so many σ has met a neighbour or the spider's shadow.
OUTLIER_SIGMAS = 4.0
LEAST_SCATTER = 0.05  # in pixels of the level
# Astigmatism makes a rim oval. That is held back as if by this share of the spokes, which steadies the fit to an arc.
OVAL_RESTRAINT = 0.05
# A rim of which less is in the frame is not used.
LEAST_SEEN_SHARE = 0.75
# A smoothed level has about so many independent values within a rim, for each pixel of its radius.
SAMPLES_PER_RADIUS = 2
# Shares of the radius at which a ring's light is measured: in the hole, further out, just within the rim, and beyond.
_PROFILE_RADII = np.array([0.1, 0.35, 0.55, 0.75, 0.85, 1.25])


class Rims(NamedTuple):
    """Circles, in full-size pixels."""

    centre: np.ndarray  # a place
    radius: np.ndarray
    scatter: np.ndarray  # of the rim about the circle; infinite if too little of one was found
    error_px: np.ndarray  # of the centre

    def take(self, rows: np.ndarray) -> "Rims":
        return Rims(*(column[rows] for column in self))


class RingLight(NamedTuple):
    """Pixel values of rings, each the median around a circle."""

    sky: np.ndarray  # beyond the rim
    step: np.ndarray  # at the rim; this and the others are above the sky
    step_error: np.ndarray
    low_step: np.ndarray  # not a median, but the step that three quarters of the rim have
    top: np.ndarray
    hole: np.ndarray
    spill: np.ndarray  # not a median, but the most light anywhere beyond the rim


def fitted_rims(level: Level, centres: np.ndarray, radii: np.ndarray, reach: int) -> Rims:
    """Find the steepest fall of the light along spokes, within `reach` of the level's pixels from some circles."""
    count = int(np.clip(SPOKES_PER_RADIUS * radii.max(initial=0) / level.unit, LEAST_SPOKES, MOST_SPOKES))
    directions = spokes(count)
    distances = np.maximum(radii[:, None] + level.unit * np.arange(-reach - 2, reach + 3), 0)
    light = level.at(centres[:, None, None] + directions[:, None] * distances[:, None, :])
    falls = light[..., :-2] - light[..., 2:]
    steepest = falls[..., 1:-1].argmax(axis=2)[..., None]
    before, fall, after = (np.take_along_axis(falls, steepest + k, axis=2)[..., 0] for k in range(3))
    is_peak = (fall > 0) & (fall > before) & (fall >= after)
    offsets = steepest[..., 0] - reach + (after - before) / np.where(is_peak, 2 * (2 * fall - before - after), np.inf)
    is_seen = level.holds(centres[:, None] + directions * (radii[:, None] + level.unit * offsets), 2 * level.unit)
    (growth, x, y, *_), scatter, used = _robust_circles(directions, offsets, is_peak & is_seen, is_seen)
    scatter = np.where(is_seen.mean(axis=1) < LEAST_SEEN_SHARE, np.inf, level.unit * scatter)
    # Neighbouring spokes share pixels, so only about half of them are independent.
    error_px = scatter * np.sqrt(4 / np.maximum(used, 1))
    return Rims(centres + level.unit * (x + 1j * y), radii + level.unit * growth, scatter, error_px)


def _robust_circles(
    directions: np.ndarray, offsets: np.ndarray, is_found: np.ndarray, is_seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit each row of `offsets` with a constant and the first two harmonics of the direction.

    Returns a row for each coefficient, the scatter among the spokes that are in the frame, and their summed weight.
    """
    ovals = directions**2
    terms = np.column_stack([np.ones(len(directions)), directions.real, directions.imag, ovals.real, ovals.imag])
    products = (terms[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)
    restraint = np.diag([1e-3, 1e-3, 1e-3, *[OVAL_RESTRAINT * len(terms)] * 2])
    middle = is_seen.sum(axis=1, keepdims=True) // 2
    weights = is_found.astype(float)
    for _ in range(FIT_ROUNDS):
        normal = (weights @ products).reshape(-1, 5, 5) + restraint
        coefficients = np.linalg.solve(normal, ((weights * offsets) @ terms)[..., None])[..., 0]
        misses = np.where(is_found, np.abs(offsets - coefficients @ terms.T), np.inf)
        scatter = np.maximum(SIGMA_PER_MAD * np.take_along_axis(np.sort(misses), middle, axis=1), LEAST_SCATTER)
        shares = np.divide(misses, OUTLIER_SIGMAS * scatter, out=np.ones_like(misses), where=is_found)
        weights = (1 - np.minimum(shares, 1) ** 2) ** 2
    return coefficients.T, scatter[:, 0], weights.sum(axis=1)


def ring_light(level: Level, rims: Rims) -> RingLight:
    circles = _PROFILE_RADII[:, None] * spokes(LEAST_SPOKES)
    light = level.at(rims.centre[:, None, None] + rims.radius[:, None, None] * circles)
    above = light[:, :-1] - light[:, -1:]  # spoke by spoke, which takes out a neighbour's light
    inside = sorted_median(above)
    steps = above[:, -2:].mean(axis=1)
    scatter = SIGMA_PER_MAD * sorted_median(np.abs(steps - sorted_median(steps)[:, None]))
    sky = sorted_median(light[:, -1])
    return RingLight(
        sky,
        step=inside[:, -2:].max(axis=1),
        step_error=scatter / np.sqrt(np.clip(SAMPLES_PER_RADIUS * rims.radius / level.unit, 1, LEAST_SPOKES)),
        low_step=np.sort(steps)[:, LEAST_SPOKES // 4],
        top=inside.max(axis=1),
        hole=inside[:, 0],
        spill=light[:, -1].max(axis=1) - sky,
    )
