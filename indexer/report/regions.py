"""Connected regions of HEALPix cells, held as runs along rings: the cost follows their outline, not their area."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

_TOUCH = 1e-6  # of a cell: two runs that share less than this meet only at a corner


def spanned(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Every integer of some half-open ranges."""
    lengths = stops - starts
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)


class Regions(NamedTuple):
    """Half-open runs of RING numbers, in order, and the region of each."""

    starts: np.ndarray
    stops: np.ndarray
    labels: np.ndarray

    def sizes(self) -> np.ndarray:
        """The number of cells in each region."""
        return np.bincount(self.labels, self.stops - self.starts).astype(np.int64)

    def cells(self, runs: np.ndarray) -> np.ndarray:
        return spanned(self.starts[runs], self.stops[runs])

    def labels_at(self, cells: np.ndarray) -> np.ndarray:
        """The regions of cells that are known to lie in one."""
        return self.labels[np.searchsorted(self.stops, cells, "right")]


def _rings(nside: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each ring's first cell, its number of cells, and the RA of its western edge in cells."""
    ring = np.arange(1, 4 * nside, dtype=np.int64)
    from_pole = np.minimum(ring, 4 * nside - ring)
    counts = 4 * np.minimum(from_pole, nside)
    return np.cumsum(counts) - counts, counts, np.where((from_pole >= nside) & ((ring - nside) % 2 == 1), -0.5, 0.0)


def gaps(nside: int, cells: np.ndarray) -> Regions:
    """The connected parts of the sky that sorted, distinct cells leave uncovered."""
    firsts, counts, edges = _rings(nside)
    fenced = np.concatenate([[-1], cells, [12 * nside * nside]])
    before = np.flatnonzero(np.diff(fenced) > 1)
    starts, stops = fenced[before] + 1, fenced[before + 1]
    if not len(starts):
        return Regions(starts, stops, starts)
    holder = np.minimum(np.searchsorted(stops, firsts, "right"), len(starts) - 1)
    splits = firsts[(starts[holder] < firsts) & (firsts < stops[holder])]
    starts, stops = np.sort(np.concatenate([starts, splits])), np.sort(np.concatenate([stops, splits]))

    ring = np.searchsorted(firsts, starts, "right") - 1
    below = np.minimum(ring + 1, len(firsts) - 1)
    west, east = (
        (end - firsts[ring] + edges[ring]) * counts[below] / counts[ring] - edges[below] for end in (starts, stops)
    )
    west, east = np.floor(west + _TOUCH).astype(np.int64), np.ceil(east - _TOUCH).astype(np.int64)
    own_end, first, end = firsts[ring] + counts[ring], firsts[below], firsts[below] + counts[below]
    touched = [
        (np.full(len(ring), True), first + np.maximum(west, 0), np.minimum(first + east, end)),
        (west < 0, end - 1, end),  # this and the next two reach across RA 0
        (first + east > end, first, first + 1),
        (starts == firsts[ring], own_end - 1, own_end),
    ]
    ones, others = [], []
    for which, low, high in touched:
        first_run, stop_run = np.searchsorted(stops, low[which], "right"), np.searchsorted(starts, high[which])
        ones.append(np.repeat(np.flatnonzero(which), stop_run - first_run))
        others.append(spanned(first_run, stop_run))
    pairs = np.concatenate(ones), np.concatenate(others)
    links = coo_array((np.ones(len(pairs[0]), bool), pairs), shape=(len(starts), len(starts)))
    return Regions(starts, stops, connected_components(links, directed=False)[1])
