"""The background model: how likely a source is to lie at a spot by chance.

A uniform background makes clusters, galaxies and streaks look like evidence. Here the density follows the sources.
"""

import math

from catalogs.base.jit import hot_kernel, inline_kernel, wide
from solver.search.workspace import Work, grid_cell, squared

_NEIGHBOURS = 4
_LINE_SIGMAS = 2.5  # half the width of the strip in which a line of sources is sought


@inline_kernel
def rank_weight(rank: int, typical_rank: float) -> float:
    """The chance that a star's counterpart is the source of this rank. It sums to 1, with a long tail."""
    return typical_rank / ((rank + typical_rank) * (rank + typical_rank + 1))


@inline_kernel
def likeliest_source(work: Work, spot: complex, variance: float, typical_rank: float) -> tuple[int, float]:
    """The source that best explains a star predicted at a spot, and its likelihood over a uniform background's."""
    reach, best, best_ratio = 3.5 * math.sqrt(variance), -1, 0.0
    left, right = (
        grid_cell(work, spot.real - reach, work.half_width),
        grid_cell(work, spot.real + reach, work.half_width),
    )
    top = grid_cell(work, spot.imag + reach, work.half_height)
    for row in range(grid_cell(work, spot.imag - reach, work.half_height), top + 1):
        for cell in range(row * work.grid_side + left, row * work.grid_side + right + 1):
            source = work.grid_first[cell]
            while source >= 0:
                miss = squared(work.xy[source] - spot)
                if miss < reach * reach:
                    ratio = rank_weight(source, typical_rank) * math.exp(-0.5 * miss / variance)
                    if ratio > best_ratio:
                        best, best_ratio = wide(source), ratio
                source = work.grid_next[source]
    return best, best_ratio * 4 * work.half_width * work.half_height / (2 * math.pi * variance)


@hot_kernel
def crowding(work: Work, source: int) -> float:
    """The density around a source over the frame's mean, among the sources of like rank or among all; at least 1."""
    if work.crowding[source] == 0.0:
        first = second = third = fourth = math.inf  # squared distances to the nearest _NEIGHBOURS
        peers, densest = min(2 * source + 20, work.sources), 1.0
        for other in range(work.sources):
            distance = squared(work.xy[other] - work.xy[source])
            if distance < fourth and other != source:
                fourth = max(third, distance)
                third = max(second, min(third, distance))
                second = max(first, min(second, distance))
                first = min(first, distance)
            if other + 1 == peers or other + 1 == work.sources:
                expected = other * math.pi * fourth / (4 * work.half_width * work.half_height)
                densest = max(densest, _NEIGHBOURS / expected)
        work.crowding[source] = densest
    return work.crowding[source]


@hot_kernel
def line_crowding(work: Work, source: int, anchor: int, sigma: float) -> float:
    """The density over the frame's mean on the line through two sources, if it is a line of sources; or else 1."""
    origin = work.xy[source]
    along = (work.xy[anchor] - origin).conjugate()
    along *= 1 / math.sqrt(squared(along))
    half_width, peers = _LINE_SIGMAS * sigma, min(2 * source + 40, work.sources)
    count, low, high = 0, 0.0, 0.0
    for other in range(peers):
        offset = (work.xy[other] - origin) * along
        if abs(offset.imag) < half_width:
            count, low, high = count + 1, min(low, offset.real), max(high, offset.real)
    others = count - 1 - (anchor < peers)
    expected = peers * 2 * half_width * max(high - low, half_width) / (4 * work.half_width * work.half_height)
    return max(others / expected, 1.0) if others >= 2 + expected + 3 * math.sqrt(expected) else 1.0
