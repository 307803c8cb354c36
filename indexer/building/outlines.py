"""A HEALPix cell as a parallelogram, which settles nearly every question about it without trigonometry.

A cell is a unit square in two coordinates of the projection (Górski et al. 2005). Its outline has their gradients at
the centre, and a bound on how far the true coordinates stray from those straight ones within the cell.
"""

import numpy as np

from catalogs.base.jit import inline_kernel
from catalogs.sky.healpix import ring_layout
from catalogs.sky.vectors import Vector, cross, dot, minus, plus, store_vector, times

_BEND = 0.4  # the stray is at most 0.27 over the number of the ring's cells in one face
_KITE_STRAY = 0.5  # more in the two rings where the projection changes its formula


@inline_kernel
def store_outline(outline: np.ndarray, nside: int, ring_number: int, place: int, centre: Vector) -> float:
    """Fill the outline of the cell at a place along a ring. Returns the bound on its stray, in cells."""
    ring = ring_layout(nside, ring_number)
    per_face = ring.cells // 4
    east = (-centre[1] / ring.cos_dec, centre[0] / ring.cos_dec, 0.0)
    along = times(east, ring.cells / (2 * np.pi * ring.cos_dec))
    poleward = 1.5 * nside * nside * ring.cos_dec / per_face
    outward = times(cross(centre, east), -poleward if ring.sin_dec > 0 else poleward)
    share = (place % per_face + 0.5) / per_face if per_face < nside else 0.5
    store_vector(outline, 0, plus(times(outward, share), along))
    store_vector(outline, 1, minus(times(outward, 1 - share), along))
    return _BEND / per_face + _KITE_STRAY * (ring_number == nside or ring_number == 3 * nside)


@inline_kernel
def cell_coordinates(outlines: np.ndarray, row: int, p: Vector) -> tuple[float, float]:
    """Where a vector is in the outline of a cell: both numbers are between -1/2 and 1/2 inside it."""
    first = (outlines[row, 0, 0], outlines[row, 0, 1], outlines[row, 0, 2])
    second = (outlines[row, 1, 0], outlines[row, 1, 1], outlines[row, 1, 2])
    return dot(first, p), dot(second, p)
