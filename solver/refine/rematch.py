"""Grow a set of matches outward across the frame.

A flexible distortion model with a prior predicts each index star with an error bar, which is small among the matches
and large far from them. A source is accepted where a chance one is unlikely within that error, and each round of new
matches shrinks the errors further out. Positions are complex, in units of the frame's radius.
"""

from typing import NamedTuple

import numpy as np

from solver.astrometry import monomials, powers
from solver.refine.references import nearest_within

_EXPONENTS = [*powers(5), (4, 3)]  # of z and its conjugate
# The prior of each term, relative to the lens's cubic one: lenses are round, and smoother at each order.
_SHAPE = np.array([(1.0 if p == q + 1 else 0.15) * 0.5 ** max(p + q - 3, 0) for p, q in _EXPONENTS])
_SHAPE[_EXPONENTS.index((0, 1))] = 1.0  # non-square pixels
_FREE = [_EXPONENTS.index((0, 0)), _EXPONENTS.index((1, 0))]
_AMPLITUDES = (3e-4, 1.5e-3, 8e-3, 0.04, 0.15)
_SEARCH_SIGMAS = 3.5
_MOST_CHANCE = 0.15
_ROUNDS = 15
RAYLEIGH_MEDIAN = 1.177  # the median length of a two-dimensional unit Gaussian


class Warp(NamedTuple):
    """A posterior over smooth maps from ideal positions to observed ones."""

    mean: np.ndarray
    covariance: np.ndarray
    noise: float

    def predict(self, ideal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions, and the variance of each on one axis."""
        terms = monomials(ideal, ideal.conj(), _EXPONENTS)
        return ideal + terms @ self.mean, ((terms @ self.covariance) * terms.conj()).sum(axis=1).real.clip(0)


def robust_weights(misses: np.ndarray, noise: float) -> np.ndarray:
    """Student's t with four degrees of freedom: faint and saturated stars have long tails."""
    return 6 / (4 + (misses / noise) ** 2)


def _fit_warp(ideal: np.ndarray, seen: np.ndarray, noise: float, least_noise: float) -> Warp:
    """Fit, with the amplitude of the distortion that the matches make likeliest."""
    terms, shifts, weights = monomials(ideal, ideal.conj(), _EXPONENTS), seen - ideal, np.ones(len(ideal))
    for _ in range(3):
        weighted = terms.conj().T * (weights / noise**2)
        normal, target = weighted @ terms, weighted @ shifts
        candidates = []
        for amplitude in _AMPLITUDES:
            prior = amplitude * _SHAPE
            prior[_FREE] = 0.1
            precision = normal * np.outer(prior, prior) + np.eye(len(prior))
            covariance = np.linalg.inv(precision) * np.outer(prior, prior)
            mean = covariance @ target
            misfit = weights @ np.abs(shifts - terms @ mean) ** 2 / noise**2 + np.sum(np.abs(mean / prior) ** 2)
            candidates.append((misfit / 2 + np.linalg.slogdet(precision)[1], mean, covariance))
        warp = Warp(*min(candidates, key=lambda candidate: candidate[0])[1:], noise)
        predicted, variance = warp.predict(ideal)
        # Studentised: a star that pulls the fit to itself has a residual that understates its error.
        misses = np.abs(seen - predicted) / np.sqrt((1 - variance * weights / noise**2).clip(0.02))
        noise = max(float(np.median(misses)) / RAYLEIGH_MEDIAN, least_noise)
        weights = robust_weights(misses, noise)
    return warp._replace(noise=noise)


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
