"""The index stars in a solved frame, from the deepest tiers that are loaded."""

import math
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import inline_kernel, kernel, wide
from catalogs.sky.keys import vector_of
from catalogs.sky.sphere import unit_vectors
from catalogs.sky.vectors import store_vector
from solver.camera.mapping import Astrometry
from solver.frame import squared
from solver.index.layout import arrays_of
from solver.index.nesting import holds_sample, holds_stars_of
from solver.index.reader import Tier, records_of, stars_of_each_in_cone
from solver.results import Solution

# A tier that nominally has more stars in the frame than this, or than this multiple of those wanted, is far deeper
# than the list of sources.
MOST_STARS = 100_000
_MOST_SURPLUS = 30
_MARGIN = 1.15  # of the frame's radius, for a first fit that knows nothing of the distortion
# Stars of two indices are the same if they are within either of these.
_SAME_PX = 2.0
_SAME_ARCSEC = 2.0
_DEPTH = attrgetter("stars_per_sr")
_NUMBER_BITS = 32  # a tier has fewer stars than these can count
_NUMBER_MASK = (1 << _NUMBER_BITS) - 1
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
    count = len(by_x)
    xs = np.empty(count + 1)
    for place, row in enumerate(by_x):
        xs[place] = points[row].real
    xs[count] = math.nan  # ends every scan
    nearest = np.empty(len(spots), np.int64)
    # The binary searches of all the spots take each step together, so that none waits for its own last comparison.
    for at in range(len(spots)):
        nearest[at] = 0
    span = count
    while span:
        step = (span + 1) // 2
        for at in range(len(spots)):
            nearest[at] += step * (xs[np.uintp(nearest[at] + step - 1)] < spots[at].real - radii[at])
        span -= step
    for at, spot in enumerate(spots):
        place = nearest[at]
        nearest[at] = -1
        best = radii[at] ** 2
        while xs[place] <= spot.real + radii[at]:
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

    suitable = [
        tier
        for tier in tiers
        if tier.stars_per_sr <= most_per_sr
        and tier.position_error_arcsec <= most_error_arcsec
        and tier.simulated == matched_tier.simulated
        and tier is not matched_tier
    ]
    deepest = max([matched_tier, *suitable], key=_DEPTH)
    # A tier adds nothing if the deepest of all holds its stars, or the deepest of its own index does.
    rest = [tier for tier in suitable if not holds_stars_of(deepest, tier)]
    deepest_of = {tier.folder: tier for tier in sorted([matched_tier, *rest], key=_DEPTH)}
    rest = [tier for tier in rest if not holds_stars_of(deepest_of[tier.folder], tier)]
    chosen = _own_and_fullest(tier_stars_in_cone([matched_tier, *rest], centre, radius_rad))
    if matched_tier.is_mixed and chosen[0].tier is matched_tier and holds_stars_of(deepest, matched_tier):
        # The deepest tier's footprint ends here, and those of the others may not.
        return _own_and_fullest(tier_stars_in_cone([matched_tier, *suitable], centre, radius_rad))
    return chosen


def _own_and_fullest(found: Sequence[TierStars]) -> list[TierStars]:
    """The result of `deepest_tiers`, from the stars of the tier that matched and then those of the others."""
    matched, *others = found
    if not others:
        return [matched]

    def holds_matched(tier: Tier) -> bool:
        if tier is matched.tier:
            return True
        if not (holds_stars_of(tier, matched.tier) or tier.folder == matched.tier.folder):
            return False
        return not tier.is_mixed or holds_sample(tier, matched.tier, matched.stars)

    by_count = sorted(found, key=lambda each: -len(each.stars))
    own = next(each for each in by_count if holds_matched(each.tier))
    fullest = {each.tier.folder: each for each in reversed(by_count)}
    return [own, *[each for each in fullest.values() if each is not own and each is not matched and len(each.stars)]]


@kernel
def _sort_labelled(items: np.ndarray) -> None:
    """Sort stably by the 16 bits above the lower `_NUMBER_BITS`. Of two radix passes, the second moves them back."""
    starts = np.empty(256, np.int64)
    spare = np.empty(len(items), np.int64)
    for shift in (_NUMBER_BITS, _NUMBER_BITS + 8):
        for byte in range(256):
            starts[byte] = 0
        for item in items:
            starts[(item >> shift) & 0xFF] += 1
        total = 0
        for byte in range(256):
            starts[byte], total = total, total + starts[byte]
        for item in items:
            spare[np.uintp(starts[(item >> shift) & 0xFF])] = item
            starts[(item >> shift) & 0xFF] += 1
        items, spare = spare, items


@kernel
def _brightest_of_each(tiers: np.ndarray, stars: np.ndarray, counts: np.ndarray, most: int) -> tuple:
    """The numbers and the unit vectors of the brightest `most` stars of each tier, brightest first.

    The `stars` are those of one record of `tiers` after another, in groups of the sizes `counts`.
    """
    numbers = np.empty(min(len(stars), most * len(tiers)), np.int64)
    vectors = np.empty((len(numbers), 3))
    first = taken = 0
    for number, count in enumerate(counts):
        arrays = arrays_of(tiers[number])
        items = np.empty(count, np.int64)
        for at, star in enumerate(stars[first : first + count]):
            items[at] = (wide(arrays.mags[np.uintp(star)]) << _NUMBER_BITS) | star
        _sort_labelled(items)
        for at in range(min(count, most)):
            numbers[taken] = items[at] & _NUMBER_MASK
            store_vector(vectors, taken, vector_of(arrays.keys[numbers[taken]]))
            taken += 1
        first += count
    return numbers[:taken], vectors[:taken]


def _brightest(
    chosen: Sequence[TierStars], most: int, epoch: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_brightest_of_each`, with the stars at an epoch; and how many each tier has given."""
    tiers, stars = zip(*chosen, strict=True)
    counts = np.array([min(len(some), most) for some in stars])
    numbers, vectors = _brightest_of_each(
        records_of(tiers), np.concatenate(stars), np.array(list(map(len, stars))), most
    )
    if epoch is not None:
        parts = np.split(numbers, counts.cumsum()[:-1])
        vectors = np.concatenate([tier.vectors(part, epoch) for tier, part in zip(tiers, parts, strict=True)])
    return numbers, vectors, counts


def brightest_vectors(near: TierStars, most: int, epoch: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors at an epoch, and the magnitudes, of the brightest `most` of some stars."""
    numbers, vectors, _ = _brightest([near], most, epoch)
    return vectors, near.tier.magnitudes(numbers)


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
def _first_sightings(xy: np.ndarray, counts: np.ndarray, radius: float) -> np.ndarray:
    """The rows of the (n, 2) pixels that no earlier group has within a radius, by their ranks in their own groups.

    The pixels come in groups of the sizes `counts`. Those that are kept form a linked list for each strip of the frame.
    """
    last_in = np.empty(_STRIPS, np.int64)
    for strip in range(_STRIPS):
        last_in[strip] = -1
    before = np.empty(len(xy), np.int64)
    items = np.empty(len(xy), np.int64)
    row = kept = 0
    for count in counts:
        kept_earlier = kept
        for rank in range(count):
            is_new = True
            for side in (0.0, -radius, radius):
                other = last_in[_strip(xy[row, 0] + side, radius)]
                while is_new and other >= 0:
                    is_new = not (xy[other, 0] - xy[row, 0]) ** 2 + (xy[other, 1] - xy[row, 1]) ** 2 < radius * radius
                    other = before[other]
                if not is_new:
                    break
            items[kept] = (rank << _NUMBER_BITS) | row
            kept += is_new
            row += 1
        for item in items[kept_earlier:kept]:
            strip = _strip(xy[item & _NUMBER_MASK, 0], radius)
            before[item & _NUMBER_MASK] = last_in[strip]
            last_in[strip] = item & _NUMBER_MASK
    _sort_labelled(items[:kept])
    for at in range(kept):
        items[at] &= _NUMBER_MASK
    return items[:kept]


def merged_stars(chosen: Sequence[TierStars], astrometry: Astrometry, most: int, epoch: float | None) -> np.ndarray:
    """Unit vectors of the brightest `most` stars of each tier, by rank. The most accurate tier gives a shared star."""
    by_accuracy = sorted(chosen, key=lambda each: (each.tier.position_error_arcsec, not each.tier.has_motions))
    _, vectors, counts = _brightest(by_accuracy, most, epoch)
    if len(chosen) == 1:
        return vectors
    same_px = max(_SAME_PX, _SAME_ARCSEC / astrometry.scale_arcsec_px)
    return vectors.take(_first_sightings(astrometry.to_pixels(vectors), counts, same_px), 0)


def stars_in_frame(tiers: Sequence[Tier], solution: Solution, most: int) -> np.ndarray:
    """Unit vectors of the brightest `most` stars of each index, in and around a solved frame."""
    chosen = deepest_tiers(tiers, solution.matched_tier, solution.astrometry, most)
    return merged_stars(chosen, solution.astrometry, most, solution.moved_to)
