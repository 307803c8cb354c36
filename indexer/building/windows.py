"""A cell's window: its brightest free stars, and the pairs of them that can be A and B of a pattern.

Each pair has a bit for every star of the window that lies in its circle. All the geometry is done here, once for
several passes, and in loops that have almost no branches. A pass then only compares bits.

Loops count with `count += condition` where a branch would be hard to predict, and index with unsigned integers, which
Numba does not test for being negative.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from catalogs.base.jit import inline_kernel, kernel, wide
from catalogs.sky.healpix import cell_of
from catalogs.sky.vectors import Vector, chord_squared, dot, minus, plus, row_vector, store_vector, times, unit
from indexer.building.candidates import cell_candidates
from indexer.building.outlines import cell_coordinates
from indexer.building.simd import LANES, lanes_within, lowest_lane
from indexer.building.tiles import TileCells, TileShape

WORD_BITS = 32
# A pair is stored as a head and then the words of its bits. The head has the places of A and B in the window, and says
# whether the pair has served in a pattern before.
_PLACE_BITS = 15
_PLACE_MASK = (1 << _PLACE_BITS) - 1
SERVED = 1 << 2 * _PLACE_BITS
NO_PLACE = 1 << _PLACE_BITS

_SHORTLIST_PER_CANDIDATE = 16
_MOST_PAIRS = 63  # one word says which are live; any more wait for the next window
_LENIENCE = 1.002  # double precision decides wherever single precision comes this near to a limit

_CELL_SEARCH = np.dtype(
    [(name, np.uint32) for name in ("row", "start", "stop")]  # the last two are rows of `candidates`
    + [(name, np.uint32) for name in ("window_start", "pair_start", "pair_stop")]  # rows of `windows`
    + [("live_pairs", np.int64)]  # a bit for each stored pair that may still give a pattern
    + [("horizon", np.uint32)]  # the window has every pattern whose stars all have places before this
    + [("made", np.uint8), ("made_before_rewind", np.uint8), ("owned", np.bool_), ("finished", np.bool_)],
    align=True,
)
CellSearch = Any  # one element of an array of _CELL_SEARCH


class TileSearch(NamedTuple):
    """A tile's working state. Each cell has its own slice of `candidates` and of `windows`."""

    nside: int
    geometry: TileCells
    cells: np.ndarray
    sharing_rows: int  # cells that are farther apart in that array share no candidate
    stars: np.ndarray  # unit vectors
    uses: np.ndarray  # how many patterns each star is in
    candidates: np.ndarray  # brightest first
    windows: np.ndarray  # a cell's stars, and then its pairs
    made: np.ndarray  # the patterns of each cell
    patterns: np.ndarray  # those of the tile's own cells, in the order made
    # The rest serves one cell at a time.
    points: np.ndarray  # the offsets of its window's stars from its centre
    offsets: np.ndarray  # the same as rows x, y, z in single precision
    in_outline: np.ndarray  # likewise their two coordinates in its outline, and a row of zeros
    heads: np.ndarray  # of the pairs that are being tested
    served: np.ndarray  # the rows of `made` whose A and B are still free
    free: np.ndarray  # words with a bit for each star of the window that is under the cap
    inner: np.ndarray  # the free stars in the circle of one pair


class PassRule(NamedTuple):
    size: int
    cap: int
    low_squared: float  # chords
    high_squared: float
    fresh_pairs: bool  # patterns on one pair leave the frame or lose a star together, so each pair serves once


@inline_kernel
def pair_places(head: int) -> tuple[int, int]:
    return wide(head) & _PLACE_MASK, (wide(head) >> _PLACE_BITS) & _PLACE_MASK


@inline_kernel
def window_star(tile: TileSearch, cell: CellSearch, place: int) -> int:
    return tile.windows[np.uint64(cell.window_start + place)]


@inline_kernel
def window_words(cell: CellSearch) -> int:
    return (wide(cell.pair_start) - wide(cell.window_start) + WORD_BITS - 1) >> 5


@inline_kernel
def is_usual(cell: CellSearch, rule: PassRule) -> bool:
    """Quads in a window of one word. Given those two numbers as constants, the compiler drops the inner loops."""
    return window_words(cell) == 1 and rule.size == 4


@inline_kernel
def free_inner(tile: TileSearch, pair: int, word: int) -> int:
    return wide(tile.windows[np.uint64(pair + 1 + word)] & tile.free[word])


@inline_kernel
def last_needed(tile: TileSearch, pair: int, words: int, size: int) -> int:
    """The place of the faintest inner star of a pair's brightest pattern, or `NO_PLACE` if it has too few."""
    place = NO_PLACE
    brighter = size - 3
    for word in range(words):
        bits = free_inner(tile, pair, word)
        for _ in range(size - 3):
            is_skipped = (brighter > 0) & (bits != 0)
            bits &= bits - is_skipped
            brighter -= is_skipped
        place = min(place, word * WORD_BITS + lowest_lane(bits | 1 << WORD_BITS) + NO_PLACE * (bits == 0))
    return place


@inline_kernel
def _star_vector(tile: TileSearch, cell: CellSearch, place: int) -> Vector:
    return row_vector(tile.stars, window_star(tile, cell, place))


@inline_kernel
def _point(tile: TileSearch, place: int) -> Vector:
    return row_vector(tile.points, place & _PLACE_MASK)  # which shows the compiler that it is not negative


@inline_kernel
def _first_bits(count: int) -> int:
    """Of one word."""
    return (1 << min(count, WORD_BITS)) - 1


@inline_kernel
def _bits_within(points: np.ndarray, first: int, centre: Vector, radius_squared: float) -> int:
    """A word that says which stars of the window, from the place `first`, are near a point."""
    low = lanes_within(points, first, centre, radius_squared)
    return low | lanes_within(points, first + LANES, centre, radius_squared) << LANES


@inline_kernel
def _take_stars(tile: TileSearch, cell: CellSearch, cap: int, most: int) -> bool:
    """Fill the window with at most so many stars. Returns whether they are all the cell's free ones."""
    end = wide(cell.window_start)
    at = wide(cell.start)
    while at < cell.stop and end < cell.window_start + most:
        star = tile.windows[np.uint64(end)] = tile.candidates[np.uint64(at)]
        end += tile.uses[star] < cap
        at += 1
    cell.pair_start = end
    cell.horizon = end - cell.window_start
    centre = row_vector(tile.geometry.centres, cell.row)
    for place in range(np.uint64(cell.horizon)):
        offset = minus(_star_vector(tile, cell, wide(place)), centre)
        store_vector(tile.points, place, offset)
        tile.offsets[0, place], tile.offsets[1, place], tile.offsets[2, place] = offset
        tile.in_outline[0, place], tile.in_outline[1, place] = cell_coordinates(
            tile.geometry.outlines, cell.row, offset
        )
    return at == cell.stop


@inline_kernel
def _shortlist_pairs(tile: TileSearch, cell: CellSearch, rule: PassRule) -> int:
    """Put in `heads` the pairs that may be right, by B and then by A. Returns their number."""
    around_outline = 2 * (1 + 2 * tile.geometry.strays[cell.row]) ** 2 * _LENIENCE
    count = 0
    for b in range(1, wide(cell.horizon)):
        if count + b >= len(tile.heads):
            cell.horizon = b
            break
        offset = _point(tile, b)
        opposite = (-np.float64(tile.in_outline[0, b]), -np.float64(tile.in_outline[1, b]), 0.0)
        for first in range(0, b, WORD_BITS):
            bits = _first_bits(b - first) & _bits_within(tile.in_outline, first, opposite, around_outline)
            bits &= _bits_within(tile.offsets, first, offset, rule.high_squared * _LENIENCE)
            bits &= ~_bits_within(tile.offsets, first, offset, rule.low_squared / _LENIENCE)
            while True:
                for _ in range(4):  # most stars have no more partners
                    tile.heads[np.uint64(count)] = b << _PLACE_BITS | first + lowest_lane(bits | 1 << WORD_BITS)
                    count += bits != 0
                    bits &= bits - 1
                if not bits:
                    break
    return count


@inline_kernel
def _confirm_pairs(tile: TileSearch, cell: CellSearch, rule: PassRule, shortlisted: int) -> int:
    """Keep the `heads` that have a diameter in range and their midpoint in the cell. Returns their number."""
    stray = tile.geometry.strays[cell.row]
    outside = (1 + 2 * stray) * _LENIENCE
    inside = (1 - 2 * stray) * math.sqrt(1 - rule.high_squared / 4) / _LENIENCE  # a chord passes under the surface
    count = 0
    for head in tile.heads[:shortlisted]:
        a, b = pair_places(head)
        first = tile.in_outline[0, a] + tile.in_outline[0, b]
        second = tile.in_outline[1, a] + tile.in_outline[1, b]
        farthest = max(abs(first), abs(second))
        is_in_cell = farthest < inside
        if abs(farthest - (outside + inside) / 2) <= (outside - inside) / 2 * _LENIENCE:
            middle = unit(plus(_star_vector(tile, cell, a), _star_vector(tile, cell, b)))
            is_in_cell = cell_of(tile.nside, middle) == tile.geometry.numbers[cell.row]
        squared = chord_squared(_point(tile, a), _point(tile, b))
        tile.heads[np.uint64(count)] = head
        count += is_in_cell & (rule.low_squared <= squared) & (squared <= rule.high_squared)
    return count


@inline_kernel
def _inner_bits(tile: TileSearch, cell: CellSearch, head: int, first: int) -> int:
    """A word that says which stars, from the place `first`, are in the circle on AB: (p - a)·(p - b) < 0."""
    a, b = pair_places(head)
    p = _point(tile, a)
    q = _point(tile, b)
    middle = times(plus(p, q), 0.5)
    radius_squared = chord_squared(p, q) / 4
    others = _first_bits(wide(cell.pair_start) - wide(cell.window_start) - first)
    for place in (a, b):
        others &= ~(wide(place & -WORD_BITS == first) << (place & WORD_BITS - 1))
    inside = others & _bits_within(tile.offsets, first, middle, radius_squared / _LENIENCE)
    doubtful = others & _bits_within(tile.offsets, first, middle, radius_squared * _LENIENCE) & ~inside
    while doubtful:
        star = _point(tile, first + lowest_lane(doubtful))
        inside |= wide(dot(minus(star, p), minus(star, q)) < 0.0) << lowest_lane(doubtful)
        doubtful &= doubtful - 1
    return inside


@inline_kernel
def _store_pairs(tile: TileSearch, cell: CellSearch, rule: PassRule, pairs: int, words: int, size: int) -> None:
    """Store the first `heads` with their inner stars, unless they have too few or may not serve again."""
    made = tile.made[cell.row]
    served = 0
    for row in range(cell.made):
        tile.served[np.uint64(served)] = row
        served += (tile.uses[made[row, 0]] < rule.cap) & (tile.uses[made[row, 1]] < rule.cap)
    room = min((wide(cell.pair_stop) - wide(cell.pair_start)) // (1 + words), _MOST_PAIRS)
    for word in range(words):
        tile.free[word] = _first_bits(WORD_BITS)
    count = 0
    for head in tile.heads[:pairs]:
        a, b = pair_places(head)
        end = cell.pair_start + count * (1 + words)
        if count == room:
            cell.horizon = b
            break
        last_use = -1
        for row in tile.served[:served]:
            if (made[row, 0] == window_star(tile, cell, a)) & (made[row, 1] == window_star(tile, cell, b)):
                last_use = row
        tile.windows[np.uint64(end)] = head | SERVED * (last_use >= 0)
        for word in range(words):
            tile.windows[np.uint64(end + 1 + word)] = _inner_bits(tile, cell, head, word * WORD_BITS)
        is_barred = rule.fresh_pairs & (last_use >= cell.made_before_rewind)
        count += (last_needed(tile, end, words, size) < NO_PLACE) & (not is_barred)
    cell.live_pairs = (1 << count) - 1


@inline_kernel
def fill_window(tile: TileSearch, cell: CellSearch, rule: PassRule, most: int) -> bool:
    """Give a cell a new window of at most so many stars. Returns whether no free star is left out."""
    has_all = _take_stars(tile, cell, rule.cap, most)
    stars = cell.horizon
    pairs = _confirm_pairs(tile, cell, rule, _shortlist_pairs(tile, cell, rule))
    if is_usual(cell, rule):
        _store_pairs(tile, cell, rule, pairs, 1, 4)
    else:
        _store_pairs(tile, cell, rule, pairs, window_words(cell), rule.size)
    if has_all and cell.horizon == stars:
        cell.horizon = NO_PLACE + 1
    return has_all


@inline_kernel
def rewind(cell: CellSearch) -> None:
    """Forget a cell's window, and let every pair serve again."""
    cell.pair_start = cell.window_start
    cell.live_pairs = cell.horizon = 0
    cell.made_before_rewind = cell.made
    cell.finished = False


@kernel
def start_search(
    shape: TileShape, cells: TileCells, stars: np.ndarray, order: np.ndarray, size: int, most_per_cell: int
) -> TileSearch:
    """A search for patterns of `size` stars among unit vectors, with `order` as their rows from the brightest."""
    starts, candidates, sharing_rows = cell_candidates(shape, cells, stars, order)
    states: np.ndarray = np.zeros(len(cells.numbers), _CELL_SEARCH)
    most = room = 0
    for row, cell in enumerate(states):
        cell.owned = cells.owned[row]
        cell.row = row
        cell.start = starts[row]
        cell.stop = starts[row + 1]
        count = wide(cell.stop) - wide(cell.start)
        most = max(most, count)
        cell.window_start = room
        room += count + max(min(count * count, 2 * _MOST_PAIRS), 2 * count)  # a pair needs a word for 32 stars
        cell.pair_stop = room
        rewind(cell)
    most += WORD_BITS
    return TileSearch(
        nside=shape.nside,
        geometry=cells,
        cells=states,
        sharing_rows=sharing_rows,
        stars=stars,
        uses=np.zeros(len(stars), np.uint8),
        candidates=candidates,
        windows=np.empty(room, np.uint32),
        made=np.empty((len(states), most_per_cell, size), np.uint32),
        patterns=np.empty((len(states) * most_per_cell, size), np.uint32),
        points=np.empty((most, 3)),
        offsets=np.zeros((3, most), np.float32),
        in_outline=np.zeros((3, most), np.float32),
        heads=np.empty(most * _SHORTLIST_PER_CANDIDATE, np.uint32),
        served=np.empty(most_per_cell + 1, np.uint8),
        free=np.empty(most // WORD_BITS, np.uint32),
        inner=np.empty(most, np.uint32),
    )
