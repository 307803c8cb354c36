"""Grow a set of matches outward across the frame.

A *warp*, which is a flexible model of distortion with a prior, predicts each index star with an error bar. That is
small among the matches and large far from them. A source is accepted where a chance one is unlikely within that error,
and each round of new matches shrinks the errors further out. Positions are complex, in the units of the warp.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from catalogs.base.jit import kernel
from solver.fit.references import nearest_within
from solver.frame import squared
from solver.results import Matches

_SEARCH_SIGMAS = 3.5
_NOISE_MARGIN = 1.3  # the stars that are not yet matched are fainter, and noisier
_MORE_RIVALS = 10  # the rankings of stars and of sources differ, even at the top
MOST_CHANCE = 0.15
_SETTLED_SHARE = 0.005  # the rounds end when the number of matches changes less than this
_MANY_MATCHES = 20  # so many can show that the noise is far below the nominal
# Re-matching has gone wrong if it finds fewer than this share of the first matches, or fewer than this many.
_LEAST_SHARE = 0.7
_LEAST_MATCHES = 4


class Prediction(NamedTuple):
    """Where a warp expects the stars that may be in the frame."""

    rows: np.ndarray  # of those stars
    spots: np.ndarray
    variance: np.ndarray  # summed over both axes
    areas: np.ndarray  # that all the sources would cover if they were as dense as they are near each spot


class Candidates(NamedTuple):
    """For each star, the nearest source within its search radius, or -1; and how easily chance gives such a pair."""

    source: np.ndarray
    chance: np.ndarray  # infinite without a source
    least_chance: np.ndarray  # what a bright source at the very spot would have


class Warp(ABC):
    """A flexible fit to the matches so far, which begins with the `first` ones.

    `stars` are unit vectors, and `xy` the pixels of the sources; both have the brightest first. `sources` are the same
    pixels in the warp's units, and `nominal_noise` is the error of one.
    """

    most_rounds: ClassVar[int]

    def __init__(
        self, first: Matches, stars: np.ndarray, xy: np.ndarray, sources: np.ndarray, nominal_noise: float
    ) -> None:
        self.first = first
        self.stars = stars
        self.xy = xy
        self.sources = sources
        self.by_x = sources.real.argsort()
        self.nominal_noise = nominal_noise
        self.noise = nominal_noise  # as the latest fit has measured it

    @abstractmethod
    def predict(self) -> Prediction: ...

    @abstractmethod
    def most_chance(self, predicted: Prediction, found: Candidates) -> np.ndarray:
        """For each predicted star, how easily chance may give its pair if that is to be accepted."""

    @abstractmethod
    def refit(self, predicted: Prediction, stars: np.ndarray, sources: np.ndarray, least_noise: float) -> None:
        """Fit to pairs, which are rows of the prediction and of the sources."""

    def is_advancing(self, predicted: Prediction, stars: np.ndarray) -> bool:
        """Whether another round may find more, although this one's pairs are as many as before."""
        return False


def grow_matches(warp: Warp) -> Matches | None:
    """Match over the whole frame, refitting the warp as it goes. None if the first matches do not lead to others."""
    first_count = len(warp.first.xy)
    before = 0
    for _ in range(warp.most_rounds):
        predicted = warp.predict()
        noise = max(_NOISE_MARGIN * warp.noise, warp.nominal_noise / 2)
        nearby = _candidates(predicted.spots, predicted.variance, noise, warp.sources, warp.by_x, predicted.areas)
        found = Candidates(*nearby)
        most_chance = warp.most_chance(predicted, found)
        stars, sources = _accepted_pairs(found.source, found.chance, most_chance, len(warp.sources))
        count = len(stars)
        if count < _LEAST_SHARE * first_count or count < _LEAST_MATCHES:
            return None
        has_settled = abs(count - before) <= _SETTLED_SHARE * before and not warp.is_advancing(predicted, stars)
        warp.refit(predicted, stars, sources, least_noise=warp.nominal_noise / (2 if count < _MANY_MATCHES else 20))
        if has_settled:
            break
        before = count
    return Matches(warp.xy.take(sources, 0), warp.stars.take(predicted.rows[stars], 0))


@kernel
def _candidates(
    spots: np.ndarray, variance: np.ndarray, noise: float, sources: np.ndarray, by_x: np.ndarray, areas: np.ndarray
) -> tuple:
    """The fields of `Candidates`, from those of a `Prediction`. `by_x` sorts the sources by their real part."""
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
def _accepted_pairs(nearest: np.ndarray, chance: np.ndarray, most_chance: np.ndarray, source_count: int) -> tuple:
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
