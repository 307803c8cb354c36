"""The rankings to try, in order. Each later one drops an assumption that the first makes."""

from collections.abc import Iterator

import numpy as np

from solver.detect import measure as m
from solver.detect.prepare import median_filtered, prepare
from solver.detect.pyramid import Pyramid
from solver.detect.rank import Ranking, ranked, spread
from solver.inputs import Picture

# In a larger picture, peaks are first sought in a binned copy. They are still measured at twice its resolution.
SEARCH_PIXELS = 8_000_000
# With doubts weakened to this power, only the grossest count.
LENIENT = 0.3
# A fall-back is skipped if its first sources, this many, are those of an earlier ranking.
COMPARED_SOURCES = 40
SAME_SOURCE_PX = 1.5


def rankings(picture: Picture) -> Iterator[Ranking]:
    """The picture's sources in up to six orders, each worked out only when asked for. The first may be empty."""
    given: list[Ranking] = []
    for ranking in _all_rankings(picture):
        if not any(_adds_nothing(ranking, earlier) for earlier in given):
            given.append(ranking)
            yield ranking


def _all_rankings(picture: Picture) -> Iterator[Ranking]:
    frame = prepare(picture.pixels, mosaic=picture.mosaic)
    pyramid = Pyramid.of(frame.image, frame.quantum)
    negative = pyramid.is_negative()
    if negative:
        pyramid.negate()
    finest = pyramid.first_level_within(SEARCH_PIXELS)
    table = pyramid.sources(finest)
    stars = ranked("brightness", table, table[:, m.FLUX], hot_pixels=frame.spikes)
    yield stars

    # For when the brightest sources lie in one patch: a cluster, a nebula, or what the catalog does not cover.
    yield spread("even spread", stars, picture.width, picture.height)
    yield ranked("contrast", table, table[:, m.SIGNIFICANCE], hot_pixels=frame.spikes)

    # For stars no wider than a pixel, or of any shape.
    sharp = Pyramid.of(prepare(picture.pixels, mosaic=picture.mosaic, keep_spikes=True).image, frame.quantum)
    if negative:
        sharp.negate()
    table = sharp.sources(finest)
    del sharp
    yield ranked("any shape", table, table[:, m.FLUX], rigour=LENIENT)

    # For soft stars among clumps of hot pixels, cosmic rays or grain.
    smooth = Pyramid.of(median_filtered(pyramid.levels[0]), frame.quantum)
    table = smooth.sources(min(finest + 1, len(smooth.levels) - 1))
    del smooth
    yield ranked("smoothed", table, table[:, m.FLUX], hot_pixels=frame.spikes)

    pyramid.negate()
    table = pyramid.sources(finest)
    yield ranked("opposite polarity", table, table[:, m.FLUX], hot_pixels=frame.spikes)


def _adds_nothing(ranking: Ranking, earlier: Ranking) -> bool:
    offsets = ranking.xy[:COMPARED_SOURCES, None] - earlier.xy[:COMPARED_SOURCES]
    return bool((np.abs(offsets).max(axis=2) < SAME_SOURCE_PX).any(axis=1).all())
