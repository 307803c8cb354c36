"""From HEALPix cells to the boxes in RA and Dec that hold them, and back. Cells are in RING numbering."""

import math

import numpy as np

from catalogs.base.jit import kernel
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


@kernel
def _ring_at(nside: int, dec_deg: float) -> float:
    dec = math.radians(dec_deg)
    return nside * height((math.cos(dec), 0.0, math.sin(dec)))


@kernel
def _arcs_in_boxes(nside: int, boxes: np.ndarray) -> list[tuple[int, int]]:
    """Half-open ranges of the cells whose own boxes overlap some boxes."""
    arcs = [(0, 0)]
    for at in range(len(boxes)):
        first_ring = max(math.floor(_ring_at(nside, boxes[at, 3])), 1)
        last_ring = min(math.ceil(_ring_at(nside, boxes[at, 2])), 4 * nside - 1)
        for number in range(first_ring, last_ring + 1):
            ring = ring_layout(nside, number)
            start = math.floor(boxes[at, 0] / 360 * ring.cells + 0.5 - ring.offset)
            stop = math.floor(boxes[at, 1] / 360 * ring.cells + 0.5 - ring.offset) + 1
            arcs.append((ring.first_cell + start, ring.first_cell + min(stop, ring.cells)))
            if stop > ring.cells:
                arcs.append((ring.first_cell, ring.first_cell + 1))
    return arcs


def cells_in_boxes(nside: int, boxes: np.ndarray) -> np.ndarray:
    """The sorted cells that may overlap some boxes, which do not cross RA 0."""
    starts, stops = np.array(sorted(_arcs_in_boxes(nside, np.ascontiguousarray(boxes)))).T
    stops = np.maximum.accumulate(stops)
    return spanned(np.maximum(starts, np.r_[0, stops[:-1]]), stops)
