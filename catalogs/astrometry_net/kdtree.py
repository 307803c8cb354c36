"""Astrometry.net's kd-tree: complete, implicit, and over points stored as unsigned integers."""

from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, wide

_LEAF_POINTS = 25  # at most, on average, as in Astrometry.net's own files
# A node is split at the median of this many of its points. That takes one pass per level, and halves within about 10%.
_SAMPLE = 127


class IntegerCube(NamedTuple):
    """The cube that a tree's integers span."""

    low: float
    high: float
    dtype: type[np.unsignedinteger]

    @property
    def scale(self) -> float:
        return np.iinfo(self.dtype).max / (self.high - self.low)

    def stored(self, values: np.ndarray) -> np.ndarray:
        """Rows of coordinates as integers, none beyond the last plane that a split can name."""
        top = np.iinfo(self.dtype).max & ~_axis_mask(values.shape[1])
        return np.clip(np.rint((values - self.low) * self.scale), 0, top).astype(self.dtype)


STAR_CUBE = IntegerCube(-1.0, 1.0, np.uint32)
CODE_CUBE = IntegerCube(0.5 - 0.5**0.5, 0.5 + 0.5**0.5, np.uint16)  # it holds the circle through (0, 0) and (1, 1)


class KdTree(NamedTuple):
    """The children of node n are nodes 2n + 1 and 2n + 2."""

    points: np.ndarray  # in tree order
    order: np.ndarray  # uint32: the row that each point came from
    splits: np.ndarray  # each inner node's plane, with its axis in the low bits
    last_rows: np.ndarray  # uint32: of each leaf, inclusive


def _axis_mask(axes: int) -> int:
    """The bits of a split that hold its axis."""
    return (1 << (axes - 1).bit_length()) - 1


@hot_kernel
def _widest_axis(points: np.ndarray, start: int, stop: int, stride: int) -> int:
    widest = 0
    widest_span = -1
    for axis in range(points.shape[1]):
        low = high = wide(points[start, axis])
        for row in range(start, stop, stride):
            low = min(low, wide(points[row, axis]))
            high = max(high, wide(points[row, axis]))
        if high - low > widest_span:
            widest = axis
            widest_span = high - low
    return widest


@hot_kernel
def _lower_median(values: np.ndarray, count: int) -> int:
    """Quickselect, which reorders the values."""
    wanted = (count - 1) // 2
    start = 0
    stop = count
    while True:
        pivot = values[wanted]
        values[wanted] = values[stop - 1]
        below = start
        for at in range(start, stop - 1):
            value = values[at]
            values[at] = values[below]
            values[below] = value
            below += value < pivot
        values[stop - 1] = values[below]
        values[below] = pivot
        if below == wanted:
            return pivot
        if below < wanted:
            start = below + 1
        else:
            stop = below


@hot_kernel
def _partition(tree: KdTree, start: int, stop: int, axis: int, plane: int) -> int:
    """Move the points at or below a plane to the front, and return where the others start."""
    points = tree.points
    front = start
    for row in range(start, stop):
        # Swapping every row costs less than a branch that is mispredicted half the time.
        below = points[row, axis] <= plane
        for column in range(points.shape[1]):
            points[row, column], points[front, column] = points[front, column], points[row, column]
        tree.order[row], tree.order[front] = tree.order[front], tree.order[row]
        front += below
    return front


@hot_kernel
def _split_nodes(tree: KdTree, mask: int, starts: np.ndarray, stops: np.ndarray, sample: np.ndarray) -> None:
    """Split each inner node in turn. `starts` and `stops` bound the rows of every node, and are given for the root."""
    for node in range(len(tree.splits)):
        start = middle = wide(starts[node])
        stop = wide(stops[node])
        if start < stop:
            stride = (stop - start + len(sample) - 1) // len(sample)
            axis = _widest_axis(tree.points, start, stop, stride)
            count = 0
            for row in range(start, stop, stride):
                sample[count] = tree.points[row, axis]
                count += 1
            # Rounding up keeps the median on the left, so the first leaf is never empty.
            plane = (_lower_median(sample, count) + mask) & ~mask
            middle = _partition(tree, start, stop, axis, plane)
            tree.splits[node] = plane | axis
        left = 2 * node + 1
        starts[left] = start
        stops[left] = starts[left + 1] = middle
        stops[left + 1] = stop


def build_kdtree(points: np.ndarray) -> KdTree:
    """Reorder, in place, one or more points from `IntegerCube.stored`."""
    count, axes = points.shape
    leaves = max(1 << (count // _LEAF_POINTS).bit_length(), 2)
    tree = KdTree(
        points,
        order=np.arange(count, dtype=np.uint32),
        splits=np.zeros(leaves - 1, points.dtype),
        last_rows=np.empty(leaves, np.uint32),
    )
    starts, stops = np.zeros((2, 2 * leaves - 1), np.uint32)
    stops[0] = count
    _split_nodes(tree, _axis_mask(axes), starts, stops, np.empty(_SAMPLE, np.int64))
    tree.last_rows[:] = stops[-leaves:] - 1
    return tree
