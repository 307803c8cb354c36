"""The passes over a tile's cells (Lang et al. 2010, "Indexing the sky"). Each gives every cell one more pattern."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, kernel
from indexer.building.quads import is_exhausted, make_pattern
from indexer.building.windows import PassRule, TileSearch, rewind

_RELAXATIONS = 3  # each starts the short cells' lists again, so the cap rises in a few steps, not one by one
_COMPACT_SHARE = 0.25  # of the range of diameters
_CELLS_PER_TURN = 64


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


@hot_kernel
def _one_pass(tile: TileSearch, cells: np.ndarray, rule: PassRule, count: int) -> tuple[int, bool]:
    """Give each short cell one more pattern if it can have one. Returns the new count, and whether any could."""
    any_made = False
    for cell in cells:
        if cell.made < tile.made.shape[1] and not cell.finished and make_pattern(tile, cell, rule):
            for at in range(rule.size):
                star = tile.patterns[np.uint64(count), at] = tile.made[cell.row, cell.made - 1, at]
                tile.uses[star] += 1
            count += cell.owned
            any_made = True
    return count, any_made


@kernel
def _capped_passes(tile: TileSearch, rules: PatternRules) -> np.ndarray:
    """Make the passes that have the first cap. Returns how many patterns each has made.

    They take turns, each so far behind the one before that the two share no star. That gives the same patterns as one
    pass after another, but a cell is still in the processor's cache when its next turn comes.
    """
    low = rules.chord_low
    cells = len(tile.cells)
    per_pass = np.zeros(rules.passes, np.int64)
    for front in range(0, cells + rules.passes * tile.sharing_rows, _CELLS_PER_TURN):
        for number in range(rules.passes):
            start = front - number * tile.sharing_rows
            some = tile.cells[max(start, 0) : max(start + _CELLS_PER_TURN, 0)]
            if number == rules.compact_passes:
                for cell in some:
                    rewind(cell)
            high = (
                low + (rules.chord_high - low) * _COMPACT_SHARE if number < rules.compact_passes else rules.chord_high
            )
            rule = PassRule(rules.size, rules.max_reuse, low**2, high**2, fresh_pairs=True)
            first_row = number * cells  # for now, each pass has its own part of the patterns
            per_pass[number] = _one_pass(tile, some, rule, first_row + per_pass[number])[0] - first_row
    count = 0
    for number in range(rules.passes):
        for row in range(number * cells, number * cells + per_pass[number]):
            for at in range(rules.size):
                tile.patterns[count, at] = tile.patterns[row, at]
            count += 1
    return per_pass


@kernel
def choose_patterns(tile: TileSearch, rules: PatternRules) -> ChosenPatterns:
    """The patterns of a tile's own cells, as rows of its stars.

    There are `rules.passes` passes, 16 in the paper, with the cap `rules.max_reuse`, 8 in the paper. Cells with fewer
    patterns than passes then get more passes, while the cap rises to `rules.relaxed_reuse`.
    """
    per_pass = _capped_passes(tile, rules)
    count = per_pass.sum()
    cap = rules.max_reuse
    per_relaxed_cap = np.zeros(rules.relaxed_reuse - rules.max_reuse, np.int64)
    rise = math.ceil(len(per_relaxed_cap) / _RELAXATIONS)
    while cap < rules.relaxed_reuse:
        for cell in tile.cells:
            # The first relaxation also lets pairs serve again, which any cell may gain from.
            if cap == rules.max_reuse or not is_exhausted(tile, cell, cap):
                rewind(cell)
        cap = min(cap + rise, rules.relaxed_reuse)
        rule = PassRule(rules.size, cap, rules.chord_low**2, rules.chord_high**2, fresh_pairs=False)
        before = count
        any_made = True
        while any_made:
            count, any_made = _one_pass(tile, tile.cells, rule, count)
        per_relaxed_cap[cap - rules.max_reuse - 1] = count - before
    return ChosenPatterns(tile.patterns[:count], per_pass, per_relaxed_cap)
