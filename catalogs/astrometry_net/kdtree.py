"""Astrometry.net's kd-tree: complete, implicit, and over points stored as unsigned integers."""

from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel

_LEAF_POINTS = 25  # at most, on average, as in the stock files
# A node is split at the median of this many of its points. That leaves one pass a level, and halves within about 10%.
_SAMPLE = 127


class Extent(NamedTuple):
    """The cube that a tree's integers span."""

    low: float
    high: float
    dtype: type[np.unsignedinteger]

    @property
    def scale(self) -> float:
        return np.iinfo(self.dtype).max / (self.high - self.low)

    def stored(self, values: np.ndarray) -> np.ndarray:
        """Rows of coordinates as integers, none beyond the last plane that a split can name."""
        top = np.iinfo(self.dtype).max & ~axis_mask(values.shape[1])
        return np.clip(np.rint((values - self.low) * self.scale), 0, top).astype(self.dtype)

    def table(self, axes: int) -> np.ndarray:
        return np.array([self.low] * axes + [self.high] * axes + [self.scale])


STAR_EXTENT = Extent(-1.0, 1.0, np.uint32)
CODE_EXTENT = Extent(0.5 - 0.5**0.5, 0.5 + 0.5**0.5, np.uint16)


class Tree(NamedTuple):
    points: np.ndarray  # in tree order
    order: np.ndarray  # uint32: the row that each point came from
    splits: np.ndarray  # each inner node's plane, with its axis in the low bits
    last_rows: np.ndarray  # uint32: of each leaf, inclusive


def axis_mask(axes: int) -> int:
    """The bits of a split that hold its axis."""
    return (1 << (axes - 1).bit_length()) - 1


@hot_kernel
def _widest_axis(points: np.ndarray, start: int, stop: int, stride: int) -> int:
    widest, widest_span = 0, -1
    for axis in range(points.shape[1]):
        low = high = np.int64(points[start, axis])
        for row in range(start, stop, stride):
            low, high = min(low, np.int64(points[row, axis])), max(high, np.int64(points[row, axis]))
        if high - low > widest_span:
            widest, widest_span = axis, int(high - low)
    return widest


@hot_kernel
def _lower_median(values: np.ndarray, count: int) -> int:
    """Quickselect, which reorders the values."""
    wanted, start, stop = (count - 1) // 2, 0, count
    while True:
        pivot, below = values[wanted], start
        values[wanted] = values[stop - 1]
        for at in range(start, stop - 1):
            value = values[at]
            values[at], values[below] = values[below], value
            below += value < pivot
        values[stop - 1], values[below] = values[below], pivot
        if below == wanted:
            return pivot
        start, stop = (below + 1, stop) if below < wanted else (start, below)


@hot_kernel
def _partition(tree: Tree, start: int, stop: int, axis: int, plane: int) -> int:
    """Move the points at or below a plane to the front, and return where the others start."""
    points, order, front = tree.points, tree.order, start
    for row in range(start, stop):
        # Swapping every row costs less than a branch that is mispredicted half the time.
        below = points[row, axis] <= plane
        for column in range(points.shape[1]):
            points[row, column], points[front, column] = points[front, column], points[row, column]
        order[row], order[front] = order[front], order[row]
        front += below
    return front


@hot_kernel
def _split_nodes(tree: Tree, mask: int, spans: np.ndarray, sample: np.ndarray) -> None:
    for node in range(len(tree.splits)):
        start, stop = int(np.int64(spans[node, 0])), int(np.int64(spans[node, 1]))
        middle = start
        if start < stop:
            stride, count = (stop - start + len(sample) - 1) // len(sample), 0
            axis = _widest_axis(tree.points, start, stop, stride)
            for row in range(start, stop, stride):
                sample[count] = tree.points[row, axis]
                count += 1
            # Rounding up keeps the median on the left, so the first leaf is never empty.
            plane = _lower_median(sample, count) + mask & ~mask
            middle = _partition(tree, start, stop, axis, plane)
            tree.splits[node] = plane | axis
        spans[2 * node + 1, 0], spans[2 * node + 1, 1] = start, middle
        spans[2 * node + 2, 0], spans[2 * node + 2, 1] = middle, stop


def build_kdtree(points: np.ndarray) -> Tree:
    """Reorder, in place, one or more points from `Extent.stored`."""
    count, axes = points.shape
    leaves = max(1 << (count // _LEAF_POINTS).bit_length(), 2)
    tree = Tree(
        points, np.arange(count, dtype=np.uint32), np.zeros(leaves - 1, points.dtype), np.empty(leaves, np.uint32)
    )
    spans = np.empty((2 * leaves - 1, 2), np.uint32)
    spans[0] = 0, count
    _split_nodes(tree, axis_mask(axes), spans, np.empty(_SAMPLE, np.int64))
    tree.last_rows[:] = spans[leaves - 1 :, 1] - 1
    return tree
