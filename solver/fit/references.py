"""The index stars in a solved frame, from the deepest tiers that are loaded."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import inline_kernel, kernel, wide
from catalogs.sky.quadtree import cone_scratch, first_at_least
from catalogs.sky.sphere import unit_vectors
from solver.camera.mapping import Astrometry
from solver.camera.pixels import as_complex
from solver.frame import squared
from solver.index.nesting import holds_most
from solver.index.reader import Tier, stars_of_each_in_cone
from solver.results import Solution

# A tier that nominally has more stars in the frame than this, or than this multiple of those wanted, is far deeper
# than the list of sources.
MOST_STARS = 100_000
_MOST_SURPLUS = 30
_MARGIN = 1.15  # of the frame's radius, for a first fit that knows nothing of the distortion
# Stars of two indices are the same if they are within either of these.
_SAME_PX = 2.0
_SAME_ARCSEC = 2.0
_STRIPS = 1024
_FARTHEST_STRIP = 1e15  # an integer can hold it
_MOST_ERROR_PX = 1.0  # a catalog that is worse than this, and worse than the one that matched, would spoil the fit


class TierStars(NamedTuple):
    """A tier, and the numbers of its stars in and around a frame."""

    tier: Tier
    stars: np.ndarray


def tier_stars_in_cone(tiers: Sequence[Tier], centre: np.ndarray, radius_rad: float) -> list[TierStars]:
    return list(map(TierStars, tiers, stars_of_each_in_cone(tiers, centre, radius_rad)))


@kernel
def nearest_within(points: np.ndarray, by_x: np.ndarray, spots: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """For each complex spot, the nearest point within its radius, or -1. `by_x` lists those to try, by real part."""
    nearest = np.empty(len(spots), np.int64)
    xs = np.empty(len(by_x))
    for place, row in enumerate(by_x):
        xs[place] = points[row].real
    for at, spot in enumerate(spots):
        nearest[at] = -1
        best = radii[at] ** 2
        place = first_at_least(xs, spot.real - radii[at], wide(0), len(xs))
        while place < len(xs) and xs[place] <= spot.real + radii[at]:
            distance = squared(points[by_x[place]] - spot)
            if distance < best:
                nearest[at] = by_x[place]
                best = distance
            place += 1
    return nearest


def deepest_tiers(tiers: Sequence[Tier], matched_tier: Tier, astrometry: Astrometry, most: int) -> list[TierStars]:
    """The tiers to refine against, among those that are not far too deep for `most` stars.

    The first is the deepest that holds the stars of the tier that matched, so it covers the frame as that one does.
    After it comes the tier of each index that has the most stars here.
    """
    centre = unit_vectors(astrometry.ra_deg, astrometry.dec_deg)
    radius_rad = astrometry.cone_rad(_MARGIN)
    most_per_sr = min(_MOST_SURPLUS * most, MOST_STARS) / (math.pi * radius_rad**2)
    most_error_arcsec = max(matched_tier.position_error_arcsec, _MOST_ERROR_PX * astrometry.scale_arcsec_px)

    def suits(tier: Tier) -> bool:
        if tier.folder == matched_tier.folder and not tier.is_mixed and tier.stars_per_sr <= matched_tier.stars_per_sr:
            return False  # it is cut from the same catalog, and no deeper
        alike = tier.simulated == matched_tier.simulated and tier.position_error_arcsec <= most_error_arcsec
        return alike and tier is not matched_tier and tier.stars_per_sr <= most_per_sr

    found = tier_stars_in_cone([matched_tier, *filter(suits, tiers)], centre, radius_rad)
    keys = matched_tier.arrays["keys"][found[0].stars]

    def holds_matched(tier: Tier) -> bool:
        if tier.folder != matched_tier.folder:
            return False
        trusted = tier is matched_tier or not tier.is_mixed
        return trusted or holds_most(tier.record[0], keys, len(keys), cone_scratch())

    found.sort(key=lambda each: -len(each.stars))
    own = next(each for each in found if holds_matched(each.tier))
    fullest = {each.tier.folder: each for each in reversed(found)}
    return [own, *(each for each in fullest.values() if each is not own and len(each.stars))]


def _brightest_stars(near: TierStars, most: int) -> np.ndarray:
    """The numbers of the brightest `most` of some stars, brightest first."""
    tier, stars = near
    return stars[tier.arrays["mags"][stars].argsort(kind="stable")[:most]]


def brightest_vectors(near: TierStars, most: int, epoch: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors at an epoch, and the magnitudes, of the brightest `most` of some stars."""
    brightest = _brightest_stars(near, most)
    return near.tier.vectors(brightest, epoch), near.tier.magnitudes(brightest)


def stored_stars(tier: Tier, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of those sky keys that are a tier's stars, and the numbers of these stars."""
    stars = np.searchsorted(tier.arrays["keys"], keys).clip(max=tier.stars - 1)
    rows = np.flatnonzero(tier.arrays["keys"][stars] == keys)
    return rows, stars[rows]


@inline_kernel
def _strip(x: float, radius: float) -> int:
    """A number for the strip, two radii wide, that holds an x. Strips that are far apart may share a number."""
    place = x * (0.5 / radius)
    return math.floor(place) % _STRIPS if abs(place) < _FARTHEST_STRIP else 0


@kernel
def _first_sightings(spots: np.ndarray, counts: np.ndarray, radius: float) -> tuple:
    """The rows of the spots that no earlier group has within a radius, and the rank of each in its own group.

    The spots come in groups of the sizes `counts`. Those that are kept form a linked list for each strip of the frame.
    """
    last_in = np.empty(_STRIPS, np.int64)
    for strip in range(_STRIPS):
        last_in[strip] = -1
    before = np.empty(len(spots), np.int64)
    rows = np.empty(len(spots), np.int64)
    ranks = np.empty(len(spots), np.int64)
    row = kept = 0
    for count in counts:
        kept_earlier = kept
        for rank in range(count):
            is_new = True
            left = _strip(spots[row].real - radius, radius)
            for strip in (left, (left + 1) % _STRIPS):
                other = last_in[strip]
                while is_new and other >= 0:
                    is_new = not squared(spots[other] - spots[row]) < radius * radius
                    other = before[other]
            if is_new:
                rows[kept] = row
                ranks[kept] = rank
                kept += 1
            row += 1
        for at in range(kept_earlier, kept):
            strip = _strip(spots[rows[at]].real, radius)
            before[rows[at]] = last_in[strip]
            last_in[strip] = rows[at]
    return rows[:kept], ranks[:kept]


def merged_stars(chosen: Sequence[TierStars], astrometry: Astrometry, most: int, epoch: float | None) -> np.ndarray:
    """Unit vectors of the brightest `most` stars of each tier, by rank. The most accurate tier gives a shared star."""
    by_accuracy = sorted(chosen, key=lambda each: (each.tier.position_error_arcsec, not each.tier.has_motions))
    parts = [near.tier.vectors(_brightest_stars(near, most), epoch) for near in by_accuracy]
    if len(parts) == 1:
        return parts[0]
    vectors = np.concatenate(parts)
    spots = as_complex(astrometry.to_pixels(vectors))
    same_px = max(_SAME_PX, _SAME_ARCSEC / astrometry.scale_arcsec_px)
    rows, ranks = _first_sightings(spots, np.array([len(part) for part in parts]), same_px)
    return vectors.take(rows[ranks.argsort(kind="stable")], 0)


def stars_in_frame(tiers: Sequence[Tier], solution: Solution, most: int) -> np.ndarray:
    """Unit vectors of the brightest `most` stars of each index, in and around a solved frame."""
    chosen = deepest_tiers(tiers, solution.matched_tier, solution.astrometry, most)
    return merged_stars(chosen, solution.astrometry, most, solution.moved_to)
