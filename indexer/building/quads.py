"""Find a cell's next quad, or triangle or quint (Lang et al. 2010, "Indexing the sky").

That is the brightest pattern whose stars A and B are a distance in range apart with their midpoint in the cell, whose
other stars lie in the circle on AB, and none of whose stars has reached the cap on the patterns that it may be in.

While the cap is fixed, stars only get used up, so a pattern that was not available never becomes so. Each cell
therefore keeps a cursor in its list of candidates, and all its passes together read that list once.

Loops count with `count += condition` where a branch would be hard to predict, and index with unsigned integers, which
Numba does not test for being negative.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from catalogs.base.jit import inline_kernel, kernel, wide
from catalogs.sky.healpix import cell_at, height, quarter_turns
from catalogs.sky.vectors import Vector, chord_squared, dot, minus, plus, row_vector, times, unit
from indexer.building.simd import LANES, lanes_within, lowest_lane
from indexer.building.tiles import TileCells, TileShape, cell_candidates, cell_radius_rad

_PAIRS_PER_CANDIDATE = 2  # room for pairs; a cell that fills it has far more patterns than it can use
_SMALL_ANGLE = 0.02  # below this, three terms of the arctangent's series are exact to 2e-13
_LENIENCE = 1.002  # tests in single precision only shortlist stars, and double precision confirms each choice

# A cell, and how far its search has got. Positions are rows of the arrays of `TileSearch`.
_CELL_SEARCH = np.dtype(
    [(name, np.float64) for name in ("x", "y", "z", "turns", "radius_rad")]
    + [("number", np.int64), ("nside", np.int64)]
    + [(name, np.uint32) for name in ("row", "start", "stop", "cursor", "free_end", "pair_start", "pair_end", "made")]
    + [("owned", np.bool_), ("cursor_is_paired", np.bool_)],
    align=True,
)
CellSearch = Any  # one element of an array of _CELL_SEARCH
_PAIR = np.dtype([("a", np.uint32), ("b", np.uint32)], align=True)


class TileSearch(NamedTuple):
    """A tile's working state. Each cell has its own slice of `candidates`, `free`, `offsets` and `pairs`."""

    cells: np.ndarray
    stars: np.ndarray  # unit vectors
    uses: np.ndarray  # how many patterns each star is in
    candidates: np.ndarray  # brightest first
    free: np.ndarray  # the candidates up to the cursor that are under the cap
    offsets: np.ndarray  # theirs from the cell's centre: rows x, y, z in single precision
    pairs: np.ndarray  # pairs of those with the right diameter and a midpoint in the cell
    signatures: np.ndarray  # of the patterns that each cell has made
    inner: np.ndarray  # the free stars in the circle of the pair being tried
    chosen: np.ndarray  # the pattern being tried
    patterns: np.ndarray


class PassRule(NamedTuple):
    size: int
    cap: int
    low_squared: float  # chords
    high_squared: float
    fresh_pairs: bool  # patterns on one pair leave the frame or lose a star together, so each pair serves once


@inline_kernel
def _centre(cell: CellSearch) -> Vector:
    return cell.x, cell.y, cell.z


@inline_kernel
def _holds_midpoint(cell: CellSearch, a: Vector, b: Vector) -> bool:
    x, y, _ = middle = plus(a, b)
    across = cell.x * y - cell.y * x
    along = cell.x * x + cell.y * y
    if abs(across) < _SMALL_ANGLE * along:  # the RA from the cell's own, which saves an arctangent
        tangent = across / along
        turns = cell.turns + 2 / math.pi * tangent * (1 - tangent**2 * (1 / 3 - tangent**2 * 0.2))
        turns += 4.0 * (turns < 0)
        turns -= 4.0 * (turns >= 4)
    else:
        turns = quarter_turns(middle)
    return cell_at(cell.nside, height(unit(middle)), turns) == cell.number


@inline_kernel
def _in_circle(a: Vector, b: Vector, p: Vector) -> bool:
    """Whether p is inside the circle on the diameter AB: (p - a)·(p - b) < 0."""
    return dot(minus(p, a), minus(p, b)) < 0.0


@inline_kernel
def _first_lanes(count: int) -> int:
    return (1 << min(count, LANES)) - 1


@inline_kernel
def _forget_spent(tile: TileSearch, cell: CellSearch, cap: int) -> None:
    """Drop the stars that have reached the cap, and their pairs."""
    end = np.uint64(cell.start)
    for at in range(end, np.uint64(cell.free_end)):
        star = tile.free[end] = tile.free[at]
        for axis in range(3):
            tile.offsets[axis, end] = tile.offsets[axis, at]
        end += np.uint64(tile.uses[star] < cap)
    cell.free_end = end
    end = np.uint64(cell.pair_start)
    for at in range(end, np.uint64(cell.pair_end)):
        pair = tile.pairs[at]
        both_free = (tile.uses[pair.a] < cap) & (tile.uses[pair.b] < cap)
        tile.pairs[end] = pair
        end += np.uint64(both_free)
    cell.pair_end = end


@inline_kernel
def _pair_up(tile: TileSearch, cell: CellSearch, rule: PassRule, star: int) -> None:
    """Pair a star with the brighter free ones, and add it to them."""
    p = row_vector(tile.stars, star)
    offset = minus(p, _centre(cell))
    # The chord's midpoint lies under the sphere's surface, by less than a quarter of the squared chord.
    midpoint_reach = 4 * (cell.radius_rad**2 + (rule.high_squared / 4) ** 2) * _LENIENCE
    end = wide(cell.free_end)
    for block in range(cell.start, end, LANES):
        lanes = _first_lanes(end - block)
        lanes &= lanes_within(tile.offsets, block, times(offset, -1.0), midpoint_reach)
        lanes &= lanes_within(tile.offsets, block, offset, rule.high_squared * _LENIENCE)
        lanes &= ~lanes_within(tile.offsets, block, offset, rule.low_squared / _LENIENCE)
        while lanes:
            other = tile.free[np.uint64(block + lowest_lane(lanes))]
            lanes &= lanes - 1
            q = row_vector(tile.stars, other)
            has_room = cell.pair_end < cell.stop * _PAIRS_PER_CANDIDATE
            if has_room and rule.low_squared <= chord_squared(p, q) <= rule.high_squared:
                pair = tile.pairs[cell.pair_end]
                pair.a = other
                pair.b = star
                cell.pair_end += _holds_midpoint(cell, p, q)
    tile.free[end] = star
    for axis in range(3):
        tile.offsets[axis, end] = offset[axis]
    cell.free_end = end + 1


@inline_kernel
def _is_new(tile: TileSearch, cell: CellSearch, size: int) -> bool:
    """Whether the cell has not made `tile.chosen` before, in any order of its stars; if so, it is noted as made."""
    signature = 0
    for at in range(size):
        mixed = (wide(tile.chosen[at]) + 1) * 0x1E3779B97F4A7C15  # scrambled, so that sums of other stars differ
        mixed ^= mixed >> 29
        signature += (mixed * 0x3F58476D1CE4E5B9) >> 3
    seen = False
    for at in range(cell.made):
        seen |= tile.signatures[cell.row, at] == signature
    if not seen:
        tile.signatures[cell.row, cell.made] = signature
        cell.made += 1
    return not seen


@inline_kernel
def _find_inner(tile: TileSearch, cell: CellSearch, a: Vector, b: Vector) -> int:
    """Fill `tile.inner` with the free stars before the cursor that are in the circle on AB. Returns their number."""
    middle = minus(times(plus(a, b), 0.5), _centre(cell))
    reach = chord_squared(a, b) / 4 * _LENIENCE
    end = wide(cell.free_end) - 1
    count = 0
    for block in range(cell.start, end, LANES):
        lanes = _first_lanes(end - block) & lanes_within(tile.offsets, block, middle, reach)
        while lanes:
            star = tile.inner[np.uint64(count)] = tile.free[np.uint64(block + lowest_lane(lanes))]
            lanes &= lanes - 1
            count += _in_circle(a, b, row_vector(tile.stars, star))
    return count


@inline_kernel
def _complete(tile: TileSearch, cell: CellSearch, size: int, wanted: int, inner_stars: int) -> bool:
    """Fill the last `wanted` places of `tile.chosen`, one to three, with the brightest inner stars that are new."""
    for faintest in range(wanted - 1, inner_stars):
        tile.chosen[size - 1] = tile.inner[faintest]
        for second in range(faintest if wanted > 1 else 1):
            for third in range(second if wanted > 2 else 1):
                if wanted > 1:
                    tile.chosen[size - 2] = tile.inner[second]
                if wanted > 2:
                    tile.chosen[size - 3] = tile.inner[third]
                if _is_new(tile, cell, size):
                    return True
    return False


@inline_kernel
def _pattern_with(tile: TileSearch, cell: CellSearch, rule: PassRule, star: int) -> bool:
    """Look for a new pattern whose faintest star is this one, as B or inside the circle on AB."""
    p = row_vector(tile.stars, star)
    for at in range(np.uint64(cell.pair_start), np.uint64(cell.pair_end)):
        pair = tile.pairs[at]
        a = row_vector(tile.stars, pair.a)
        b = row_vector(tile.stars, pair.b)
        if (pair.b == star) | _in_circle(a, b, p):
            wanted = rule.size - (2 if pair.b == star else 3)
            tile.chosen[0] = pair.a
            tile.chosen[1] = pair.b
            tile.chosen[2] = star
            if wanted:
                found = _complete(tile, cell, rule.size, wanted, _find_inner(tile, cell, a, b))
            else:
                found = _is_new(tile, cell, rule.size)
            if found:
                if rule.fresh_pairs:
                    cell.pair_end -= 1
                    for later in range(wide(at), cell.pair_end):
                        tile.pairs[later] = tile.pairs[later + 1]
                return True
    return False


@inline_kernel
def brightest_free_pattern(tile: TileSearch, cell: CellSearch, rule: PassRule) -> bool:
    """Find the cell's next pattern: of those with every star under the cap, one whose faintest star is brightest."""
    _forget_spent(tile, cell, rule.cap)
    while cell.cursor < cell.stop:
        star = tile.candidates[cell.cursor]
        if tile.uses[star] < rule.cap:
            if not cell.cursor_is_paired:
                _pair_up(tile, cell, rule, star)
                cell.cursor_is_paired = True
            if _pattern_with(tile, cell, rule, star):
                return True
        cell.cursor += 1
        cell.cursor_is_paired = False
    return False


@inline_kernel
def rewind(cell: CellSearch) -> None:
    cell.cursor = cell.free_end = cell.start
    cell.pair_end = cell.pair_start
    cell.cursor_is_paired = False


@inline_kernel
def is_exhausted(tile: TileSearch, cell: CellSearch, cap: int) -> bool:
    """Whether a higher cap would give a cell nothing: it has read its whole list, and no star was held back."""
    exhausted = cell.cursor == cell.stop
    if exhausted:
        for at in range(cell.start, cell.stop):
            exhausted &= tile.uses[tile.candidates[at]] < cap
    return exhausted


@kernel
def start_search(
    shape: TileShape, cells: TileCells, stars: np.ndarray, order: np.ndarray, size: int, most_per_cell: int
) -> TileSearch:
    """A search for patterns of `size` stars among unit vectors, with `order` as their rows from the brightest."""
    starts, candidates = cell_candidates(shape, cells, stars, order)
    states: np.ndarray = np.zeros(len(cells.numbers), _CELL_SEARCH)
    for row, cell in enumerate(states):
        cell.x, cell.y, cell.z = row_vector(cells.centres, row)
        cell.turns = quarter_turns(_centre(cell))
        cell.radius_rad = cell_radius_rad(shape, cell.z)
        cell.number = cells.numbers[row]
        cell.nside = shape.nside
        cell.owned = cells.owned[row]
        cell.row = row
        cell.start = starts[row]
        cell.stop = starts[row + 1]
        cell.pair_start = starts[row] * _PAIRS_PER_CANDIDATE
        rewind(cell)
    room = len(candidates)
    return TileSearch(
        cells=states,
        stars=stars,
        uses=np.zeros(len(stars), np.uint8),
        candidates=candidates,
        free=np.empty(room, np.uint32),
        offsets=np.zeros((3, room + LANES), np.float32),
        pairs=np.empty(room * _PAIRS_PER_CANDIDATE, _PAIR),
        signatures=np.empty((len(states), most_per_cell), np.int64),
        inner=np.empty(len(stars) + 1, np.uint32),
        chosen=np.empty(size, np.uint32),
        patterns=np.empty((len(states) * most_per_cell, size), np.uint32),
    )
