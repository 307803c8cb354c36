"""The uniform cut (Lang et al. 2010, "Indexing the sky"): keep the brightest stars of each HEALPix cell.

Stars of even density give patterns all over the sky, and bright stars are the likeliest to be seen in an image.
"""

from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, kernel
from catalogs.runs import KeyedStars
from catalogs.sky.healpix import cell_at, height, quarter_turns
from catalogs.sky.keys import vector_of

_EMPTY = -1  # a slot of the hash table of cells
_FIRST_SLOTS = 1024


class RankedStars(NamedTuple):
    """The part of a cut that is the same for every nside."""

    order: np.ndarray  # rows, brightest first
    heights: np.ndarray
    turns: np.ndarray


@kernel
def _brightness_words(mag: np.ndarray) -> np.ndarray:
    """Integers that sort like the magnitudes and end in the row number: NumPy sorts them far faster than it ranks."""
    words = np.empty(len(mag), np.int64)
    for row, bits in enumerate(mag.view(np.int32)):
        # The bits of a float sort as it does, once those after the sign are flipped for a negative one.
        sortable = bits ^ 0x7FFFFFFF if bits < 0 else bits
        words[row] = (np.int64(sortable) << 32) | row
    return words


@kernel
def _grid_positions(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    heights = np.empty(len(keys))
    turns = np.empty(len(keys))
    for row in range(len(keys)):
        vector = vector_of(keys[row])
        heights[row] = height(vector)
        turns[row] = quarter_turns(vector)
    return heights, turns


def ranked(stars: KeyedStars) -> RankedStars:
    """Prepare stars for any number of cuts. Of equally bright stars, the earlier row ranks first."""
    words = _brightness_words(np.require(stars.mag, np.float32, ["C", "W"]))
    words.sort()
    words &= 0xFFFFFFFF
    return RankedStars(words, *_grid_positions(stars.keys))


@inline_kernel
def _slot_of(table: np.ndarray, cells: np.ndarray, cell: int) -> int:
    """Where a hash table holds the cell's row in `cells`, or where it would. The table's length is a power of two."""
    mask = len(table) - 1
    slot = ((cell * 0x1E3779B97F4A7C15) >> 24) & mask
    while table[slot] != _EMPTY and cells[table[slot]] != cell:
        slot = (slot + 1) & mask
    return slot


@hot_kernel
def _number_cells(cells: np.ndarray, table: np.ndarray, distinct: np.ndarray, rows: np.ndarray) -> int:
    """Fill `distinct` and `rows` from each star's cell. Returns the number of cells, or -1 if `table` is too small."""
    count = 0
    for star, cell in enumerate(cells):
        slot = _slot_of(table, distinct, cell)
        if table[slot] == _EMPTY:
            if 2 * count > len(table):
                return -1
            table[slot] = count
            distinct[count] = cell
            count += 1
        rows[star] = table[slot]
    return count


@kernel
def occupied_cells(stars: RankedStars, nside: int) -> tuple[np.ndarray, np.ndarray]:
    """The RING cells that hold stars, in no particular order, and each star's row in that list."""
    cells = np.empty(len(stars.order), np.int64)
    for star in range(len(cells)):
        cells[star] = cell_at(nside, stars.heights[star], stars.turns[star])
    distinct = np.empty(len(cells), np.int64)
    rows = np.empty(len(cells), np.int32)
    slots = _FIRST_SLOTS
    count = -1
    while count < 0:
        count = _number_cells(cells, np.full(slots, _EMPTY, np.int32), distinct, rows)
        slots *= 8
    return distinct[:count], rows


@kernel
def brightest_per_cell(stars: RankedStars, nside: int, keep: int) -> np.ndarray:
    """A mask of the stars that are among the `keep` brightest of their cell.

    The 12 `nside`² cells have equal areas, and sides of about 3520 / `nside` arcminutes. The paper keeps 10 stars per
    cell, in cells as wide as the smallest pattern.
    """
    cells, rows = occupied_cells(stars, nside)
    taken = np.zeros(len(cells), np.uint16)
    kept = np.empty(len(rows), np.bool_)
    for star in stars.order:
        kept[star] = taken[rows[star]] < keep
        taken[rows[star]] += kept[star]
    return kept
