"""The warp of a tangent plane: smooth shifts from where the first fit puts the stars to where they are seen.

Positions are complex, and in units of the frame's radius.
"""

import math

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from solver.camera.mapping import Astrometry
from solver.fit.least_squares import COMPLEX_PARTS, Posterior, normal_equations, posterior, predicted
from solver.fit.rematch import MOST_CHANCE, accepted_pairs, candidates, has_settled, is_lost, least_noise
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
_MOST_ROUNDS = 15  # of matching
_MARGIN = 0.15  # distortion can bring a star in from this far outside the frame
_DOUBT_STEPS, _DOUBT_SHARE = 9, 0.9  # the grid over the frame on which the doubt is measured


@kernel
def _fit_warp(ideal: np.ndarray, seen: np.ndarray, model: tuple, noise: float, least: float) -> tuple:
    """A posterior over the shifts from ideal to seen positions, and the noise left.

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
    return fit, noise


@inline_kernel
def _are_same(rows: np.ndarray, others: np.ndarray) -> bool:
    are_same = len(rows) == len(others)
    for at in range(len(rows) if are_same else 0):
        are_same &= rows[at] == others[at]
    return are_same


@kernel
def _in_radii(xy: np.ndarray, width: float, height: float) -> np.ndarray:
    """The positions of some (n, 2) pixels of a frame."""
    per_px = 2 / math.hypot(width, height)
    points = np.empty(len(xy), np.complex128)
    for at in range(len(xy)):
        points[at] = complex(xy[at, 0] - (width - 1) / 2, xy[at, 1] - (height - 1) / 2) * per_px
    return points


@kernel
def _rows_near_frame(spots: np.ndarray, width: float, height: float) -> np.ndarray:
    """Of the spots that distortion may bring into a frame."""
    diagonal = math.hypot(width, height)
    rows = np.empty(len(spots), np.int64)
    count = 0
    for at, spot in enumerate(spots):
        rows[count] = at
        count += (abs(spot.real) < width / diagonal + _MARGIN) & (abs(spot.imag) < height / diagonal + _MARGIN)
    return rows[:count]


@kernel
def _doubt(fit: Posterior, exponents: np.ndarray, width: float, height: float) -> float:
    """The error that half of a frame may have."""
    step = 2 * _DOUBT_SHARE / ((_DOUBT_STEPS - 1) * math.hypot(width, height))
    grid = np.empty(_DOUBT_STEPS**2, np.complex128)
    for at in range(len(grid)):
        row, column = divmod(at, _DOUBT_STEPS)
        grid[at] = complex((column - _DOUBT_STEPS // 2) * width, (row - _DOUBT_STEPS // 2) * height) * step
    _, variance = predicted(term_lanes(grid, exponents), len(grid), fit)
    return math.sqrt(2 * ranked_value(variance, len(grid) // 2))


@kernel
def _grow(first: tuple, star_xy: np.ndarray, xy: np.ndarray, by_x: np.ndarray, frame: tuple, model: tuple) -> tuple:
    """The rows of the stars and of the sources that match, which are none if the growth fails; and the `_doubt`.

    `first` has the pixels of the first matches' stars and sources, and `frame` the width, the height and the nominal
    noise.
    """
    width, height, nominal_noise = frame
    points = _in_radii(xy, width, height)
    all_ideal = _in_radii(star_xy, width, height)
    rows = _rows_near_frame(all_ideal, width, height)
    ideal = taken(all_ideal, rows)
    terms = term_lanes(ideal, model[0])
    areas = np.empty(len(rows))
    most_chance = np.empty(len(rows))
    for at in range(len(rows)):
        areas[at] = 4 * width * height / (width * width + height * height)
        most_chance[at] = MOST_CHANCE
    first_ideal = _in_radii(first[0], width, height)
    fit, noise = _fit_warp(first_ideal, _in_radii(first[1], width, height), model, nominal_noise, nominal_noise / 2)
    stars = sources = rows[:0]
    for _ in range(_MOST_ROUNDS):
        spots, variance = predicted(terms, len(ideal), fit)
        for at in range(len(ideal)):
            spots[at] += ideal[at]
        nearest, chance, _ = candidates(spots, variance, (noise, nominal_noise), points, by_x, areas)
        stars_before, sources_before = stars, sources
        stars, sources = accepted_pairs(nearest, chance, most_chance, len(points))
        if is_lost(len(stars), len(first_ideal)):
            stars = sources = rows[:0]
            break
        if not (_are_same(stars, stars_before) and _are_same(sources, sources_before)):
            least = least_noise(len(stars), nominal_noise)
            fit, noise = _fit_warp(taken(ideal, stars), taken(points, sources), model, noise, least)
        if has_settled(len(stars), len(stars_before)):
            break
    for at in range(len(stars)):
        stars[at] = rows[stars[at]]
    return stars, sources, _doubt(fit, model[0], width, height)


def grown_in_plane(
    start: Astrometry, first: Matches, stars: np.ndarray, xy: np.ndarray, noise_px: float
) -> tuple[Matches | None, float]:
    """Match over the whole frame of a `start` in the projection TAN, refitting the warp as it goes.

    `stars` are unit vectors, and `xy` the pixels of the sources; both have the brightest first. Returns the matches, or
    None if the `first` ones do not lead to others; and the error in pixels that half of the frame may have.
    """
    radius_px = start.radius_px
    ideal_xy = start.to_pixels(np.concatenate([first.vectors, stars]))
    count = len(first.xy)
    pixels = (ideal_xy[:count], np.ascontiguousarray(first.xy, float))
    frame = (float(start.width), float(start.height), noise_px / radius_px)
    xy = np.ascontiguousarray(xy, float)
    rows, sources, doubt = _grow(pixels, ideal_xy[count:], xy, xy[:, 0].argsort(), frame, (_TERMS, _PRIORS))
    return Matches(xy.take(sources, 0), stars.take(rows, 0)) if len(rows) else None, doubt * radius_px
