"""The rankings to try, in order. Each later one drops an assumption that the first makes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from solver.detect.cosmic_rays import sources_among_cosmic_rays
from solver.detect.filters import median_filtered
from solver.detect.prepare import prepare
from solver.detect.pyramid import Pyramid
from solver.detect.rank import Ranking, ranked, spread
from solver.detect.shapes import StarShapes, star_shapes
from solver.detect.stellarity import TRAILED_STRETCH, usual_star
from solver.inputs import Picture

# In a larger picture, peaks are first sought in a binned copy. They are still measured at twice its resolution.
SEARCH_PIXELS = 8_000_000
# Two levels of blur round off the trails that are too short to have ends of their own.
TRAIL_LEVELS = 2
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


class _Look(NamedTuple):
    """A picture in one polarity, with its measurements and the shape of its stars."""

    pyramid: Pyramid
    spikes: int
    finest: int
    table: np.ndarray
    shapes: StarShapes | None

    @classmethod
    def at(cls, pyramid: Pyramid, spikes: int) -> "_Look":
        finest = pyramid.first_level_within(SEARCH_PIXELS)
        table = pyramid.sources(finest)
        return cls(pyramid, spikes, finest, table, star_shapes(pyramid, table))

    @property
    def has_outlines(self) -> bool:
        return bool(self.shapes and self.shapes.outlines)

    def ranked(self, name: str, table: np.ndarray, by: str = "flux", rigour: float = 1.0) -> Ranking:
        """Rank any measurements of this picture, without those that may be parts of stars."""
        points = self.shapes.points(self.pyramid, table) if self.shapes else table
        return ranked(name, points, by=by, rigour=rigour, hot_pixels=self.spikes)


def _all_rankings(picture: Picture, cosmic_rays: bool) -> Iterator[Ranking]:
    pyramid, spikes = prepare(picture, negative=False)
    look = _Look.at(pyramid, spikes)
    # The holes of rings can make a picture seem a negative.
    if negative := not look.has_outlines and pyramid.is_negative():
        look = _Look.at(*prepare(picture, negative=True))
    stars = look.ranked("brightness", look.table)
    if look.shapes and look.has_outlines:
        yield (joined := look.shapes.joined(stars))
        yield spread("even spread", joined, picture.width, picture.height)
    elif (rounded := _untrailed(look)) is not None:
        yield look.ranked("trailed", rounded)
    yield stars

    # For when the brightest sources lie in one patch: a cluster, a nebula, or what the catalog does not cover.
    yield spread("even spread", stars, picture.width, picture.height)
    yield look.ranked("contrast", look.table, by="significance")

    # For soft stars among clumps of hot pixels, cosmic rays or grain.
    pyramid = Pyramid.of([median_filtered(look.pyramid.levels[0])], pyramid.quantum)
    yield look.ranked("smoothed", pyramid.sources(min(look.finest + 1, len(pyramid.levels) - 1)))

    # For stars no wider than a pixel, or of any shape.
    pyramid, _ = prepare(picture, negative=negative, keep_spikes=True)
    yield look._replace(spikes=0).ranked("any shape", pyramid.sources(look.finest), rigour=LENIENT)

    if not look.shapes:  # or else the dark peaks are the holes of rings, and the gaps beside trails
        look = _Look.at(*prepare(picture, negative=not negative))
        stars = look.ranked("opposite polarity", look.table)
        yield look.shapes.joined(stars) if look.shapes else stars


def _untrailed(look: _Look) -> np.ndarray | None:
    """If the stars are short trails, measurements with just enough blur to make each a blob with a single centre."""
    if usual_star(look.table)[1] < TRAILED_STRETCH:
        return None
    for level in range(look.finest, min(look.finest + TRAIL_LEVELS, len(look.pyramid.levels) - 1)):
        table = look.pyramid.softened(level).sources(level + 1)
        if len(table) >= MIN_TRAILS and usual_star(table)[1] < ROUNDED_STRETCH:
            return table
    return None


def _adds_nothing(ranking: Ranking, earlier: Ranking) -> bool:
    offsets = ranking.xy[:COMPARED_SOURCES, None] - earlier.xy[:COMPARED_SOURCES]
    return bool((np.abs(offsets).max(axis=2) < SAME_SOURCE_PX).any(axis=1).all())
