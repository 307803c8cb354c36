"""Find a cell's next quad, or triangle or quint (Lang et al. 2010, "Indexing the sky").

That is the brightest pattern whose stars A and B are a distance in range apart with their midpoint in the cell, whose
other stars lie in the circle on AB, and none of whose stars has reached the cap on the patterns that it may be in.

While the cap is fixed, stars only get used up, so a pattern that was not available never becomes so. A cell therefore
takes its patterns from one window of its brightest free stars, until that has no more.
"""

import numpy as np

from catalogs.base.jit import inline_kernel, wide
from indexer.building.simd import lowest_lane
from indexer.building.windows import (
    NO_PLACE,
    SERVED,
    WORD_BITS,
    CellSearch,
    PassRule,
    TileSearch,
    fill_window,
    free_inner,
    is_usual,
    last_needed,
    pair_places,
    window_star,
    window_words,
)


@inline_kernel
def _mark_free(tile: TileSearch, cell: CellSearch, cap: int, words: int) -> None:
    for word in range(words):
        first = cell.window_start + word * WORD_BITS
        bits = 0
        for at in range(min(wide(cell.pair_start), first + WORD_BITS) - 1, first - 1, -1):
            bits = 2 * bits + (tile.uses[tile.windows[np.uint64(at)]] < cap)
        tile.free[word] = bits


@inline_kernel
def _is_free(tile: TileSearch, place: int) -> int:
    return wide(tile.free[np.uint64(place >> 5)]) >> (place & WORD_BITS - 1) & 1


@inline_kernel
def _is_new(made: np.ndarray, count: int) -> bool:
    """Whether `made[count]` differs from all the rows before it."""
    seen = False
    for row in range(count):
        same = True
        for at in range(made.shape[1]):
            same &= made[row, at] == made[count, at]
        seen |= same
    return not seen


@inline_kernel
def _draft_pattern(tile: TileSearch, cell: CellSearch, pair: int, words: int, size: int) -> int:
    """Write a pair's brightest new pattern in the cell's next row of `made`.

    Returns the place of its faintest inner star, or `NO_PLACE` if the pair has no new pattern.
    """
    head = tile.windows[np.uint64(pair)]
    a, b = pair_places(head)
    made = tile.made[cell.row]
    draft = made[cell.made]
    draft[0] = window_star(tile, cell, a)
    draft[1] = window_star(tile, cell, b)
    brighter = 0
    for word in range(words):
        bits = free_inner(tile, pair, word)
        while bits:
            place = word * WORD_BITS + lowest_lane(bits)
            bits &= bits - 1
            draft[size - 1] = tile.inner[np.uint64(brighter)] = window_star(tile, cell, place)
            for second in range(brighter if size > 3 else 1):
                for third in range(second if size > 4 else 1):
                    if size > 3:
                        draft[size - 2] = tile.inner[second]
                    if size > 4:
                        draft[size - 3] = tile.inner[third]
                    if not head & SERVED or _is_new(made, cell.made):
                        return place
            brighter += 1
    return NO_PLACE


@inline_kernel
def _brightest_pair(tile: TileSearch, cell: CellSearch, cap: int, words: int, size: int) -> tuple[int, int]:
    """The number of the first pair that has the window's brightest pattern, and the place of its faintest star."""
    _mark_free(tile, cell, cap, words)
    best = NO_PLACE << WORD_BITS
    live = waiting = cell.live_pairs
    while waiting:
        number = lowest_lane(waiting)
        waiting &= waiting - 1
        pair = cell.pair_start + number * (1 + words)
        head = tile.windows[np.uint64(pair)]
        a, b = pair_places(head)
        if b >= best >> WORD_BITS:
            break
        is_spent = 1 - (_is_free(tile, a) & _is_free(tile, b))
        faintest = max(b, last_needed(tile, pair, words, size), NO_PLACE * is_spent)
        if (head & SERVED != 0) & (faintest < best >> WORD_BITS):
            faintest = max(b, _draft_pattern(tile, cell, pair, words, size))
        best = min(best, faintest << WORD_BITS | number)
        live ^= wide(faintest == NO_PLACE) << number
    cell.live_pairs = live
    return best & (1 << WORD_BITS) - 1, best >> WORD_BITS


@inline_kernel
def make_pattern(tile: TileSearch, cell: CellSearch, rule: PassRule) -> bool:
    """Add to the cell's `made` the new pattern of free stars whose faintest is brightest, if there is any."""
    stars = 0  # in the last window that this call has filled
    has_all = False
    while True:
        words = window_words(cell)
        if is_usual(cell, rule):
            number, faintest = _brightest_pair(tile, cell, rule.cap, 1, 4)
        else:
            number, faintest = _brightest_pair(tile, cell, rule.cap, words, rule.size)
        if faintest < cell.horizon or has_all or (stars and faintest < NO_PLACE):
            break
        stars = max(2 * stars, WORD_BITS)
        has_all = fill_window(tile, cell, rule, stars)
    cell.finished = faintest == NO_PLACE
    if cell.finished:
        return False
    pair = cell.pair_start + number * (1 + words)
    _draft_pattern(tile, cell, pair, words, rule.size)
    cell.made += 1
    tile.windows[np.uint64(pair)] |= SERVED
    cell.live_pairs ^= wide(rule.fresh_pairs) << number
    return True


@inline_kernel
def is_exhausted(tile: TileSearch, cell: CellSearch, cap: int) -> bool:
    """Whether a higher cap would give a cell nothing: it has no pattern left, and no star was held back."""
    exhausted = cell.finished
    if exhausted:
        for at in range(cell.start, cell.stop):
            exhausted &= tile.uses[tile.candidates[at]] < cap
    return exhausted
