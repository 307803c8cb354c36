"""A tier's footprint, with its stars and patterns in each pixel."""

import math
from dataclasses import dataclass
from functools import cached_property

import healpy
import numpy as np

from catalogs.sky.healpix import cell_side_rad, cells_of_vectors
from catalogs.sky.sphere import SKY_DEG2, normalised
from indexer.report.counting import Counts, count_stars
from indexer.report.regions import Regions, gaps
from solver.index.reader import Tier

_MOST_PIXELS = 12 * 1024**2
_FEWEST_PIXELS = 100  # merging cells stops here, however sparse they are
_LEAST_STARS, _LEAST_PATTERNS = 3.0, 8.0  # a pixel, on average: below these, a map shows mostly counting noise
_LARGEST_HOLE = 0.1  # of the sky; a survey's missing hemisphere or galactic plane is larger
_SAMPLE = 20_000
_RIM_PIXELS = 1.5


def pixel_centres(nside: int, pixels: np.ndarray) -> np.ndarray:
    return np.column_stack(healpy.pix2vec(nside, pixels))


def rows_of(pixels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where some pixels are in a sorted list; -1 for those that are not."""
    if not len(pixels):
        return np.full(wanted.shape, -1)
    if pixels[-1] == len(pixels) - 1:  # no gaps, as on the whole sky
        return np.where(wanted < len(pixels), wanted, -1)
    rows = np.minimum(np.searchsorted(pixels, wanted), len(pixels) - 1)
    return np.where(pixels[rows] == wanted, rows, -1)


def displaced(vectors: np.ndarray, angle_rad: float | np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each unit vector moved by about an angle, in a random direction."""
    return normalised(vectors + angle_rad * normalised(np.cross(vectors, rng.normal(size=vectors.shape))))


def footprint(nside: int, occupied: np.ndarray) -> tuple[np.ndarray, Regions, np.ndarray]:
    """Occupied pixels and the gaps that they enclose; all the gaps; and which of those are enclosed."""
    voids = gaps(nside, occupied)
    enclosed = voids.sizes() <= min(len(occupied), _LARGEST_HOLE * 12 * nside * nside)
    inside = voids.cells(enclosed[voids.labels])
    return np.insert(occupied, np.searchsorted(occupied, inside), inside), voids, enclosed


def spread(counts: Counts, pixels: np.ndarray) -> np.ndarray:
    """Counts for each of a sorted list of pixels."""
    values = np.zeros(len(pixels) + 1, counts.counts.dtype)
    values[rows_of(pixels, counts.pixels)] = counts.counts
    return values[:-1]


@dataclass(frozen=True)
class Coverage:
    """Counts in the pixels of a footprint. A pixel is a cell of the cut, or several where cells are sparse or many."""

    nside: int
    cells_per_pixel: float
    pixels: np.ndarray
    stars: np.ndarray
    patterns: np.ndarray
    voids: Regions  # the starless parts of the sky
    enclosed: np.ndarray  # for each void, whether it belongs to the footprint

    @staticmethod
    def of(tier: Tier, nside: int, stars: Counts, patterns: Counts) -> "Coverage":
        pixels, voids, enclosed = footprint(nside, stars.pixels)
        beyond = patterns.pixels[rows_of(pixels, patterns.pixels) < 0]  # centred just off the edge
        pixels = np.insert(pixels, np.searchsorted(pixels, beyond), beyond)
        counts = spread(stars, pixels), spread(patterns, pixels)
        return Coverage(nside, (tier.nside / nside) ** 2, pixels, *counts, voids, enclosed)

    @property
    def pixel_deg2(self) -> float:
        return SKY_DEG2 / (12 * self.nside**2)

    @property
    def area_deg2(self) -> float:
        return len(self.pixels) * self.pixel_deg2

    def rows_at(self, vectors: np.ndarray) -> np.ndarray:
        return rows_of(self.pixels, cells_of_vectors(self.nside, vectors))

    @cached_property
    def interior(self) -> np.ndarray:
        """A sample of rows, without the rim, whose pixels are only partly covered; with it if there is little else."""
        rng = np.random.default_rng(0)
        rows = np.arange(len(self.pixels)) if len(self.pixels) <= _SAMPLE else rng.choice(len(self.pixels), _SAMPLE)
        if len(self.pixels) == 12 * self.nside**2:
            return rows
        inner, centres = np.full(len(rows), True), pixel_centres(self.nside, self.pixels[rows])
        for _ in range(12):
            inner &= self.rows_at(displaced(centres, _RIM_PIXELS * cell_side_rad(self.nside), rng)) >= 0
        return rows[inner] if inner.sum() >= max(len(rows) / 50, 1) else rows

    def typical(self, counts: np.ndarray) -> float:
        """The median of `stars` or `patterns` in a pixel."""
        return float(np.median(counts[self.interior])) if len(self.pixels) else 0.0


def _coarser(nside: int, factor: float) -> int:
    """An nside about `factor` times lower; if possible a divisor, so that each pixel holds whole cells."""
    steps = range(max(round(factor), 2), math.floor(1.5 * factor) + 1)
    return next((nside // step for step in steps if nside % step == 0), max(int(nside / factor), 1))


def star_map(tier: Tier) -> tuple[int, Counts]:
    """The nside at which a tier is best mapped, and its stars at that nside."""
    nside, per_cell = tier.nside, tier.entry["stars_per_cell"]
    if (excess := tier.stars / per_cell / _MOST_PIXELS) > 1:
        nside = _coarser(nside, max(math.sqrt(excess), 2))
    # Cells that all hold as much as the recipe allows have no noise, however little that is.
    least_stars = min(_LEAST_STARS, 0.9 * per_cell)
    least_patterns = min(_LEAST_PATTERNS, 0.8 * tier.entry.get("passes", math.inf))
    while True:
        stars = count_stars(tier, nside)
        pixels = len(stars.pixels)
        if nside == 1 or pixels < 4 * _FEWEST_PIXELS:
            return nside, stars
        excess = max(least_stars * pixels / tier.stars, pixels / _MOST_PIXELS)
        if tier.patterns:
            excess = max(excess, least_patterns * pixels / tier.patterns)
        if excess <= 1:
            return nside, stars
        nside = _coarser(nside, max(math.sqrt(min(excess, pixels / _FEWEST_PIXELS)), 2))
