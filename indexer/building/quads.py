"""Choose the quads of a tile, or its triangles or quints (Lang et al. 2010, "Indexing the sky").

The paper makes passes over the HEALPix cells. In each pass a cell gets one more pattern: the brightest whose stars A
and B are a distance in range apart with their midpoint in the cell, whose other stars lie in the circle on AB, and
none of whose stars is already in too many patterns.

While that cap is fixed, stars only get used up, so a pattern that was not available never becomes so. Each cell
therefore keeps a cursor in its list of candidates, and all its passes together read that list once.

Loops count with `count += condition` where a branch would be hard to predict, and index with unsigned integers, which
Numba does not test for being negative.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, kernel, wide
from catalogs.sky.healpix import cell_at, height, quarter_turns
from catalogs.sky.vectors import Vector, chord_squared, dot, minus, plus, row_vector, times, unit
from indexer.building.simd import LANES, lanes_within, lowest_lane
from indexer.building.tiles import TileCells, TileShape, cell_radius_rad

_PAIRS_PER_CANDIDATE = 2  # room for pairs; a cell that fills it has far more patterns than it can use
_SMALL_ANGLE = 0.02  # below this, three terms of the arctangent's series are exact to 2e-13
_LENIENCE = 1.002  # tests in single precision only shortlist stars, and double precision confirms each choice
_RELAXATIONS = 3  # each starts the short cells' lists again, so the cap rises in a few steps, not one by one
_COMPACT_SHARE = 0.25  # of the range of diameters

# A cell, and how far its search has got. Positions are rows of the arrays of `_Tile`.
_CELL = np.dtype(
    [(name, np.float64) for name in ("x", "y", "z", "turns", "radius_rad")]
    + [("number", np.int64), ("nside", np.int64)]
    + [(name, np.uint32) for name in ("row", "start", "stop", "cursor", "free_end", "pair_start", "pair_end", "made")]
    + [("owned", np.bool_), ("cursor_is_paired", np.bool_)],
    align=True,
)
_Cell = Any  # one element of an array of _CELL
_PAIR = np.dtype([("a", np.uint32), ("b", np.uint32)], align=True)


class PatternRules(NamedTuple):
    """A tier's settings. The chords are the least and greatest distance between the unit vectors of A and B."""

    size: int  # stars per pattern
    passes: int
    compact_passes: int
    max_reuse: int
    relaxed_reuse: int
    chord_low: float
    chord_high: float


class ChosenPatterns(NamedTuple):
    members: np.ndarray  # a row of stars for each pattern, A and B first, in the order made
    per_pass: np.ndarray  # how many each pass made
    per_relaxed_cap: np.ndarray  # how many were made at each cap above `max_reuse`


class _Tile(NamedTuple):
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


class _Pass(NamedTuple):
    size: int
    cap: int
    low_squared: float  # chords
    high_squared: float
    fresh_pairs: bool  # patterns on one pair leave the frame or lose a star together, so each pair serves once


@inline_kernel
def _centre(cell: _Cell) -> Vector:
    return cell.x, cell.y, cell.z


@inline_kernel
def _holds_midpoint(cell: _Cell, a: Vector, b: Vector) -> bool:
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
def _forget_spent(tile: _Tile, cell: _Cell, cap: int) -> None:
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
def _pair_up(tile: _Tile, cell: _Cell, rule: _Pass, star: int) -> None:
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
def _is_new(tile: _Tile, cell: _Cell, size: int) -> bool:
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
def _find_inner(tile: _Tile, cell: _Cell, a: Vector, b: Vector) -> int:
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
def _complete(tile: _Tile, cell: _Cell, size: int, wanted: int, inner_stars: int) -> bool:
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
def _pattern_with(tile: _Tile, cell: _Cell, rule: _Pass, star: int) -> bool:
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
def brightest_free_pattern(tile: _Tile, cell: _Cell, rule: _Pass) -> bool:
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
def _rewind(cell: _Cell) -> None:
    cell.cursor = cell.free_end = cell.start
    cell.pair_end = cell.pair_start
    cell.cursor_is_paired = False


@inline_kernel
def _is_exhausted(tile: _Tile, cell: _Cell, cap: int) -> bool:
    """Whether a higher cap would give a cell nothing: it has read its whole list, and no star was held back."""
    exhausted = cell.cursor == cell.stop
    if exhausted:
        for at in range(cell.start, cell.stop):
            exhausted &= tile.uses[tile.candidates[at]] < cap
    return exhausted


@hot_kernel
def _one_pass(tile: _Tile, rule: _Pass, count: int) -> tuple[int, bool]:
    """Give each short cell one more pattern if it can have one. Returns the new count, and whether any could."""
    any_made = False
    for cell in tile.cells:
        is_short = cell.made < tile.signatures.shape[1]
        if is_short and cell.cursor < cell.stop and brightest_free_pattern(tile, cell, rule):
            for at in range(rule.size):
                tile.uses[tile.chosen[at]] += 1
                tile.patterns[count, at] = tile.chosen[at]
            count += cell.owned
            any_made = True
    return count, any_made


@kernel
def _cell_states(shape: TileShape, cells: TileCells, starts: np.ndarray) -> np.ndarray:
    states: np.ndarray = np.zeros(len(cells.numbers), _CELL)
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
        _rewind(cell)
    return states


@kernel
def choose_patterns(
    shape: TileShape,
    rules: PatternRules,
    cells: TileCells,
    stars: np.ndarray,
    starts: np.ndarray,
    candidates: np.ndarray,
) -> ChosenPatterns:
    """The patterns of a tile's own cells, as rows of `stars`, which are unit vectors.

    `starts` and `candidates` list the stars within reach of each cell, brightest first. `rules.passes` passes run with
    the cap `rules.max_reuse`. Cells with fewer patterns than that then get more passes, as the cap rises.
    """
    room = len(candidates)
    tile = _Tile(
        cells=_cell_states(shape, cells, starts),
        stars=stars,
        uses=np.zeros(len(stars), np.uint8),
        candidates=candidates,
        free=np.empty(room, np.uint32),
        offsets=np.zeros((3, room + LANES), np.float32),
        pairs=np.empty(room * _PAIRS_PER_CANDIDATE, _PAIR),
        signatures=np.empty((len(cells.numbers), rules.passes), np.int64),
        inner=np.empty(len(stars) + 1, np.uint32),
        chosen=np.empty(rules.size, np.uint32),
        patterns=np.empty((len(cells.numbers) * rules.passes, rules.size), np.uint32),
    )
    low = rules.chord_low
    high = rules.chord_high
    cap = rules.max_reuse
    count = wide(0)
    per_pass = np.zeros(rules.passes, np.int64)
    for number in range(rules.passes):
        if number == rules.compact_passes:
            for cell in tile.cells:
                _rewind(cell)
        widest = low + (high - low) * _COMPACT_SHARE if number < rules.compact_passes else high
        rule = _Pass(rules.size, cap, low_squared=low**2, high_squared=widest**2, fresh_pairs=True)
        before = count
        count, _ = _one_pass(tile, rule, count)
        per_pass[number] = count - before

    per_relaxed_cap = np.zeros(rules.relaxed_reuse - rules.max_reuse, np.int64)
    rise = math.ceil(len(per_relaxed_cap) / _RELAXATIONS)
    while cap < rules.relaxed_reuse:
        for cell in tile.cells:
            # The first relaxation also lets pairs serve again, which any cell may gain from.
            if cap == rules.max_reuse or not _is_exhausted(tile, cell, cap):
                _rewind(cell)
        cap = min(cap + rise, rules.relaxed_reuse)
        rule = _Pass(rules.size, cap, low_squared=low**2, high_squared=high**2, fresh_pairs=False)
        before = count
        any_made = True
        while any_made:
            count, any_made = _one_pass(tile, rule, count)
        per_relaxed_cap[cap - rules.max_reuse - 1] = count - before
    return ChosenPatterns(tile.patterns[:count], per_pass, per_relaxed_cap)
