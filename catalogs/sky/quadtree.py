"""A quadtree over sorted sky keys, for finding the stars of a cone without a binary search through all of them.

Each row is a node with more than `LEAF_STARS` stars: five bounds of its quarters' star ranges, then the rows of the
four quarters, or 0 for a leaf. The first six rows are the faces.
"""

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, kernel, wide
from catalogs.sky.keys import COVER_ROWS, LEVELS, cone_box, cone_sine
from catalogs.sky.vectors import Vector

LEAF_STARS = 32  # about 0.8 bytes of tree a star
NODE_COLUMNS = 9
_STACK_ROWS = 4 * LEVELS + 8


@inline_kernel
def first_at_least(keys: np.ndarray, key: int, low: int, high: int) -> int:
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
    nodes = [(face << 60, 0, 0, len(keys)) for face in range(6)]
    cells = []
    at = 0
    while at < len(nodes):
        first_key, level, low, high = nodes[at]
        quarter = 1 << 2 * (LEVELS - level - 1)
        for part in range(5):
            low = first_at_least(keys, first_key + part * quarter, low, high)
            cells.append(low)
        for part in range(4):
            low, high = cells[at * NODE_COLUMNS + part], cells[at * NODE_COLUMNS + part + 1]
            split = high - low > LEAF_STARS and level + 1 < LEVELS
            cells.append(len(nodes) if split else 0)
            if split:
                nodes.append((first_key + part * quarter, level + 1, low, high))
        at += 1
    tree = np.empty((len(nodes), NODE_COLUMNS), np.uint32)
    for at in range(len(cells)):
        tree[at // NODE_COLUMNS, at % NODE_COLUMNS] = cells[at]
    return tree


def cone_scratch() -> np.ndarray:
    """Room for `cone_ranges`: its answer first, then its stack."""
    return np.empty((COVER_ROWS + _STACK_ROWS, 4), np.int64)


@hot_kernel
def cone_ranges(tree: np.ndarray, stars: int, centre: Vector, radius_rad: float, scratch: np.ndarray) -> int:
    """Fill the first two columns of `scratch` with half-open ranges of stars that hold a cone; return their number.

    The ranges stay within `stars` whatever the tree holds, so a damaged file cannot send a reader astray.
    """
    count, sine = 0, cone_sine(radius_rad)
    for face in range(6):
        u0, u1, v0, v1 = cone_box(face, centre, sine)
        if u0 > u1:
            continue
        finest = max(u1 - u0, v1 - v0) >> 2  # splitting smaller nodes costs more than testing their stars
        top = COVER_ROWS
        scratch[top, 0], scratch[top, 1], scratch[top, 2], scratch[top, 3] = face, 0, 0, 1 << LEVELS - 1
        while top >= COVER_ROWS:
            row, left, bottom, half = scratch[top, 0], scratch[top, 1], scratch[top, 2], scratch[top, 3]
            top -= 1
            for part in range(4):
                u, v = left + half * (part >> 1), bottom + half * (part & 1)
                if u > u1 or u + half <= u0 or v > v1 or v + half <= v0:
                    continue
                child = wide(tree[row, 5 + part])
                if 0 < child < len(tree) and half > max(finest, 1):
                    top += 1
                    scratch[top, 0], scratch[top, 1], scratch[top, 2], scratch[top, 3] = child, u, v, half >> 1
                    continue
                low, high = wide(tree[row, part]), min(wide(tree[row, part + 1]), stars)
                if count and scratch[count - 1, 1] == low and low < high:
                    scratch[count - 1, 1] = high
                elif low < high and count < COVER_ROWS:
                    scratch[count, 0], scratch[count, 1] = low, high
                    count += 1
    return count
