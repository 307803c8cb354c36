"""The noise and the weights of a fit that outliers do not sway."""

import math

import numpy as np

from catalogs.base.jit import inline_kernel, kernel, wide

ROBUST_ROUNDS = 3  # of weighting the stars by their misses, and fitting again
ROBUST_COST = 1.15  # a robust fit has this many times the variance that its weights imply
_RAYLEIGH_MEDIAN = 1.177  # the median length of a two-dimensional unit Gaussian


@inline_kernel
def _moved_forward(values: np.ndarray, low: int, high: int, limit: float) -> int:
    """Put first those of a range that are below a limit, and return where they end. No step depends on a branch."""
    end = low
    for at in range(low, high):
        value = values[np.uintp(at)]
        values[np.uintp(at)] = values[np.uintp(end)]
        values[np.uintp(end)] = value
        end += value < limit
    return end


@kernel
def ranked_value(values: np.ndarray, rank: int) -> float:
    """The value that sorting would put at a place, by quickselect. NaN counts as infinite."""
    rest = np.empty(len(values))
    for at in range(len(values)):
        rest[at] = values[at] if values[at] < math.inf else math.inf
    low = wide(0)
    high = len(rest)
    while True:
        pivot = rest[rank]
        end = _moved_forward(rest, low, high, pivot)
        if rank < end:
            high = end
            continue
        if end == low:  # only the pivot's equals can be set aside
            end = _moved_forward(rest, low, high, math.nextafter(pivot, math.inf))
            if rank < end or pivot == math.inf:
                return pivot
        low = end


@kernel
def robust_noise(misses: np.ndarray, least: float) -> float:
    """The noise on one axis that the median of some distances shows."""
    return max(ranked_value(misses, len(misses) // 2) / _RAYLEIGH_MEDIAN, least) if len(misses) else least


def robust_weights(misses: np.ndarray, noise: float) -> np.ndarray:
    """Student's t with four degrees of freedom: faint and saturated stars have long tails."""
    ratios = misses / noise
    return 6 / (4 + ratios * ratios)


robust_weight = inline_kernel(robust_weights)  # of one miss


@kernel
def taken(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`points[rows]`, which Numba takes a second to compile."""
    result = np.empty(len(rows), np.complex128)
    for at in range(len(rows)):
        result[at] = points[rows[at]]
    return result
