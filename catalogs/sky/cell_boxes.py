"""From HEALPix cells to the boxes in RA and Dec that hold them, and back. Cells are in RING numbering."""

import math

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from catalogs.base.ranges import spanned
from catalogs.sky.healpix import height, ring_layout
from catalogs.sky.rings import ring_of


@kernel
def cell_boxes(nside: int, cells: np.ndarray) -> np.ndarray:
    """The box around each cell: its corners lie on the rings above and below, and halfway to its neighbours.

    The box of a cell on RA 0 has a negative western edge.
    """
    boxes = np.empty((len(cells), 4))
    for at in range(len(cells)):
        number = ring_of(nside, cells[at])
        ring = ring_layout(nside, number)
        above = ring_layout(nside, number - 1)
        below = ring_layout(nside, number + 1)
        along = cells[at] - ring.first_cell + ring.offset
        boxes[at, 0] = (along - 0.5) * 360 / ring.cells
        boxes[at, 1] = (along + 0.5) * 360 / ring.cells
        boxes[at, 2] = math.degrees(math.atan2(below.sin_dec, below.cos_dec))
        boxes[at, 3] = math.degrees(math.atan2(above.sin_dec, above.cos_dec))
    return boxes


@inline_kernel
def _rings_across(nside: int, south_deg: float, north_deg: float) -> tuple[int, int]:
    """The half-open range of the rings whose cells reach between two declinations."""
    south, north = math.radians(south_deg), math.radians(north_deg)
    first = math.floor(nside * height((math.cos(north), 0.0, math.sin(north))))
    last = math.ceil(nside * height((math.cos(south), 0.0, math.sin(south))))
    return max(first, 1), min(last + 1, 4 * nside)


@kernel
def _arcs_in_boxes(nside: int, boxes: np.ndarray) -> np.ndarray:
    """Half-open ranges of the cells whose own boxes overlap some boxes. Each is a row of box, start and stop."""
    most = 0
    for at in range(len(boxes)):
        first_ring, stop_ring = _rings_across(nside, boxes[at, 2], boxes[at, 3])
        most += 2 * (stop_ring - first_ring)
    arcs = np.empty((most, 3), np.int64)
    count = 0
    for at in range(len(boxes)):
        first_ring, stop_ring = _rings_across(nside, boxes[at, 2], boxes[at, 3])
        for number in range(first_ring, stop_ring):
            ring = ring_layout(nside, number)
            west = math.floor(boxes[at, 0] / 360 * ring.cells + 0.5 - ring.offset)
            east = math.floor(boxes[at, 1] / 360 * ring.cells + 0.5 - ring.offset)
            start = west % ring.cells
            length = min(east - west + 1, ring.cells)
            while length:  # a second arc goes on past RA 0
                stop = min(start + length, ring.cells)
                arcs[count, 0] = at
                arcs[count, 1] = ring.first_cell + start
                arcs[count, 2] = ring.first_cell + stop
                count += 1
                length -= stop - start
                start = 0
    return arcs[:count]


def cells_in_boxes(nside: int, boxes: np.ndarray) -> np.ndarray:
    """The sorted cells that may overlap some boxes."""
    arcs = _arcs_in_boxes(nside, np.ascontiguousarray(boxes))
    _, starts, stops = arcs[np.argsort(arcs[:, 1])].T
    stops = np.maximum.accumulate(stops)
    return spanned(np.maximum(starts, np.r_[0, stops[:-1]]), stops)


def covered_boxes(nside: int, cells: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Which boxes lie wholly in some sorted cells."""
    owners, starts, stops = _arcs_in_boxes(nside, boxes).T
    has_gap = np.searchsorted(cells, stops) - np.searchsorted(cells, starts) < stops - starts
    return np.bincount(owners[has_gap], minlength=len(boxes)) == 0
