"""Keep the search from taking a part of a star for the star.

A trail has peaks at its ends, and a ring on its rim. They lie at the same offset from every star, so they would solve,
and give a WCS that is wrong by that offset with no sign of it in the fit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from solver.camera.pixels import as_complex
from solver.detect.outlines import LEAST_OUTLINES, Outlines
from solver.detect.pyramid import Pyramid
from solver.detect.rank import MAX_SOURCES, Ranking, ranked
from solver.detect.sampling import places_of, spokes
from solver.detect.shared_light import STACKED_SOURCES, lit_places
from solver.detect.stellarity import TRAILED_STRETCH, usual_star

# A source is a part of something larger if each of these circles, in half-peak radii, has this share of its height
# somewhere. The light of a star has fallen to 4% at the first.
_CIRCLES = np.array([2.2, 3.2, 4.2])[:, None] * spokes(32)
PART_SHARE = 0.3
_LEAST_RADIUS_PX = 1.2
# Noise alone can give a weaker source that much light around it.
JUDGED_SIGMAS = 10.0
# Shapes are sought if this share of the brightest sources are parts, among any of these numbers of them...
JUDGED_COUNTS = (20, 60, 200)
SUSPECT_SHARE = 0.35
# ...or if fewer sources than this are strong enough to judge, or if the usual star has a larger radius than this.
LEAST_JUDGED = 8
LARGE_STAR_PX = 3.5
# If this share of the brightest are parts, parts are left out even though no shape is recognised.
DAMNING_SHARE = 0.6
# Shapes are also sought if most of the brightest have this share of their height on the circles, in the same places.
TAIL_SHARE = 0.08
# Sources are stacked on grids of these pitches, in halves of their radius. They stand beside their light if it reaches
# so many steps further one way than the other.
_STACK_GRID = np.arange(-20, 21) + 1j * np.arange(-20, 21)[:, None]
STACK_PITCHES = (1, 4)
LOPSIDED_STEPS = 4.0
# Among outlines, a point that is wider than this share of one is a blurred view of another.
POINT_SHARE = 0.15
# Such views of outlines under this size are kept, since even an uneven one has its light within a pixel of its centre.
SMALL_OUTLINE_PX = 14.0


class StarShapes(NamedTuple):
    """What has been found of a picture whose stars may not be points."""

    outlines: Outlines | None  # None if their shape is not recognised
    are_all_parts: bool = False  # whether the sources that look like stars are parts too

    def points(self, pyramid: Pyramid, table: np.ndarray) -> np.ndarray:
        """The rows of a table of measurements that are surely points of their own."""
        if self.are_all_parts:
            return table[:0]
        outlines = self.outlines
        is_weak = table["significance"] <= JUDGED_SIGMAS
        if outlines and outlines.size_px < SMALL_OUTLINE_PX:
            table = table[is_weak | ~_are_parts(pyramid, table)]
        else:
            widest_px = POINT_SHARE * outlines.size_px if outlines else LARGE_STAR_PX
            table = table[~is_weak & (table["radius"] < widest_px)]
            table = table[~_are_parts(pyramid, table)]
        return table[~outlines.cover(places_of(table))] if outlines else table

    def joined(self, points: Ranking) -> Ranking:
        """The centres of the outlines, among some points by their flux. Short trails near a pole are such points."""
        if not (outlines := self.outlines):
            return points
        xy = np.vstack([np.column_stack([outlines.centre.real, outlines.centre.imag]), points.xy])
        flux = np.concatenate([outlines.flux, points.flux])
        stellarity = np.concatenate([np.ones(len(outlines.flux)), points.stellarity])
        best = np.argsort(-flux * stellarity, kind="stable")[:MAX_SOURCES]
        return replace(points, name=outlines.name, xy=xy[best], flux=flux[best], stellarity=stellarity[best])


def star_shapes(pyramid: Pyramid, table: np.ndarray) -> StarShapes | None:
    """None if the stars, of which `table` has the measurements, are points."""
    strong = np.flatnonzero(table["significance"] > JUDGED_SIGMAS)
    brightest = table[strong[np.argsort(-table["flux"][strong])[: JUDGED_COUNTS[-1]]]]
    around = _light_around(pyramid, brightest)
    parts = _goes_on(around, PART_SHARE)
    shares = [parts[:count].mean() for count in JUDGED_COUNTS] if len(parts) else [0.0]
    radius_px, stretch = usual_star(table)
    has_tails = len(parts) > 0 and _goes_on(np.median(around[: JUDGED_COUNTS[0]], axis=0), TAIL_SHARE)
    is_odd = has_tails or stretch > TRAILED_STRETCH or radius_px > LARGE_STAR_PX
    if not is_odd and len(parts) >= LEAST_JUDGED and max(shares) < SUSPECT_SHARE:
        return None
    from solver.detect.doughnuts import find_doughnuts
    from solver.detect.trails import find_trails

    whole = brightest["radius"][~parts]
    rings = find_doughnuts(pyramid, float(np.median(whole)) if len(whole) >= LEAST_JUDGED else np.inf)
    if rings and not _stand_beside_their_light(pyramid, rings.centre, rings.size_px / 2):
        return StarShapes(rings)
    if trails := find_trails(pyramid):
        return StarShapes(trails)
    if _stand_beside_their_light(pyramid, as_complex(ranked("", table).xy), radius_px):
        return StarShapes(None, are_all_parts=True)
    return StarShapes(None) if min(shares) > DAMNING_SHARE else None


def _stand_beside_their_light(pyramid: Pyramid, places: np.ndarray, radius_px: float) -> bool:
    """Whether the first of some sources are far from the middle of the light that they share, as knots in trails are."""
    if len(places) < LEAST_OUTLINES:
        return False
    for pitch in max(radius_px / 2, 1) * np.array(STACK_PITCHES):
        offsets = pitch * _STACK_GRID
        level = pyramid.level(pyramid.level_for(pitch), smooth=True)
        is_own = np.abs(offsets) <= max(radius_px, pitch)
        lit = offsets[lit_places(level, places[:STACKED_SOURCES, None, None] + offsets, is_own)]
        reaches = (lit[:, None] * spokes(16)).real.max(axis=0, initial=0)
        if np.abs(reaches - np.roll(reaches, len(reaches) // 2)).max() > LOPSIDED_STEPS * pitch:
            return True
    return False


def _light_around(pyramid: Pyramid, table: np.ndarray) -> np.ndarray:
    """The light on the circles around each source, as shares of its height at the level that suits its size."""
    radii = np.maximum(table["radius"], _LEAST_RADIUS_PX)
    numbers = np.minimum(np.log2(radii / _LEAST_RADIUS_PX).astype(int), len(pyramid.levels) - 1)
    places = places_of(table)[:, None, None]
    shares = np.empty((len(table), *_CIRCLES.shape))
    for number in set(numbers.tolist()):
        rows = numbers == number
        level = pyramid.level(number)
        sky = table["sky"][rows, None, None]
        light = level.at(places[rows] + radii[rows, None, None] * _CIRCLES) - sky
        heights = level.at(places[rows]) - sky
        shares[rows] = np.divide(light, heights, out=np.ones_like(light), where=heights > 0)
    return shares


def _goes_on(around: np.ndarray, share: float) -> np.ndarray:
    """Whether every circle has that share of a source's height somewhere."""
    return around.max(axis=-1).min(axis=-1) > share


def _are_parts(pyramid: Pyramid, table: np.ndarray) -> np.ndarray:
    return _goes_on(_light_around(pyramid, table), PART_SHARE)
