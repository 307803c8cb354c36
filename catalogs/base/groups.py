"""The groups that links make of some points. Loading SciPy for this would take a tenth of the time of a report."""

import numpy as np

from catalogs.base.jit import inline_kernel, kernel


@inline_kernel
def _first_of_group(earlier: np.ndarray, point: int) -> int:
    while earlier[point] != point:
        earlier[point] = earlier[earlier[point]]
        point = earlier[point]
    return point


@kernel
def linked_groups(count: int, pairs: np.ndarray) -> np.ndarray:
    """The group of each of `count` points, from two rows of linked points. Groups are in order of their first point."""
    earlier = np.arange(count)  # a point of the same group; for the first, itself
    for at in range(pairs.shape[1]):
        one, other = _first_of_group(earlier, pairs[0, at]), _first_of_group(earlier, pairs[1, at])
        earlier[max(one, other)] = min(one, other)
    labels = np.empty(count, np.int64)
    groups = 0
    for point in range(count):
        is_first = earlier[point] == point
        labels[point] = groups if is_first else labels[earlier[point]]
        groups += is_first
    return labels
