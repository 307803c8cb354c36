"""Find a part of the frame whose stars have no sources, and whose sources have no stars.

Cloud and trees hide the stars of a part too. But they do not put as many other sources in their place.
"""

import math
from itertools import combinations, product

import numpy as np

from catalogs.base.jit import inline_kernel, kernel

CELLS = 16  # along each side
_STARS, _FOUND, _LEFTOVERS = range(3)
LEAST_UNPAIRED = 4  # stars, and sources
_LEFTOVERS_PER_FOUND = 3  # with fewer, the fit holds in what the clouds leave of the part
_LEAST_REPLACED = 0.4  # of the stars that should be found there, the share that other sources must make up
# Log likelihood ratios of the surplus: the least that may contradict a fit, and one that shows a part to be covered.
_LEAST_SURPLUS = -1.0
_COVERED = -6.0
_MOST_FOUND_SHARE = 0.4  # of the share that is found in the rest of the frame


def _rectangles() -> np.ndarray:
    """The first cell and the last plus one, along x and then y, of each strip across the frame and of each corner."""
    whole = [(0, CELLS)]
    spans = [span for span in combinations(range(CELLS + 1), 2) if span not in whole]
    ends = [span for span in spans if span[0] == 0 or span[1] == CELLS]
    return np.array([(*x, *y) for x, y in (*product(spans, whole), *product(whole, spans), *product(ends, ends))])


RECTANGLES = _rectangles()


@inline_kernel
def _log_ratio(count: float, expected: float) -> float:
    return count * math.log(count / expected) if count > 0 else 0.0


@inline_kernel
def _excess(count: int, total: int, share: float) -> float:
    """The log likelihood ratio that a count is not a share of a total. It is negative if the count is too small."""
    ratio = _log_ratio(count, share * total) + _log_ratio(total - count, (1 - share) * total)
    return ratio if count > share * total else -ratio


@kernel
def _running_counts(pairing: tuple, sources: np.ndarray, width: float, height: float) -> np.ndarray:
    """The stars, the found stars and the sources without a partner, in all the cells before each corner of the grid."""
    spots, partners, is_taken, depth = pairing
    counts = np.empty((CELLS + 1, CELLS + 1, 3), np.int64)
    for row in range(CELLS + 1):
        for column in range(CELLS + 1):
            counts[row, column, _STARS] = counts[row, column, _FOUND] = counts[row, column, _LEFTOVERS] = 0
    for at in range(len(spots) + depth):
        is_star = at < len(spots)
        point = spots[at] if is_star else sources[at - len(spots)]
        row = int(min(max(point.imag * CELLS / height, 0.0), CELLS - 1.0)) + 1
        column = int(min(max(point.real * CELLS / width, 0.0), CELLS - 1.0)) + 1
        counts[row, column, _STARS] += is_star
        counts[row, column, _FOUND] += is_star and partners[at] >= 0
        counts[row, column, _LEFTOVERS] += not is_star and not is_taken[at - len(spots)]
    for row in range(1, CELLS + 1):
        for column in range(1, CELLS + 1):
            for kind in range(3):
                before = counts[row - 1, column, kind] + counts[row, column - 1, kind]
                counts[row, column, kind] += before - counts[row - 1, column - 1, kind]
    return counts


@inline_kernel
def _within(counts: np.ndarray, cells: tuple, kind: int) -> int:
    left, right, low, high = cells
    return counts[high, right, kind] - counts[high, left, kind] - counts[low, right, kind] + counts[low, left, kind]


@kernel
def worst_part(pairing: tuple, sources: np.ndarray, size: tuple, rectangles: np.ndarray) -> tuple:
    """The row of the rectangle, whether the part is its outside, and two log likelihood ratios; which are 0 if none.

    The first is that fewer stars are found there than in the rest. The second is that the part has its share of all
    the sources, and not only its share of those that are left over anyway. It is minus infinity if the part is covered.
    """
    counts = _running_counts(pairing, sources, size[0], size[1])
    all_stars = counts[CELLS, CELLS, _STARS]
    all_found = counts[CELLS, CELLS, _FOUND]
    all_leftovers = counts[CELLS, CELLS, _LEFTOVERS]
    best = emptiest = (0, False, 0.0, 0.0)
    if min(all_stars - all_found, all_leftovers) < LEAST_UNPAIRED:
        return best
    found_share = all_found / all_stars
    for row in range(len(rectangles)):
        cells = (rectangles[row, 0], rectangles[row, 1], rectangles[row, 2], rectangles[row, 3])
        stars = _within(counts, cells, _STARS)
        found = _within(counts, cells, _FOUND)
        is_outside = found * all_stars > all_found * stars
        if is_outside:
            stars = all_stars - stars
            found = all_found - found
        other_stars = all_stars - stars
        other_found = all_found - found
        if stars - found < LEAST_UNPAIRED or found * other_stars >= _MOST_FOUND_SHARE * other_found * stars:
            continue
        leftovers = _within(counts, cells, _LEFTOVERS)
        area = (cells[1] - cells[0]) * (cells[3] - cells[2]) / (CELLS * CELLS)
        if is_outside:
            leftovers = all_leftovers - leftovers
            area = 1 - area
        if leftovers < LEAST_UNPAIRED:
            continue
        missed = _log_ratio(found, stars * found_share) + _log_ratio(other_found, other_stars * found_share)
        missed += _log_ratio(stars - found, stars * (1 - found_share))
        missed += _log_ratio(other_stars - other_found, other_stars * (1 - found_share))
        surplus = max(_excess(leftovers, all_leftovers, area), 0.0)
        surplus += min(_excess(leftovers + found, all_leftovers + all_found, max(area, stars / all_stars)), 0.0)
        if missed > emptiest[2]:
            emptiest = (row, is_outside, missed, surplus)
        least = max(_LEFTOVERS_PER_FOUND * found, _LEAST_REPLACED * stars * other_found / other_stars)
        is_replaced = leftovers >= least and surplus > _LEAST_SURPLUS
        if is_replaced and missed + min(surplus, missed) > best[2] + min(best[3], best[2]):
            best = (row, is_outside, missed, surplus)
    # Under a cloud, chance makes some small part look as if it had its share of the sources.
    if best[2] == 0 or emptiest[3] < _COVERED:
        return emptiest[0], emptiest[1], emptiest[2], -math.inf
    return best
