"""Robust complex least squares with a prior.

A refinement makes about a hundred fits of at most 22 terms. Calling LAPACK for each costs more than the arithmetic, so
the Cholesky factorisation is a kernel.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, kernel

ROBUST_ROUNDS = 3  # of weighting the stars by their misses, and fitting again
_RAYLEIGH_MEDIAN = 1.177  # the median length of a two-dimensional unit Gaussian
_LEAST_PIVOT = 1e-14  # of its first value: stars on one line must not make a pivot negative by rounding


class Posterior(NamedTuple):
    """Coefficients, and a lower-triangular `root` for which the covariance is its adjoint times itself."""

    mean: np.ndarray
    root: np.ndarray
    surprise: float  # minus the log of the evidence, up to a constant that does not depend on the prior


@hot_kernel
def _inverse_root(matrix: np.ndarray, root: np.ndarray) -> None:
    """Overwrite a positive Hermitian matrix with its Cholesky factor, and put that factor's inverse in `root`."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            total = matrix[row, column]
            for at in range(column):
                total -= matrix[row, at] * matrix[column, at].conjugate()
            pivot = matrix[column, column].real
            if column == row:
                matrix[row, row] = math.sqrt(max(total.real, _LEAST_PIVOT * pivot))
            else:
                matrix[row, column] = total * (1 / pivot)
        for column in range(len(matrix)):
            total = 1 + 0j if column == row else 0j
            for at in range(column, row):
                total -= matrix[row, at] * root[at, column]
            root[row, column] = total * (1 / matrix[row, row].real)


@kernel
def posterior(normal: np.ndarray, target: np.ndarray, prior: np.ndarray) -> Posterior:
    """Solve the normal equations, given each coefficient's standard deviation beforehand."""
    size = len(prior)
    matrix = np.empty((size, size), np.complex128)
    root = np.empty_like(matrix)
    mean = np.zeros(size, np.complex128)
    surprise = 0.0
    for row in range(size):
        for column in range(size):
            matrix[row, column] = normal[row, column] + (row == column) / prior[row] ** 2
    _inverse_root(matrix, root)
    for row in range(size):
        projection = 0j
        for column in range(row + 1):
            projection += root[row, column] * target[column]
        for column in range(row + 1):
            mean[column] += root[row, column].conjugate() * projection
        surprise += 2 * math.log(matrix[row, row].real * prior[row]) - abs(projection) ** 2 / 2
    return Posterior(mean, root, surprise)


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
