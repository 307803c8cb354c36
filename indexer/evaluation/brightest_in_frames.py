"""The brightest stars in each of many frames, from one pass over a catalog of any size."""

import math

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from catalogs.sky.keys import COVER_ROWS, cone_cover, ray_of, vectors_of_keys
from catalogs.sky.quadtree import first_at_least
from catalogs.sky.vectors import dot, row_vector

_BLOCK_BITS = (
    8  # a block of rows with nothing bright enough is passed over whole, which is what makes wide frames cheap
)


@inline_kernel
def _fainter(mag: float, key: int, other_mag: float, other_key: int) -> bool:
    return mag > other_mag or (mag == other_mag and key > other_key)


@inline_kernel
def _replace_faintest(mags: np.ndarray, keys: np.ndarray, mag: float, key: int) -> None:
    """Put a star in place of the top of a heap."""
    at = 0
    while 2 * at + 1 < len(mags):
        child = 2 * at + 1
        if child + 1 < len(mags) and _fainter(mags[child + 1], keys[child + 1], mags[child], keys[child]):
            child += 1
        if not _fainter(mags[child], keys[child], mag, key):
            break
        mags[at], keys[at], at = mags[child], keys[child], child
    mags[at], keys[at] = mag, key


@inline_kernel
def _brightest_of_block(mags: np.ndarray, block: int, known: np.ndarray) -> float:
    if known[block] == -math.inf:
        known[block] = math.inf
        for row in range(block << _BLOCK_BITS, min(block + 1 << _BLOCK_BITS, len(mags))):
            known[block] = min(known[block], mags[row])
    return known[block]


@kernel
def _gather(
    keys: np.ndarray, mags: np.ndarray, axes: np.ndarray, halves: np.ndarray, top_mags: np.ndarray, top_keys: np.ndarray
) -> None:
    ranges, blocks = np.empty((COVER_ROWS, 2), np.int64), np.empty((len(keys) >> _BLOCK_BITS) + 1, np.float32)
    for block in range(len(blocks)):
        blocks[block] = -math.inf
    for frame in range(len(axes)):
        across, up, outward = row_vector(axes[frame], 0), row_vector(axes[frame], 1), row_vector(axes[frame], 2)
        half_x, half_y, heap_mags, heap_keys = halves[frame, 0], halves[frame, 1], top_mags[frame], top_keys[frame]
        for part in range(cone_cover(outward, math.atan(math.hypot(half_x, half_y)), ranges)):
            if ranges[part, 1] <= keys[0] or ranges[part, 0] > keys[-1]:
                continue
            start = first_at_least(keys, ranges[part, 0], 0, len(keys))
            stop = first_at_least(keys, ranges[part, 1], start, len(keys))
            for block in range(start >> _BLOCK_BITS, (stop - 1 >> _BLOCK_BITS) + 1):
                if _brightest_of_block(mags, block, blocks) > heap_mags[0]:
                    continue
                for row in range(max(start, block << _BLOCK_BITS), min(stop, block + 1 << _BLOCK_BITS)):
                    if _fainter(heap_mags[0], heap_keys[0], mags[row], keys[row]):
                        ray = ray_of(keys[row])
                        depth = dot(ray, outward)
                        if abs(dot(ray, across)) <= half_x * depth and abs(dot(ray, up)) <= half_y * depth:
                            _replace_faintest(heap_mags, heap_keys, mags[row], keys[row])


def _read_only(values: np.ndarray, kind: type) -> np.ndarray:
    """Mapped and fresh arrays alike, so that the kernel is compiled once."""
    view: np.ndarray = np.ascontiguousarray(values, kind).view()
    view.flags.writeable = False
    return view


class BrightestInFrames:
    """Holds `most` stars a frame. The result does not depend on how the catalog is split into batches."""

    def __init__(self, axes: np.ndarray, half_sizes: np.ndarray, most: int) -> None:
        self._axes, self._halves = np.ascontiguousarray(axes), np.ascontiguousarray(half_sizes, float)
        self._mags = np.full((len(axes), most), np.inf, np.float32)
        self._keys = np.zeros((len(axes), most), np.int64)

    def add(self, keys: np.ndarray, mags: np.ndarray) -> None:
        """Take in a batch of stars in key order."""
        if len(keys):
            batch = _read_only(keys, np.int64), _read_only(mags, np.float32)
            _gather(*batch, self._axes, self._halves, self._mags, self._keys)

    def stars(self, frame: int) -> tuple[np.ndarray, np.ndarray]:
        """Unit vectors and magnitudes, brightest first."""
        keys, mags = self._keys[frame], self._mags[frame]
        order = np.lexsort([keys, mags])[: np.isfinite(mags).sum()]
        return vectors_of_keys(keys[order]), mags[order].astype(float)
