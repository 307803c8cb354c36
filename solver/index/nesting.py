"""Whether one tier holds the stars of another in some patch of sky, and so can serve in its place there."""

from weakref import WeakKeyDictionary

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.keys import START, STOP, vector_of
from catalogs.sky.quadtree import cone_ranges, cone_scratch
from catalogs.sky.sphere import ARCSEC
from catalogs.sky.vectors import Vector, chord_squared
from solver.index.layout import TierRecord, arrays_of
from solver.index.reader import Tier

_PROBES = 16
_PROBES_PER_MISS = 8  # the cells of two tiers are not nested, so the deeper one lacks a few stars
_SAME_RAD = 0.005 * ARCSEC  # more than the rounding of one position in two files, and less than two catalogs differ

_sampled: WeakKeyDictionary[Tier, WeakKeyDictionary[Tier, bool]] = WeakKeyDictionary()  # for `holds_stars_of`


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


@hot_kernel
def _first_holds_most(tiers: np.ndarray, keys: np.ndarray, cone: np.ndarray) -> bool:
    """Numba takes an array of records from Python much faster than one record."""
    return holds_most(tiers[0], keys, len(keys), cone)


def holds_sample(tier: Tier, other: Tier, stars: np.ndarray) -> bool:
    """`holds_most` for some `stars` of another tier, by their numbers."""
    return _first_holds_most(tier.record, other.arrays["keys"].take(stars), cone_scratch())


def holds_stars_of(deep: Tier, shallow: Tier) -> bool:
    """Whether a tier is a deeper cut of another's stars, and so lacks only the few that its other cells leave out.

    That is so within an index, unless it drops idle stars. Astrometry.net's files name no catalog, so they are judged
    by a sample from the whole of the shallow one.
    """
    if deep.stars_per_sr <= shallow.stars_per_sr:
        return False
    if not (deep.is_mixed and shallow.is_mixed):
        return deep.folder == shallow.folder and "kept_share" not in deep.entry
    try:
        return _sampled[deep][shallow]
    except KeyError:
        stars = np.linspace(0, shallow.stars, min(_PROBES, shallow.stars), endpoint=False, dtype=int)
        return _sampled.setdefault(deep, WeakKeyDictionary()).setdefault(shallow, holds_sample(deep, shallow, stars))
