"""Holes: enclosed regions with far fewer patterns than is typical of their tier, beyond what chance would leave."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from catalogs.sky.healpix import cell_side_rad
from catalogs.sky.sphere import normalised, ra_dec_deg, separation_rad, unit_vectors
from indexer.report.coverage import Coverage, displaced, pixel_centres, rows_of
from indexer.report.regions import Regions, gaps

LOW_SHARE = 0.25  # of the typical number of patterns
_MOST_CANDIDATES = 1500  # of each kind in a tier, largest first
_SURROUNDING_SAMPLE, _SURROUNDING_PIXELS = 400, 12
_HIGHEST_CAP = 1000
# A hole must be this many e-folds less likely than the emptiest place that chance would leave in the footprint.
_MARGIN = 4.0
# A region is picked for being empty, so the log of the number of shapes like it counts too. That follows its outline,
# measured in runs along rings: these make it 1.7 a pixel for the ragged shapes of chance, and less for compact ones.
_SHAPES_PER_PIXEL, _SHAPES_PER_RUN = 0.5, 2.2
# Stars may be there and still make no patterns. A region this large, with well filled surroundings, is a hole anyway.
_PLAIN_PIXELS, _PLAIN_SURROUNDINGS = 12, 0.9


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


def _largest(regions: Regions, allowed: np.ndarray) -> Iterator[np.ndarray]:
    """The pixels of each allowed region of more than one pixel, largest first."""
    sizes, order = regions.sizes() * allowed, np.argsort(regions.labels, kind="stable")
    bounds = np.searchsorted(regions.labels[order], np.arange(len(sizes) + 1))
    for label in np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes > 1), _MOST_CANDIDATES)]:
        yield regions.cells(order[bounds[label] : bounds[label + 1]])


def _candidates(coverage: Coverage, low: np.ndarray) -> Iterator[np.ndarray]:
    """Regions of few patterns; then starless ones, which in a sparse tier can lie within a much wider thin region."""
    if not low.any():
        return
    regions, voids = gaps(coverage.nside, coverage.pixels[~low]), coverage.voids
    inside = np.bincount(regions.labels_at(coverage.pixels[low]), minlength=len(regions.sizes()))
    yield from _largest(regions, inside == regions.sizes())
    yield from _largest(voids, coverage.enclosed)


def _uncut_density(cap: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean stars a cell after a cut to `cap`, and before it, for randomly placed stars."""
    before, counts = np.linspace(1e-6, 2 * cap + 4, 200), np.arange(cap)
    log_factorials = np.cumsum(np.log(np.maximum(counts, 1)))
    chances = np.exp(counts * np.log(before[:, None]) - before[:, None] - log_factorials)
    return cap - chances @ (cap - counts), before


def _surroundings(coverage: Coverage, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A sample of the rows close around a region: against distant ones, a gentle decline would pass for a hole."""
    reach = cell_side_rad(coverage.nside) * min(3 + math.sqrt(len(rows)), _SURROUNDING_PIXELS)
    starts = pixel_centres(coverage.nside, coverage.pixels[rng.choice(rows, _SURROUNDING_SAMPLE + len(rows))])
    around = coverage.rows_at(displaced(starts, reach * np.sqrt(rng.random((len(starts), 1))), rng))
    return around[(around >= 0) & (rows_of(rows, around) < 0)]


def _surprise(found: float, expected: float) -> float:
    """Minus the log of the Poisson likelihood ratio of finding so few."""
    return expected - found + found * math.log(max(found, 1e-9) / expected) if found < expected else 0.0


def _hole(coverage: Coverage, rows: np.ndarray, typical: float, cause: str, tier: int) -> Hole:
    centres = pixel_centres(coverage.nside, coverage.pixels[rows])
    centre = normalised(centres.sum(axis=0) + 1e-9 * centres[0])
    radius = separation_rad(centres, centre).max() + cell_side_rad(coverage.nside) / 2
    ra, dec = map(float, ra_dec_deg(centre))
    patterns, expected = int(coverage.patterns[rows].sum()), round(typical * len(rows))
    return Hole(ra, dec, math.degrees(radius), len(rows) * coverage.pixel_deg2, patterns, expected, cause, (tier,))


def find_holes(coverage: Coverage, stars_per_cell: int, tier: int) -> tuple[list[Hole], np.ndarray]:
    """A tier's holes, largest first, and which pixels of its footprint lie in one."""
    typical, rng = coverage.typical(coverage.patterns), np.random.default_rng(0)
    low = coverage.patterns <= LOW_SHARE * typical
    holes, in_hole = list[Hole](), np.zeros(len(low), bool)
    if not coverage.patterns.any():
        return holes, in_hole
    fullest = np.quantile(coverage.stars[coverage.interior], 0.99) / coverage.cells_per_pixel
    uncut = _uncut_density(min(max(stars_per_cell, round(fullest)), _HIGHEST_CAP))  # a converted file may not say
    for pixels in _candidates(coverage, low):
        rows = rows_of(coverage.pixels, pixels)
        if in_hole[rows].any() or coverage.patterns[rows].mean() > 2 * LOW_SHARE * typical:
            continue
        around = _surroundings(coverage, rows, rng)
        if not len(around):
            continue
        inside, outside = (coverage.stars[part].mean() / coverage.cells_per_pixel for part in (rows, around))
        found, expected = np.interp([inside, outside], *uncut) * len(rows) * coverage.cells_per_pixel
        shapes = _SHAPES_PER_PIXEL * len(rows) + _SHAPES_PER_RUN * np.count_nonzero(np.diff(pixels) > 1)
        if _surprise(found, expected) > math.log(len(low)) + _MARGIN + shapes:
            cause = "the catalog has few or no stars here"
        elif len(rows) >= _PLAIN_PIXELS and np.mean(coverage.patterns[around] >= 0.9 * typical) > _PLAIN_SURROUNDINGS:
            cause = "the stars here make few patterns"
        else:
            continue
        in_hole[rows] = True
        holes.append(_hole(coverage, rows, typical, cause, tier))
    return sorted(holes, key=lambda hole: -hole.area_deg2), in_hole


def merged(by_tier: Sequence[Sequence[Hole]]) -> list[Hole]:
    """Each place once, with all the tiers that have a hole there, largest first. The first gives its figures."""
    places: list[Hole] = []
    for holes in by_tier:
        centres = np.array([place.centre for place in places]).reshape(-1, 3)
        radii = np.radians([place.radius_deg for place in places])
        for hole in holes:
            apart = separation_rad(centres, hole.centre) / np.maximum(radii, math.radians(hole.radius_deg))
            if not len(apart) or apart.min() > 1:
                places.append(hole)
            elif hole.tiers[0] not in (place := places[at := int(apart.argmin())]).tiers:
                places[at] = replace(place, tiers=place.tiers + hole.tiers)
    return sorted(places, key=lambda hole: -hole.area_deg2)
