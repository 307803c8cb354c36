"""Whether one tier holds the stars of another in some patch of sky, and so can serve in its place there."""

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.keys import START, STOP, vector_of
from catalogs.sky.quadtree import cone_ranges
from catalogs.sky.sphere import ARCSEC
from catalogs.sky.vectors import Vector, chord_squared
from solver.index.layout import TierRecord, arrays_of

_PROBES = 16
_PROBES_PER_MISS = 8  # the cells of two tiers are not nested, so the deeper one lacks a few stars
_SAME_RAD = 0.005 * ARCSEC  # more than the rounding of one position in two files, and less than two catalogs differ


@inline_kernel
def _holds(tier: TierRecord, star: Vector, cone: np.ndarray) -> bool:
    arrays = arrays_of(tier)
    for part in range(cone_ranges(arrays.tree, tier.stars, star, _SAME_RAD, cone)):
        for other in range(cone[part, START], cone[part, STOP]):
            if chord_squared(vector_of(arrays.keys[other]), star) < _SAME_RAD**2:
                return True
    return False


@hot_kernel
def holds_most(tier: TierRecord, keys: np.ndarray, count: int, cone: np.ndarray) -> bool:
    """Whether a tier has nearly all of the stars with the first `count` sky keys, judged by an even sample."""
    probes = min(count, _PROBES)
    misses = 0
    for probe in range(probes):
        middle = (2 * probe + 1) * count // (2 * probes)
        misses += not _holds(tier, vector_of(keys[middle]), cone)
        if misses > probes // _PROBES_PER_MISS:
            return False
    return True
