"""Choose a tile's patterns: one a cell a pass, brightest stars first, no star beyond its reuse cap.

Within a run of passes the cap is fixed and stars only get used up, so a pattern that was not available never becomes
so. Each cell therefore keeps a cursor in its list of candidates, and all its passes together read that list once.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.cells import cell_at, height, quarter_turns
from catalogs.cube import Vector, chord_squared, dot, minus, plus, row_vector, unit
from catalogs.jit import hot_kernel, inline_kernel, kernel
from indexer.building.tiles import Cells, TileShape, cell_radius_rad

_PAIRS_PER_CANDIDATE = 3  # room for pairs; a cell that fills it has far more patterns than it can use
_SMALL_ANGLE = 0.02  # below this, three terms of the arctangent's series are exact to 2e-13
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
    """A tile's working state. A cell's slices of `candidates`, `free` and `pairs` all follow `starts`."""

    stars: np.ndarray  # unit vectors, brightest first
    uses: np.ndarray
    starts: np.ndarray
    candidates: np.ndarray
    free: np.ndarray  # the candidates up to the cursor that are under the cap
    pairs: np.ndarray  # pairs of those with the right diameter and a midpoint in the cell
    state: np.ndarray  # for each cell: CURSOR, OPENED, FREE, PAIRS, MADE
    signatures: np.ndarray  # of the patterns that each cell has made
    inner: np.ndarray
    chosen: np.ndarray  # the pattern just found


class _Cell(NamedTuple):
    row: int
    number: int
    nside: int
    centre: Vector
    turns: float
    cos_radius_squared: float


@inline_kernel
def _holds_midpoint(cell: _Cell, a: Vector, b: Vector) -> bool:
    middle, centre = plus(a, b), cell.centre
    if dot(middle, centre) ** 2 < cell.cos_radius_squared * dot(middle, middle):
        return False
    across, along = centre[0] * middle[1] - centre[1] * middle[0], centre[0] * middle[0] + centre[1] * middle[1]
    if abs(across) < _SMALL_ANGLE * along:
        tangent = across / along
        turns = cell.turns + 2 / math.pi * tangent * (1 - tangent**2 * (1 / 3 - tangent**2 / 5))
        turns += 4.0 * (turns < 0)
    else:
        turns = quarter_turns(middle)
    return cell_at(cell.nside, height(unit(middle)), turns) == cell.number


@inline_kernel
def _in_circle(a: Vector, b: Vector, p: Vector) -> bool:
    return dot(minus(p, a), minus(p, b)) < 0.0


@inline_kernel
def _mark(star: int) -> int:
    """A star's share of a pattern's signature, scrambled so that sums of different stars differ."""
    mixed = (np.int64(star) + 1) * 0x1E3779B97F4A7C15
    return int((mixed ^ mixed >> 29) * 0x3F58476D1CE4E5B9 >> 3)


@inline_kernel
def _forget_spent(tile: _Tile, row: int, cap: int) -> None:
    start, kept = tile.starts[row], 0
    for at in range(start, start + tile.state[row, FREE]):
        tile.free[start + kept] = tile.free[at]
        kept += tile.uses[tile.free[at]] < cap
    tile.state[row, FREE], start, kept = kept, start * _PAIRS_PER_CANDIDATE, 0
    for at in range(start, start + tile.state[row, PAIRS]):
        a, b = tile.pairs[at, 0], tile.pairs[at, 1]
        tile.pairs[start + kept, 0], tile.pairs[start + kept, 1] = a, b
        kept += (tile.uses[a] < cap) & (tile.uses[b] < cap)
    tile.state[row, PAIRS] = kept


@inline_kernel
def _open(tile: _Tile, cell: _Cell, star: int, low_squared: float, high_squared: float) -> None:
    """Pair the star at the cursor with the brighter free ones."""
    start, free, p = tile.starts[cell.row], tile.state[cell.row, FREE], row_vector(tile.stars, star)
    count = 0
    for at in range(start, start + free):
        distance = chord_squared(p, row_vector(tile.stars, tile.free[at]))
        tile.inner[count] = tile.free[at]
        count += (distance >= low_squared) & (distance <= high_squared)
    pair, room = (
        start * _PAIRS_PER_CANDIDATE + tile.state[cell.row, PAIRS],
        tile.starts[cell.row + 1] * _PAIRS_PER_CANDIDATE,
    )
    for at in range(count):
        if pair < room and _holds_midpoint(cell, p, row_vector(tile.stars, tile.inner[at])):
            tile.pairs[pair, 0], tile.pairs[pair, 1] = tile.inner[at], star
            pair += 1
    tile.free[start + free] = star
    tile.state[cell.row, FREE], tile.state[cell.row, PAIRS] = free + 1, pair - start * _PAIRS_PER_CANDIDATE
    tile.state[cell.row, OPENED] = 1


@inline_kernel
def _is_new(tile: _Tile, row: int, size: int) -> bool:
    """Whether the cell has not made `tile.chosen` before; if so, it is noted as made."""
    signature, made, seen = 0, tile.state[row, MADE], False
    for at in range(size):
        signature += _mark(tile.chosen[at])
    for at in range(made):
        seen |= tile.signatures[row, at] == signature
    if not seen:
        tile.signatures[row, made], tile.state[row, MADE] = signature, made + 1
    return not seen


@inline_kernel
def _complete(tile: _Tile, row: int, size: int, given: int) -> bool:
    """Fill up `tile.chosen` from its first `given` stars, with the brightest inner ones that make a new pattern."""
    a, b = row_vector(tile.stars, tile.chosen[0]), row_vector(tile.stars, tile.chosen[1])
    start, count, wanted = tile.starts[row], 0, size - given
    for at in range(start, start + tile.state[row, FREE] - 1):
        tile.inner[count] = tile.free[at]
        count += _in_circle(a, b, row_vector(tile.stars, tile.free[at]))
    if wanted == 0:
        return _is_new(tile, row, size)
    for faintest in range(count):
        tile.chosen[size - 1] = tile.inner[faintest]
        for second in range(faintest if wanted > 1 else 1):
            for third in range(second if wanted > 2 else 1):
                if wanted > 1:
                    tile.chosen[size - 2] = tile.inner[second]
                if wanted > 2:
                    tile.chosen[size - 3] = tile.inner[third]
                if _is_new(tile, row, size):
                    return True
    return False


@inline_kernel
def brightest_free_pattern(tile: _Tile, cell: _Cell, size: int, cap: int, chords: tuple[float, float]) -> bool:
    """Find the cell's next pattern: of those with every star under the cap, one whose faintest star is brightest."""
    row = cell.row
    _forget_spent(tile, row, cap)
    while tile.starts[row] + tile.state[row, CURSOR] < tile.starts[row + 1]:
        star = tile.candidates[tile.starts[row] + tile.state[row, CURSOR]]
        if tile.uses[star] < cap:
            if not tile.state[row, OPENED]:
                _open(tile, cell, star, chords[0] ** 2, chords[1] ** 2)
            p, first = row_vector(tile.stars, star), tile.starts[row] * _PAIRS_PER_CANDIDATE
            for pair in range(first, first + tile.state[row, PAIRS]):
                a, b = tile.pairs[pair, 0], tile.pairs[pair, 1]
                if b == star or _in_circle(row_vector(tile.stars, a), row_vector(tile.stars, b), p):
                    tile.chosen[0], tile.chosen[1], tile.chosen[2] = a, b, star
                    if _complete(tile, row, size, 2 if b == star else 3):
                        return True
        tile.state[row, CURSOR] += 1
        tile.state[row, OPENED] = 0
    return False


@inline_kernel
def _rewind(tile: _Tile, row: int, spent_at: int) -> None:
    """Start a cell's list again, unless it has been read to the end and none of its stars was held back."""
    start, stop = tile.starts[row], tile.starts[row + 1]
    again = start + tile.state[row, CURSOR] < stop
    for at in range(start, stop):
        again |= tile.uses[tile.candidates[at]] >= spent_at
    if again:
        tile.state[row, CURSOR] = tile.state[row, OPENED] = tile.state[row, FREE] = tile.state[row, PAIRS] = 0


@kernel
def choose_patterns(
    shape: TileShape, rules: PatternRules, cells: Cells, stars: np.ndarray, starts: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The patterns of the tile's own cells as rows of `stars`, A and B first, pass by pass; and each pass's count."""
    rows = len(cells.numbers)
    tile = _Tile(
        stars,
        np.zeros(len(stars), np.uint8),
        starts,
        candidates,
        np.empty(len(candidates), np.int32),
        np.empty((len(candidates) * _PAIRS_PER_CANDIDATE, 2), np.int32),
        np.zeros((rows, 5), np.int32),
        np.empty((rows, rules.passes), np.int64),
        np.empty(len(stars) + 1, np.int32),
        np.empty(5, np.int32),
    )
    geometry = np.empty((rows, 2))
    for row in range(rows):
        geometry[row, 0] = quarter_turns(row_vector(cells.centres, row))
        geometry[row, 1] = max(math.cos(cell_radius_rad(shape, cells.centres[row, 2])), 0.0) ** 2
    patterns = np.empty((rows * rules.passes, rules.size), np.int32)
    made_in_pass = np.zeros(rules.passes + rules.relaxed_reuse - rules.max_reuse, np.int64)
    count = _run_passes(tile, shape.nside, rules, cells, geometry, patterns, made_in_pass)
    return patterns[:count], made_in_pass


@hot_kernel
def _run_passes(
    tile: _Tile,
    nside: int,
    rules: PatternRules,
    cells: Cells,
    geometry: np.ndarray,
    patterns: np.ndarray,
    made_in_pass: np.ndarray,
) -> int:
    count, compact_high = 0, rules.chord_low + (rules.chord_high - rules.chord_low) / 4
    for number in range(len(made_in_pass)):
        cap = rules.max_reuse + max(number + 1 - rules.passes, 0)
        chords = (rules.chord_low, compact_high if number < rules.compact_passes else rules.chord_high)
        for row in range(len(cells.numbers)):
            if tile.state[row, MADE] == rules.passes:
                continue
            if number == rules.compact_passes or number >= rules.passes:
                _rewind(tile, row, 0 if number == rules.compact_passes else cap - 1)
            if tile.starts[row] + tile.state[row, CURSOR] == tile.starts[row + 1]:
                continue
            cell = _Cell(
                row, cells.numbers[row], nside, row_vector(cells.centres, row), geometry[row, 0], geometry[row, 1]
            )
            if brightest_free_pattern(tile, cell, rules.size, cap, chords):
                for at in range(rules.size):
                    tile.uses[tile.chosen[at]] += 1
                    patterns[count, at] = tile.chosen[at]
                count += cells.owned[row]
                made_in_pass[number] += cells.owned[row]
    return count
