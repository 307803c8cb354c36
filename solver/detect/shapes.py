"""Keep the search from taking a part of a star for the star.

A trail has peaks at its ends, and a ring on its rim. They lie at the same offset from every star, so they would solve,
and give a WCS that is wrong by that offset with no sign of it in the fit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from solver.detect.outlines import Outlines
from solver.detect.pyramid import Pyramid
from solver.detect.rank import MAX_SOURCES, Ranking
from solver.detect.sampling import places_of, spokes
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
# Among outlines, a point that is wider than this share of one is a blurred view of another.
POINT_SHARE = 0.15
_POINT_PX = 2.0


class StarShapes(NamedTuple):
    """What has been found of a picture whose stars may not be points."""

    outlines: Outlines | None  # None if their shape is not recognised

    def points(self, pyramid: Pyramid, table: np.ndarray) -> np.ndarray:
        """The rows of a table of measurements that are surely points of their own."""
        table = table[table["significance"] > JUDGED_SIGMAS]
        table = table[~_are_parts(pyramid, table)]
        if outlines := self.outlines:
            size_px = np.median(np.abs(outlines.span)) + 2 * outlines.reach_px
            table = table[table["radius"] < max(POINT_SHARE * size_px, _POINT_PX)]
            table = table[~outlines.cover(places_of(table))]
        return table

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
    parts = _are_parts(pyramid, brightest)
    shares = [parts[:count].mean() for count in JUDGED_COUNTS] if len(parts) else [0.0]
    if len(parts) >= LEAST_JUDGED and max(shares) < SUSPECT_SHARE:
        radius_px, stretch = usual_star(table)
        if radius_px < LARGE_STAR_PX and stretch < TRAILED_STRETCH:
            return None
    from solver.detect.doughnuts import find_doughnuts
    from solver.detect.trails import find_trails

    outlines = find_trails(pyramid) or find_doughnuts(pyramid)
    return StarShapes(outlines) if outlines or min(shares) > DAMNING_SHARE else None


def _are_parts(pyramid: Pyramid, table: np.ndarray) -> np.ndarray:
    """Whether the light of each source goes on in some direction. It is judged at the level that suits its size."""
    radii = np.maximum(table["radius"], _LEAST_RADIUS_PX)
    numbers = np.minimum(np.log2(radii / _LEAST_RADIUS_PX).astype(int), len(pyramid.levels) - 1)
    places = places_of(table)
    parts = np.zeros(len(table), bool)
    for number in set(numbers.tolist()):
        rows = numbers == number
        level = pyramid.level(number)
        around = level.at(places[rows, None, None] + radii[rows, None, None] * _CIRCLES).max(axis=2).min(axis=1)
        sky = table["sky"][rows]
        parts[rows] = around - sky > PART_SHARE * (level.at(places[rows]) - sky)
    return parts
