"""Find the stored patterns whose codes are near a given one."""

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, wide
from solver.codes import DIAMETER_STEPS, OFFSET_BITS, axis_bins, axis_position
from solver.index.layout import TierRecord, arrays_of
from solver.search.workspace import Work


@inline_kernel
def _bin_box(work: Work, grid: int, axes: int, tolerance: float) -> bool:
    """Set the target and the box of bins around it. False if the box misses the grid."""
    for axis in range(axes):
        position = axis_position(work.code[axis], grid, axis)
        low, high = position - tolerance * grid, position + tolerance * grid
        if not (high >= 0 and low < axis_bins(grid, axis)):
            return False
        work.target[axis] = position
        work.first_bin[axis] = work.this_bin[axis] = int(max(low, 0.0))
        work.last_bin[axis] = min(int(high), axis_bins(grid, axis) - 1)
    return True


@inline_kernel
def _next_bin(work: Work, axes: int) -> bool:
    for axis in range(axes - 1, -1, -1):
        if work.this_bin[axis] < work.last_bin[axis]:
            work.this_bin[axis] += 1
            return True
        work.this_bin[axis] = work.first_bin[axis]
    return False


@inline_kernel
def _scan_bins(work: Work, tier: TierRecord, axes: int, tolerance: float, diameters: tuple[int, int]) -> int:
    if not _bin_box(work, tier.grid, axes, tolerance):
        return 0
    arrays, bits, found = arrays_of(tier), OFFSET_BITS // axes, 0
    steps = 1 << bits
    reach = tolerance * tier.grid
    limit = (reach * steps + 0.5 * np.sqrt(axes)) ** 2  # a stored offset is within half a step on each axis
    while True:
        number, gap = 0, 0.0
        for axis in range(axes):
            number = number * axis_bins(tier.grid, axis) + work.this_bin[axis]
            gap += max(abs(work.target[axis] - work.this_bin[axis] - 0.5) - 0.5, 0.0) ** 2
        if gap <= reach * reach:
            start, stop = wide(arrays.bins[number]), min(wide(arrays.bins[number + 1]), tier.patterns)
            work.effort += 5 + max(stop - start, 0) // 8
            for pattern in range(start, stop):
                word = wide(arrays.words[pattern])
                if np.uint64((word >> OFFSET_BITS & DIAMETER_STEPS - 1) - diameters[0]) > np.uint64(diameters[1]):
                    continue
                distance = 0.0
                for axis in range(axes):
                    wanted = (work.target[axis] - work.this_bin[axis]) * steps - 0.5
                    distance += ((word >> axis * bits & steps - 1) - wanted) ** 2
                if distance <= limit and found < len(work.hits):
                    work.hits[found] = pattern
                    found += 1
        if not _next_bin(work, axes):
            return found


@hot_kernel
def find_near(work: Work, tier: TierRecord, tolerance: float, first_step: int, last_step: int) -> int:
    """Fill `work.hits` with the patterns near `work.code` whose diameters are in a range of steps."""
    diameters = (first_step, last_step - first_step)
    # Constants let the compiler unroll each loop over the axes.
    if tier.size == 4:
        return _scan_bins(work, tier, 4, tolerance, diameters)
    if tier.size == 3:
        return _scan_bins(work, tier, 2, tolerance, diameters)
    return _scan_bins(work, tier, 6, tolerance, diameters)
