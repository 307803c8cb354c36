"""HEALPix cells in RING numbering for compiled code (Górski et al. 2005): any nside, 64-bit numbers."""

import math

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from catalogs.sky.keys import vector_of
from catalogs.sky.vectors import Vector, row_vector

# No point of a cell is farther from its centre than this many sides of a square of the same area.
CELL_RADIUS_SIDES = 1.06


def cell_side_rad(nside: int) -> float:
    """The side of a square with a cell's area."""
    return math.sqrt(math.pi / 3) / nside


@inline_kernel
def quarter_turns(p: Vector) -> float:
    """RA in units of 90°, in [0, 4)."""
    turns = math.atan2(p[1], p[0]) * (2 / math.pi)
    return turns if turns >= 0.0 else min(turns + 4.0, 3.9999999999999996)


@inline_kernel
def height(p: Vector) -> float:
    """A unit vector's ring number divided by nside: 0 at the north pole, 4 at the south."""
    if abs(p[2]) <= 2 / 3:
        return 2.0 - 1.5 * p[2]
    from_pole = math.sqrt(3 * (p[0] * p[0] + p[1] * p[1]) / (1 + abs(p[2])))
    return from_pole if p[2] > 0 else 4.0 - from_pole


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
        return 2 * nside * (nside - 1) + (ring - 1) * 4 * nside + along
    from_pole, within = nside * min(level, 4.0 - level), turns - int(turns)
    ring = int(within * from_pole) + int((1.0 - within) * from_pole) + 1
    along = min(int(turns * ring), 4 * ring - 1)
    return 2 * ring * (ring - 1) + along if level < 1.0 else 12 * nside * nside - 2 * ring * (ring + 1) + along


@inline_kernel
def cell_of(nside: int, p: Vector) -> int:
    return cell_at(nside, height(p), quarter_turns(p))


@inline_kernel
def ring_layout(nside: int, ring: int) -> tuple[int, int, float, float, float]:
    """A ring's first cell, its number of cells, the first centre's RA in cells, and the sine and cosine of its Dec."""
    from_pole = min(ring, 4 * nside - ring)
    if from_pole < nside:
        drop = from_pole * from_pole / (3.0 * nside * nside)
        cos_dec = math.sqrt(drop * (2.0 - drop))
        if ring < nside:
            return 2 * ring * (ring - 1), 4 * ring, 0.5, 1.0 - drop, cos_dec
        return 12 * nside * nside - 2 * from_pole * (from_pole + 1), 4 * from_pole, 0.5, drop - 1.0, cos_dec
    z = (2 * nside - ring) * 2 / (3.0 * nside)
    first = 2 * nside * (nside - 1) + (ring - nside) * 4 * nside
    return first, 4 * nside, 0.0 if (ring - nside) & 1 else 0.5, z, math.sqrt(1.0 - z * z)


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
