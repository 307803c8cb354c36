"""Find stars that have a source without a partner at one and the same offset.

If those stars have no partner either, a part of the picture is shifted. If they have one, every star is there twice.
"""

import math

import numpy as np

from catalogs.base.jit import kernel
from solver.frame import squared

_REACH = 0.1  # of the diagonal: the longest offset that is sought
_MOST_SOURCES = 120
_MOST_PAIRS = 1000
_DEEPER = 3  # the second image of a star may be this many times as far down the list as the faintest tested source
_TOLERANCES = (1.0, 3.0)  # in the radius of a pair; far from its matches, a fit has errors of its own
_AROUND = 5.0  # tolerances: the density of chance pairs is measured within this many
# Stars that just missed their sources crowd at short offsets. So many chance pairs are expected within some tolerances.
_NEAR_MISSES = 0.3
_NEAR_TOLERANCES = 3.0
_MOST_LOG_CHANCE = math.log(1e-4)


@kernel
def _offsets(spots: np.ndarray, leftovers: np.ndarray, reach: float) -> np.ndarray:
    offsets = np.empty(_MOST_PAIRS, np.complex128)
    count = 0
    for spot in spots:
        for source in leftovers:
            if count < _MOST_PAIRS and squared(source - spot) < reach * reach:
                offsets[count] = source - spot
                count += 1
    return offsets[:count]


@kernel
def _around(offsets: np.ndarray, centre: complex, radius: float) -> tuple[int, complex]:
    """The number and the sum of the offsets within a radius of one."""
    count = 0
    total = 0j
    for offset in offsets:
        is_near = squared(offset - centre) < radius * radius
        count += is_near
        total += offset * is_near
    return count, total


@kernel
def common_offset(pairing: tuple, sources: np.ndarray, chosen: tuple, radius: float, size: tuple) -> tuple:
    """An offset that more stars share than chance explains, and its tolerance; or else a tolerance of 0.

    `chosen` says whether the stars are those that have a partner, and how many of the brightest are used at most.
    """
    spots, partners, is_taken, depth = pairing
    has_partner, most_stars = chosen
    width, height = size
    stars = np.empty(most_stars, np.complex128)
    star_count = 0
    for at in range(len(spots)):
        if (partners[at] >= 0) == has_partner and star_count < most_stars:
            stars[star_count] = spots[at]
            star_count += 1
    leftovers = np.empty(_MOST_SOURCES, np.complex128)
    source_count = 0
    for at in range(min(_DEEPER * depth, len(sources))):
        if not is_taken[at] and source_count < _MOST_SOURCES:
            leftovers[source_count] = sources[at]
            source_count += 1
    reach = _REACH * math.hypot(width, height)
    offsets = _offsets(stars[:star_count], leftovers[:source_count], reach)
    per_area = max(star_count * source_count / (width * height), len(offsets) / (math.pi * reach * reach))

    best = (0j, 0.0)
    least = _MOST_LOG_CHANCE
    for share in _TOLERANCES:
        tolerance = share * radius
        votes = 1
        total = 0j
        for offset in offsets:
            count, summed = _around(offsets, offset, tolerance)
            if count > votes:
                votes = count
                total = summed
        if votes == 1:
            continue
        mean = total / votes
        expected = per_area * math.pi * tolerance * tolerance
        expected = max(expected, (_around(offsets, mean, _AROUND * tolerance)[0] - votes) / (_AROUND * _AROUND - 1))
        if squared(mean) < (_NEAR_TOLERANCES * tolerance) ** 2:
            expected = max(expected, _NEAR_MISSES)
        for turn in (1j, -1 + 0j, -1j):  # spikes and halos give sources all round a star
            expected = max(expected, _around(offsets, mean * turn, tolerance)[0] / 2)
        log_chance = math.log(len(offsets)) + (votes - 1) * math.log(expected) - math.lgamma(float(votes))
        if votes > expected and log_chance < least:
            least = log_chance
            best = (mean, tolerance)
    return best
