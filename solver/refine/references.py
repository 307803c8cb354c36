"""The index stars in a solved frame, from the deepest tiers that are loaded."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catalogs.jit import kernel
from catalogs.sphere import separation_rad, unit_vectors
from solver.astrometry import Astrometry, frame_grid
from solver.index.reader import Tier

_MOST_STARS = 100_000  # a tier that nominally has more in the frame is far deeper than any list of sources
_MARGIN = 1.15  # of the frame's radius, for a first fit that knows nothing of the distortion


class References(NamedTuple):
    """Stars, brightest first within each index."""

    vectors: np.ndarray
    mag: np.ndarray
    tier: np.ndarray  # a position in the list of tiers
    star: np.ndarray  # the number in that tier


@kernel
def nearest_within(points: np.ndarray, by_x: np.ndarray, spots: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """For each complex spot, the nearest point within its radius, or -1. `by_x` sorts the points by real part."""
    nearest = np.empty(len(spots), np.int64)
    for at in range(len(spots)):
        low, high = 0, len(points)
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if points[by_x[middle]].real < spots[at].real - radii[at] else (low, middle)
        nearest[at], best = -1, radii[at] ** 2
        while low < len(points) and points[by_x[low]].real <= spots[at].real + radii[at]:
            offset = points[by_x[low]] - spots[at]
            if offset.real**2 + offset.imag**2 < best:
                nearest[at], best = by_x[low], offset.real**2 + offset.imag**2
            low += 1
    return nearest


def as_complex(xy: np.ndarray) -> np.ndarray:
    return xy[:, 0] + 1j * xy[:, 1]


def stars_in_frame(tiers: Sequence[Tier], matched_tier: Tier, astrometry: Astrometry, most: int) -> References:
    """Up to `most` stars of each index. Where indices overlap, the one with the better positions gives the star."""
    centre = unit_vectors(astrometry.ra_deg, astrometry.dec_deg)
    corners = astrometry.to_sky(astrometry.centre_px + frame_grid(astrometry.width, astrometry.height, 2))
    radius_rad = min(_MARGIN * float(separation_rad(corners, centre).max()), 1.5)

    deepest: dict[object, tuple[int, np.ndarray]] = {}
    for at in sorted(range(len(tiers)), key=lambda at: -tiers[at].stars):
        tier = tiers[at]
        nominal = tier.record["stars_per_sr"][0] * math.pi * radius_rad**2
        if tier.folder not in deepest and tier.simulated == matched_tier.simulated:
            if nominal <= min(30 * most, _MOST_STARS) or tier is matched_tier:
                deepest[tier.folder] = at, tier.stars_in_cone(centre, radius_rad)

    parts: list[References] = []
    taken = np.empty(0, complex)
    for at, stars in sorted(deepest.values(), key=lambda found: tiers[found[0]].record["error_rad"][0]):
        stars = stars[np.argsort(tiers[at].arrays["mags"][stars], kind="stable")[:most]]
        spots = as_complex(astrometry.to_pixels(tiers[at].vectors(stars)))
        same_px = max(2.0, 2.0 / astrometry.scale_arcsec_px)
        new = nearest_within(taken, np.argsort(taken.real), spots, np.full(len(spots), same_px)) < 0
        stars, taken = stars[new], np.concatenate([taken, spots[new & np.isfinite(spots)]])
        parts.append(References(tiers[at].vectors(stars), tiers[at].magnitudes(stars), np.full(len(stars), at), stars))
    return References(*map(np.concatenate, zip(*parts, strict=True)))
