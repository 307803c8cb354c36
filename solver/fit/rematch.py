"""Grow a set of matches outward across the frame.

A flexible distortion model with a prior predicts each index star with an error bar, which is small among the matches
and large far from them. A source is accepted where a chance one is unlikely within that error, and each round of new
matches shrinks the errors further out. Positions are complex, in units of the frame's radius.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from solver.fit.least_squares import COMPLEX_PARTS, Posterior, normal_equations, posterior, predicted
from solver.fit.references import nearest_within
from solver.fit.robust import ROBUST_ROUNDS, ranked_value, robust_noise, robust_weight, taken
from solver.fit.terms import ALL_TERMS, SHEAR, SIMILARITY, term_lanes
from solver.frame import squared

_TERMS = np.array(ALL_TERMS)
# The prior of each term, relative to the lens's cubic one: lenses are round, and smoother at each order.
_SHAPE = np.array([(1.0 if p == q + 1 else 0.15) * 0.5 ** max(p + q - 3, 0) for p, q in ALL_TERMS])
_SHAPE[ALL_TERMS.index(SHEAR)] = 1.0  # pixels need not be square
_PRIORS = np.outer([3e-4, 1.5e-3, 8e-3, 0.04, 0.15], _SHAPE)  # from a survey telescope to a wide lens
_PRIORS[:, : len(SIMILARITY)] = 0.1
_LEAST_LEFT = 0.02  # the share of its variance that is left to a star which pulls the fit to itself
_SEARCH_SIGMAS = 3.5
_NOISE_MARGIN = 1.3  # the stars that are not yet matched are fainter, and noisier
_MORE_RIVALS = 10  # the rankings of stars and of sources differ, even at the top
MOST_CHANCE = 0.15
_ROUNDS = 15
_SETTLED_SHARE = 0.005  # the rounds end when the number of matches changes less than this
_MANY_MATCHES = 20  # so many can show that the noise is far below the nominal
# Re-matching has gone wrong if it finds fewer than this share of the first matches, or fewer than this many.
_LEAST_SHARE = 0.7
_LEAST_MATCHES = 4


class GrownMatches(NamedTuple):
    """The rows of the stars and of their sources."""

    stars: np.ndarray
    sources: np.ndarray
    enough: bool  # if not, the first matches are the better ones
    doubt: float  # the error that half of the frame may have


class Candidates(NamedTuple):
    """For each star, the nearest source within its search radius, or -1; and how easily chance gives such a pair."""

    source: np.ndarray
    chance: np.ndarray  # infinite without a source
    least_chance: np.ndarray  # what a bright source at the very spot would have


@kernel
def _fit_warp(ideal: np.ndarray, seen: np.ndarray, model: tuple, noise: float, least: float) -> tuple[Posterior, float]:
    """A posterior over smooth shifts from ideal positions to observed ones, and the noise that it leaves.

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
def search_noise(measured: float, nominal: float) -> float:
    """The noise to expect of the stars that are not yet matched."""
    return max(_NOISE_MARGIN * measured, nominal / 2)


@kernel
def candidates(
    spots: np.ndarray, variance: np.ndarray, noise: float, sources: np.ndarray, by_x: np.ndarray, areas: np.ndarray
) -> Candidates:
    """For stars that are predicted at `spots`, each with a `variance`. `by_x` sorts the sources by their real part.

    Near each star, the sources are as dense as if all of them were spread over its one of the `areas`.
    """
    radii = np.empty(len(spots))
    for at in range(len(spots)):
        radii[at] = _SEARCH_SIGMAS * math.sqrt(variance[at] + noise * noise)
    nearest = nearest_within(sources, by_x, spots, radii)
    chance = np.empty(len(spots))
    least_chance = np.empty(len(spots))
    for at in range(len(spots)):
        # The rivals of a pair are the sources, or the stars, that are as bright as the fainter of the two.
        rank = min(at, len(sources))
        half = radii[at] / 2
        least_chance[at] = (rank + _MORE_RIVALS) * (math.pi / areas[at]) * half * half
        chance[at] = math.inf
        if nearest[at] >= 0:
            reach = min(radii[at], 2 * math.sqrt(squared(spots[at] - sources[nearest[at]])) + half)
            chance[at] = (max(nearest[at], rank) + _MORE_RIVALS) * (math.pi / areas[at]) * reach * reach
    return Candidates(nearest, chance, least_chance)


@kernel
def accepted_pairs(found: Candidates, most_chance: np.ndarray, source_count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the stars whose pairs are within their `most_chance`, and of those sources. Each is used once."""
    is_free = np.empty(source_count, np.int64)
    for at in range(source_count):
        is_free[at] = True
    stars = np.empty(source_count, np.int64)
    sources = np.empty(source_count, np.int64)
    count = 0
    for at in range(len(most_chance)):
        # Of two stars on one source, the brighter, which comes first, made most of it.
        if found.chance[at] <= most_chance[at] and is_free[found.source[at]]:
            is_free[found.source[at]] = False
            stars[count] = at
            sources[count] = found.source[at]
            count += 1
    return stars[:count], sources[:count]


@inline_kernel
def enough_matches(count: int, first_count: int) -> bool:
    return count >= _LEAST_SHARE * first_count and count >= _LEAST_MATCHES


@inline_kernel
def has_settled(count: int, before: int) -> bool:
    return abs(count - before) <= _SETTLED_SHARE * before


@inline_kernel
def least_noise(nominal: float, matches: int) -> float:
    """The least noise that a number of matches can show."""
    return nominal / (2 if matches < _MANY_MATCHES else 20)


@kernel
def _grow(points: tuple, by_x: np.ndarray, model: tuple, area: float, nominal: float) -> tuple:
    """The work of `grow_matches`, whose five arrays are the `points`."""
    first_stars, first_sources, stars, sources, grid = points
    exponents, _ = model
    terms = term_lanes(stars, exponents)
    areas = np.empty(len(stars))
    most_chance = np.empty(len(stars))
    for at in range(len(stars)):
        areas[at] = area
        most_chance[at] = MOST_CHANCE
    fit, noise = _fit_warp(first_stars, first_sources, model, nominal, nominal / 2)
    before = 0
    for _ in range(_ROUNDS):
        spots, variance = predicted(terms, len(stars), fit)
        for at in range(len(stars)):
            spots[at] += stars[at]
        found = candidates(spots, variance, search_noise(noise, nominal), sources, by_x, areas)
        star, source = accepted_pairs(found, most_chance, len(sources))
        enough = enough_matches(len(star), len(first_stars))
        if not enough:
            break
        fit, noise = _fit_warp(
            taken(stars, star), taken(sources, source), model, noise, least_noise(nominal, len(star))
        )
        if has_settled(len(star), before):
            break
        before = len(star)
    _, variance = predicted(term_lanes(grid, exponents), len(grid), fit)
    return star, source, enough, math.sqrt(2 * ranked_value(variance, len(grid) // 2))


def grow_matches(
    *,
    first_stars: np.ndarray,
    first_sources: np.ndarray,
    stars: np.ndarray,
    sources: np.ndarray,
    grid: np.ndarray,
    area: float,
    noise: float,
) -> GrownMatches:
    """Match `stars` and `sources`, both brightest first, over the frame's whole `area`, from the first matches.

    `noise` is the nominal error of a position. The doubt that is left is measured at the points of a `grid`.
    """
    points = (first_stars, first_sources, stars, sources, grid)
    return GrownMatches(*_grow(points, sources.real.argsort(), (_TERMS, _PRIORS), area, noise))
