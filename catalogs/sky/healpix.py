"""HEALPix cells in RING numbering for compiled code (Górski et al. 2005): any nside, 64-bit numbers."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from catalogs.sky.keys import vector_of
from catalogs.sky.vectors import Vector, row_vector

# No point of a cell is farther from its centre than this many sides of a square of the same area.
CELL_RADIUS_SIDES = 1.06
CELL_ARCMIN = 3520  # a cell's side is about this over nside: 4 arcmin at the paper's 880
_JUST_UNDER_FOUR = math.nextafter(4.0, 0.0)


def cell_side_rad(nside: int) -> float:
    """The side of a square with a cell's area."""
    return math.sqrt(math.pi / 3) / nside


@inline_kernel
def quarter_turns(p: Vector) -> float:
    """RA in units of 90°, in [0, 4)."""
    turns = math.atan2(p[1], p[0]) * (2 / math.pi)
    return turns if turns >= 0.0 else min(turns + 4.0, _JUST_UNDER_FOUR)


@inline_kernel
def height(p: Vector) -> float:
    """A unit vector's ring number divided by nside: 0 at the north pole, 4 at the south."""
    x, y, z = p
    if abs(z) <= 2 / 3:
        return 2.0 - 1.5 * z
    from_pole = math.sqrt(3 * (x * x + y * y) / (1 + abs(z)))
    return from_pole if z > 0 else 4.0 - from_pole


@inline_kernel
def _cells_in_cap(rings: int) -> int:
    """The number of cells in the first rings around a pole."""
    return 2 * rings * (rings + 1)


@inline_kernel
def cell_at(nside: int, level: float, turns: float) -> int:
    """The cell at a `height` and at `quarter_turns`."""
    if 1.0 <= level <= 3.0:
        rising = int(nside * (turns - 0.5 + level / 2))
        falling = int(nside * (turns + 1.5 - level / 2))
        ring = nside + 1 + rising - falling
        along = (rising + falling - nside + 2 - (ring & 1)) >> 1
        if along >= 4 * nside:
            along -= 4 * nside
        return _cells_in_cap(nside - 1) + (ring - 1) * 4 * nside + along
    from_pole = nside * min(level, 4.0 - level)
    within = turns - int(turns)
    ring = int(within * from_pole) + int((1.0 - within) * from_pole) + 1
    along = min(int(turns * ring), 4 * ring - 1)
    if level < 1.0:
        return _cells_in_cap(ring - 1) + along
    return 12 * nside * nside - _cells_in_cap(ring) + along


@inline_kernel
def cell_of(nside: int, p: Vector) -> int:
    return cell_at(nside, height(p), quarter_turns(p))


class Ring(NamedTuple):
    """The cells whose centres share one declination."""

    first_cell: int
    cells: int
    offset: float  # the RA of the first centre, in cells
    sin_dec: float
    cos_dec: float


@inline_kernel
def ring_layout(nside: int, ring: int) -> Ring:
    """A ring by its number, which is 1 at the north pole."""
    from_pole = min(ring, 4 * nside - ring)
    if from_pole < nside:
        drop = from_pole * from_pole / (3.0 * nside * nside)
        north = ring < nside
        return Ring(
            first_cell=_cells_in_cap(ring - 1) if north else 12 * nside * nside - _cells_in_cap(from_pole),
            cells=4 * from_pole,
            offset=0.5,
            sin_dec=1.0 - drop if north else drop - 1.0,
            cos_dec=math.sqrt(drop * (2.0 - drop)),
        )
    z = (2 * nside - ring) * 2 / (3.0 * nside)
    return Ring(
        first_cell=_cells_in_cap(nside - 1) + (ring - nside) * 4 * nside,
        cells=4 * nside,
        offset=0.0 if (ring - nside) & 1 else 0.5,
        sin_dec=z,
        cos_dec=math.sqrt(1.0 - z * z),
    )


@kernel
def cells_of_keys(nside: int, keys: np.ndarray) -> np.ndarray:
    cells = np.empty(len(keys), np.int64)
    for at in range(len(keys)):
        cells[at] = cell_of(nside, vector_of(keys[at]))
    return cells


@kernel
def cells_of_vectors(nside: int, vectors: np.ndarray) -> np.ndarray:
    cells = np.empty(len(vectors), np.int64)
    for at in range(len(vectors)):
        cells[at] = cell_of(nside, row_vector(vectors, at))
    return cells
