"""The pairs AB of a sweep: two sources that may be the ends of a pattern, and the sources in the circle between them.

The number of sources in a pair's circle is its crowd. Sources are added brightest first, so a pattern's crowd counts
the sources that are no fainter than its faintest star.
"""

import math

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.vectors import chord_squared, row_vector, store_vector, unit
from solver.frame import MAX_SOURCES, FrameSources, squared
from solver.hints import Hints
from solver.records import KernelRecord, array_field
from solver.search.reach import MIN_PATTERN_NOISES, Reach

MAX_CROWD = 24
MAX_PAIRS = 1 << 16
SCALE_SLACK = 1.005  # two noisy stars give the scale only this well
_CIRCLE_SLACK = 1.04  # of the area: a star on the circle may be measured just outside it


class SourcePairs(KernelRecord):
    """The pairs among the sources added so far whose crowds are still small."""

    newest: int  # the source that was added last
    count: int
    touched_count: int
    tried_count: int  # of the touched pairs
    rays: np.ndarray = array_field(float, MAX_SOURCES, 3)  # the sources as directions, through a typical lens
    a: np.ndarray = array_field(np.int16, MAX_PAIRS)
    b: np.ndarray = array_field(np.int16, MAX_PAIRS)
    crowd: np.ndarray = array_field(np.int16, MAX_PAIRS)
    inner: np.ndarray = array_field(np.int16, MAX_PAIRS, MAX_CROWD + 1)  # the sources in each circle
    touched: np.ndarray = array_field(np.int32, MAX_PAIRS)  # the pairs to which the newest source gave new patterns


@inline_kernel
def _lens_scale(hints: Hints) -> float:
    """The scale at which sources are put on the sphere to be coded, which matters only in wide fields."""
    return math.sqrt(max(hints.scale_low, hints.scale_high / 100) * hints.scale_high)


@inline_kernel
def chord_range(pairs: SourcePairs, hints: Hints, a: int, b: int) -> tuple[float, float]:
    """How far apart two sources may be on the sky."""
    chord = math.sqrt(chord_squared(row_vector(pairs.rays, a), row_vector(pairs.rays, b)))
    chord_px = chord / _lens_scale(hints)
    return chord_px * hints.scale_low / SCALE_SLACK, chord_px * hints.scale_high * SCALE_SLACK


@inline_kernel
def _in_circle(a: complex, b: complex, point: complex) -> bool:
    return squared(2 * point - a - b) < _CIRCLE_SLACK * squared(a - b)


@inline_kernel
def _touch(pairs: SourcePairs, pair: int) -> None:
    pairs.touched[pairs.touched_count] = pair
    pairs.touched_count += 1


@inline_kernel
def _join_circles(pairs: SourcePairs, xy: np.ndarray, most_crowd: int) -> None:
    """Add the newest source to the circles that hold it. The last pair takes the place of one that gets too crowded."""
    pair = 0
    while pair < pairs.count:
        if not _in_circle(xy[pairs.a[pair]], xy[pairs.b[pair]], xy[pairs.newest]):
            pair += 1
        elif pairs.crowd[pair] < most_crowd:
            pairs.inner[pair, pairs.crowd[pair]] = pairs.newest
            pairs.crowd[pair] += 1
            _touch(pairs, pair)
            pair += 1
        else:
            last = pairs.count = pairs.count - 1
            pairs.a[pair] = pairs.a[last]
            pairs.b[pair] = pairs.b[last]
            pairs.crowd[pair] = pairs.crowd[last]
            for at in range(pairs.crowd[last]):
                pairs.inner[pair, at] = pairs.inner[last, at]


@inline_kernel
def _store_ray(pairs: SourcePairs, xy: np.ndarray, lens: float, source: int) -> None:
    store_vector(pairs.rays, source, unit((xy[source].real * lens, xy[source].imag * lens, 1.0)))


@inline_kernel
def _add_pair(pairs: SourcePairs, xy: np.ndarray, a: int, b: int, most_crowd: int) -> None:
    """List a pair with the sources so far in its circle, unless they are too many. B is the fainter of the two."""
    pair = pairs.count
    crowd = 0
    for source in range(pairs.newest + 1):
        if _in_circle(xy[a], xy[b], xy[source]) and source != a and source != b:
            pairs.inner[pair, crowd] = source
            crowd += 1
            if crowd > most_crowd:
                return
    pairs.a[pair] = a
    pairs.b[pair] = b
    pairs.crowd[pair] = crowd
    pairs.count += 1
    _touch(pairs, pair)


@hot_kernel
def add_source(pairs: SourcePairs, frame: FrameSources, reach: Reach, hints: Hints, most_crowd: int) -> None:
    """Take in the next source, and list in `pairs.touched` the pairs that have new patterns."""
    newest = pairs.newest = pairs.newest + 1
    xy = frame.xy
    _store_ray(pairs, xy, _lens_scale(hints), newest)
    pairs.touched_count = pairs.tried_count = 0
    _join_circles(pairs, xy, most_crowd)
    for other in range(newest):
        low, high = chord_range(pairs, hints, other, newest)
        if high < reach.chord_low or low > reach.chord_high or pairs.count == MAX_PAIRS:
            continue
        if squared(xy[other] - xy[newest]) >= (MIN_PATTERN_NOISES * frame.noise_px) ** 2:
            _add_pair(pairs, xy, other, newest, most_crowd)


@inline_kernel
def set_only_pair(
    pairs: SourcePairs, frame: FrameSources, hints: Hints, ends: tuple[int, int], newest: int, most_crowd: int
) -> bool:
    """Make one pair the first and only one, as a sweep has it after adding `newest`. False if it is too crowded."""
    pairs.newest = newest
    pairs.count = pairs.touched_count = 0
    _add_pair(pairs, frame.xy, min(ends), max(ends), most_crowd)
    if pairs.count:
        lens = _lens_scale(hints)
        for source in ends:
            _store_ray(pairs, frame.xy, lens, source)
        for at in range(pairs.crowd[0]):
            _store_ray(pairs, frame.xy, lens, pairs.inner[0, at])
    return pairs.count > 0
