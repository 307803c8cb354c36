"""The rankings to try, in order. Each later one drops an assumption that the first makes."""

from collections.abc import Iterator

import numpy as np

from solver.detect.cosmic_rays import sources_among_cosmic_rays
from solver.detect.filters import median_filtered
from solver.detect.prepare import prepare
from solver.detect.pyramid import Pyramid
from solver.detect.rank import Ranking, ranked, spread
from solver.detect.stellarity import shared_stretch
from solver.inputs import Picture

# In a larger picture, peaks are first sought in a binned copy. They are still measured at twice its resolution.
SEARCH_PIXELS = 8_000_000
# Stars about twice as long as wide have this stretch. Four levels of blur round off trails of 30 pixels and more.
TRAILED_STRETCH = 0.2
TRAIL_LEVELS = 4
# A blurred trail this round has one clear centre; more blur would only merge neighbours.
ROUNDED_STRETCH = 0.33
MIN_TRAILS = 8
# With doubts weakened to this power, only the grossest count.
LENIENT = 0.3
# A fall-back is skipped if its first sources, this many, are those of an earlier ranking.
COMPARED_SOURCES = 40
SAME_SOURCE_PX = 1.5


def rankings(picture: Picture, cosmic_rays: bool = False) -> Iterator[Ranking]:
    """Find the sources of a picture, and yield them as a `Ranking` in each of up to eight orders.

    - `picture`: a `Picture` from `read_input` or `picture_from_array`.
    - `cosmic_rays`: whether to start with the ranking that leaves out cosmic rays. A picture that has a mask of
      `bad_pixels` always does.

    The likeliest order comes first, and each is worked out only when it is asked for. An order is skipped if its
    first 40 sources are those of an earlier one. There is always a first ranking, which is empty if there are no stars.
    No picture is refused; detection needs 8 to 20 bytes of memory per pixel.
    """
    given: list[Ranking] = []
    for ranking in _all_rankings(picture, cosmic_rays or picture.bad_pixels is not None):
        if not any(_adds_nothing(ranking, earlier) for earlier in given):
            given.append(ranking)
            yield ranking


def _all_rankings(picture: Picture, cosmic_rays: bool) -> Iterator[Ranking]:
    pyramid, spikes = prepare(picture, negative=False)
    if cosmic_rays:
        yield ranked("without cosmic rays", sources_among_cosmic_rays(pyramid), hot_pixels=spikes)
    if negative := pyramid.is_negative():
        pyramid, spikes = prepare(picture, negative=True)
    finest = pyramid.first_level_within(SEARCH_PIXELS)
    table = pyramid.sources(finest)
    if (rounded := _untrailed(pyramid, table, finest)) is not None:
        yield ranked("trailed", rounded, hot_pixels=spikes)
    stars = ranked("brightness", table, hot_pixels=spikes)
    yield stars

    # For when the brightest sources lie in one patch: a cluster, a nebula, or what the catalog does not cover.
    yield spread("even spread", stars, picture.width, picture.height)
    yield ranked("contrast", table, by="significance", hot_pixels=spikes)

    # For soft stars among clumps of hot pixels, cosmic rays or grain.
    pyramid = Pyramid.of([median_filtered(pyramid.levels[0])], pyramid.quantum)
    yield ranked("smoothed", pyramid.sources(min(finest + 1, len(pyramid.levels) - 1)), hot_pixels=spikes)

    # For stars no wider than a pixel, or of any shape.
    pyramid, _ = prepare(picture, negative=negative, keep_spikes=True)
    yield ranked("any shape", pyramid.sources(finest), rigour=LENIENT)

    pyramid, spikes = prepare(picture, negative=not negative)
    yield ranked("opposite polarity", pyramid.sources(finest), hot_pixels=spikes)


def _untrailed(pyramid: Pyramid, table: np.ndarray, finest: int) -> np.ndarray | None:
    """If the stars are trails, measurements with just enough blur to make each one a blob with a single centre."""
    if shared_stretch(table) < TRAILED_STRETCH:
        return None
    for level in range(finest, min(finest + TRAIL_LEVELS, len(pyramid.levels) - 1)):
        table = pyramid.softened(level).sources(level + 1)
        if len(table) >= MIN_TRAILS and shared_stretch(table) < ROUNDED_STRETCH:
            return table
    return None


def _adds_nothing(ranking: Ranking, earlier: Ranking) -> bool:
    offsets = ranking.xy[:COMPARED_SOURCES, None] - earlier.xy[:COMPARED_SOURCES]
    return bool((np.abs(offsets).max(axis=2) < SAME_SOURCE_PX).any(axis=1).all())
