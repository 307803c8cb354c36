"""The rules by which a set of matches grows outward across the frame, in a plane and through a lens.

A *warp*, which is a flexible model of distortion with a prior, predicts each index star with an error bar. That is
small among the matches and large far from them. A source is accepted where a chance one is unlikely within that error,
and each round of new matches shrinks the errors further out. Positions are complex, in the units of the warp.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from solver.fit.references import nearest_within
from solver.frame import squared

_SEARCH_SIGMAS = 3.5
_NOISE_MARGIN = 1.3  # the stars that are not yet matched are fainter, and noisier
_MORE_RIVALS = 10  # the rankings of stars and of sources differ, even at the top
MOST_CHANCE = 0.15
_SETTLED_SHARE = 0.005  # the rounds end when the number of matches changes less than this
_MANY_MATCHES = 20  # so many can show that the noise is far below the nominal
# Re-matching has gone wrong if it finds fewer than this share of the first matches, or fewer than this many.
_LEAST_SHARE = 0.7
_LEAST_MATCHES = 4


class Candidates(NamedTuple):
    """For each star, the nearest source within its search radius, or -1; and how easily chance gives such a pair."""

    source: np.ndarray
    chance: np.ndarray  # infinite without a source
    least_chance: np.ndarray  # what a bright source at the very spot would have


@inline_kernel
def is_lost(count: int, first_count: int) -> bool:
    """Whether a round has found so few pairs that re-matching has gone wrong."""
    return count < _LEAST_SHARE * first_count or count < _LEAST_MATCHES


@inline_kernel
def has_settled(count: int, before: int) -> bool:
    """Whether a round has found about as many pairs as the one before it."""
    return abs(count - before) <= _SETTLED_SHARE * before


@inline_kernel
def least_noise(count: int, nominal_noise: float) -> float:
    """That so many pairs can show."""
    return nominal_noise / (2 if count < _MANY_MATCHES else 20)


@kernel
def candidates(
    spots: np.ndarray, variance: np.ndarray, noises: tuple, sources: np.ndarray, by_x: np.ndarray, areas: np.ndarray
) -> tuple:
    """The fields of `Candidates`, for the `spots` at which a warp expects the stars, the brightest first.

    Their `variance` is summed over both axes. `noises` has the one that the latest fit has measured, and the nominal
    one. `by_x` sorts the sources by their real part. They would cover `areas` if all were as dense as near each spot.
    """
    noise = max(_NOISE_MARGIN * noises[0], noises[1] / 2)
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
    return nearest, chance, least_chance


@kernel
def accepted_pairs(nearest: np.ndarray, chance: np.ndarray, most_chance: np.ndarray, source_count: int) -> tuple:
    """The rows of the stars whose pairs are within their `most_chance`, and of those sources. Each is used once."""
    is_free = np.empty(source_count, np.int64)
    for at in range(source_count):
        is_free[at] = True
    stars = np.empty(source_count, np.int64)
    sources = np.empty(source_count, np.int64)
    count = 0
    for at in range(len(most_chance)):
        # Of two stars on one source, the brighter, which comes first, made most of it.
        if chance[at] <= most_chance[at] and is_free[nearest[at]]:
            is_free[nearest[at]] = False
            stars[count] = at
            sources[count] = nearest[at]
            count += 1
    return stars[:count], sources[:count]
