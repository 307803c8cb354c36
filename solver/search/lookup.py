"""Find the stored patterns whose codes are near a given one."""

import math

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, wide
from solver.attempt import Tally
from solver.codes import DIAMETER_STEPS, MAX_PATTERN_STARS, OFFSET_BITS, axis_bins, axis_position, diameter_step
from solver.index.layout import TierRecord, arrays_of
from solver.prefetch import prefetch
from solver.records import KernelRecord, array_field

_MAX_AXES = 2 * MAX_PATTERN_STARS
_WORDS_PER_CACHE_LINE = 16
# A code's error is about 2.7 times a star's, over the pattern's diameter. The nominal noise is generous.
_CODE_NOISE = 2.7
_LEAST_TOLERANCE = 0.0015
_MOST_TOLERANCE = 0.025
_CHANCE_HITS = 0.15  # where a tier is small or the scale known, the tolerance widens until a lookup has this many


class Lookup(KernelRecord):
    """A query of one tier, and its answer."""

    code: np.ndarray = array_field(float, _MAX_AXES)
    tolerance: float  # a distance between codes
    first_step: int  # the range of diameters, as `codes.diameter_step` gives them
    last_step: int
    target: np.ndarray = array_field(float, _MAX_AXES)  # the code, in bins
    first_bin: np.ndarray = array_field(int, _MAX_AXES)  # the box of bins around it
    last_bin: np.ndarray = array_field(int, _MAX_AXES)
    this_bin: np.ndarray = array_field(int, _MAX_AXES)
    hits: np.ndarray = array_field(int, 1 << 16)


@inline_kernel
def aim_lookup(lookup: Lookup, tier: TierRecord, chords: tuple[float, float], noise_share: float, slack: float) -> None:
    """Set the range of diameters and the tolerance. `noise_share` is a source's error over the pattern's diameter."""
    low, high = chords
    lookup.first_step = diameter_step(low, tier.chord_low, tier.chord_high)
    lookup.last_step = diameter_step(high, tier.chord_low, tier.chord_high)
    inner = tier.size - 2
    needed = _LEAST_TOLERANCE + _CODE_NOISE * math.hypot(noise_share, tier.error_rad / tier.chord_low)
    share = (lookup.last_step - lookup.first_step + 1) / DIAMETER_STEPS
    free = tier.free_tolerance * (_CHANCE_HITS / share) ** (0.5 / inner)
    lookup.tolerance = slack * min(max(needed * math.sqrt(inner / 2), free), _MOST_TOLERANCE)


@inline_kernel
def _bin_box(lookup: Lookup, grid: int, axes: int, reach: float) -> bool:
    """Set the target and the box of bins around it. False if the box misses the grid."""
    for axis in range(axes):
        position = axis_position(lookup.code[axis], grid, axis)
        bins = axis_bins(grid, axis)
        if not (position + reach >= 0 and position - reach < bins):
            return False
        lookup.target[axis] = position
        lookup.first_bin[axis] = lookup.this_bin[axis] = int(max(position - reach, 0.0))
        lookup.last_bin[axis] = min(int(position + reach), bins - 1)
    return True


@inline_kernel
def _next_bin(lookup: Lookup, axes: int) -> bool:
    for axis in range(axes - 1, -1, -1):
        if lookup.this_bin[axis] < lookup.last_bin[axis]:
            lookup.this_bin[axis] += 1
            return True
        lookup.this_bin[axis] = lookup.first_bin[axis]
    return False


@inline_kernel
def _bin_number(lookup: Lookup, grid: int, axes: int) -> int:
    number = 0
    for axis in range(axes):
        number = number * axis_bins(grid, axis) + lookup.this_bin[axis]
    return number


@inline_kernel
def _prefetch_box(lookup: Lookup, tier: TierRecord, axes: int) -> None:
    """Start to load each row of the box from memory. The scan would wait for one after another."""
    arrays = arrays_of(tier)
    while True:
        start = wide(arrays.bins[_bin_number(lookup, tier.grid, axes)])
        prefetch(arrays.words, start)
        prefetch(arrays.words, start + _WORDS_PER_CACHE_LINE)
        if not _next_bin(lookup, axes - 1):
            return


@inline_kernel
def _scan_bins(lookup: Lookup, tier: TierRecord, tally: Tally, axes: int) -> int:
    reach = lookup.tolerance * tier.grid
    if not _bin_box(lookup, tier.grid, axes, reach):
        return 0
    _prefetch_box(lookup, tier, axes)
    arrays = arrays_of(tier)
    bits = OFFSET_BITS // axes
    steps = 1 << bits
    limit = (reach * steps + 0.5 * np.sqrt(axes)) ** 2  # a stored offset is within half a step on each axis
    first_step = lookup.first_step
    step_span = np.uint64(lookup.last_step - first_step)
    found = ticks = 0
    while True:
        number = _bin_number(lookup, tier.grid, axes)
        gap = 0.0
        for axis in range(axes):
            gap += max(abs(lookup.target[axis] - lookup.this_bin[axis] - 0.5) - 0.5, 0.0) ** 2
        if gap <= reach * reach:
            start = wide(arrays.bins[number])
            stop = min(wide(arrays.bins[number + 1]), tier.patterns)
            ticks += 5 + max(stop - start, 0) // 8
            for pattern in range(start, stop):
                word = wide(arrays.words[pattern])
                diameter = (word >> OFFSET_BITS) & (DIAMETER_STEPS - 1)
                if np.uint64(diameter - first_step) > step_span:  # without a sign, one test checks both ends
                    continue
                distance = 0.0
                for axis in range(axes):
                    wanted = (lookup.target[axis] - lookup.this_bin[axis]) * steps - 0.5
                    stored = (word >> (axis * bits)) & (steps - 1)
                    distance += (stored - wanted) ** 2
                if distance <= limit and found < len(lookup.hits):
                    prefetch(arrays.members, pattern)
                    lookup.hits[found] = pattern
                    found += 1
        if not _next_bin(lookup, axes):
            tally.ticks += ticks
            return found


@hot_kernel
def find_near(lookup: Lookup, tier: TierRecord, tally: Tally) -> int:
    """Fill `lookup.hits` with the tier's patterns that answer the query, and return their number."""
    # Constant numbers of axes let the compiler unroll each loop over them.
    if tier.size == 4:
        return _scan_bins(lookup, tier, tally, 4)
    if tier.size == 3:
        return _scan_bins(lookup, tier, tally, 2)
    return _scan_bins(lookup, tier, tally, 6)
