"""A quadtree over sorted sky keys, for finding the stars of a cone without a binary search through all of them.

Each row is a node with more than `LEAF_STARS` stars: five bounds of its quarters' star ranges, then the rows of the
four quarters, or 0 for a leaf. The first six rows are the faces.
"""

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, kernel, wide
from catalogs.sky.keys import COVER_ROWS, FACE_SHIFT, LEVELS, SIDE, START, STOP, cone_box, cone_sine, keys_per_node
from catalogs.sky.vectors import Vector

LEAF_STARS = 32  # about 0.8 bytes of tree per star
_BOUNDS = 0  # the first of a node's five bounds
_CHILDREN = 5  # the first of its four quarters' rows
NODE_COLUMNS = 9
# The nodes that a search has still to visit: the row in the tree, the corner and half the side, in steps.
_ROW, _LEFT, _BOTTOM, _HALF = range(4)
_STACK_ROWS = 4 * LEVELS + 8


@inline_kernel
def first_at_least(keys: np.ndarray, key: float, low: int, high: int) -> int:
    while low < high:
        middle = (low + high) >> 1
        if keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def build_tree(keys: np.ndarray) -> np.ndarray:
    """The tree of sorted keys."""
    nodes = [(face << FACE_SHIFT, 0, 0, len(keys)) for face in range(6)]
    entries = []
    at = 0
    while at < len(nodes):
        first_key, level, low, high = nodes[at]
        quarter = keys_per_node(level + 1)
        for part in range(5):
            low = first_at_least(keys, first_key + part * quarter, low, high)
            entries.append(low)
        for part in range(4):
            low = entries[at * NODE_COLUMNS + _BOUNDS + part]
            high = entries[at * NODE_COLUMNS + _BOUNDS + part + 1]
            split = high - low > LEAF_STARS and level + 1 < LEVELS
            entries.append(len(nodes) if split else 0)
            if split:
                nodes.append((first_key + part * quarter, level + 1, low, high))
        at += 1
    return np.array(entries, np.uint32).reshape(-1, NODE_COLUMNS)


def cone_scratch() -> np.ndarray:
    """Room for `cone_ranges`: its answer first, then its stack."""
    return np.empty((COVER_ROWS + _STACK_ROWS, 4), np.int64)


@inline_kernel
def _push(scratch: np.ndarray, top: int, row: int, left: int, bottom: int, half: int) -> int:
    scratch[top, _ROW] = row
    scratch[top, _LEFT] = left
    scratch[top, _BOTTOM] = bottom
    scratch[top, _HALF] = half
    return top + 1


@hot_kernel
def cone_ranges(tree: np.ndarray, stars: int, centre: Vector, radius_rad: float, scratch: np.ndarray) -> int:
    """Fill the columns `START` and `STOP` of `scratch` with ranges of stars that hold a cone; return their number.

    The ranges stay within `stars` whatever the tree holds, so a damaged file cannot make a kernel read past its end.
    """
    count = 0
    sine = cone_sine(radius_rad)
    for face in range(6):
        u0, u1, v0, v1 = cone_box(face, centre, sine)
        if u0 > u1:
            continue
        finest = max(u1 - u0, v1 - v0) >> 2  # splitting smaller nodes costs more than testing their stars
        top = _push(scratch, wide(COVER_ROWS), row=face, left=wide(0), bottom=wide(0), half=wide(SIDE // 2))
        while top > COVER_ROWS:
            top -= 1
            row = scratch[top, _ROW]
            left = scratch[top, _LEFT]
            bottom = scratch[top, _BOTTOM]
            half = scratch[top, _HALF]
            for part in range(4):
                u = left + half * (part >> 1)
                v = bottom + half * (part & 1)
                if u > u1 or u + half <= u0 or v > v1 or v + half <= v0:
                    continue
                child = wide(tree[row, _CHILDREN + part])
                if 0 < child < len(tree) and half > max(finest, 1):
                    top = _push(scratch, top, row=child, left=u, bottom=v, half=half >> 1)
                    continue
                low = wide(tree[row, _BOUNDS + part])
                high = min(wide(tree[row, _BOUNDS + part + 1]), stars)
                if count and scratch[count - 1, STOP] == low and low < high:
                    scratch[count - 1, STOP] = high
                elif low < high and count < COVER_ROWS:
                    scratch[count, START] = low
                    scratch[count, STOP] = high
                    count += 1
    return count
