"""Curation that compares a star with its neighbours: duplicates, overlapping catalogs, and lines of false sources.

Every verdict depends only on the stars within a fixed reach, so it is the same however the sky is split into buckets.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from catalogs.runs import KeyedStars, Run, read_bucket
from catalogs.sky.keys import SIDE, STEPS_PER_RAD, Node, key_at, key_parts, vector_of, vectors_of_keys
from catalogs.sky.quadtree import build_tree, cone_ranges, cone_scratch
from catalogs.sky.sphere import ARCMIN, ARCSEC
from catalogs.sky.vectors import chord_squared
from catalogs.stars import Ledger

_NEARBY_ROWS = 12  # past this many rows in key order, asking the tree is quicker
_OFFSET_EDGES = np.arange(-60.005, 60.01, 0.01)  # magnitude differences are counted in these bins


@dataclass(frozen=True)
class NeighbourRules:
    merge_radius_arcsec: float
    overlap_radius_arcsec: float  # between different catalogs; 0 if there is only one
    remove_lines: bool
    offsets_mag: tuple[float, ...] = ()  # measured offsets, by catalog, still to be added
    magnitude: tuple[float, float] | None = None  # a range that had to wait for those offsets


@inline_kernel
def _rows_near(keys: np.ndarray, at: int, steps: int) -> tuple[int, int]:
    """A short range of rows that holds every star within `steps` of one, or an empty range if there is none."""
    face, u, v = key_parts(keys[at])
    if min(u, v) < steps or max(u, v) + steps >= SIDE:
        return 0, 0
    first, last = key_at(face, u - steps, v - steps), key_at(face, u + steps, v + steps)
    low, high = at, at + 1
    while low > 0 and keys[low - 1] >= first and high - low <= _NEARBY_ROWS:
        low -= 1
    while high < len(keys) and keys[high] <= last and high - low <= _NEARBY_ROWS:
        high += 1
    return (low, high) if high - low <= _NEARBY_ROWS else (0, 0)


@kernel
def superseding_stars(
    keys: np.ndarray,
    mag: np.ndarray,
    source: np.ndarray,
    tree: np.ndarray,
    radii_rad: tuple[float, float],
    scratch: np.ndarray,
) -> np.ndarray:
    """For each star, the best neighbour that makes it a duplicate, or -1.

    That is a brighter star of the same catalog within the first radius, or one of an earlier catalog within the second.
    """
    best = np.full(len(keys), -1, np.int32)
    reach = max(radii_rad)
    for at in range(len(keys)):
        if at and keys[at] == keys[at - 1] and source[at] == source[at - 1] and radii_rad[0] > 0:
            best[at] = at - 1 if best[at - 1] < 0 else best[at - 1]
            continue
        low, high = _rows_near(keys, at, int(reach * STEPS_PER_RAD) + 2)
        if high - low == 1:
            continue
        here, ranges, leader = vector_of(keys[at]), 1, at
        scratch[0, 0], scratch[0, 1] = low, high
        if low == high:
            ranges = cone_ranges(tree, len(keys), here, reach, scratch)
        for part in range(ranges):
            for other in range(scratch[part, 0], scratch[part, 1]):
                if (source[other], mag[other], other) < (source[leader], mag[leader], leader):
                    radius = radii_rad[0] if source[other] == source[at] else radii_rad[1]
                    if chord_squared(here, vector_of(keys[other])) < radius * radius:
                        leader = other
        best[at] = -1 if leader == at else leader
    return best


def _superseded_by(stars: KeyedStars, source: np.ndarray, merge_arcsec: float, overlap_arcsec: float) -> np.ndarray:
    radii_rad = (merge_arcsec * ARCSEC, overlap_arcsec * ARCSEC)
    return superseding_stars(stars.keys, stars.mag, source, build_tree(stars.keys), radii_rad, cone_scratch())


def _inside(stars: KeyedStars, node: Node) -> np.ndarray:
    return (stars.keys >= node.first_key) & (stars.keys < node.stop_key)


def curated_bucket(runs: Sequence[Run], node: Node, rules: NeighbourRules) -> tuple[KeyedStars, Ledger]:
    """The stars of a node that survive, in key order, and how many each step removed."""
    radius_arcsec = max(rules.merge_radius_arcsec, rules.overlap_radius_arcsec)
    margin_rad = radius_arcsec * ARCSEC
    if rules.remove_lines:
        from catalogs.curation.lines import LINE_REACH_ARCMIN, false_line_sources

        margin_rad += LINE_REACH_ARCMIN * ARCMIN
    stars, source = read_bucket(runs, node, margin_rad)
    ledger = Ledger()

    def drop(steps: dict[str, np.ndarray]) -> None:
        nonlocal stars, source
        for step, rows in steps.items():
            ledger.remove(step, int(np.count_nonzero(rows & _inside(stars, node))))
        if (gone := np.logical_or.reduce(list(steps.values()))).any():
            stars, source = stars.take(~gone), source[~gone]

    if rules.offsets_mag:
        stars = KeyedStars(stars.keys, stars.mag + np.array(rules.offsets_mag, np.float32)[source], stars.ids)
    if rules.magnitude:
        drop({"magnitude range, after offsets": (stars.mag < rules.magnitude[0]) | (stars.mag > rules.magnitude[1])})
    if radius_arcsec > 0:
        leader = _superseded_by(stars, source, rules.merge_radius_arcsec, rules.overlap_radius_arcsec)
        steps = {"near duplicates": leader >= 0}
        if rules.overlap_radius_arcsec > 0:
            steps["in an earlier catalog"] = (leader >= 0) & (source[leader] != source)
            steps["near duplicates"] &= ~steps["in an earlier catalog"]
        drop(steps)
    if rules.remove_lines:
        drop({"lines and spikes": false_line_sources(vectors_of_keys(stars.keys), stars.mag)})
    start, stop = np.searchsorted(stars.keys, [node.first_key, node.stop_key])
    return stars.take(slice(start, stop)), ledger


def magnitude_differences(runs: Sequence[Run], node: Node, radius_arcsec: float) -> dict[tuple[int, int], np.ndarray]:
    """For each (later, earlier) pair of catalogs, a histogram of earlier minus later magnitude over shared stars."""
    stars, source = read_bucket(runs, node, radius_arcsec * ARCSEC)
    leader = _superseded_by(stars, source, 0.0, radius_arcsec)
    rows = np.flatnonzero((leader >= 0) & _inside(stars, node))
    later, earlier, difference = source[rows], source[leader[rows]], stars.mag[leader[rows]] - stars.mag[rows]
    return {
        (one, other): np.histogram(difference[(later == one) & (earlier == other)], _OFFSET_EDGES)[0]
        for one, other in np.unique(np.column_stack([later, earlier]), axis=0).tolist()
    }


def median_difference(histogram: np.ndarray) -> float:
    """The median of a histogram from `magnitude_differences`."""
    return round(float(_OFFSET_EDGES[np.searchsorted(np.cumsum(histogram), histogram.sum() / 2)]) + 0.005, 3)
