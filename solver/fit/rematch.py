"""Grow a set of matches outward across the frame.

A flexible distortion model with a prior predicts each index star with an error bar, which is small among the matches
and large far from them. A source is accepted where a chance one is unlikely within that error, and each round of new
matches shrinks the errors further out. Positions are complex, in units of the frame's radius.
"""

from typing import NamedTuple

import numpy as np

from solver.fit.least_squares import (
    ROBUST_ROUNDS,
    Posterior,
    posterior,
    robust_noise,
    robust_weights,
    surprises,
    variances,
)
from solver.fit.references import nearest_within
from solver.fit.terms import ALL_TERMS, SHEAR, SIMILARITY, terms_at

_TERMS = np.array(ALL_TERMS)
# The prior of each term, relative to the lens's cubic one: lenses are round, and smoother at each order.
_SHAPE = np.array([(1.0 if p == q + 1 else 0.15) * 0.5 ** max(p + q - 3, 0) for p, q in ALL_TERMS])
_SHAPE[ALL_TERMS.index(SHEAR)] = 1.0  # pixels need not be square
_PRIORS = np.outer([3e-4, 1.5e-3, 8e-3, 0.04, 0.15], _SHAPE)  # from a survey telescope to a wide lens
_PRIORS[:, : len(SIMILARITY)] = 0.1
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


class Warp(NamedTuple):
    """A posterior over smooth maps from ideal positions to observed ones."""

    fit: Posterior
    noise: float

    def predict(self, ideal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions, and the variance of each on one axis."""
        terms = terms_at(ideal, _TERMS)
        return ideal + terms @ self.fit.mean, variances(terms, self.fit)


class GrownMatches(NamedTuple):
    """The rows of the stars and of their sources, and the last model."""

    stars: np.ndarray
    sources: np.ndarray
    warp: Warp
    enough: bool  # if not, the first matches are the better ones


def _fit_warp(ideal: np.ndarray, seen: np.ndarray, noise: float, least: float) -> Warp:
    """Fit, with the amplitude of the distortion that the matches make likeliest."""
    terms = terms_at(ideal, _TERMS)
    adjoint = terms.conj().T
    shifts = seen - ideal
    weights = np.ones(len(ideal))
    for _ in range(ROBUST_ROUNDS):
        weighted = adjoint * (weights / noise**2)
        normal = weighted @ terms
        target = weighted @ shifts
        fit = posterior(normal, target, _PRIORS[surprises(normal, target, _PRIORS).argmin()])
        # Studentised: a star that pulls the fit to itself has a residual that understates its error.
        own_pull = variances(terms, fit) * weights / noise**2
        misses = np.abs(shifts - terms @ fit.mean) / np.sqrt(np.maximum(1 - own_pull, 0.02))
        noise = robust_noise(misses, least)
        weights = robust_weights(misses, noise)
    return Warp(fit, noise)


class Candidates(NamedTuple):
    """For each star, the nearest source within its search radius, or -1; and how easily chance gives such a pair."""

    source: np.ndarray
    chance: np.ndarray  # infinite without a source
    least_chance: np.ndarray  # what a bright source at the very spot would have

    @staticmethod
    def of(
        spots: np.ndarray,
        variance: np.ndarray,
        noise: float,
        least: float,
        sources: np.ndarray,
        area: float | np.ndarray,
    ) -> "Candidates":
        """The stars are predicted at `spots`, each with a `variance`. The sources are as dense as over an `area`."""
        radii = _SEARCH_SIGMAS * np.sqrt(variance + max(_NOISE_MARGIN * noise, least) ** 2)
        nearest = nearest_within(sources, np.argsort(sources.real), spots, radii)
        # The rivals of a pair are the sources, or the stars, that are as bright as the fainter of the two.
        rank = np.minimum(np.arange(len(spots)), len(sources))
        reach = np.minimum(radii, 2 * np.abs(spots - sources[nearest]) + radii / 2)
        chance = np.where(nearest >= 0, (np.maximum(nearest, rank) + _MORE_RIVALS) * (np.pi / area) * reach**2, np.inf)
        return Candidates(nearest, chance, (rank + _MORE_RIVALS) * (np.pi / area) * (radii / 2) ** 2)

    def pairs(self, most_chance: float | np.ndarray = MOST_CHANCE) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the stars that are taken to have a source, and of those sources. Each is used once."""
        star = np.flatnonzero(self.chance <= most_chance)
        # Of two stars on one source, the brighter, which comes first, made most of it.
        _, firsts = np.unique(self.source[star], return_index=True)
        star = np.sort(star[firsts])
        return star, self.source[star]


def enough_matches(count: int, first_count: int) -> bool:
    return count >= max(_LEAST_SHARE * first_count, _LEAST_MATCHES)


def has_settled(count: int, before: int) -> bool:
    return abs(count - before) <= _SETTLED_SHARE * before


def least_noise(nominal: float, matches: int) -> float:
    """The least noise that a number of matches can show."""
    return nominal / (2 if matches < _MANY_MATCHES else 20)


def grow_matches(
    *,
    first_stars: np.ndarray,
    first_sources: np.ndarray,
    stars: np.ndarray,
    sources: np.ndarray,
    area: float,
    noise: float,
) -> GrownMatches:
    """Match `stars` and `sources`, both brightest first, over the frame's whole `area`, from the first matches.

    `noise` is the nominal error of a position.
    """
    warp = _fit_warp(first_stars, first_sources, noise, noise / 2)
    before = 0
    for _ in range(_ROUNDS):
        star, source = Candidates.of(*warp.predict(stars), warp.noise, noise / 2, sources, area).pairs()
        if not enough_matches(len(star), len(first_stars)):
            return GrownMatches(star, source, warp, enough=False)
        warp = _fit_warp(stars[star], sources[source], warp.noise, least_noise(noise, len(star)))
        if has_settled(len(star), before):
            break
        before = len(star)
    return GrownMatches(star, source, warp, enough=True)
