"""Count a tier's stars and patterns by HEALPix pixel, a bounded number at a time."""

import mmap
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from catalogs.base.jit import hot_kernel
from catalogs.sky.healpix import cell_of, cells_of_keys
from catalogs.sky.keys import vector_of
from catalogs.sky.vectors import Vector, dot, plus, unit
from solver.index.reader import Tier

Result = TypeVar("Result")

_CHUNK = 1 << 18
_DENSE_NSIDE = 1024  # a counter for every pixel of the sky then takes 50 MB
_MERGE_AT = 1 << 22
_MOST_THREADS = 4  # one thread adds up the results, and it cannot keep up with more
_MOST_USES = 255
_REUSE_SAMPLE_BITS = 21  # a counter for each of this many stars stays in the cache; of more, every so many is counted


class Counts(NamedTuple):
    """The occupied pixels in RING order, and how many things each holds."""

    pixels: np.ndarray
    counts: np.ndarray


class PatternCounts(NamedTuple):
    midpoints: Counts
    reuse: np.ndarray  # the share of stars that serve in 0, 1, 2... patterns, up to 255 or more
    nearby: np.ndarray  # the members of the patterns that are centred in the cone asked for


@hot_kernel
def _add_ones(totals: np.ndarray, places: np.ndarray, most: int) -> None:
    for place in places:
        totals[place] = min(totals[place] + 1, most)


@hot_kernel
def _place_midpoints(
    nside: int, ends: np.ndarray, centre: Vector, cos_radius: float, pixels: np.ndarray, near: np.ndarray
) -> None:
    for row in range(len(ends)):
        middle = unit(plus(vector_of(ends[row, 0]), vector_of(ends[row, 1])))
        pixels[row], near[row] = cell_of(nside, middle), dot(middle, centre) >= cos_radius


class _Tally:
    """Counts pixel numbers: in an array for the whole sky where that is small, or else by sorting and merging."""

    def __init__(self, nside: int) -> None:
        self._dense = np.zeros(12 * nside * nside, np.int32) if nside <= _DENSE_NSIDE else None
        self._merged = Counts(np.empty(0, np.int64), np.empty(0, np.int32))
        self._waiting: list[np.ndarray] = []

    def add(self, pixels: np.ndarray) -> None:
        if self._dense is not None:
            _add_ones(self._dense, pixels, 2**31 - 1)
            return
        self._waiting.append(pixels)
        if sum(map(len, self._waiting)) >= _MERGE_AT:
            self._merge()

    def _merge(self) -> None:
        pixels, counts = np.unique(np.concatenate(self._waiting), return_counts=True)
        known, totals = self._merged
        places = np.searchsorted(known, pixels)
        old = np.append(known, -1)[places] == pixels
        totals[places[old]] += counts[old]
        self._merged = Counts(
            np.insert(known, places[~old], pixels[~old]), np.insert(totals, places[~old], counts[~old])
        )
        self._waiting.clear()

    def counts(self) -> Counts:
        if self._dense is not None:
            pixels = np.flatnonzero(self._dense)
            return Counts(pixels, self._dense[pixels])
        if self._waiting:
            self._merge()
        return self._merged


def release(array: np.ndarray) -> None:
    """Give back the memory of the mapped file that holds an array. Its pages are read again if they are needed."""
    owner: object = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def _by_chunk(work: Callable[[int, int], Result], rows: int) -> Iterator[Result]:
    """`work(start, stop)` over all rows, in order, with only a few chunks in memory."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[Result]] = deque()
        for start in range(0, rows, _CHUNK):
            waiting.append(pool.submit(work, start, min(start + _CHUNK, rows)))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def count_stars(tier: Tier, nside: int) -> Counts:
    tally, keys = _Tally(nside), tier.arrays["keys"]
    for pixels in _by_chunk(lambda start, stop: cells_of_keys(nside, keys[start:stop].copy()), tier.stars):
        tally.add(pixels)
        release(keys)
    return tally.counts()


def count_patterns(tier: Tier, nside: int, centre: np.ndarray, radius_rad: float) -> PatternCounts:
    """Everything that needs all of a tier's patterns, in one pass over them."""
    x, y, z = map(float, centre)
    skip_bits = max(tier.stars.bit_length() - _REUSE_SAMPLE_BITS, 0)

    def placed(start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        members = tier.members(np.arange(start, stop))
        pixels, near = np.empty(len(members), np.int64), np.empty(len(members), np.bool_)
        # Gathered apart from the trigonometry, so that many cache misses are in flight at once.
        ends = np.take(tier.arrays["keys"], members[:, :2])
        _place_midpoints(nside, ends, (x, y, z), float(np.cos(radius_rad)), pixels, near)
        return members[members & (1 << skip_bits) - 1 == 0] >> skip_bits, pixels, members[near]

    tally, uses = _Tally(nside), np.zeros(-(-tier.stars >> skip_bits), np.uint8)
    nearby = [np.empty((0, tier.stars_per_pattern), np.int64)]
    for used, pixels, near in _by_chunk(placed, tier.patterns):
        tally.add(pixels)
        _add_ones(uses, used, _MOST_USES)
        nearby.append(near)
        release(tier.arrays["members"])
    release(tier.arrays["keys"])
    return PatternCounts(tally.counts(), np.bincount(uses) / max(len(uses), 1), np.concatenate(nearby))
