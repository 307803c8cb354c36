"""Keep the search from taking a part of a star for the star.

A trail has peaks at its ends, and a ring on its rim. They lie at the same offset from every star, so they would solve,
and give a WCS that is wrong by that offset with no sign of it in the fit.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from solver.camera.pixels import as_complex, as_xy
from solver.detect.outlines import LEAST_OUTLINES, Outlines
from solver.detect.parts import JUDGED_SIGMAS, are_parts
from solver.detect.pyramid import Pyramid
from solver.detect.rank import MAX_SOURCES, Ranking, distinct, ranked
from solver.detect.sampling import places_of
from solver.detect.seeds import Seeds
from solver.detect.shared_light import STACKED_SOURCES, Stack, shared_light, stacked_light
from solver.detect.stellarity import stretches, usual_star
from solver.detect.triage import LARGE_STAR_PX, are_long, are_plainly_points
from solver.spare_cores import begun

# So many of the best sources show the size of the picture's points. There must be so many of those.
SIZED_SOURCES = 200
LEAST_SIZED = 8
# No shape is sought around a whole, round source that is smaller than this. So many of the brightest are tested.
SMALL_POINT_PX = 2.0
TESTED_POINTS = 1000
# Rings that hold this share of the best sources are the stars, and trails need not be sought.
HELD_SHARE = 0.5
# The strokes and loops of a caption are alike too. So many of the best outlines must cover this share of the frame,
# without the outermost.
SPREAD_SOURCES = 30
LEAST_SPREAD = 0.04
SPREAD_QUANTILES = (0.15, 0.85)
# So many large outlines are tried first even among points, which may be hot pixels.
MANY_OUTLINES = 15
# The stars are points if this share of the best sources are strong, whole and in no outline.
POINTS_SHARE = 0.5
# They are not if this share are parts, even though no shape is recognised.
DAMNING_SHARE = 0.5
# A source with less stretch and lopsidedness than this is no knot of a trail or a ring.
FLAWLESS = 0.1
# Two stars that are further apart than this do not join into one patch of light.
LONGEST_PAIR_PX = 25.0
# Sources are stacked on grids of these pitches, in halves of their radius. They are parts if the centre of their shared
# light is further off than that radius, and than this.
_STACK_GRID = np.arange(-20, 21) + 1j * np.arange(-20, 21)[:, None]
STACK_PITCHES = (1, 4)
LEAST_OFFSET_PX = 1.5
# They are this share of the frame's shorter side apart, so that one meteor or tree does not give most of them.
STACKED_APART = 0.04
# They lie on lines if that light has a standard deviation of so many steps more along one direction than across it.
LINE_STEPS = 4.0
# Among outlines, a source whose radius is over the first share of their size is no point of its own. Over the second
# share it is a whole faint star, and is kept if they are so small that even uneven light is near its centre.
POINT_SHARE = 0.15
WHOLE_SHARE = 0.25
SMALL_OUTLINE_PX = 14.0


class StarShapes(NamedTuple):
    """What has been found of a picture whose stars may not be points."""

    outlines: Outlines | None  # None if no shape is recognised
    # Which points are trusted. Most are, if the outlines seem to be no stars, but letters or the halos of a few.
    trusted: Literal["most", "sure", "none"]

    @property
    def outlines_lead(self) -> bool:
        """Whether the outlines are likelier to be the stars than the points are. Small ones are among the points."""
        if not (outlines := self.outlines):
            return False
        return self.trusted != "most" or (len(outlines.flux) >= MANY_OUTLINES and outlines.size_px > SMALL_OUTLINE_PX)

    def points(self, pyramid: Pyramid, table: np.ndarray) -> np.ndarray:
        """The rows of a table of measurements that are trusted to be points of their own."""
        if self.trusted == "none":
            return table[:0]
        outlines = self.outlines
        is_strong = table["significance"] > JUDGED_SIGMAS
        if self.trusted == "most":
            may_serve = np.ones(len(table), bool)
        elif outlines and outlines.size_px < SMALL_OUTLINE_PX:
            may_serve = is_strong | (table["radius"] > WHOLE_SHARE * outlines.size_px)
        else:
            may_serve = is_strong & (table["radius"] < (POINT_SHARE * outlines.size_px if outlines else LARGE_STAR_PX))
        may_serve[may_serve & is_strong] = ~are_parts(pyramid, table[may_serve & is_strong])
        table = table[may_serve]
        return table[~outlines.cover(places_of(table))] if outlines else table

    def joined(self, points: Ranking) -> Ranking:
        """The centres of the outlines, among some points by their flux. Stars near a pole are such points."""
        if not (outlines := self.outlines):
            return points
        xy = np.vstack([as_xy(outlines.centre), points.xy])
        flux = np.concatenate([outlines.flux, points.flux])
        stellarity = np.concatenate([np.ones(len(outlines.flux)), points.stellarity])
        best = np.argsort(-flux * stellarity, kind="stable")[:MAX_SOURCES]
        error_px = max(outlines.shared_error_px, points.shared_error_px)
        return Ranking(outlines.name, xy[best], flux[best], points.rejected, stellarity[best], error_px)


def star_shapes(pyramid: Pyramid, table: np.ndarray, ranking: Ranking) -> StarShapes | None:
    """None if the stars are points, which is soon clear for most pictures. The `ranking` is that of the `table`."""
    usual = usual_star(table)
    if are_plainly_points(pyramid, table, usual):
        return None
    from solver.detect.trails import begun_trails

    seeds = _seeds(pyramid, table)
    trails = begun_trails(pyramid, seeds)
    order = as_complex(ranking.xy[:SIZED_SOURCES])
    good = table[np.isin(places_of(table), order)]
    is_best = np.isin(places_of(good), order[:STACKED_SOURCES])
    is_strong = good["significance"] > JUDGED_SIGMAS
    is_part = are_parts(pyramid, good)
    outlines = _outlines(pyramid, seeds, trails, order[:STACKED_SOURCES], good["radius"][is_strong & ~is_part])
    if outlines and not _are_pairs(outlines, good[is_strong]):
        if np.sum(~outlines.cover(places_of(good[is_best & is_strong & ~is_part]))) > POINTS_SHARE * STACKED_SOURCES:
            return StarShapes(outlines, "most")
        others = as_complex(ranked("", StarShapes(outlines, "sure").points(pyramid, table)).xy)
        stacks = _stacks(pyramid, others, usual.radius_px)
        return StarShapes(outlines, "none" if _stand_beside_their_light(stacks, usual.radius_px) else "sure")
    sure = good[is_best & is_strong]
    if len(sure) >= LEAST_SIZED and max(np.median(stretches(sure)), usual.lopsidedness) < FLAWLESS:
        return None  # Any light that such stars share is that of a ghost or a second exposure, which a fit can name.
    stacks = _stacks(pyramid, order, usual.radius_px)
    lie_on_lines = begun(lambda: _lie_on_lines(stacks))
    if _stand_beside_their_light(stacks, usual.radius_px):
        return StarShapes(None, "none")
    are_most_parts = np.sum(is_best & is_strong & is_part) > DAMNING_SHARE * is_best.sum()
    if not (are_most_parts or lie_on_lines()):
        return None
    return StarShapes(None, "sure" if np.sum(is_strong & ~is_part) >= LEAST_OUTLINES else "none")


def _are_pairs(outlines: Outlines, table: np.ndarray) -> bool:
    """Whether short trails are really two round stars each, as in a double exposure."""
    if not outlines.span.any() or outlines.size_px > LONGEST_PAIR_PX:
        return False
    held = table[outlines.cover(places_of(table))]
    return len(held) >= LEAST_SIZED and bool(np.median(stretches(held)) < FLAWLESS)


def _seeds(pyramid: Pyramid, table: np.ndarray) -> Seeds:
    small = table[(table["radius"] < SMALL_POINT_PX) & (table["significance"] > JUDGED_SIGMAS) & ~are_long(table)]
    small = small[np.argsort(-small["flux"])[:TESTED_POINTS]]
    return Seeds(pyramid, places_of(small[~are_parts(pyramid, small)]))


def _outlines(
    pyramid: Pyramid,
    seeds: Seeds,
    found_trails: Callable[[], Outlines | None],
    best: np.ndarray,
    whole_radii_px: np.ndarray,
) -> Outlines | None:
    """The rings or the trails, whichever hold more of the `best` places.

    `whole_radii_px` are those of the good sources that are strong, and no parts.
    """
    from solver.detect.doughnuts import find_doughnuts

    def held(outlines: Outlines) -> float:
        return outlines.cover(best).sum() / max(len(best), 1)

    point_radius_px = float(np.median(whole_radii_px)) if len(whole_radii_px) >= LEAST_SIZED else np.inf
    rings = find_doughnuts(pyramid, seeds, point_radius_px)
    if rings and _stand_beside_their_light(_stacks(pyramid, rings.centre, rings.size_px / 2), rings.size_px / 2):
        rings = None
    trails = None if rings and held(rings) > HELD_SHARE else found_trails()
    return max((it for it in (rings, trails) if it and _are_spread(pyramid, it)), key=held, default=None)


def _are_spread(pyramid: Pyramid, outlines: Outlines) -> bool:
    """Whether the best outlines are all over the frame, and not in one corner or along one line."""
    offsets = outlines.centre[:SPREAD_SOURCES] - outlines.centre[:SPREAD_SOURCES].mean()
    low, high = np.quantile(as_xy(offsets / np.exp(0.5j * np.angle(offsets @ offsets))), SPREAD_QUANTILES, axis=0)
    return bool(np.prod(high - low + outlines.size_px) > LEAST_SPREAD * np.prod(pyramid.shape))


def _stacks(pyramid: Pyramid, places: np.ndarray, radius_px: float) -> dict[float, Stack]:
    """The light around the first of some sources, by the pitch of its grid."""
    places = places[: 2 * STACKED_SOURCES]
    places = places[distinct(places, STACKED_APART * min(pyramid.shape))][:STACKED_SOURCES, None, None]
    if len(places) < LEAST_OUTLINES:
        return {}
    grids = {pitch: pitch * _STACK_GRID for pitch in max(radius_px / 2, 1) * np.array(STACK_PITCHES)}
    return {
        pitch: stacked_light(pyramid, places + grid, pitch, np.abs(grid) <= max(radius_px, pitch))
        for pitch, grid in grids.items()
    }


def _stand_beside_their_light(stacks: dict[float, Stack], radius_px: float) -> bool:
    """Whether sources are far from the centre of the light that they share, as the knots of trails are."""
    return any(
        pitch * abs(np.sum(light * _STACK_GRID)) > max(radius_px, LEAST_OFFSET_PX, pitch) * light.sum()
        for pitch, light in zip(stacks, map(shared_light, stacks.values()), strict=True)
    )


def _lie_on_lines(stacks: dict[float, Stack]) -> bool:
    """Whether sources share light that goes on far along one line, as the two ends of faint trails do."""
    lights = (shared_light(stack, folded=True) for stack in stacks.values())
    return any(abs(np.sum(light * _STACK_GRID**2)) > LINE_STEPS**2 * light.sum() for light in lights)
