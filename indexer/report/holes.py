"""The holes that the report lists: enclosed regions with far fewer patterns than chance would leave, and the
parts of the asked region that have no stars.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from catalogs.base.ranges import spanned
from catalogs.sky.footprint import Footprint, along_bearing, scattered
from catalogs.sky.healpix import cell_side_rad
from catalogs.sky.rings import Gaps, gaps_between
from catalogs.sky.sphere import ra_dec_deg, separation_rad, unit_vectors
from indexer.coverage.survey import GOLDEN_ANGLE_RAD, IndexSurvey, Void
from indexer.drawing.views import cone_around
from indexer.report.tier_map import TierMap

LOW_SHARE = 0.25  # of the typical number of patterns
_MOST_CANDIDATES = 1500  # of each kind in a tier, largest first
_SURROUNDING_SAMPLE = 400
_SURROUNDING_PIXELS = 12  # the farthest reach
_FIRST_LOOK_POINTS = 32
_FIRST_LOOK_ERRORS = 4.0  # standard errors of their mean, by which a closer look might find more stars
_HIGHEST_CAP = 1000
# A hole must be this many e-folds less likely than the emptiest place that chance would leave in the footprint.
_MARGIN = 4.0
# A region is picked for being empty, so the log of the number of shapes like it counts too. That follows its outline,
# measured in arcs of rings: these make it 1.7 per pixel for the ragged shapes of chance, and less for compact ones.
_SHAPES_PER_PIXEL = 0.5
_SHAPES_PER_ARC = 2.2
# Stars may be there and still make no patterns. A region this large, with well filled surroundings, is a hole anyway.
_PLAIN_PIXELS = 12
_WELL_FILLED = 0.9  # this share of the pixels have this share of the typical number of patterns
_FIELD_SURPRISE = 20.0  # in e-folds: how unlikely a hole must also be at the mean density of its own field
_SAME_AREA = 0.25  # a hole among the patterns stands for a starless part around it, if it has this share of its area


@dataclass(frozen=True)
class Hole:
    ra_deg: float
    dec_deg: float
    radius_deg: float  # of a circle about that position which holds it
    area_deg2: float
    patterns: int
    expected_patterns: int  # at the tier's typical density
    cause: str
    tiers: tuple[int, ...]  # the figures above are those of the first

    @property
    def centre(self) -> np.ndarray:
        return unit_vectors(self.ra_deg, self.dec_deg)


def _largest(gaps: Gaps, allowed: np.ndarray) -> list[np.ndarray]:
    """The pixels of each allowed gap of more than one pixel, largest first."""
    sizes = gaps.sizes() * allowed
    labels = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes > 1), _MOST_CANDIDATES)]
    by_gap = np.argsort(gaps.labels, kind="stable")
    arcs = by_gap[spanned(*np.searchsorted(gaps.labels[by_gap], [labels, labels + 1]))]
    return np.split(gaps.cells(arcs), np.cumsum(sizes[labels]))[:-1]


def _candidates(footprint: Footprint, low: np.ndarray) -> list[np.ndarray]:
    """Regions of few patterns; then starless ones, which in a sparse tier can lie within a much wider thin region."""
    if not low.any():
        return []
    gaps = gaps_between(footprint.nside, footprint.cells[~low])
    inside = np.bincount(gaps.labels_at(footprint.cells[low]), minlength=len(gaps.sizes()))
    return _largest(gaps, inside == gaps.sizes()) + _largest(footprint.gaps, footprint.is_hole)


def _uncut_density(cap: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean stars per cell after a cut to `cap`, and before it, for randomly placed stars."""
    before = np.linspace(1e-6, 2 * cap + 4, 200)
    counts = np.arange(cap)
    log_factorials = np.cumsum(np.log(np.maximum(counts, 1)))
    chances = np.exp(counts * np.log(before[:, None]) - before[:, None] - log_factorials)
    return cap - chances @ (cap - counts), before


def _reach_rad(footprint: Footprint, pixels: ArrayLike) -> np.ndarray:
    """How far the surroundings of a region reach: against distant ones, a gentle decline would pass for a hole."""
    return np.arctan(cell_side_rad(footprint.nside) * np.minimum(3 + np.sqrt(pixels), _SURROUNDING_PIXELS))


def _surroundings(footprint: Footprint, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A sample of the rows close around a region."""
    starts = footprint.centres(rng.choice(rows, _SURROUNDING_SAMPLE + len(rows)))
    around = footprint.rows_at(scattered(starts, float(_reach_rad(footprint, len(rows))), rng))
    return around[(around >= 0) & ~np.isin(around, rows)]


def _surprise(found: Any, expected: Any) -> Any:
    """Minus the log of the Poisson likelihood ratio of finding so few, for numbers or for arrays of them."""
    expected = np.maximum(expected, np.maximum(found, 1e-9))
    return expected - found + found * np.log(np.maximum(found, 1e-9) / expected)


def _may_be_holes(counts: TierMap, regions: list[np.ndarray], uncut: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """A first look at all regions at once. It rules out the small ones that chance explains, which are nearly all.

    Their surroundings are taken to be as rich as a few points around each allow.
    """
    footprint = counts.footprint
    sizes = np.array(list(map(len, regions)))
    starts = np.cumsum(sizes) - sizes
    rows = footprint.rows_of(np.concatenate(regions))
    steps = np.arange(_FIRST_LOOK_POINTS)[:, None] + 0.5
    angles = _reach_rad(footprint, sizes) * np.sqrt(steps / _FIRST_LOOK_POINTS)
    points = along_bearing(footprint.centres(rows[starts + sizes // 2]), angles, steps * GOLDEN_ANGLE_RAD)
    around = footprint.rows_at(points.reshape(-1, 3)).reshape(angles.shape)
    own = rows[starts + np.minimum(np.arange(_PLAIN_PIXELS)[:, None], sizes - 1)]
    is_around = (around >= 0) & (around != own[:, None]).all(axis=0)
    number = is_around.sum(axis=0).clip(1)
    stars = counts.stars[around] * is_around
    mean = stars.sum(axis=0) / number
    scatter = np.sqrt(((stars - mean) ** 2 * is_around).sum(axis=0) / number) + 1
    richest = np.where(number > _FIRST_LOOK_POINTS / 2, mean + _FIRST_LOOK_ERRORS * scatter / np.sqrt(number), np.inf)
    per_pixel = np.array([np.add.reduceat(counts.stars[rows], starts) / sizes, richest])
    found, expected = np.interp(per_pixel / counts.cells_per_pixel, *uncut) * sizes * counts.cells_per_pixel
    return (sizes >= _PLAIN_PIXELS) | (_surprise(found, expected) > math.log(len(counts.stars)) + _MARGIN)


def _hole(counts: TierMap, rows: np.ndarray, typical: float, cause: str, tier: int) -> Hole:
    centre, radius = cone_around(counts.footprint.centres(rows))
    ra, dec = map(float, ra_dec_deg(centre))
    return Hole(
        ra_deg=ra,
        dec_deg=dec,
        radius_deg=math.degrees(radius + cell_side_rad(counts.footprint.nside) / 2),
        area_deg2=len(rows) * counts.footprint.cell_deg2,
        patterns=int(counts.patterns[rows].sum()),
        expected_patterns=round(typical * len(rows)),
        cause=cause,
        tiers=(tier,),
    )


def find_holes(counts: TierMap, stars_per_cell: int, tier: int) -> tuple[list[Hole], np.ndarray]:
    """A tier's holes, largest first, and which rows of its footprint lie in one."""
    holes: list[Hole] = []
    in_hole = np.zeros(len(counts.patterns), bool)
    if not counts.patterns.any():
        return holes, in_hole
    rng = np.random.default_rng(0)
    typical = counts.typical(counts.patterns)
    fullest = np.quantile(counts.stars[counts.interior], 0.99) / counts.cells_per_pixel
    uncut = _uncut_density(min(max(stars_per_cell, round(fullest)), _HIGHEST_CAP))  # a converted file may not say
    regions = _candidates(counts.footprint, low=counts.patterns <= LOW_SHARE * typical)
    for pixels in compress(regions, _may_be_holes(counts, regions, uncut)) if regions else ():
        rows = counts.footprint.rows_of(pixels)
        if in_hole[rows].any() or counts.patterns[rows].mean() > 2 * LOW_SHARE * typical:
            continue
        around = _surroundings(counts.footprint, rows, rng)
        if not len(around):
            continue
        per_cell = [counts.stars[part].mean() / counts.cells_per_pixel for part in (rows, around)]
        found, expected = np.interp(per_cell, *uncut) * len(rows) * counts.cells_per_pixel
        shapes = _SHAPES_PER_PIXEL * len(rows) + _SHAPES_PER_ARC * np.count_nonzero(np.diff(pixels) > 1)
        filled = counts.patterns[around] >= _WELL_FILLED * typical
        if _surprise(found, expected) > math.log(len(in_hole)) + _MARGIN + shapes:
            cause = "the catalog has few or no stars here"
        elif len(rows) >= _PLAIN_PIXELS and filled.mean() > _WELL_FILLED:
            cause = "the stars here make few patterns"
        else:
            continue
        in_hole[rows] = True
        holes.append(_hole(counts, rows, typical, cause, tier))
    return sorted(holes, key=lambda hole: -hole.area_deg2), in_hole


def confirmed(holes: Sequence[Hole], survey: IndexSurvey) -> list[Hole]:
    """Without those in sky that nobody asked for, and those that are only as shallow as the rest of their field."""
    if survey.region and holes:
        is_asked = survey.region.contains([hole.ra_deg for hole in holes], [hole.dec_deg for hole in holes])
        holes = list(compress(holes, is_asked))
    if (stars := survey.stars) is None or not holes:
        return list(holes)
    centres = np.array([it.field.centre for it in survey.fields])
    radii = np.array([it.field.radius_rad for it in survey.fields])

    def lacks_stars(hole: Hole) -> bool:
        field = survey.fields[np.argmin(separation_rad(centres, hole.centre) / radii)]
        own_stars = field.stars - sum(part.stars for part in field.deep_parts)
        expected = own_stars * hole.area_deg2 / field.area_deg2
        found = len(stars.in_cone(hole.centre, math.radians(math.sqrt(hole.area_deg2 / math.pi))))
        return found <= 2 * LOW_SHARE * expected and _surprise(found, expected) > _FIELD_SURPRISE

    return list(filter(lacks_stars, holes))


def holes_of_voids(voids: Sequence[Void], known: Sequence[Hole], patterns_per_deg2: float, tiers: int) -> list[Hole]:
    """The starless parts of the asked region as holes of every tier, unless they are among the `known` ones."""
    centres = np.array([hole.centre for hole in known]).reshape(-1, 3)
    radii = np.radians([hole.radius_deg for hole in known])
    areas = np.array([hole.area_deg2 for hole in known])
    holes = []
    for centre, radius_rad, area_deg2 in voids:
        if not (len(known) and ((separation_rad(centres, centre) < radii) & (areas > _SAME_AREA * area_deg2)).any()):
            ra, dec = map(float, ra_dec_deg(centre))
            expected = round(patterns_per_deg2 * area_deg2)
            cause = "the catalog has no stars in this part of the region"
            holes.append(Hole(ra, dec, math.degrees(radius_rad), area_deg2, 0, expected, cause, tuple(range(tiers))))
    return holes


def merged(by_tier: Sequence[Sequence[Hole]]) -> list[Hole]:
    """Each place once, with all the tiers that have a hole there, largest first. The first gives its figures."""
    places: list[Hole] = []
    for holes in by_tier:
        centres = np.array([place.centre for place in places]).reshape(-1, 3)
        radii = np.radians([place.radius_deg for place in places])
        for hole in holes:
            apart = separation_rad(centres, hole.centre) / np.maximum(radii, math.radians(hole.radius_deg))
            if apart.min(initial=math.inf) > 1:
                places.append(hole)
                continue
            at = apart.argmin()
            if hole.tiers[0] not in places[at].tiers:
                places[at] = replace(places[at], tiers=places[at].tiers + hole.tiers)
    return sorted(places, key=lambda hole: -hole.area_deg2)
