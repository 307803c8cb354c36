"""The part of the sky that a set of stars covers, with its enclosed holes counted in, and random frames inside it."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from catalogs.base.jit import kernel
from catalogs.sky.keys import LEVELS, SIDE, key_at, key_of, key_parts, keys_of_vectors, vectors_of_keys
from catalogs.sky.sphere import normalised, ra_dec_deg, tangent_frame
from solver.index.reader import Index

SAMPLE_STARS = 100_000
_STARS_PER_NODE = 6  # at this median, few nodes inside the footprint are empty by chance
_HULL_STARS = 24  # a point with this many neighbours on one side only is outside, but for 3 times in a million
# On a sphere every gap is enclosed. One larger than this share of the covered sky is the outside: a survey of three
# quarters of the sky has a third.
_LARGEST_HOLE_SHARE = 0.3
_FLOOD_SHARE = 7  # of the covered sky: enough to flood a hole as large as the footprint around it
_TRIES, _LEAST_YIELD = 4000, 1 / 2000
_OUTLINE = np.array([(x, y) for x in (-1, -0.5, 0, 0.5, 1) for y in (-1, -0.5, 0, 0.5, 1) if 1 in (abs(x), abs(y))])


@kernel
def _neighbours(nodes: np.ndarray, shift: int) -> np.ndarray:
    """The eight nodes around each one, across the edges of the cube too."""
    found, side = np.empty((len(nodes), 8), np.int64), 1 << shift // 2
    for at in range(len(nodes)):
        face, u, v = key_parts(nodes[at] << shift)
        for step in range(8):
            place = step + (step > 3)
            near_u, near_v = u + side // 2 + side * (place // 3 - 1), v + side // 2 + side * (place % 3 - 1)
            if 0 <= near_u < SIDE and 0 <= near_v < SIDE:
                found[at, step] = key_at(face, near_u, near_v) >> shift
            else:
                a, b, w = near_u * 2 / SIDE - 1, near_v * 2 / SIDE - 1, -1.0 if face & 1 else 1.0
                found[at, step] = key_of((w, a, b) if face < 2 else (b, w, a) if face < 4 else (a, b, w)) >> shift
    return found


def node_areas_sr(nodes: np.ndarray, shift: int) -> np.ndarray:
    """Of nodes given as keys without their last `shift` bits, from the stretch of the cube at their centres."""
    centres = vectors_of_keys((nodes << shift) + (3 << shift >> 2))
    return np.abs(centres).max(axis=1) ** 3 * 4 * 2.0**shift / SIDE**2


def _among(values: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    if not len(ordered):
        return np.zeros(values.shape, bool)
    return ordered[np.minimum(np.searchsorted(ordered, values), len(ordered) - 1)] == values


def _node_shift(keys: np.ndarray) -> int:
    """The bits to drop from sorted keys for the smallest nodes that typically hold several stars."""
    for shift in range(6, 2 * LEVELS - 4, 2):
        starts = np.flatnonzero(np.diff(keys >> shift, prepend=-1, append=-1))
        if np.median(np.diff(starts)) >= min(_STARS_PER_NODE, len(keys) / 4):
            return shift
    return 2 * LEVELS - 4


def _holes(occupied: np.ndarray, shift: int) -> np.ndarray:
    """Flood the empty sky from the occupied nodes. The floods that come to an end are holes."""
    known, front = occupied, occupied
    while len(front) and len(known) < _FLOOD_SHARE * len(occupied) + 100:
        around = np.unique(_neighbours(front, shift))
        front = around[~_among(around, known)]
        known = np.sort(np.concatenate([known, front]), kind="stable")
    empty = known[~_among(known, occupied)]
    around = _neighbours(empty, shift)
    links = np.where(_among(around, empty), np.searchsorted(empty, around), np.arange(len(empty))[:, None])
    gap = np.arange(len(empty))
    while ((lowest := np.minimum(gap, gap[links].min(axis=1))) != gap).any():
        np.minimum.at(lowest, gap, lowest.copy())
        gap = lowest[lowest]
    if len(front):
        outside = np.isin(gap, gap[~_among(around, known).all(axis=1)])
    else:
        outside = np.bincount(gap)[gap] > _LARGEST_HOLE_SHARE * len(occupied)
    return empty[~outside]


class Footprint:
    """Quadtree nodes that hold stars or lie in a hole. In the nodes of the rim, the stars draw the edge."""

    def __init__(self, keys: np.ndarray) -> None:
        self._keys = np.sort(keys)
        self._shift = _node_shift(self._keys)
        occupied = np.unique(self._keys >> self._shift)
        self._nodes = np.union1d(occupied, _holes(occupied, self._shift))
        self._rim = self._nodes[~_among(_neighbours(self._nodes, self._shift), self._nodes).all(axis=1)]

    @staticmethod
    def of(index: Index) -> "Footprint":
        """The footprint of the tier with the most stars."""
        keys = max(index.tiers, key=lambda tier: tier.stars).arrays["keys"]
        return Footprint(keys[:: -(-len(keys) // SAMPLE_STARS)])

    @property
    def whole_sky(self) -> bool:
        return not len(self._rim)

    @cached_property
    def _node_areas_sr(self) -> np.ndarray:
        return node_areas_sr(self._nodes, self._shift)

    @cached_property
    def area_sr(self) -> float:
        if self.whole_sky:
            return 4 * math.pi
        return float(self._node_areas_sr.sum() * self.contains(self._points(np.random.default_rng(0), _TRIES)).mean())

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        near_rim = _among(self._keys >> self._shift, np.union1d(self._rim, _neighbours(self._rim, self._shift)))
        return KDTree(vectors_of_keys(self._keys[near_rim]))

    def contains(self, vectors: np.ndarray) -> np.ndarray:
        """Which of (n, 3) unit vectors are inside."""
        nodes = keys_of_vectors(np.ascontiguousarray(vectors)) >> self._shift
        inside, doubtful = _among(nodes, self._nodes), np.flatnonzero(_among(nodes, self._rim))
        if len(doubtful):
            points = vectors[doubtful]
            stars = self._tree.data[self._tree.query(points, range(1, min(_HULL_STARS, self._tree.n) + 1))[1]]
            local = stars @ tangent_frame(*ra_dec_deg(points)).transpose(0, 2, 1)
            bearings = np.sort(np.arctan2(local[..., 0], local[..., 1]), axis=1)
            inside[doubtful] = np.diff(bearings, append=bearings[:, :1] + 2 * math.pi).max(axis=1) < math.pi
        return inside

    def _points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Points spread evenly over the nodes."""
        if self.whole_sky:
            return normalised(rng.normal(size=(count, 3)))
        nodes = rng.choice(self._nodes, count, p=self._node_areas_sr / self._node_areas_sr.sum())
        return vectors_of_keys((nodes << self._shift) + rng.integers(1 << self._shift, size=count))

    def holds(self, axes: np.ndarray, half_size: Sequence[float]) -> np.ndarray:
        """Which frames lie inside. `half_size` is the tangents of half the width and of half the height."""
        inside = np.arange(len(axes))
        for x, y in [] if self.whole_sky else [(0, 0), *(_OUTLINE * half_size)]:
            inside = inside[self.contains(normalised(np.array([x, y, 1]) @ axes[inside]))]
        return np.isin(np.arange(len(axes)), inside)

    def frames(
        self, half_size: Sequence[float], count: int, rng: np.random.Generator, also: "Footprint | None" = None
    ) -> np.ndarray | None:
        """Random frames inside, and inside `also`: (count, 3, 3) rows x, y and outward. None if next to none fit."""
        if also is not None and also._node_areas_sr.sum() < self._node_areas_sr.sum():
            return also.frames(half_size, count, rng, self)
        found, tried, batch = np.empty((0, 3, 3)), 0, _TRIES // 16
        while len(found) < count:
            if tried >= _TRIES and len(found) < _LEAST_YIELD * tried:
                return None
            east, north, outward = tangent_frame(*ra_dec_deg(self._points(rng, batch))).transpose(1, 0, 2)
            angle, parity = rng.uniform(0, 2 * math.pi, (batch, 1)), rng.choice([-1, 1], (batch, 1))
            sin, cos = np.sin(angle), np.cos(angle)
            axes = np.stack([parity * (cos * east - sin * north), sin * east + cos * north, outward], axis=1)
            for footprint in filter(None, (self, also)):
                axes = axes[footprint.holds(axes, half_size)]
            found, tried, batch = np.concatenate([found, axes]), tried + batch, min(2 * batch, _TRIES)
        return found[:count]
