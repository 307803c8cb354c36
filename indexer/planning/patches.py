"""A tier built on a few small patches of sky, and what that implies for the whole.

Stars are drawn from the census, and a patch is the quadtree node around one. Its count of patterns over its count of
rows, divided by the chance of that draw, is an unbiased estimate of the total. The chances
follow the share of rows that the cut will keep, so that neither the Milky Way nor the poles dominate the error.
"""

import math
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from catalogs.base.errors import InputError
from catalogs.runs import KeyedStars
from catalogs.sky.healpix import cell_side_rad, cells_of_keys
from catalogs.sky.keys import COVER_ROWS, LEVELS, SIDE, cone_cover, node_cone, vectors_of_keys
from catalogs.sky.sphere import ARCMIN, ra_dec_deg
from indexer.building.cut import brightness_order
from indexer.building.pipeline import build
from indexer.planning.census import Census
from indexer.recipe.settings import TierSettings

_DRAWS = 32
_PATCH_CELLS = 8  # across, at least, at the centre of a face of the cube
_MARGIN_CELLS = 1.5
_LARGE_BATCH = 200_000  # worth thinning for the coarser tiers, which would lose rim stars from a small one
_SPARE = 2  # times the cut is kept, for the duplicates that curation will remove


class Trial(NamedTuple):
    """Totals for the whole tier."""

    stars: float
    patterns: float


def _brightest(stars: KeyedStars, nside: int, keep: int) -> KeyedStars:
    """The brightest of each cell, in the order that they came."""
    order = brightness_order(stars.mag)
    cells = cells_of_keys(nside, stars.keys)[order]
    by_cell = np.argsort(cells, kind="stable")
    kept = np.ones(len(cells), bool)
    kept[keep:] = cells[by_cell[keep:]] != cells[by_cell[:-keep]]
    return stars.take(np.sort(order[by_cell[kept]]))


def _node_areas_sr(nodes: np.ndarray, shift: int) -> np.ndarray:
    """Of nodes given as keys without their last `shift` bits, from the stretch of the cube at their centres."""
    centres = vectors_of_keys((nodes << shift) + ((3 << shift) >> 2))
    return np.abs(centres).max(axis=1) ** 3 * 4 * 2.0**shift / SIDE**2


def _joined(one: KeyedStars, other: KeyedStars) -> KeyedStars:
    return KeyedStars(np.concatenate([one.keys, other.keys]), np.concatenate([one.mag, other.mag]), None)


class Patches:
    """Chooses a tier's patches, and collects their stars from the catalog's batches."""

    def __init__(self, tier: TierSettings, census: Census, most_per_cell: int) -> None:
        self.keep = _SPARE * most_per_cell
        self.tier, self.census, side = tier, census, cell_side_rad(tier.cell_nside)
        self.level = min(max(int(math.log2(2 / (_PATCH_CELLS * side))), 0), LEVELS)
        self.shift = 2 * (LEVELS - self.level)
        self.nodes, self.weights = self._drawn()
        self.rows = np.zeros(len(self.nodes), np.int64)
        self.stars = KeyedStars(np.empty(0, np.int64), np.empty(0, np.float32), None)
        margin = _MARGIN_CELLS * side + tier.diameter_arcmin[1] * ARCMIN
        cones = [node_cone(node << self.shift, self.level) for node in self.nodes.tolist()]
        self.cones = [(centre, min(radius + margin, math.pi)) for centre, radius in cones]

    def _drawn(self) -> tuple[np.ndarray, np.ndarray]:
        """The patches, and how many rows of the catalog each stands for."""
        sample, scale = self.census.sample, self.census.rows / len(self.census.sample)
        nodes, counts = np.unique(sample >> self.shift, return_counts=True)
        if len(nodes) <= _DRAWS:
            return nodes, counts * scale
        full = self.tier.stars_per_cell * _node_areas_sr(nodes, self.shift) / cell_side_rad(self.tier.cell_nside) ** 2
        sizes = np.minimum(counts * scale, full)
        order = np.argsort(counts, kind="stable")  # evenly spaced draws then span the range of densities
        picks = order[np.searchsorted(np.cumsum(sizes[order]), (np.arange(_DRAWS) + 0.5) * sizes.sum() / _DRAWS)]
        picks, times = np.unique(picks, return_counts=True)
        return nodes[picks], times * counts[picks] * scale * sizes.sum() / sizes[picks] / _DRAWS

    def count(self, batch: KeyedStars) -> None:
        """Count a sorted batch's rows in each patch."""
        ends = np.searchsorted(batch.keys, [self.nodes << self.shift, self.nodes + 1 << self.shift])
        self.rows += ends[1] - ends[0]

    def collect(self, batch: KeyedStars) -> KeyedStars:
        """Keep a sorted batch's brightest stars around the patches, and return what coarser tiers need of it."""
        wanted, ranges = np.zeros(len(batch), bool), np.empty((COVER_ROWS, 2), np.int64)
        for centre, radius in self.cones:
            for start, stop in np.searchsorted(batch.keys, ranges[: cone_cover(centre, radius, ranges)]):
                wanted[start:stop] = True
        cut = _brightest(batch.take(wanted), self.tier.cell_nside, self.keep)
        self.stars = _brightest(_joined(self.stars, cut), self.tier.cell_nside, self.keep)
        return cut if len(batch) > _LARGE_BATCH and wanted.all() else batch

    def _total(self, keys: np.ndarray) -> float:
        """Scale up a count of things, each placed by a sky key."""
        ends = np.searchsorted(np.sort(keys >> self.shift), [self.nodes, self.nodes + 1])
        return float(((ends[1] - ends[0]) / self.rows * self.weights).sum())

    def _write(self, path: Path) -> None:
        vectors = vectors_of_keys(self.stars.keys)
        near = np.any([vectors @ centre >= math.cos(radius) for centre, radius in self.cones], axis=0)
        ra, dec = ra_dec_deg(vectors[near])
        pq.write_table(pa.table({"ra": ra, "dec": dec, "mag": np.clip(self.stars.mag[near], -80, 80)}), path)

    def trial(self) -> Trial:
        """Run the real builder on the stars collected."""
        recipe = self.census.sources.recipe
        overlap = recipe.curate.overlap_radius_arcsec if len(recipe.catalogs) > 1 else 0
        small = {
            "name": "trial",
            "curate": {"merge_radius_arcsec": max(recipe.curate.merge_radius_arcsec or 0, overlap)},
            "tiers": [self.tier.model_dump()],
        }
        with tempfile.TemporaryDirectory(prefix="sky-indexer-plan-", ignore_cleanup_errors=True) as folder:
            self._write(path := Path(folder, "stars.parquet"))
            small["catalog"] = {"path": str(path), "survey": "none", "units": {"ra": "deg", "dec": "deg"}}
            try:
                built = build(small, Path(folder, "index"), report=False).tiers[0]
            except InputError as error:
                if "single pattern" not in str(error):
                    raise
                cut = _brightest(self.stars, self.tier.cell_nside, self.tier.stars_per_cell)
                return Trial(self._total(cut.keys), 0)
            keys = built.arrays["keys"]
            return Trial(self._total(keys), self._total(keys[built.members().ravel()]) / built.stars_per_pattern)
