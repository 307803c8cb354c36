"""The footprint: the part of the sky that a set of stars covers, with its holes counted in.

A hole is a gap that the stars enclose. On a sphere every gap is enclosed, so size decides: a gap is a hole unless it
is larger than the covered sky or than a tenth of the whole sky.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from catalogs.sky.cell_counts import CellCounts
from catalogs.sky.healpix import CELL_RADIUS_SIDES, cell_side_rad, cells_of_vectors
from catalogs.sky.keys import vectors_of_keys
from catalogs.sky.rings import cell_centres, gaps_between
from catalogs.sky.sphere import SKY_DEG2, normalised, ra_dec_deg, tangent_frame

SAMPLE_STARS = 100_000  # enough for a `SampledFootprint`
_LARGEST_HOLE = 0.1  # of the sky; a survey's missing hemisphere or galactic plane is larger
_RIM_SIDES = 1.5  # a cell is on the rim if there is outside sky this many cell sides from its centre
_RIM_BEARINGS = np.radians(np.arange(0, 360, 30))
_STARS_PER_CELL = 6  # at this median, few cells inside the footprint are empty by chance
_HULL_STARS = 24  # a point with this many neighbours on one side only is outside, but for 3 times in a million
_AREA_POINTS = 4000
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_DRAWS_PER_POINT = math.pi * CELL_RADIUS_SIDES**2  # the area of the circle around a cell, in cells


def along_bearing(vectors: np.ndarray, angle_rad: ArrayLike, bearing_rad: ArrayLike) -> np.ndarray:
    """Move unit vectors by an angle, along a bearing east of north. Angles and bearings broadcast against them."""
    east, north, outward = tangent_frame(*ra_dec_deg(vectors)).transpose(1, 0, 2)
    angle = np.expand_dims(angle_rad, -1)
    bearing = np.expand_dims(bearing_rad, -1)
    return np.cos(angle) * outward + np.sin(angle) * (np.sin(bearing) * east + np.cos(bearing) * north)


def scattered(vectors: np.ndarray, radius_rad: float, rng: np.random.Generator) -> np.ndarray:
    """A random point for each unit vector, spread evenly over the cone of a radius around it."""
    angles = 2 * np.arcsin(np.sqrt(rng.random(len(vectors))) * math.sin(radius_rad / 2))
    return along_bearing(vectors, angles, rng.uniform(0, 2 * math.pi, len(vectors)))


def with_sampled(sample: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """A sample of at most `SAMPLE_STARS` different sky keys, after some more. It does not depend on their order."""
    if len(sample) == SAMPLE_STARS:
        keys = keys[_tickets(keys) < _tickets(sample[-1:])]
    keys = np.union1d(sample, keys)
    return keys[np.argsort(_tickets(keys))[:SAMPLE_STARS]]


def _tickets(keys: np.ndarray) -> np.ndarray:
    return keys.astype(np.uint64) * HASH_MULTIPLIER


class Footprint:
    """The HEALPix cells that are occupied or lie in a hole, made from the occupied ones in RING order.

    `cells` lists them in order, and a cell's place in that list is its *row*. `gaps` has the unoccupied parts of the
    sky, and `is_hole` says which of those are holes.
    """

    def __init__(self, nside: int, occupied: np.ndarray) -> None:
        self.nside = nside
        self.gaps = gaps_between(nside, occupied)
        self.is_hole = self.gaps.sizes() <= min(len(occupied), _LARGEST_HOLE * 12 * nside**2)
        self.cells = occupied
        self.include(self.gaps.cells(self.is_hole[self.gaps.labels]))

    def include(self, cells: np.ndarray) -> None:
        """Add those of some sorted cells that are not yet in the footprint."""
        if len(new := cells[self.rows_of(cells) < 0]):
            self.cells = np.insert(self.cells, np.searchsorted(self.cells, new), new)

    @property
    def whole_sky(self) -> bool:
        return len(self.cells) == 12 * self.nside**2

    @property
    def cell_deg2(self) -> float:
        return SKY_DEG2 / (12 * self.nside**2)

    @property
    def area_deg2(self) -> float:
        """The area of the cells, which is a little more than the truth because the rim is only partly covered."""
        return len(self.cells) * self.cell_deg2

    def centres(self, rows: np.ndarray) -> np.ndarray:
        return cell_centres(self.nside, self.cells[rows])

    def rows_of(self, cells: np.ndarray) -> np.ndarray:
        """The rows of cell numbers; -1 for those outside."""
        if self.whole_sky:
            return cells
        if not len(self.cells):
            return np.full(len(cells), -1)
        rows = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
        return np.where(self.cells[rows] == cells, rows, -1)

    def rows_at(self, vectors: np.ndarray) -> np.ndarray:
        """The rows at (n, 3) unit vectors; -1 for those outside."""
        return self.rows_of(cells_of_vectors(self.nside, np.ascontiguousarray(vectors)))

    def by_row(self, counts: CellCounts) -> np.ndarray:
        """The counts of cells of the footprint as one number per row."""
        values = np.zeros(len(self.cells), counts.counts.dtype)
        values[self.rows_of(counts.cells)] = counts.counts
        return values

    def on_rim(self, rows: np.ndarray) -> np.ndarray:
        """Which rows are beside the outside, and so may be only partly covered."""
        if self.whole_sky:
            return np.zeros(len(rows), bool)
        around = along_bearing(self.centres(rows), _RIM_SIDES * cell_side_rad(self.nside), _RIM_BEARINGS[:, None])
        return np.any([self.rows_at(points) < 0 for points in around], axis=0)


class SampledFootprint(Footprint):
    """The footprint of a sample of stars, given as sky keys. In the cells of the rim, the stars draw the edge."""

    def __init__(self, keys: np.ndarray) -> None:
        self._stars = vectors_of_keys(np.array(keys))
        counts = CellCounts.empty()
        counts = counts.plus(cells_of_vectors(counts.nside, self._stars))
        counts = counts.holding(min(_STARS_PER_CELL, len(keys) / 4))
        super().__init__(counts.nside, counts.cells)
        self._rim = self.on_rim(np.arange(len(self.cells)))

    @cached_property
    def inside_deg2(self) -> float:
        """The area within the edge."""
        points = self.random_points(_AREA_POINTS, np.random.default_rng(0))
        return self.area_deg2 * float(self.contains(points).mean())

    @cached_property
    def true_deg2(self) -> float:
        """An estimate of the area that the stars were drawn from, which reaches a little past the outermost of them.

        The share of the stars that lie within the edge of the others is the share of the area that the edge holds.
        """
        stars = self._stars[:: math.ceil(len(self._stars) / _AREA_POINTS)]
        rows = self.rows_at(stars)
        is_alone = np.bincount(self.rows_at(self._stars))[rows] == 1
        inside = ~self._rim[rows] | (self._is_surrounded(stars, skipped=1) & ~is_alone)
        if not (inside.any() and self.inside_deg2):
            return self.area_deg2
        return min(self.inside_deg2 / float(inside.mean()), SKY_DEG2)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._stars, balanced_tree=False)

    def contains(self, vectors: np.ndarray) -> np.ndarray:
        """Which of (n, 3) unit vectors are inside. On the rim, a point must have near stars on all sides."""
        rows = self.rows_at(vectors)
        inside = rows >= 0
        if (doubtful := inside & self._rim[rows]).any():
            inside[doubtful] = self._is_surrounded(vectors[doubtful])
        return inside

    def _is_surrounded(self, points: np.ndarray, skipped: int = 0) -> np.ndarray:
        """Which points have near stars on all sides, not counting the `skipped` nearest."""
        if not (ranks := range(1 + skipped, min(_HULL_STARS + skipped, len(self._stars)) + 1)):
            return np.zeros(len(points), bool)
        _, nearest = self._tree.query(points, ranks)
        east, north, _ = (tangent_frame(*ra_dec_deg(points)) @ self._stars[nearest].mT).transpose(1, 0, 2)
        bearings = np.sort(np.arctan2(east, north))
        return np.diff(bearings, append=bearings[:, :1] + 2 * math.pi).max(axis=1) < math.pi

    def random_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """About `count` unit vectors, spread evenly over the cells."""
        if self.whole_sky:
            return normalised(rng.normal(size=(count, 3)))
        rows = rng.integers(len(self.cells), size=round(count * _DRAWS_PER_POINT))
        points = scattered(self.centres(rows), CELL_RADIUS_SIDES * cell_side_rad(self.nside), rng)
        return points[self.rows_at(points) == rows]
