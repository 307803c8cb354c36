"""Complex least squares with a prior.

A refinement makes about a hundred fits of at most 24 terms. Calling NumPy and LAPACK for each step would cost far more
than the arithmetic, so these are kernels. They work on eight stars at a time, or on eight priors.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, kernel
from solver.fit.lanes import (
    LANES,
    columns_for,
    conjugate,
    empty_lanes,
    filled,
    lane_sum,
    load,
    number_at,
    packed,
    store,
)

REAL_PARTS, COMPLEX_PARTS = 1, 2  # the degrees of freedom of a coefficient
_LEAST_PIVOT = 1e-14  # of its first value: stars on one line must not make a pivot negative by rounding
_FACTORS_PER_LOG = 8  # a longer product could underflow


class Posterior(NamedTuple):
    """Coefficients, and a lower-triangular `root` for which the covariance is its adjoint times itself."""

    mean: np.ndarray
    root: np.ndarray


@kernel
def normal_equations(terms: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The lower half of the normal matrix, and in one more row the conjugate of the right-hand side.

    `terms` comes from `term_lanes`. The `weights` are one over the variances of the `values`.
    """
    size, columns, _ = terms.shape
    normal = np.empty((size + 1, size), np.complex128)
    value_lanes = packed(values)
    weight_lanes = packed(weights)
    weighted = empty_lanes(1, columns)
    for row in range(size + 1):
        for at in range(columns):
            own = load(terms, row, at) if row < size else load(value_lanes, 0, at)
            store(weighted, 0, at, conjugate(own) * load(weight_lanes, 0, at))
        for column in range(min(row + 1, size)):
            total = filled(0j)
            for at in range(columns):
                total = total + load(weighted, 0, at) * load(terms, column, at)
            normal[row, column] = lane_sum(total)
    return normal


@hot_kernel
def factorise(normal: np.ndarray, priors: np.ndarray, chosen: np.ndarray, factor: np.ndarray) -> None:
    """Factorise the equations as L Lᴴ, by Cholesky's method, under one `chosen` row of `priors` in each lane.

    A prior has each coefficient's standard deviation. `factor` gets L, but with the inverses of its diagonal; and in
    one more row the conjugate of L⁻¹ times the right-hand side.
    """
    size = normal.shape[1]
    for column in range(size):
        for row in range(column, size + 1):
            total = filled(normal[row, column])
            for at in range(column):
                total = total - load(factor, row, at) * conjugate(load(factor, column, at))
            store(factor, row, column, total if row == column else total * load(factor, column, column))
            if row > column:
                continue
            for lane in range(LANES):
                deviation = priors[chosen[lane], column]
                stiffness = 1 / (deviation * deviation)
                least = _LEAST_PIVOT * (normal[row, row].real + stiffness)
                factor[row, row, lane] = 1 / math.sqrt(max(factor[row, row, lane] + stiffness, least))
                factor[row, row, LANES + lane] = 0.0


@hot_kernel
def _surprise(factor: np.ndarray, lane: int, prior: np.ndarray, parts: int) -> float:
    """Minus the log of the evidence, up to a constant that does not depend on the prior."""
    size = len(prior)
    explained = log_shrinking = 0.0
    shrinking = 1.0
    for column in range(size):
        explained += factor[size, column, lane] ** 2 + factor[size, column, LANES + lane] ** 2
        shrinking *= factor[column, column, lane] / prior[column]
        if (column + 1) % _FACTORS_PER_LOG == 0 or column == size - 1:
            log_shrinking += math.log(shrinking)
            shrinking = 1.0
    return -parts * log_shrinking - explained / 2


@kernel
def _factorise_group(normal: np.ndarray, priors: np.ndarray, group: int, factor: np.ndarray) -> None:
    """Factorise under one group of `LANES` priors. The last prior fills the spare lanes of the last group."""
    chosen = np.empty(LANES, np.int64)
    for lane in range(LANES):
        chosen[lane] = min(group * LANES + lane, len(priors) - 1)
    factorise(normal, priors, chosen, factor)


@kernel
def surprises(normal: np.ndarray, priors: np.ndarray, parts: int, factor: np.ndarray) -> np.ndarray:
    """The surprise of each row of `priors`. `factor` is left with the factors of the last group."""
    found = np.empty(len(priors))
    for group in range(columns_for(len(priors))):
        first = group * LANES
        _factorise_group(normal, priors, group, factor)
        for lane in range(min(LANES, len(priors) - first)):
            found[first + lane] = _surprise(factor, lane, priors[first + lane], parts)
    return found


@kernel
def posterior(normal: np.ndarray, priors: np.ndarray, parts: int) -> tuple[Posterior, int]:
    """Solve the normal equations under the likeliest of the `priors`, and give its number too."""
    size = normal.shape[1]
    factor = empty_lanes(size + 1, size)
    found = surprises(normal, priors, parts, factor)
    best = 0
    for number in range(len(priors)):
        if found[number] < found[best]:
            best = number
    lane = best % LANES
    if best // LANES < columns_for(len(priors)) - 1:  # a later group has overwritten its factor
        _factorise_group(normal, priors, best // LANES, factor)
    root = np.empty((size, size), np.complex128)
    mean = np.empty(size, np.complex128)
    for row in range(size):
        mean[row] = 0j
        for column in range(size):
            root[row, column] = 1.0 if column == row else 0.0
        for at in range(row):
            link = complex(factor[row, at, lane], factor[row, at, LANES + lane])
            for column in range(at + 1):
                root[row, column] -= link * root[at, column]
        projection = complex(factor[size, row, lane], factor[size, row, LANES + lane])
        for column in range(row + 1):
            root[row, column] *= factor[row, row, lane]
            mean[column] += (root[row, column] * projection).conjugate()
    return Posterior(mean, root), best


@kernel
def predicted(terms: np.ndarray, count: int, fit: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """A fit's values at the `count` positions of some `term_lanes`, and their variances on each axis."""
    size, columns, _ = terms.shape
    mean, root = fit
    lanes = empty_lanes(2, columns)
    for at in range(columns):
        value = variance = filled(0j)
        for row in range(size):
            value = value + load(terms, row, at) * filled(mean[row])
            spread = filled(0j)
            for column in range(row + 1):
                spread = spread + load(terms, column, at) * conjugate(filled(root[row, column]))
            variance = variance + spread * conjugate(spread)
        store(lanes, 0, at, value)
        store(lanes, 1, at, variance)
    values = np.empty(count, np.complex128)
    variances = np.empty(count)
    for at in range(count):
        values[at] = number_at(lanes, 0, at)
        variances[at] = number_at(lanes, 1, at).real
    return values, variances


def variances(terms: np.ndarray, fit: Posterior) -> np.ndarray:
    """As `predicted` gives them, for terms of any kind with a row for each position."""
    spread = (terms @ fit.root.conj().T).view(float)
    return np.einsum("ij,ij->i", spread, spread)
