"""Robust complex least squares with a prior.

A refinement makes about a hundred fits of at most 22 terms. Calling LAPACK for each costs more than the arithmetic, so
the Cholesky factorisation is a kernel.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, kernel

ROBUST_ROUNDS = 3  # of weighting the stars by their misses, and fitting again
ROBUST_COST = 1.15  # a robust fit has this many times the variance that its weights imply
_RAYLEIGH_MEDIAN = 1.177  # the median length of a two-dimensional unit Gaussian
_LEAST_PIVOT = 1e-14  # of its first value: stars on one line must not make a pivot negative by rounding


class Posterior(NamedTuple):
    """Coefficients, and a lower-triangular `root` for which the covariance is its adjoint times itself."""

    mean: np.ndarray
    root: np.ndarray
    surprise: float  # minus the log of the evidence, up to a constant that does not depend on the prior


@hot_kernel
def _factorise(normal: np.ndarray, target: np.ndarray, prior: np.ndarray, factor: np.ndarray) -> float:
    """Return the surprise. `factor` gets the Cholesky factor L, and in one more row the conjugate of L⁻¹ `target`."""
    size = len(prior)
    surprise = 0.0
    for column in range(size):
        whole = normal[column, column].real + 1 / prior[column] ** 2
        pivot = 1.0
        for row in range(column, size + 1):
            total = whole + 0j if row == column else normal[row, column] if row < size else target[column].conjugate()
            for at in range(column):
                total -= factor[row, at] * factor[column, at].conjugate()
            if row == column:
                pivot = math.sqrt(max(total.real, _LEAST_PIVOT * whole))
            factor[row, column] = pivot + 0j if row == column else total * (1 / pivot)
        projection = factor[size, column]
        surprise += 2 * math.log(pivot * prior[column]) - (projection.real**2 + projection.imag**2) / 2
    return surprise


@kernel
def surprises(normal: np.ndarray, target: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """The surprise of the `posterior` for each row of `priors`, at a third of the cost."""
    factor = np.empty((len(target) + 1, len(target)), np.complex128)
    found = np.empty(len(priors))
    for number in range(len(priors)):
        found[number] = _factorise(normal, target, priors[number], factor)
    return found


@kernel
def posterior(normal: np.ndarray, target: np.ndarray, prior: np.ndarray) -> Posterior:
    """Solve the normal equations, given each coefficient's standard deviation beforehand."""
    size = len(prior)
    factor = np.empty((size + 1, size), np.complex128)
    root = np.zeros((size, size), np.complex128)
    mean = np.zeros(size, np.complex128)
    surprise = _factorise(normal, target, prior, factor)
    for row in range(size):
        for column in range(row + 1):
            total = 1 + 0j if column == row else 0j
            for at in range(column, row):
                total -= factor[row, at] * root[at, column]
            root[row, column] = total * (1 / factor[row, row].real)
            mean[column] += (root[row, column] * factor[size, row]).conjugate()
    return Posterior(mean, root, surprise)


def real_posterior(normal: np.ndarray, target: np.ndarray, prior: np.ndarray) -> Posterior:
    """As `posterior`, for coefficients that are real. Each has one degree of freedom, where a complex one has two."""
    mean, root, surprise = posterior(normal.real + 0j, target.real + 0j, prior)
    return Posterior(mean.real, root.real, surprise - np.log(prior / root.real.diagonal()).sum())


def variances(terms: np.ndarray, fit: Posterior) -> np.ndarray:
    """The variances of the fit's predictions, on each axis."""
    spread = (terms @ fit.root.conj().T).view(float)
    return np.einsum("ij,ij->i", spread, spread)


def robust_noise(misses: np.ndarray, least: float) -> float:
    middle = len(misses) // 2
    return max(float(np.partition(misses, middle)[middle]) / _RAYLEIGH_MEDIAN, least)


def robust_weights(misses: np.ndarray, noise: float) -> np.ndarray:
    """Student's t with four degrees of freedom: faint and saturated stars have long tails."""
    return 6 / (4 + (misses / noise) ** 2)
