"""The stars that recipes are tried on: patches from the sparsest sky to the most crowded, or a small footprint whole.

Frames have their centres in the *core* of a patch, and stars and patterns are counted there. The margin around the core
makes those patterns the ones that a whole build would choose.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
from scipy.spatial import KDTree

from catalogs.base.ranges import row_slices
from catalogs.base.threads import on_threads
from catalogs.runs import KeyedStars
from catalogs.sky.footprint import scattered
from catalogs.sky.keys import vectors_of_keys
from catalogs.sky.sphere import SKY_DEG2
from indexer.building.cut import RankedStars, brightest_per_cell, ranked
from indexer.evaluation.degradation import Degradation
from indexer.evaluation.field_catalog import FieldCatalog
from indexer.evaluation.fields import Camera, Fields
from indexer.evaluation.placing import frames_inside, placed_frames, random_axes
from indexer.planning.sampler import Cone, cones_holding
from indexer.recipe.settings import TierSettings
from indexer.tuning.excerpt import Excerpt, needed_per_sr
from indexer.tuning.shapes import stars_per_sr

_PATCHES = 128
_CANDIDATE_PLACES = 32 * _PATCHES
_DENSITY_STARS = 16  # the distance to so many stars of the census tells how sparse a place is
_MARGIN_RADII = 2.0  # of a frame
_FIELDS_PER_FRAME = 8  # more fields than this on one frame's worth of sky would tell little that is new
_LEAST_CORE_FRAMES = 12
_WHOLE_IF = 2.0  # a footprint of up to this many times the patches is taken whole
_AREA_POINTS = 64  # per core
_PLACING_ROUNDS = 8
_PART_STARS = 1 << 17  # are cut at a time, which keeps them in the processor's cache
_KEPT_CUTS = 4  # most changes of shape leave a tier's stars as they were


def _cones(centres: np.ndarray, radius_rad: float) -> list[Cone]:
    return [((x, y, z), radius_rad) for x, y, z in centres.tolist()]


def _cut(parts: list[tuple[KeyedStars, RankedStars]], nside: int, keep: int, threads: int) -> KeyedStars:
    """Each part is cut on its own, and what remains is cut again, since a cell may lie in several parts."""

    def brightest(stars: KeyedStars, ranking: RankedStars) -> KeyedStars:
        return stars.take(np.flatnonzero(brightest_per_cell(ranking, nside, keep)))

    remaining = KeyedStars.joined(list(on_threads(brightest, parts, threads, ahead=math.inf)))
    return brightest(remaining, ranked(remaining))


class SkySample:
    """Enough sky for a number of `fields` of each camera, the narrowest first. `stars` are curated, and in key order.

    `weights` says how many stars of the whole catalog each one stands for. It is 0 in a margin.
    """

    def __init__(
        self, excerpt: Excerpt, cameras: Sequence[Camera], how: Degradation, fields: int, rng: np.random.Generator
    ) -> None:
        self.census = excerpt.census
        self.area_deg2 = excerpt.area_deg2
        self.cameras = cameras
        self._how = how
        self._rng = rng
        self.stars_per_sr = needed_per_sr(cameras[0], how)
        core_sr = max(fields / _FIELDS_PER_FRAME / _PATCHES, _LEAST_CORE_FRAMES) * cameras[-1].area_sr
        self._core_rad = math.sqrt(core_sr / math.pi)
        patch_rad = self._core_rad + _MARGIN_RADII * cameras[-1].radius_rad
        patches_deg2 = _PATCHES * math.pi * math.degrees(patch_rad) ** 2
        self._centres = self._spread_centres() if self.census.area_deg2 > _WHOLE_IF * patches_deg2 else None
        self.is_whole = self._centres is None and excerpt.share == 1
        self.stars = excerpt.stars
        if self._centres is not None:
            self.stars = self.stars.take(cones_holding(self.stars.keys, _cones(self._centres, patch_rad)) > 0)
        self.weights = self._weights() / excerpt.share
        self.rank_by(self.stars.mag)

    def is_deep_enough(self, tier: TierSettings) -> bool:
        """Whether the sample has all the stars of a tier. A denser one would hold stars that no field shows."""
        return stars_per_sr(tier) <= self.stars_per_sr

    def rank_by(self, mag: np.ndarray) -> None:
        """Set the magnitudes by which tiers take the stars. The fields keep those of the catalog."""
        slices = row_slices(len(mag), _PART_STARS) or [slice(0)]
        parts = [KeyedStars(self.stars.keys[rows], mag[rows]) for rows in slices]
        self._cut = lru_cache(_KEPT_CUTS)(partial(_cut, [(part, ranked(part)) for part in parts]))

    def cut(self, nside: int, keep: int, threads: int = 1) -> KeyedStars:
        """The brightest stars of each cell."""
        return self._cut(nside, keep, threads)

    def _spread_centres(self) -> np.ndarray:
        """Random places of the footprint, taken at even steps through their order of density."""
        footprint = self.census.footprint
        places = footprint.random_points(_CANDIDATE_PLACES, self._rng)
        places = places[footprint.contains(places)]
        distances, _ = KDTree(vectors_of_keys(self.census.sample)).query(places, [_DENSITY_STARS])
        steps = (np.arange(_PATCHES) + self._rng.random()) * len(places) / _PATCHES
        return places[np.argsort(distances[:, 0], kind="stable")[steps.astype(int)]]

    def _weights(self) -> np.ndarray:
        if self._centres is None:
            return np.ones(len(self.stars), np.float32)
        points = scattered(np.repeat(self._centres, _AREA_POINTS, axis=0), self._core_rad, self._rng)
        cores_deg2 = _PATCHES * SKY_DEG2 * math.sin(self._core_rad / 2) ** 2
        cores_deg2 *= self.census.footprint.contains(points).mean()
        in_cores = cones_holding(self.stars.keys, _cones(self._centres, self._core_rad))
        return in_cores * np.float32(self.census.area_deg2 / cores_deg2)

    def _new_seed(self) -> int:
        return int(self._rng.integers(2**62))

    def _frames(self, camera: Camera, count: int) -> np.ndarray:
        footprint = self.census.footprint
        if self._centres is None:
            return placed_frames({"the catalog": footprint}, camera.half_size, count, self._new_seed())[0]
        axes = np.empty((0, 3, 3))
        for _ in range(_PLACING_ROUNDS):
            places = scattered(np.resize(self._centres, (count, 3)), self._core_rad, self._rng)
            axes = np.concatenate([axes, frames_inside(footprint, random_axes(places, self._rng), camera.half_size)])
            if len(axes) >= count:
                return axes[:count]
        return np.resize(axes if len(axes) else random_axes(places, self._rng), (count, 3, 3))  # a footprint of slivers

    def new_fields(self, camera: Camera, count: int) -> Fields:
        """Fields that have not been drawn before."""
        stream = FieldCatalog(lambda: iter([self.stars]), label="", simulated=self.census.inputs.simulated)
        return Fields([camera] * count, self._frames(camera, count), stream, self._how, self._new_seed())

    def patches_of(self, fields: Fields) -> np.ndarray | None:
        """The patch of each field, numbered in order of density; None if the sample has no patches."""
        return None if self._centres is None else KDTree(self._centres).query(fields.axes[:, 2])[1]
