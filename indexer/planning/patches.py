"""A tier built on a few small patches of sky, and what that implies for the whole.

Stars are drawn from the census, and a patch is the quadtree node around one. Its count of patterns over its count of
rows, divided by the chance of that draw, is an unbiased estimate of the total. The chances
follow the share of rows that the cut will keep, so that neither the Milky Way nor the poles dominate the error.
"""

import math

import numpy as np

from catalogs.runs import KeyedStars
from catalogs.sky.healpix import cell_side_rad
from catalogs.sky.keys import LEVELS, keys_per_node, node_cone, vectors_of_keys
from catalogs.sky.sphere import ARCMIN
from indexer.building.in_memory import build_in_memory
from indexer.building.limits import TierCounts
from indexer.planning.census import Census
from indexer.planning.sampler import StarSelection
from indexer.recipe.settings import TierSettings

_DRAWS = 32
_PATCH_CELLS = 8  # across, at least, at the centre of a face of the cube
_MARGIN_CELLS = 1.5


def _node_areas_sr(first_keys: np.ndarray, level: int) -> np.ndarray:
    """From the stretch of the cube at the nodes' centres."""
    centres = vectors_of_keys(first_keys + 3 * keys_per_node(level) // 4)
    return np.abs(centres).max(axis=1) ** 3 * 4 / 4**level


class TrialPatches:
    """Chooses a tier's patches. `selection` names the stars that it takes to build the tier on them."""

    def __init__(self, tier: TierSettings, census: Census) -> None:
        self.tier = tier
        self.census = census
        side = cell_side_rad(tier.cell_nside)
        level = min(max(int(math.log2(2 / (_PATCH_CELLS * side))), 0), LEVELS)
        first_keys, self.weights = self._drawn(level)
        self.key_ranges = [first_keys, first_keys + keys_per_node(level)]
        self.rows = np.zeros(len(first_keys), np.int64)
        margin = _MARGIN_CELLS * side + tier.diameter_arcmin[1] * ARCMIN
        cones = [node_cone(first_key, level) for first_key in first_keys]
        cones = [(centre, min(radius + margin, math.pi)) for centre, radius in cones]
        self.selection = StarSelection(tier.cell_nside, tier.stars_per_cell, cones)

    def _drawn(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The first keys of the patches, and how many rows of the catalog each stands for."""
        sample = self.census.sample
        nodes, counts = np.unique(sample - sample % keys_per_node(level), return_counts=True)
        rows = counts * (self.census.rows / len(sample))
        if len(nodes) <= _DRAWS:
            return nodes, rows
        cells = _node_areas_sr(nodes, level) / cell_side_rad(self.tier.cell_nside) ** 2
        kept = np.minimum(rows, self.tier.stars_per_cell * cells)
        spacing = kept.sum() / _DRAWS
        order = np.argsort(counts, kind="stable")  # evenly spaced draws then span the range of densities
        picks = order[np.searchsorted(np.cumsum(kept[order]), (np.arange(_DRAWS) + 0.5) * spacing)]
        picks, times = np.unique(picks, return_counts=True)
        return nodes[picks], times * rows[picks] * spacing / kept[picks]

    def _in_each(self, sorted_keys: np.ndarray) -> np.ndarray:
        starts, stops = np.searchsorted(sorted_keys, self.key_ranges)
        return stops - starts

    def count(self, batch: KeyedStars) -> None:
        """Count a sorted batch's rows in each patch."""
        self.rows += self._in_each(batch.keys)

    def _total(self, keys: np.ndarray) -> float:
        """Scale up a count of things, each placed by a sky key."""
        return float((self._in_each(np.sort(keys)) / self.rows * self.weights).sum())

    def tier_counts(self, selected: KeyedStars) -> TierCounts:
        """Build the tier on the stars of its `selection`, and scale up to the whole catalog."""
        stars, members = build_in_memory(selected, self.tier)
        patterns = self._total(stars.keys[members.ravel()]) / self.tier.stars_per_pattern
        return TierCounts(round(self._total(stars.keys)), round(patterns))
