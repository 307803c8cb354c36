"""Measure an index: all that the maps and the report show, apart from the solve rate."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from catalogs.sky.healpix import cell_side_rad
from catalogs.sky.sphere import ARCMIN, normalised, ra_dec_deg, separation_rad, unit_vectors
from indexer.report.counting import Counts, count_patterns, release
from indexer.report.coverage import Coverage, footprint, pixel_centres, spread, star_map
from indexer.report.holes import LOW_SHARE, Hole, find_holes, merged
from indexer.report.views import View, Zoom, views_of
from solver.index.manifest import DENSITY
from solver.index.reader import Index, Tier

_SAMPLE = 40_000  # leaves about 3% of noise in a bar of a histogram
_BARS = 32
_PAPER_CLOSE_UP = unit_vectors(188.0, 14.45)
_CLOSE_UP_CELLS, _WIDEST_CLOSE_UP_RAD = 2.4, 1.0


class Histogram(NamedTuple):
    edges: np.ndarray
    shares: np.ndarray


class Shapes(NamedTuple):
    """Distributions over a sample of a tier's patterns."""

    diameters_arcmin: Histogram
    star_mags: Histogram
    faintest_mags: Histogram  # of each pattern
    code_space: np.ndarray  # the inner stars' share in each square of a grid over the circle on AB, by v then u


class CloseUp(NamedTuple):
    view: Zoom
    stars: np.ndarray  # unit vectors
    mags: np.ndarray
    patterns: np.ndarray  # unit vectors of their stars, A and B first; the pattern with the brightest stars first


@dataclass(frozen=True)
class TierSurvey:
    number: int
    tier: Tier
    coverage: Coverage
    holes: list[Hole]
    thin_share: float  # of the footprint, holes and rim apart, that has few of the patterns which it should
    reuse: np.ndarray  # the share of stars that serve in 0, 1, 2... patterns
    shapes: Shapes | None  # this and the next are None in a tier with no patterns
    close_up: CloseUp | None

    @property
    def noun(self) -> str:
        return {3: "triangles", 4: "quads", 5: "quints"}[self.tier.stars_per_pattern]

    @property
    def typical_stars(self) -> float:
        """The median in a cell."""
        return self.coverage.typical(self.coverage.stars) / self.coverage.cells_per_pixel

    @property
    def typical_patterns(self) -> float:
        return self.coverage.typical(self.coverage.patterns) / self.coverage.cells_per_pixel


@dataclass(frozen=True)
class Survey:
    index: Index
    views: list[View]
    catalog: Counts | None  # curated stars in each pixel of their footprint; converted indices have no record of them
    tiers: list[TierSurvey]
    holes: list[Hole]

    @property
    def catalog_nside(self) -> int:
        return self.index.manifest["catalog_density_nside"]

    @property
    def area_deg2(self) -> float:
        """The area that the most finely mapped tier covers."""
        return max((tier.coverage for tier in self.tiers), key=lambda coverage: coverage.nside).area_deg2


def _evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(np.int64)


def _histogram(values: np.ndarray, low: float, high: float) -> Histogram:
    counts, edges = np.histogram(np.clip(values, low, high), _BARS, (low, high))
    return Histogram(edges, counts / len(values))


def _code_space(corners: np.ndarray) -> np.ndarray:
    """A stored pattern has its A and B in a set order; counting both orders makes an even spread look even."""
    a, b, inner = corners[:, :1], corners[:, 1:2], corners[:, 2:]
    middle = normalised(a + b)
    along = (b - a) * (np.sum(a * middle, axis=-1) / np.sum((b - a) ** 2, axis=-1).clip(1e-30))[..., None]
    depth = np.sum(inner * middle, axis=-1)
    u, v = ((np.sum(inner * axis, axis=-1) / depth).ravel() for axis in (along, np.cross(middle, along)))
    counts = np.histogram2d(v, u, int(np.clip(math.sqrt(len(u) / 30), 6, 24)), [(-0.5, 0.5)] * 2)[0]
    return (counts + counts[::-1, ::-1]) / (2 * len(u))


def _shapes(tier: Tier, members: np.ndarray, corners: np.ndarray) -> Shapes:
    diameters = separation_rad(corners[:, 0], corners[:, 1]) / ARCMIN
    stars, faintest = tier.magnitudes(_evenly(tier.stars, _SAMPLE)), tier.magnitudes(members).max(axis=1)
    low, high = float(np.quantile(stars, 0.002)) - 0.01, float(max(stars.max(), faintest.max())) + 0.01
    mags = _histogram(stars, low, high), _histogram(faintest, low, high)
    return Shapes(_histogram(diameters, *tier.diameter_arcmin), *mags, _code_space(corners))


def _close_up_view(tier: Tier, corners: np.ndarray, view: View) -> Zoom:
    """A few cells around a pattern near the middle of the map, but not by a hole or on the rim."""
    wanted = unit_vectors(view.ra_deg, view.dec_deg) if isinstance(view, Zoom) else _PAPER_CLOSE_UP
    middles = normalised(corners[:, 0] + corners[:, 1])
    half = min(max(_CLOSE_UP_CELLS * cell_side_rad(tier.nside), tier.diameter_arcmin[1] * ARCMIN), _WIDEST_CLOSE_UP_RAD)
    outwards = middles[np.argsort(-middles @ wanted)[np.geomspace(1, len(middles), 30).astype(int) - 1]]
    stars = np.array([len(tier.stars_in_cone(middle, 1.4 * half)) for middle in outwards])
    ra, dec = map(float, ra_dec_deg(outwards[np.argmax(stars >= 0.9 * np.quantile(stars, 0.75))]))
    return Zoom(ra, dec, half, half)


def _thin_share(tier: Tier, coverage: Coverage, in_hole: np.ndarray) -> float:
    passes, rows = tier.entry.get("passes"), coverage.interior
    due = passes * coverage.cells_per_pixel if passes else coverage.typical(coverage.patterns)
    return float(np.mean((coverage.patterns[rows] <= LOW_SHARE * due) & ~in_hole[rows])) if len(rows) else 1.0


def _sampled_members(tier: Tier) -> np.ndarray:
    """Reading a row maps many pages around it, so a large tier is sampled in parts and released in between."""
    parts = []
    for numbers in np.array_split(_evenly(tier.patterns, _SAMPLE), 1 + tier.patterns // 10_000_000):
        parts.append(tier.members(numbers))
        release(tier.arrays["members"])
    return np.concatenate(parts)


def _survey_tier(number: int, tier: Tier, view: View) -> TierSurvey:
    nside, stars = star_map(tier)
    shapes = close_up = None
    if tier.patterns:
        members = _sampled_members(tier)
        corners = tier.vectors(members)
        shapes, zoom = _shapes(tier, members, corners), _close_up_view(tier, corners, view)
        centre, radius = unit_vectors(zoom.ra_deg, zoom.dec_deg), 1.6 * zoom.half_width
        near = tier.stars_in_cone(centre, radius)
        release(tier.arrays["keys"])
        counted = count_patterns(tier, nside, centre, radius)
        nearby = counted.nearby[np.argsort(tier.magnitudes(counted.nearby).max(axis=1), kind="stable")]
        close_up = CloseUp(zoom, tier.vectors(near), tier.magnitudes(near), tier.vectors(nearby))
    else:
        counted = count_patterns(tier, nside, _PAPER_CLOSE_UP, 0.0)
    coverage = Coverage.of(tier, nside, stars, counted.midpoints)
    holes, in_hole = find_holes(coverage, tier.entry["stars_per_cell"], number)
    thin = _thin_share(tier, coverage, in_hole)
    return TierSurvey(number, tier, coverage, holes, thin, counted.reuse, shapes, close_up)


def _catalog(index: Index) -> Counts | None:
    if not any(entry["name"] == DENSITY for entry in index.manifest["files"]):
        return None
    occupied = Counts(*np.load(index.path / DENSITY).T)
    pixels = footprint(index.manifest["catalog_density_nside"], occupied.pixels)[0]
    return Counts(pixels, spread(occupied, pixels))


def _views(index: Index, catalog: Counts | None) -> list[View]:
    tier = max(index.tiers, key=lambda tier: tier.stars)
    vectors = tier.vectors(_evenly(tier.stars, _SAMPLE // 4))
    release(tier.arrays["keys"])
    nside = max(tier.nside for tier in index.tiers)
    if catalog and index.manifest["catalog_density_nside"] >= nside / 4:
        pixels = catalog.pixels[_evenly(len(catalog.pixels), _SAMPLE // 4)]
        vectors = np.concatenate([vectors, pixel_centres(index.manifest["catalog_density_nside"], pixels)])
    return views_of(vectors, min(cell_side_rad(nside), 0.1))


def survey_index(index: Index) -> Survey:
    catalog = _catalog(index)
    views = _views(index, catalog)
    tiers = [_survey_tier(number, tier, views[0]) for number, tier in enumerate(index.tiers)]
    # The finest tier outlines a hole best, unless it is so thin that the hole runs on into chance gaps.
    best_first = sorted(tiers, key=lambda tier: (tier.thin_share > LOW_SHARE, -tier.coverage.nside))
    return Survey(index, views, catalog, tiers, merged([tier.holes for tier in best_first]))
