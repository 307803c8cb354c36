"""The rankings to try, in order. Each later one drops an assumption that the first makes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from solver.detect.colour_spots import hot_spots, least_of_colours, look_like_spots, may_have_spots, mosaic_again
from solver.detect.cosmic_rays import sources_among_cosmic_rays, survivors_first
from solver.detect.filters import median_filtered
from solver.detect.flagged_stars import with_stars_unflagged
from solver.detect.prepare import prepare
from solver.detect.pyramid import SEARCH_PIXELS, Pyramid
from solver.detect.rank import Ranking, ranked, spread
from solver.detect.scene import shows_stars
from solver.detect.shapes import SMALL_OUTLINE_PX, StarShapes, star_shapes
from solver.detect.stellarity import TRAILED_STRETCH, usual_star
from solver.inputs import Picture
from solver.inputs.colours import Colours

# Two levels of blur round off the trails that are too short to have ends of their own.
TRAIL_LEVELS = 2
# A blurred trail this round has one clear centre; more blur would only merge neighbours.
ROUNDED_STRETCH = 0.33
MIN_TRAILS = 8
# Such a blob lies at the centre of its light. If the trail is uneven, that is about so many radii from its middle.
BLOB_ERROR_RADII = 0.25
# Debayered hot pixels are many if they are this share of the sources.
MANY_SPOTS_SHARE = 0.1
# With doubts weakened to this power, only the grossest count.
LENIENT = 0.3
# A fall-back is skipped if its first sources, this many, are those of an earlier ranking.
COMPARED_SOURCES = 40
SAME_SOURCE_PX = 1.5


def rankings(picture: Picture, cosmic_rays: bool = False) -> Iterator[Ranking]:
    """Find the sources of a picture, and yield them as a `Ranking` in each of about eight orders.

    - `picture`: a `Picture` from `read_input` or `picture_from_array`.
    - `cosmic_rays`: whether to start with the ranking that puts cosmic rays last. A picture that has a mask of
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


class Look(NamedTuple):
    """A picture in one polarity, with its measurements and the shape of its stars."""

    pyramid: Pyramid
    spikes: int
    finest: int
    table: np.ndarray
    shapes: StarShapes | None
    stars: Ranking  # by brightness, without the parts of stars

    @classmethod
    def at(cls, picture: Picture, negative: bool) -> "Look":
        pyramid, spikes = prepare(picture, negative=negative)
        finest = pyramid.first_level_within(SEARCH_PIXELS)
        table = pyramid.sources(finest)
        stars = ranked("brightness", table, hot_pixels=spikes)
        look = cls(pyramid, spikes, finest, table, star_shapes(pyramid, table, stars), stars)
        return look._replace(stars=look.ranked(stars.name, table)) if look.shapes else look

    @property
    def outline_px(self) -> float:
        """The size of its trails or rings, or 0 if it has none."""
        return self.shapes.outlines.size_px if self.shapes and self.shapes.outlines else 0.0

    def ranked(self, name: str, table: np.ndarray, by: str = "flux", rigour: float = 1.0) -> Ranking:
        """Rank any measurements of this picture, without those that may be parts of stars."""
        points = self.shapes.points(self.pyramid, table) if self.shapes else table
        return ranked(name, points, by=by, rigour=rigour, hot_pixels=self.spikes)

    def with_outlines(self, points: Ranking) -> Ranking:
        if not self.shapes:
            return points
        return replace(self.shapes.joined(points), signs=points.signs._replace(outline_px=self.outline_px))


def first_look(picture: Picture) -> tuple[Look, bool]:
    """A picture in its likelier polarity, and whether that is the negative one."""
    look = Look.at(picture, negative=False)
    if look.pyramid.is_negative():
        # The holes of rings can make a picture seem a negative, and look like discs. The rings are the larger.
        inverted = Look.at(picture, negative=True)
        if inverted.outline_px >= look.outline_px:
            return inverted, True
    return look, False


def _all_rankings(picture: Picture, cosmic_rays: bool) -> Iterator[Ranking]:
    picture = with_stars_unflagged(picture)
    look, negative = first_look(picture)
    stars = look.stars
    are_points = not look.shapes or not look.outline_px or look.shapes.trusted == "most"
    if cosmic_rays and are_points and not negative:
        yield survivors_first(look.ranked("without cosmic rays", sources_among_cosmic_rays(look.pyramid)), stars)

    # Decoding the colours of a JPEG takes longer than all the rest, so it waits unless there is a sign of spots.
    colours = picture.colours if picture.colours and picture.colours.merged is picture.pixels and not negative else None
    spotless = _without_spots(picture, colours, look) if colours else iter(())
    if colours and (not colours.is_packed or may_have_spots(look.table)):
        yield from spotless

    rounded = _untrailed(look) if look.outline_px < SMALL_OUTLINE_PX else None
    if look.shapes and look.outline_px:
        if are_points:
            if look.shapes.outlines_lead:
                yield look.with_outlines(ranked("", look.table[:0]))
            yield stars
        yield (joined := look.with_outlines(stars if rounded is None else rounded))
        yield spread("even spread", joined, picture.width, picture.height)
    elif rounded is not None:
        yield rounded
    yield stars
    yield from spotless
    yield from _fall_backs(picture, look, stars, negative)


def _fall_backs(picture: Picture, look: Look, stars: Ranking, negative: bool) -> Iterator[Ranking]:
    # For when the brightest sources lie in one patch: a cluster, a nebula, or what the catalog does not cover.
    yield spread("even spread", stars, picture.width, picture.height)
    yield look.ranked("contrast", look.table, by="significance")

    # For soft stars among clumps of hot pixels, cosmic rays or grain.
    pyramid = Pyramid.of([median_filtered(look.pyramid.levels[0])], look.pyramid.quantum)
    yield look.ranked("smoothed", pyramid.sources(min(look.finest + 1, len(pyramid.levels) - 1)))

    # For stars no wider than a pixel, or of any shape.
    pyramid, _ = prepare(picture, negative=negative, keep_spikes=True)
    yield look._replace(spikes=0).ranked("any shape", pyramid.sources(look.finest), rigour=LENIENT)

    if not look.shapes:  # or else the dark peaks are the holes of rings, and the gaps beside trails
        look = Look.at(picture, negative=not negative)
        yield look.with_outlines(look.ranked("opposite polarity", look.table))


def _without_spots(picture: Picture, colours: Colours, look: Look) -> Iterator[Ranking]:
    """If a picture has debayered hot pixels, its other sources.

    Many spots hide stars, pull on them, and join into sources of several colours. So the stars are then sought first in
    a picture that is made from the colours in a way that leaves the spots out.
    """
    planes = colours.planes()
    spots, red_site = hot_spots(planes, look.table)
    if not spots.any():
        return

    def spotless(name: str, look: Look, left_out: np.ndarray) -> Ranking:
        counted = look._replace(spikes=max(look.spikes, int(spots.sum())))
        table = look.table[~left_out]
        if may_have_spots(table):  # those whose colour has been mixed or smeared
            table = table[~look_like_spots(table)]
        return look.with_outlines(counted.ranked(name, table))

    if spots.mean() < MANY_SPOTS_SHARE:
        yield spotless("without hot pixels", look, spots)
        return
    if red_site and not colours.is_packed:  # JPEG smears the colours
        raw = Look.at(mosaic_again(picture, planes, red_site), negative=False)
        yield raw.with_outlines(raw.ranked("as a mosaic", raw.table))
    least = Look.at(least_of_colours(picture, planes), negative=False)
    both = (
        spotless("in every colour", least, hot_spots(planes, least.table).rows),
        spotless("without hot pixels", look, spots),
    )
    yield from both if shows_stars(both[0]) else reversed(both)  # the least has no stars if a colour is empty


def _untrailed(look: Look) -> Ranking | None:
    """If the stars are short trails, their ranking with just enough blur to make each a blob with a single centre."""
    if (rounded := rounded_trails(look)) is None:
        return None
    _, table = rounded
    return replace(look.ranked("trailed", table), shared_error_px=BLOB_ERROR_RADII * usual_star(table).radius_px)


def rounded_trails(look: Look) -> tuple[int, np.ndarray] | None:
    """If the stars are short trails, the level whose blur makes them round, and the measurements after that blur."""
    if usual_star(look.table).stretch < TRAILED_STRETCH:
        return None
    for level in range(look.finest, min(look.finest + TRAIL_LEVELS, len(look.pyramid.levels) - 1)):
        table = look.pyramid.softened(level).sources(level + 1)
        if len(table) >= MIN_TRAILS and usual_star(table).stretch < ROUNDED_STRETCH:
            return level, table
    return None


def _adds_nothing(ranking: Ranking, earlier: Ranking) -> bool:
    offsets = ranking.xy[:COMPARED_SOURCES, None] - earlier.xy[:COMPARED_SOURCES]
    return bool((np.abs(offsets).max(axis=2) < SAME_SOURCE_PX).any(axis=1).all())
