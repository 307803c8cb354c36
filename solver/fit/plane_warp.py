"""The warp of a tangent plane: smooth shifts from where the first fit puts the stars to where they are seen.

Positions are complex, and in units of the frame's radius.
"""

import functools
import math

import numpy as np

from catalogs.base.jit import kernel
from solver.camera.mapping import Astrometry
from solver.camera.pixels import KEPT_GRIDS, as_complex, frame_grid
from solver.fit.least_squares import COMPLEX_PARTS, Posterior, normal_equations, posterior, predicted
from solver.fit.rematch import MOST_CHANCE, Candidates, Prediction, Warp
from solver.fit.robust import ROBUST_ROUNDS, ranked_value, robust_noise, robust_weight, taken
from solver.fit.terms import ALL_TERMS, SHEAR, SIMILARITY, term_lanes
from solver.frame import squared
from solver.results import Matches

_TERMS = np.array(ALL_TERMS)
# The prior of each term, relative to the lens's cubic one: lenses are round, and smoother at each order.
_SHAPE = np.array([(1.0 if p == q + 1 else 0.15) * 0.5 ** max(p + q - 3, 0) for p, q in ALL_TERMS])
_SHAPE[ALL_TERMS.index(SHEAR)] = 1.0  # pixels need not be square
_PRIORS = np.outer([3e-4, 1.5e-3, 8e-3, 0.04, 0.15], _SHAPE)  # from a survey telescope to a wide lens
_PRIORS[:, : len(SIMILARITY)] = 0.1
_LEAST_LEFT = 0.02  # the share of its variance that is left to a star which pulls the fit to itself
_MARGIN = 0.15  # distortion can bring a star in from this far outside the frame
_DOUBT_STEPS, _DOUBT_SHARE = 9, 0.9  # the grid over the frame on which the doubt is measured


@kernel
def _fit_warp(ideal: np.ndarray, seen: np.ndarray, model: tuple, noise: float, least: float) -> tuple:
    """The mean and the root of a posterior over the shifts from ideal to seen positions, and the noise left.

    `model` has the exponents and the priors. The size of the distortion is the one that the matches make likeliest.
    """
    exponents, priors = model
    count = len(ideal)
    terms = term_lanes(ideal, exponents)
    shifts = np.empty(count, np.complex128)
    weights = np.empty(count)
    misses = np.empty(count)
    for at in range(count):
        shifts[at] = seen[at] - ideal[at]
        weights[at] = 1 / (noise * noise)
    for _ in range(ROBUST_ROUNDS):
        fit, _ = posterior(normal_equations(terms, shifts, weights), priors, COMPLEX_PARTS)
        fitted, variance = predicted(terms, count, fit)
        for at in range(count):
            # Studentised: a star that pulls the fit to itself has a residual that understates its error.
            left = max(1 - variance[at] * weights[at], _LEAST_LEFT)
            misses[at] = math.sqrt(squared(shifts[at] - fitted[at]) / left)
        noise = robust_noise(misses, least)
        for at in range(count):
            weights[at] = robust_weight(misses[at], noise) / (noise * noise)
    return fit.mean, fit.root, noise


@kernel
def _warped(ideal: np.ndarray, terms: np.ndarray, mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where some positions, whose `terms` are given, are seen; and the variances of that."""
    spots, variance = predicted(terms, len(ideal), Posterior(mean, root))
    for at in range(len(ideal)):
        spots[at] += ideal[at]
    return spots, variance


@kernel
def _in_radii(xy: np.ndarray, width: float, height: float) -> np.ndarray:
    """The positions of some (n, 2) pixels of a frame."""
    per_px = 2 / math.hypot(width, height)
    points = np.empty(len(xy), np.complex128)
    for at in range(len(xy)):
        points[at] = complex(xy[at, 0] - (width - 1) / 2, xy[at, 1] - (height - 1) / 2) * per_px
    return points


@kernel
def _near_frame(spots: np.ndarray, width: float, height: float, exponents: np.ndarray) -> tuple:
    """The rows of the spots that distortion may bring into a frame, those spots, and their terms."""
    diagonal = math.hypot(width, height)
    rows = np.empty(len(spots), np.int64)
    count = 0
    for at, spot in enumerate(spots):
        rows[count] = at
        count += (abs(spot.real) < width / diagonal + _MARGIN) & (abs(spot.imag) < height / diagonal + _MARGIN)
    near = taken(spots, rows[:count])
    return rows[:count], near, term_lanes(near, exponents)


@functools.lru_cache(maxsize=KEPT_GRIDS)
def _doubt_grid(width: int, height: int) -> tuple[np.ndarray, np.ndarray]:
    """Its positions, and their terms."""
    grid = as_complex(frame_grid(width, height, _DOUBT_STEPS)) * (2 * _DOUBT_SHARE / math.hypot(width, height))
    return grid, term_lanes(grid, _TERMS)


class PlaneWarp(Warp):
    """For a `start` in the projection TAN."""

    most_rounds = 15

    def __init__(self, start: Astrometry, first: Matches, stars: np.ndarray, xy: np.ndarray, noise_px: float) -> None:
        self._start = start
        radius_px = start.radius_px
        size = (float(start.width), float(start.height))
        count = len(first.xy)
        points = _in_radii(np.concatenate([first.xy, xy, start.to_pixels(np.concatenate([first.vectors, stars]))]), *size)
        seen, ideal = points[: count + len(xy)], points[count + len(xy) :]
        super().__init__(first, stars, xy, seen[count:], noise_px / radius_px)
        self._rows, self._ideal, self._terms = _near_frame(ideal[count:], *size, _TERMS)
        self._areas = np.full(len(self._rows), start.width * start.height / radius_px**2)
        self._most_chance = np.full(len(self._rows), MOST_CHANCE)
        self._pairs = b""  # of the latest fit
        self._fit(ideal[:count], seen[:count], self.nominal_noise / 2)

    def _fit(self, ideal: np.ndarray, seen: np.ndarray, least_noise: float) -> None:
        self._mean, self._root, self.noise = _fit_warp(ideal, seen, (_TERMS, _PRIORS), self.noise, least_noise)

    def predict(self) -> Prediction:
        return Prediction(self._rows, *_warped(self._ideal, self._terms, self._mean, self._root), self._areas)

    def most_chance(self, predicted: Prediction, found: Candidates) -> np.ndarray:
        return self._most_chance

    def refit(self, predicted: Prediction, stars: np.ndarray, sources: np.ndarray, least_noise: float) -> None:
        if (pairs := stars.tobytes() + sources.tobytes()) != self._pairs:
            self._pairs = pairs
            self._fit(self._ideal[stars], self.sources[sources], least_noise)

    @property
    def doubt_px(self) -> float:
        """The error that half of the frame may have."""
        start = self._start
        _, variance = _warped(*_doubt_grid(start.width, start.height), self._mean, self._root)
        return math.sqrt(2 * ranked_value(variance, len(variance) // 2)) * start.radius_px
