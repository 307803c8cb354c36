"""Grow a set of matches outward across the frame.

A flexible distortion model with a prior predicts each index star with an error bar, which is small among the matches
and large far from them. A source is accepted where a chance one is unlikely within that error, and each round of new
matches shrinks the errors further out. Positions are complex, in units of the frame's radius.
"""

from typing import NamedTuple

import numpy as np

from solver.fit.least_squares import Posterior, posterior, robust_noise, robust_weights, variances
from solver.fit.references import nearest_within
from solver.fit.terms import terms_at
from solver.wcs import powers

_EXPONENTS = [*powers(5), (4, 3)]  # of z and its conjugate
# The prior of each term, relative to the lens's cubic one: lenses are round, and smoother at each order.
_SHAPE = np.array([(1.0 if p == q + 1 else 0.15) * 0.5 ** max(p + q - 3, 0) for p, q in _EXPONENTS])
_SHAPE[_EXPONENTS.index((0, 1))] = 1.0  # non-square pixels
_FREE = [_EXPONENTS.index((0, 0)), _EXPONENTS.index((1, 0))]
_PRIORS = np.outer([3e-4, 1.5e-3, 8e-3, 0.04, 0.15], _SHAPE)
_PRIORS[:, _FREE] = 0.1
_TERMS = np.array(_EXPONENTS)
_SEARCH_SIGMAS = 3.5
_MOST_CHANCE = 0.15
_ROUNDS = 15


class Warp(NamedTuple):
    """A posterior over smooth maps from ideal positions to observed ones."""

    fit: Posterior
    noise: float

    def predict(self, ideal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions, and the variance of each on one axis."""
        terms = terms_at(ideal, _TERMS)
        return ideal + terms @ self.fit.mean, variances(terms, self.fit)


def _fit_warp(ideal: np.ndarray, seen: np.ndarray, noise: float, least_noise: float) -> Warp:
    """Fit, with the amplitude of the distortion that the matches make likeliest."""
    terms, shifts, weights = terms_at(ideal, _TERMS), seen - ideal, np.ones(len(ideal))
    adjoint = terms.conj().T
    for _ in range(3):
        weighted = adjoint * (weights / noise**2)
        normal, target = weighted @ terms, weighted @ shifts
        fit = min((posterior(normal, target, prior) for prior in _PRIORS), key=lambda fit: fit.surprise)
        # Studentised: a star that pulls the fit to itself has a residual that understates its error.
        own_pull = variances(terms, fit) * weights / noise**2
        misses = np.abs(shifts - terms @ fit.mean) / np.sqrt(np.maximum(1 - own_pull, 0.02))
        noise = robust_noise(misses, least_noise)
        weights = robust_weights(misses, noise)
    return Warp(fit, noise)


def _pairs(warp: Warp, stars: np.ndarray, sources: np.ndarray, area: float, floor: float) -> np.ndarray:
    """Rows of star and source, each used once."""
    spots, variance = warp.predict(stars)
    radii = _SEARCH_SIGMAS * np.sqrt(variance + max(1.3 * warp.noise, floor) ** 2)
    nearest = nearest_within(sources, np.argsort(sources.real), spots, radii)
    star = np.flatnonzero(nearest >= 0)
    # The rivals of a pair are the sources, or the stars, that are as bright as the fainter of the two.
    rivals = np.maximum(nearest[star], np.minimum(star, len(sources))) + 10
    reach = np.minimum(radii[star], 2 * np.abs(spots[star] - sources[nearest[star]]) + radii[star] / 2)
    star = star[rivals * np.pi * reach**2 / area < _MOST_CHANCE]
    # Of two stars on one source, the brighter, which comes first, made most of it.
    star = np.sort(star[np.unique(nearest[star], return_index=True)[1]])
    return np.column_stack([star, nearest[star]])


def grow_matches(
    first_ideal: np.ndarray, first_seen: np.ndarray, stars: np.ndarray, sources: np.ndarray, area: float, noise: float
) -> tuple[np.ndarray, Warp]:
    """Rows of star and source for the whole frame, from the first matches; and the last model.

    `noise` is the nominal error of a position. Both lists are brightest first.
    """
    warp, pairs = _fit_warp(first_ideal, first_seen, noise, noise / 2), np.empty((0, 2), int)
    for _ in range(_ROUNDS):
        before, pairs = len(pairs), _pairs(warp, stars, sources, area, noise / 2)
        if len(pairs) < 0.7 * len(first_ideal) or len(pairs) < 4:
            break
        warp = _fit_warp(stars[pairs[:, 0]], sources[pairs[:, 1]], warp.noise, noise / (2 if len(pairs) < 20 else 20))
        if abs(len(pairs) - before) <= 0.005 * before:
            break
    return pairs, warp
