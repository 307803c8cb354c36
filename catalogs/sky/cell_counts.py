"""Count things per HEALPix cell, in memory that follows the occupied cells and not the size of the sky."""

import bisect
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel
from catalogs.sky.healpix import cells_of_vectors
from catalogs.sky.rings import cell_centres

FINEST_NSIDE = 1 << 19  # cells of 0.4 arcsec
_DENSE_NSIDE = 1024  # a counter for every cell of the sky then takes 50 MB
_MERGE_AT = 1 << 22  # cell numbers that wait to be sorted: 32 MB
_MOST_PER_CELL = np.iinfo(np.int32).max


class CellCounts(NamedTuple):
    """The occupied cells in RING order, and how many things each holds."""

    nside: int
    cells: np.ndarray
    counts: np.ndarray

    @staticmethod
    def empty(nside: int = FINEST_NSIDE) -> "CellCounts":
        return CellCounts(nside, np.empty(0, np.int64), np.empty(0, np.int64))

    def plus(self, cells: np.ndarray) -> "CellCounts":
        """These counts, and one more for each of some cell numbers."""
        cells, added = np.unique(cells, return_counts=True)
        places = np.searchsorted(self.cells, cells)
        new = np.append(self.cells, -1)[places] != cells
        counts = np.insert(self.counts, places[new], 0)
        counts[places + np.cumsum(new) - new] += added
        return CellCounts(self.nside, np.insert(self.cells, places[new], cells[new]), counts)

    def within(self, most_cells: int) -> "CellCounts":
        """Halve an nside that is a power of two as often as it takes to leave `most_cells` cells, or down to 1."""
        if len(self.cells) <= most_cells:
            return self
        centres = cell_centres(self.nside, self.cells)

        def cell_count(order: int) -> int:
            return 1 + int(np.count_nonzero(np.diff(np.sort(cells_of_vectors(1 << order, centres)))))

        nside = 1 << bisect.bisect(range(1, self.nside.bit_length()), most_cells, key=cell_count)
        cells, parents = np.unique(cells_of_vectors(nside, centres), return_inverse=True)
        return CellCounts(nside, cells, np.bincount(parents, self.counts).astype(np.int64))

    def holding(self, median: float) -> "CellCounts":
        """Halve the nside until the occupied cells hold a median count, or only one is left."""
        counts = self.within(max(int(self.counts.sum() / 2), 1))  # a short cut past the cells that hold one each
        while counts.nside > 1 and len(counts.cells) > 1 and np.median(counts.counts) < median:
            counts = counts.within(len(counts.cells) - 1)
        return counts


@hot_kernel
def add_ones(totals: np.ndarray, places: np.ndarray, most: int) -> None:
    """Add 1 to the total at each place, but stop at `most`."""
    for place in places:
        totals[place] = min(totals[place] + 1, most)


class CellTally:
    """Collects many small batches of cell numbers: in one array for the whole sky if that is small, or by sorting."""

    def __init__(self, nside: int) -> None:
        self._dense = np.zeros(12 * nside**2, np.int32) if nside <= _DENSE_NSIDE else None
        self._merged = CellCounts(nside, np.empty(0, np.int64), np.empty(0, np.int32))
        self._waiting: list[np.ndarray] = []

    def add(self, cells: np.ndarray) -> None:
        if self._dense is not None:
            add_ones(self._dense, cells, _MOST_PER_CELL)
            return
        self._waiting.append(cells)
        if sum(map(len, self._waiting)) >= _MERGE_AT:
            self.counts()

    def counts(self) -> CellCounts:
        if self._dense is not None:
            cells = np.flatnonzero(self._dense)
            return CellCounts(self._merged.nside, cells, self._dense[cells])
        if self._waiting:
            self._merged = self._merged.plus(np.concatenate(self._waiting))
            self._waiting.clear()
        return self._merged
