"""HEALPix cells by their rings: their centres, and the connected gaps that a set of cells leaves on the sky."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.groups import linked_groups
from catalogs.base.jit import inline_kernel, kernel
from catalogs.base.ranges import spanned
from catalogs.sky.healpix import ring_layout
from catalogs.sky.vectors import store_vector

_TOUCH = 1e-6  # of a cell: two arcs that share less than this meet only at a corner


@inline_kernel
def ring_of(nside: int, cell: int) -> int:
    """Rings are numbered from 1 at the north pole."""
    from_pole = min(cell, 12 * nside * nside - 1 - cell)
    cap_cells = 2 * nside * (nside - 1)
    if from_pole < cap_cells:
        ring = (1 + int(math.sqrt(1 + 2 * from_pole))) // 2
    else:
        ring = nside + (from_pole - cap_cells) // (4 * nside)
    return ring if from_pole == cell else 4 * nside - ring


@kernel
def cell_centres(nside: int, cells: np.ndarray) -> np.ndarray:
    """The unit vectors of cells in RING numbering."""
    centres = np.empty((len(cells), 3))
    for at in range(len(cells)):
        first, count, phase, sin_dec, cos_dec = ring_layout(nside, ring_of(nside, cells[at]))
        ra = 2 * math.pi * (cells[at] - first + phase) / count
        store_vector(centres, at, (cos_dec * math.cos(ra), cos_dec * math.sin(ra), sin_dec))
    return centres


class _Rings(NamedTuple):
    first: np.ndarray
    stop: np.ndarray
    zero: np.ndarray  # where RA 0 falls, as a fractional cell number counted from `first`


@kernel
def _rings_of(nside: int, cells: np.ndarray) -> _Rings:
    rings = _Rings(first=np.empty(len(cells), np.int64), stop=np.empty(len(cells), np.int64), zero=np.empty(len(cells)))
    for at in range(len(cells)):
        first, count, phase, _, _ = ring_layout(nside, ring_of(nside, cells[at]))
        rings.first[at] = first
        rings.stop[at] = first + count
        rings.zero[at] = 0.5 - phase
    return rings


class Gaps(NamedTuple):
    """Connected parts of the sky, held as arcs of rings, so that the cost follows their outline and not their area.

    An arc is a half-open range of cell numbers: a part of one ring, or whole rings. Arcs are in order, and `labels`
    gives the gap of each.
    """

    starts: np.ndarray
    stops: np.ndarray
    labels: np.ndarray

    def sizes(self) -> np.ndarray:
        """The number of cells in each gap."""
        return np.bincount(self.labels, self.stops - self.starts).astype(np.int64)

    def cells(self, arcs: np.ndarray) -> np.ndarray:
        return spanned(self.starts[arcs], self.stops[arcs])

    def labels_at(self, cells: np.ndarray) -> np.ndarray:
        """The gaps of cells that are known to lie in one."""
        return self.labels[np.searchsorted(self.stops, cells, "right")]


def _free_arcs(nside: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ranges between sorted cells, each cut where it leaves its first ring and where it enters its last."""
    fenced = np.concatenate([[-1], cells, [12 * nside**2]])
    before = np.flatnonzero(np.diff(fenced) > 1)
    starts = fenced[before] + 1
    stops = fenced[before + 1]
    leaves = _rings_of(nside, starts).stop
    enters = _rings_of(nside, stops - 1).first
    cuts = np.concatenate([leaves[leaves < stops], enters[enters > leaves]])
    return np.sort(np.concatenate([starts, cuts])), np.sort(np.concatenate([stops, cuts]))


def _touching(nside: int, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Two rows of arc numbers: the pairs that share an edge."""
    ring = _rings_of(nside, stops - 1)
    below = _rings_of(nside, np.minimum(ring.stop, 12 * nside**2 - 1))
    stretch = (below.stop - below.first) / (ring.stop - ring.first)
    west = (np.maximum(starts - ring.first, 0) - ring.zero) * stretch + below.zero
    east = (stops - ring.first - ring.zero) * stretch + below.zero
    west = below.first + np.floor(west + _TOUCH).astype(np.int64)
    east = below.first + np.ceil(east - _TOUCH).astype(np.int64)

    def pairs(which: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        first_arc = np.searchsorted(stops, low[which], "right")
        stop_arc = np.searchsorted(starts, high[which])
        return np.stack([np.repeat(np.flatnonzero(which), stop_arc - first_arc), spanned(first_arc, stop_arc)])

    return np.hstack(
        [
            pairs(ring.first < below.first, np.maximum(west, below.first), np.minimum(east, below.stop)),
            # The rest reach across RA 0: to the ring below on either side, and within the arc's own ring.
            pairs(west < below.first, below.stop - 1, below.stop),
            pairs(east > below.stop, below.first, below.first + 1),
            pairs(starts == ring.first, ring.stop - 1, ring.stop),
        ]
    )


def gaps_between(nside: int, cells: np.ndarray) -> Gaps:
    """The connected parts of the sky that sorted, distinct cells leave uncovered."""
    starts, stops = _free_arcs(nside, cells)
    if not len(starts):
        return Gaps(starts, stops, labels=starts)
    return Gaps(starts, stops, labels=linked_groups(len(starts), _touching(nside, starts, stops)))
