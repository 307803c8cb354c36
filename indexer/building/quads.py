"""Choose a tile's patterns: one a cell a pass, brightest stars first, no star beyond its reuse cap.

Within a run of passes the cap is fixed and stars only get used up, so a pattern that was not available never becomes
so. Each cell therefore keeps a cursor in its list of candidates, and all its passes together read that list once.
Single-precision tests only shortlist stars; every choice is confirmed in double precision.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, kernel, wide
from catalogs.sky.healpix import cell_at, height, quarter_turns
from catalogs.sky.vectors import Vector, chord_squared, dot, minus, plus, row_vector, times, unit
from indexer.building.simd import LANES, lanes_within, lowest_lane
from indexer.building.tiles import Cells, TileShape, cell_radius_rad

_PAIRS_PER_CANDIDATE = 2  # room for pairs; a cell that fills it has far more patterns than it can use
_SMALL_ANGLE = 0.02  # below this, three terms of the arctangent's series are exact to 2e-13
_LENIENCE = 1.002  # of the shortlists
_RELAXATIONS = 3  # each starts the short cells' lists again, so the cap rises in a few steps, not one by one
CURSOR, OPENED, FREE, PAIRS, MADE = range(5)


class PatternRules(NamedTuple):
    size: int
    passes: int
    compact_passes: int
    max_reuse: int
    relaxed_reuse: int
    chord_low: float
    chord_high: float


class _Tile(NamedTuple):
    """A tile's working state. A cell's slices of `candidates`, `free`, `offsets` and `pairs` all follow `starts`."""

    stars: np.ndarray  # unit vectors
    uses: np.ndarray
    starts: np.ndarray
    candidates: np.ndarray  # brightest first
    free: np.ndarray  # the candidates up to the cursor that are under the cap
    offsets: np.ndarray  # theirs from the cell's centre: rows x, y, z in single precision
    pairs: np.ndarray  # pairs of those with the right diameter and a midpoint in the cell
    geometry: np.ndarray  # for each cell: its centre's `quarter_turns`, and its radius
    state: np.ndarray  # for each cell: CURSOR, OPENED, FREE, PAIRS, MADE
    signatures: np.ndarray  # of the patterns that each cell has made
    inner: np.ndarray
    chosen: np.ndarray  # the pattern just found
    patterns: np.ndarray


class _Cell(NamedTuple):
    row: int
    start: int
    stop: int
    number: int
    nside: int
    centre: Vector
    turns: float
    radius: float


class _Pass(NamedTuple):
    size: int
    cap: int
    low_squared: float  # chords
    high_squared: float
    fresh_pairs: bool  # patterns on one pair leave the frame or lose a star together, so each pair serves once


@inline_kernel
def _holds_midpoint(cell: _Cell, a: Vector, b: Vector) -> bool:
    middle, centre = plus(a, b), cell.centre
    across, along = centre[0] * middle[1] - centre[1] * middle[0], centre[0] * middle[0] + centre[1] * middle[1]
    if abs(across) < _SMALL_ANGLE * along:
        tangent = across / along
        turns = cell.turns + 2 / math.pi * tangent * (1 - tangent**2 * (1 / 3 - tangent**2 * 0.2))
        turns += 4.0 * (turns < 0)
        turns -= 4.0 * (turns >= 4)
    else:
        turns = quarter_turns(middle)
    return cell_at(cell.nside, height(unit(middle)), turns) == cell.number


@inline_kernel
def _in_circle(a: Vector, b: Vector, p: Vector) -> bool:
    return dot(minus(p, a), minus(p, b)) < 0.0


@inline_kernel
def _first_lanes(count: int) -> int:
    return (1 << min(count, LANES)) - 1


@inline_kernel
def _forget_spent(tile: _Tile, cell: _Cell, cap: int) -> tuple[int, int]:
    """Drop the stars that have reached the cap, and their pairs. Returns where the two lists now end."""
    free_end, first_pair = np.uint64(cell.start), cell.start * _PAIRS_PER_CANDIDATE
    for at in range(free_end, free_end + np.uint64(tile.state[cell.row, FREE])):
        star = tile.free[free_end] = tile.free[at]
        for axis in range(3):
            tile.offsets[axis, free_end] = tile.offsets[axis, at]
        free_end += np.uint64(tile.uses[star] < cap)
    pair_end = np.uint64(first_pair)
    for at in range(pair_end, pair_end + np.uint64(tile.state[cell.row, PAIRS])):
        a, b = tile.pairs[pair_end, 0], tile.pairs[pair_end, 1] = tile.pairs[at, 0], tile.pairs[at, 1]
        pair_end += np.uint64((tile.uses[a] < cap) & (tile.uses[b] < cap))
    return wide(free_end), wide(pair_end)


@inline_kernel
def _open(tile: _Tile, cell: _Cell, rule: _Pass, star: int, free_end: int, pair_end: int) -> int:
    """Pair a star with the brighter free ones, and add it to them. Returns where the pairs now end."""
    p = row_vector(tile.stars, star)
    offset = minus(p, cell.centre)
    # The chord's midpoint lies under the sphere's surface, by less than a quarter of the squared chord.
    midpoint_reach = 4 * (cell.radius**2 + (rule.high_squared / 4) ** 2) * _LENIENCE
    for block in range(cell.start, free_end, LANES):
        lanes = _first_lanes(free_end - block) & lanes_within(tile.offsets, block, times(offset, -1.0), midpoint_reach)
        lanes &= lanes_within(tile.offsets, block, offset, rule.high_squared * _LENIENCE)
        lanes &= ~lanes_within(tile.offsets, block, offset, rule.low_squared / _LENIENCE)
        while lanes:
            other = tile.free[np.uint64(block + lowest_lane(lanes))]
            lanes &= lanes - 1
            q = row_vector(tile.stars, other)
            if (
                pair_end < cell.stop * _PAIRS_PER_CANDIDATE
                and rule.low_squared <= chord_squared(p, q) <= rule.high_squared
            ):
                tile.pairs[np.uint64(pair_end), 0], tile.pairs[np.uint64(pair_end), 1] = other, star
                pair_end += _holds_midpoint(cell, p, q)
    end = np.uint64(free_end)
    tile.free[end] = star
    tile.offsets[0, end], tile.offsets[1, end], tile.offsets[2, end] = offset
    return pair_end


@inline_kernel
def _is_new(tile: _Tile, row: int, size: int) -> bool:
    """Whether the cell has not made `tile.chosen` before; if so, it is noted as made."""
    signature, made, seen = 0, tile.state[row, MADE], False
    for at in range(size):
        mixed = (wide(tile.chosen[at]) + 1) * 0x1E3779B97F4A7C15  # scrambled, so that sums of other stars differ
        signature += (mixed ^ mixed >> 29) * 0x3F58476D1CE4E5B9 >> 3
    for at in range(made):
        seen |= tile.signatures[row, at] == signature
    if not seen:
        tile.signatures[row, made], tile.state[row, MADE] = signature, made + 1
    return not seen


@inline_kernel
def _complete(tile: _Tile, cell: _Cell, size: int, wanted: int, brighter_end: int) -> bool:
    """Fill the last `wanted` places of `tile.chosen` with the brightest inner stars that make a new pattern."""
    if wanted == 0:
        return _is_new(tile, cell.row, size)
    a, b, count = row_vector(tile.stars, tile.chosen[0]), row_vector(tile.stars, tile.chosen[1]), 0
    middle, reach = minus(times(plus(a, b), 0.5), cell.centre), chord_squared(a, b) / 4 * _LENIENCE
    for block in range(cell.start, brighter_end, LANES):
        lanes = _first_lanes(brighter_end - block) & lanes_within(tile.offsets, block, middle, reach)
        while lanes:
            star = tile.inner[np.uint64(count)] = tile.free[np.uint64(block + lowest_lane(lanes))]
            lanes &= lanes - 1
            count += _in_circle(a, b, row_vector(tile.stars, star))
    for faintest in range(wanted - 1, count):
        tile.chosen[size - 1] = tile.inner[faintest]
        for second in range(faintest if wanted > 1 else 1):
            for third in range(second if wanted > 2 else 1):
                if wanted > 1:
                    tile.chosen[size - 2] = tile.inner[second]
                if wanted > 2:
                    tile.chosen[size - 3] = tile.inner[third]
                if _is_new(tile, cell.row, size):
                    return True
    return False


@inline_kernel
def _pattern_with(tile: _Tile, cell: _Cell, size: int, star: int, brighter_end: int, pair_end: int) -> int:
    """The pair of a new pattern whose faintest star is this one, as A or B or inside their circle; or -1."""
    p = row_vector(tile.stars, star)
    for pair in range(np.uint64(cell.start * _PAIRS_PER_CANDIDATE), np.uint64(pair_end)):
        a, b = tile.pairs[pair, 0], tile.pairs[pair, 1]
        if (b == star) | _in_circle(row_vector(tile.stars, a), row_vector(tile.stars, b), p):
            tile.chosen[0], tile.chosen[1], tile.chosen[2] = a, b, star
            if _complete(tile, cell, size, size - 3 + (b == star), brighter_end):
                return wide(pair)
    return -1


@inline_kernel
def brightest_free_pattern(tile: _Tile, cell: _Cell, rule: _Pass) -> bool:
    """Find the cell's next pattern: of those with every star under the cap, one whose faintest star is brightest."""
    free_end, pair_end = _forget_spent(tile, cell, rule.cap)
    cursor, opened = cell.start + tile.state[cell.row, CURSOR], tile.state[cell.row, OPENED] != 0
    found = False
    while cursor < cell.stop:
        star = tile.candidates[np.uint64(cursor)]
        if tile.uses[star] < rule.cap:
            if not opened:
                pair_end = _open(tile, cell, rule, star, free_end, pair_end)
                free_end += 1
            used = _pattern_with(tile, cell, rule.size, star, free_end - 1, pair_end)
            found = used >= 0
            if found and rule.fresh_pairs:
                pair_end -= 1
                for pair in range(used, pair_end):
                    tile.pairs[pair, 0], tile.pairs[pair, 1] = tile.pairs[pair + 1, 0], tile.pairs[pair + 1, 1]
            if found:
                break
        cursor, opened = cursor + 1, False
    tile.state[cell.row, CURSOR], tile.state[cell.row, OPENED] = cursor - cell.start, found
    tile.state[cell.row, FREE] = free_end - cell.start
    tile.state[cell.row, PAIRS] = pair_end - cell.start * _PAIRS_PER_CANDIDATE
    return found


@hot_kernel
def _rewind(tile: _Tile, spent_at: int) -> None:
    """Start each cell's list again, unless it has been read to the end and none of its stars was held back."""
    for row in range(len(tile.state)):
        start, stop = tile.starts[row], tile.starts[row + 1]
        again = start + tile.state[row, CURSOR] < stop
        for at in range(stop if again else start, stop):
            again |= tile.uses[tile.candidates[at]] >= spent_at
        if again:
            tile.state[row, CURSOR] = tile.state[row, OPENED] = tile.state[row, FREE] = tile.state[row, PAIRS] = 0


@hot_kernel
def _one_pass(tile: _Tile, cells: Cells, nside: int, rule: _Pass, count: int) -> tuple[int, bool]:
    """Give each short cell one more pattern if it can have one. Returns the new count, and whether any could."""
    any_made = False
    for row in range(len(cells.numbers)):
        start, stop = tile.starts[row], tile.starts[row + 1]
        if tile.state[row, MADE] == tile.signatures.shape[1] or start + tile.state[row, CURSOR] == stop:
            continue
        centre = row_vector(cells.centres, row)
        cell = _Cell(row, start, stop, cells.numbers[row], nside, centre, tile.geometry[row, 0], tile.geometry[row, 1])
        if brightest_free_pattern(tile, cell, rule):
            for at in range(rule.size):
                tile.uses[tile.chosen[at]] += 1
                tile.patterns[count, at] = tile.chosen[at]
            count, any_made = count + cells.owned[row], True
    return count, any_made


@kernel
def choose_patterns(
    shape: TileShape, rules: PatternRules, cells: Cells, stars: np.ndarray, starts: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The patterns of the tile's own cells as rows of `stars`, A and B first, in the order made.

    Also how many were made in each pass, and then at each cap above `max_reuse`.
    """
    rows, room = len(cells.numbers), len(candidates)
    tile = _Tile(
        stars,
        np.zeros(len(stars), np.uint8),
        starts,
        candidates,
        np.empty(room, np.uint32),
        np.zeros((3, room + LANES), np.float32),
        np.empty((room * _PAIRS_PER_CANDIDATE, 2), np.uint32),
        np.empty((rows, 2)),
        np.zeros((rows, 5), np.int32),
        np.empty((rows, rules.passes), np.int64),
        np.empty(len(stars) + 1, np.uint32),
        np.empty(5, np.uint32),
        np.empty((rows * rules.passes, rules.size), np.uint32),
    )
    for row in range(rows):
        tile.geometry[row, 0] = quarter_turns(row_vector(cells.centres, row))
        tile.geometry[row, 1] = cell_radius_rad(shape, cells.centres[row, 2])
    extra, low, high = rules.relaxed_reuse - rules.max_reuse, rules.chord_low, rules.chord_high
    made, count, cap = np.zeros(rules.passes + extra, np.int64), wide(0), rules.max_reuse
    for number in range(rules.passes):
        if number == rules.compact_passes:
            _rewind(tile, wide(0))
        widest = low + (high - low) / 4 if number < rules.compact_passes else high
        rule = _Pass(rules.size, cap, low**2, widest**2, cap == rules.max_reuse)
        made[number] = _one_pass(tile, cells, shape.nside, rule, count)[0] - count
        count += made[number]
    while cap < rules.relaxed_reuse:
        _rewind(tile, cap if cap > rules.max_reuse else 0)
        cap, before, going = min(cap - -extra // _RELAXATIONS, rules.relaxed_reuse), count, True
        while going:
            rule = _Pass(rules.size, cap, low**2, high**2, cap == rules.max_reuse)
            count, going = _one_pass(tile, cells, shape.nside, rule, count)
        made[rules.passes + cap - rules.max_reuse - 1] = count - before
    return tile.patterns[:count], made
