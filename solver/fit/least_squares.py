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
    set_number,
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


@kernel
def new_factor(size: int) -> np.ndarray:
    """Room for `factorise`. It serves one set of equations."""
    factor = empty_lanes(size + 2, size)
    for column in range(size):
        store(factor, size + 1, column, filled(0j))
    return factor


@hot_kernel
def factorise(normal: np.ndarray, priors: np.ndarray, chosen: np.ndarray, factor: np.ndarray) -> None:
    """Factorise the equations as L Lᴴ, by Cholesky's method, under one `chosen` row of `priors` in each lane.

    A prior has each coefficient's standard deviation. `factor` gets L, but with the inverses of its diagonal; in one
    more row the conjugate of L⁻¹ times the right-hand side; and in its last row the priors. A column depends only on
    those before it, so the work begins at the first column whose priors are not those of the last call.
    """
    size = normal.shape[1]
    has_changed = False
    for column in range(size):
        for lane in range(LANES):
            has_changed |= factor[size + 1, column, lane] != priors[chosen[lane], column]
            factor[size + 1, column, lane] = priors[chosen[lane], column]
        for row in range(column, size + 1 if has_changed else column):
            total = filled(normal[row, column])
            for at in range(column):
                total = total - load(factor, row, at) * conjugate(load(factor, column, at))
            store(factor, row, column, total if row == column else total * load(factor, column, column))
            if row > column:
                continue
            for lane in range(LANES):
                stiffness = 1 / factor[size + 1, column, lane] ** 2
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
def surprises(normal: np.ndarray, priors: np.ndarray, parts: int, factor: np.ndarray) -> np.ndarray:
    """The surprise of each row of `priors`. Each lane takes a run of rows, so list them with like ones together."""
    found = np.empty(len(priors))
    chosen = np.empty(LANES, np.int64)
    steps = columns_for(len(priors))
    for step in range(steps):
        for lane in range(LANES):
            chosen[lane] = min(lane * steps + step, len(priors) - 1)
        factorise(normal, priors, chosen, factor)
        for lane in range(LANES):
            if lane * steps + step < len(priors):
                found[chosen[lane]] = _surprise(factor, lane, priors[chosen[lane]], parts)
    return found


@kernel
def _solved(factor: np.ndarray, lane: int) -> Posterior:
    """From one lane of a factor. The inverse of L is found for eight of its columns at a time."""
    size = factor.shape[1]
    inverse = empty_lanes(size, columns_for(size))
    root = np.empty((size, size), np.complex128)
    mean = np.empty(size, np.complex128)
    for row in range(size):
        for group in range(row // LANES + 1):
            total = filled(0j)
            for at in range(group * LANES, row):
                link = complex(factor[row, at, lane], factor[row, at, LANES + lane])
                total = total - filled(link) * load(inverse, at, group)
            store(inverse, row, group, total * filled(factor[row, row, lane]))
        set_number(inverse, row, row, complex(factor[row, row, lane]))
        projection = complex(factor[size, row, lane], factor[size, row, LANES + lane])
        mean[row] = 0j
        for column in range(row + 1):
            root[row, column] = number_at(inverse, row, column)
            mean[column] += (root[row, column] * projection).conjugate()
        for column in range(row + 1, size):
            root[row, column] = 0j
    return Posterior(mean, root)


@kernel
def posterior(normal: np.ndarray, priors: np.ndarray, parts: int) -> tuple[Posterior, int]:
    """Solve the normal equations under the likeliest of the `priors`, and give its number too."""
    factor = new_factor(normal.shape[1])
    best = 0
    if len(priors) > 1:
        found = surprises(normal, priors, parts, factor)
        for number in range(len(priors)):
            if found[number] < found[best]:
                best = number
    if 1 < len(priors) <= LANES:  # each is still in its lane
        return _solved(factor, best), best
    chosen = np.empty(LANES, np.int64)
    for lane in range(LANES):
        chosen[lane] = best
    factorise(normal, priors, chosen, factor)
    return _solved(factor, 0), best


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
