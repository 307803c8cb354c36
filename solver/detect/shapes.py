"""Keep the search from taking a part of a star for the star.

A trail has peaks at its ends, and a ring on its rim. They lie at the same offset from every star, so they would solve,
and give a WCS that is wrong by that offset with no sign of it in the fit.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from solver.camera.pixels import as_complex, as_xy
from solver.detect.outlines import LEAST_OUTLINES, Outlines
from solver.detect.parts import JUDGED_SIGMAS, are_parts, goes_on, light_around
from solver.detect.pyramid import Pyramid
from solver.detect.rank import MAX_SOURCES, Ranking, ranked
from solver.detect.sampling import places_of
from solver.detect.shared_light import STACKED_SOURCES, shared_light
from solver.detect.stellarity import TRAILED_STRETCH, UsualStar, usual_star

# Shapes are sought if this share of the brightest sources are parts or have this stretch in any direction, among any of
# these numbers of them;
SUSPECT_SHARE = 0.35
LONG_STRETCH = 0.3
JUDGED_COUNTS = (20, 60, 200)
# if most of the very brightest have this share of their height around them, in the same direction;
TAIL_SHARE = 0.08
# if fewer sources than this are strong enough to judge;
LEAST_JUDGED = 8
# or if the usual star is drawn out, or has a larger radius, or is more lopsided than this.
LARGE_STAR_PX = 3.5
LOPSIDED_STAR = 0.2
# Rings that hold this share of the best sources are the stars, and trails need not be sought.
HELD_SHARE = 0.5
# The strokes and loops of a caption are alike too. So many of the best outlines must cover this share of the frame,
# without the outermost.
SPREAD_OUTLINES = 30
LEAST_SPREAD = 0.04
SPREAD_QUANTILE = 0.15
# The stars are points if this share of the best sources are strong, whole and in no outline.
POINTS_SHARE = 0.5
# They are not if this share are parts, even though no shape is recognised.
DAMNING_SHARE = 0.5
# Sources are stacked on grids of these pitches, in halves of their radius. They are parts if the centre of their shared
# light is further off than that radius, and than this.
_STACK_GRID = np.arange(-20, 21) + 1j * np.arange(-20, 21)[:, None]
STACK_PITCHES = (1, 4)
LEAST_OFFSET_PX = 1.5
# Among outlines, a source whose radius is over the first share of their size is no point of its own. Over the second
# share it is a whole faint star, and is kept if they are so small that even an uneven one has its light near its centre.
POINT_SHARE = 0.15
WHOLE_SHARE = 0.25
SMALL_OUTLINE_PX = 14.0


class StarShapes(NamedTuple):
    """What has been found of a picture whose stars may not be points."""

    outlines: Outlines | None  # None if no shape is recognised
    # Which points are trusted. Most are, if the outlines seem to be no stars, but letters or the halos of a few.
    trusted: Literal["most", "sure", "none"]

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
        return replace(points, name=outlines.name, xy=xy[best], flux=flux[best], stellarity=stellarity[best])


def star_shapes(pyramid: Pyramid, table: np.ndarray) -> StarShapes | None:
    """None if the stars, of which `table` has the measurements, are points. For most pictures that is soon clear."""
    usual = usual_star(table)
    if _are_plainly_points(pyramid, table, usual):
        return None
    order = as_complex(ranked("", table).xy[: JUDGED_COUNTS[-1]])
    good = table[np.isin(places_of(table), order)]
    is_best = np.isin(places_of(good), order[:STACKED_SOURCES])
    is_strong = good["significance"] > JUDGED_SIGMAS
    is_part = are_parts(pyramid, good)
    if outlines := _outlines(pyramid, order[:STACKED_SOURCES], good["radius"][is_strong & ~is_part]):
        points = ~outlines.cover(places_of(good[is_best & is_strong & ~is_part]))
        return StarShapes(outlines, "most" if points.sum() > POINTS_SHARE * STACKED_SOURCES else "sure")
    if _stand_beside_their_light(pyramid, order, usual.radius_px):
        return StarShapes(None, "none")
    return StarShapes(None, "sure") if np.sum(is_best & is_strong & is_part) > DAMNING_SHARE * is_best.sum() else None


def _are_plainly_points(pyramid: Pyramid, table: np.ndarray, usual: UsualStar) -> bool:
    if usual.stretch > TRAILED_STRETCH or usual.radius_px > LARGE_STAR_PX or usual.lopsidedness > LOPSIDED_STAR:
        return False
    strong = np.flatnonzero(table["significance"] > JUDGED_SIGMAS)
    brightest = table[strong[np.argsort(-table["flux"][strong])[: JUDGED_COUNTS[-1]]]]
    if len(brightest) < LEAST_JUDGED:
        return False
    is_long = np.hypot(brightest["stretch_plus"], brightest["stretch_cross"]) > LONG_STRETCH
    around = light_around(pyramid, brightest)
    is_suspect = is_long | goes_on(around)
    first = np.sort(around[: JUDGED_COUNTS[0]], axis=0)
    has_tails = goes_on(first[len(first) // 2], TAIL_SHARE)
    return not has_tails and all(is_suspect[:count].mean() <= SUSPECT_SHARE for count in JUDGED_COUNTS)


def _outlines(pyramid: Pyramid, best: np.ndarray, whole_radii_px: np.ndarray) -> Outlines | None:
    """The rings or the trails, whichever hold more of the `best` places.

    `whole_radii_px` are those of the good sources that are strong, and no parts.
    """
    from solver.detect.doughnuts import find_doughnuts
    from solver.detect.trails import find_trails

    def held(outlines: Outlines) -> float:
        return outlines.cover(best).sum() / max(len(best), 1)

    rings = find_doughnuts(pyramid, float(np.median(whole_radii_px)) if len(whole_radii_px) >= LEAST_JUDGED else np.inf)
    if rings and _stand_beside_their_light(pyramid, rings.centre, rings.size_px / 2):
        rings = None
    trails = None if rings and held(rings) > HELD_SHARE else find_trails(pyramid)
    return max((it for it in (rings, trails) if it and _are_spread(pyramid, it)), key=held, default=None)


def _are_spread(pyramid: Pyramid, outlines: Outlines) -> bool:
    best = as_xy(outlines.centre[:SPREAD_OUTLINES])
    low, high = np.quantile(best, [SPREAD_QUANTILE, 1 - SPREAD_QUANTILE], axis=0)
    return bool(np.prod(high - low + outlines.size_px) > LEAST_SPREAD * pyramid.levels[0].size)


def _stand_beside_their_light(pyramid: Pyramid, places: np.ndarray, radius_px: float) -> bool:
    """Whether the first of some sources are far from the centre of the light that they share, as knots of trails are."""
    if len(places) < LEAST_OUTLINES:
        return False
    for pitch in max(radius_px / 2, 1) * np.array(STACK_PITCHES):
        offsets = pitch * _STACK_GRID
        is_own = np.abs(offsets) <= max(radius_px, pitch)
        light = shared_light(pyramid, places[:STACKED_SOURCES, None, None] + offsets, pitch, is_own)
        if abs(np.sum(light * offsets)) > max(radius_px, LEAST_OFFSET_PX, pitch) * light.sum():
            return True
    return False
