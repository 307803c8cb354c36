"""Count a tier's stars and patterns per HEALPix cell, a bounded number at a time."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import kernel
from catalogs.base.ranges import row_slices
from catalogs.base.threads import on_threads
from catalogs.sky.cell_counts import CellCounts, CellTally, add_ones
from catalogs.sky.frames import frame_axes
from catalogs.sky.healpix import cells_of_keys, cells_of_vectors
from catalogs.sky.keys import vector_of
from catalogs.sky.vectors import plus, store_vector, unit
from solver.index.manifest import DENSITY
from solver.index.reader import Index, Tier

_CHUNK = 1 << 18
_MOST_THREADS = 4  # one thread adds up the results, and it cannot keep up with more
_MOST_USES = 255
_ANY_PLACE = np.array([0.0, 0.0, 1.0])
_REUSE_SAMPLE_BITS = 21  # a counter for each of this many stars stays in the cache; of more, every so many is counted


class PatternCounts(NamedTuple):
    midpoints: CellCounts
    reuse: np.ndarray  # the share of stars that serve in 0, 1, 2... patterns, up to 255 or more
    nearby: np.ndarray  # the members of the patterns that are centred in the cone asked for


@kernel
def _midpoints(keys: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The unit vector halfway between A and B of each pattern."""
    a, b = np.empty(len(members), np.int64), np.empty(len(members), np.int64)
    for row in range(len(members)):  # apart from the arithmetic, so that many cache misses are in flight at once
        a[row], b[row] = keys[members[row, 0]], keys[members[row, 1]]
    middles = np.empty((len(members), 3))
    for row in range(len(members)):
        store_vector(middles, row, unit(plus(vector_of(a[row]), vector_of(b[row]))))
    return middles


def catalog_counts(index: Index) -> CellCounts | None:
    """The catalog's stars after curation, as the build counted them. Converted indices have no record of them."""
    if not any(entry["name"] == DENSITY for entry in index.manifest["files"]):
        return None
    return CellCounts(index.manifest["catalog_density_nside"], *np.load(index.path / DENSITY).T)


def count_stars(tier: Tier, nside: int, threads: int, frame: str = "icrs") -> CellCounts:
    axes = frame_axes(frame)

    def placed(rows: slice) -> np.ndarray:
        if frame != "icrs":
            return cells_of_vectors(nside, tier.vectors(rows) @ axes.T)
        return cells_of_keys(nside, tier.arrays["keys"][rows].copy())

    tally = CellTally(nside)
    for cells in on_threads(placed, zip(row_slices(tier.stars, _CHUNK)), min(threads, _MOST_THREADS)):
        tally.add(cells)
        tier.release_pages(["keys"])
    return tally.counts()


def count_patterns(
    tier: Tier, nside: int, centre: np.ndarray, radius_rad: float, threads: int, frame: str = "icrs"
) -> PatternCounts:
    """Everything that needs all of a tier's patterns, in one pass over them."""
    skip_bits = max(tier.stars.bit_length() - _REUSE_SAMPLE_BITS, 0)
    stride = 1 << skip_bits
    axes = frame_axes(frame)

    def placed(rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        members = tier.members(np.arange(rows.start, rows.stop))
        middles = _midpoints(tier.arrays["keys"], members)
        cells = cells_of_vectors(nside, middles if frame == "icrs" else middles @ axes.T)
        near = middles @ centre >= math.cos(radius_rad)
        sampled = members[(members & (stride - 1)) == 0] >> skip_bits if skip_bits else members.ravel()
        return cells, sampled, members[np.flatnonzero(near)]

    tally = CellTally(nside)
    uses = np.zeros(math.ceil(tier.stars / stride), np.uint8)
    nearby = [np.empty((0, tier.stars_per_pattern), np.int64)]
    for cells, used, near in on_threads(placed, zip(row_slices(tier.patterns, _CHUNK)), min(threads, _MOST_THREADS)):
        tally.add(cells)
        add_ones(uses, used, _MOST_USES)
        nearby.append(near)
        tier.release_pages(["members"])
    tier.release_pages()
    return PatternCounts(tally.counts(), np.bincount(uses) / max(len(uses), 1), np.concatenate(nearby))


def count_midpoints(tier: Tier, nside: int, threads: int, frame: str = "icrs") -> CellCounts:
    """A tier's patterns, each in the cell of its midpoint of AB."""
    return count_patterns(tier, nside, _ANY_PLACE, 0.0, threads, frame).midpoints
