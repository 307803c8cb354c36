"""The candidates of a tile's cells: the stars that can be in a pattern whose midpoint is in the cell."""

import math

import numpy as np

from catalogs.base.jit import inline_kernel, kernel, wide
from catalogs.sky.healpix import height, quarter_turns
from catalogs.sky.vectors import Vector, row_vector
from indexer.building.outlines import cell_coordinates
from indexer.building.tiles import TileCells, TileShape

_CANDIDACIES_PER_STAR = 8  # the first guess of how many cells a star can serve


@kernel
def _grown(rows: np.ndarray, used: int, needed: int) -> np.ndarray:
    larger = np.empty(2 * needed, rows.dtype)
    for at in range(used):
        larger[at] = rows[at]
    return larger


@inline_kernel
def _add_cells(shape: TileShape, cells: TileCells, star: Vector, found: np.ndarray, count: int) -> int:
    """Append to `found` the cells that a star can serve. Returns the new count."""
    # A cell reaches to the next ring each way, and rings are never closer than 1 / (1.5 nside) radians.
    reach_rings = 1 + 1.5 * shape.nside * shape.half_diameter_rad
    turns = quarter_turns(star)
    home = shape.nside * height(star) - cells.first_ring
    last_row = min(math.floor(home + reach_rings), len(cells.arcs) - 1)
    for row in range(max(math.ceil(home - reach_rings), 0), last_row + 1):
        arc = cells.arcs[np.uint64(row)]
        middle = turns * arc.ring_cells * 0.25 - arc.offset
        low = math.ceil(middle - arc.reach_places)
        step = low - arc.first_place
        while step < 0:
            step += arc.ring_cells
        for _ in range(min(math.floor(middle + arc.reach_places) + 1 - low, arc.ring_cells)):
            step -= arc.ring_cells * (step >= arc.ring_cells)
            cell = cells.slots[np.uint64(arc.first_slot + step)] if step < arc.places else -1
            if cell >= 0:
                first, second = cell_coordinates(cells.outlines, cell, star)
                found[np.uint64(count)] = cell
                count += (abs(first) <= cells.reaches[cell, 0]) & (abs(second) <= cells.reaches[cell, 1])
            step += 1
    return count


@kernel
def cell_candidates(
    shape: TileShape, cells: TileCells, stars: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The stars within reach of each cell, in the given order.

    Returns where each cell's list starts, the lists, and how many rows apart two cells can be that share a star.
    """
    found = np.empty(_CANDIDACIES_PER_STAR * len(stars) + len(cells.numbers) + 1, np.uint32)
    star_starts = np.zeros(len(stars) + 1, np.uint32)
    count = wide(0)
    for star in range(len(stars)):  # neighbours follow each other, and so find their cells in the processor's cache
        if count + len(cells.numbers) >= len(found):
            found = _grown(found, count, len(found))
        count = star_starts[star + 1] = _add_cells(shape, cells, row_vector(stars, star), found, count)

    ends = np.zeros(len(cells.numbers) + 2, np.uint32)
    for cell in found[:count]:
        ends[cell + 2] += 1
    for cell in range(1, len(ends)):
        ends[cell] += ends[cell - 1]
    candidates = np.empty(count, np.uint32)
    sharing_rows = 0
    for star in order:
        first, last = len(cells.numbers), 0
        for cell in found[star_starts[star] : star_starts[star + 1]]:
            first, last = min(first, cell), max(last, cell)
            candidates[ends[cell + 1]] = star
            ends[cell + 1] += 1
        sharing_rows = max(sharing_rows, last - first)
    return ends[:-1], candidates, sharing_rows
