"""The index stars in a solved frame, from the deepest tiers that are loaded."""

import math
from collections.abc import Sequence

import numpy as np

from catalogs.base.jit import kernel
from catalogs.sky.sphere import separation_rad, unit_vectors
from solver.index.reader import Tier
from solver.wcs import Astrometry, frame_grid

_MOST_STARS = 100_000  # a tier that nominally has more in the frame is far deeper than any list of sources
_MARGIN = 1.15  # of the frame's radius, for a first fit that knows nothing of the distortion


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


def stars_in_frame(tiers: Sequence[Tier], matched_tier: Tier, astrometry: Astrometry, most: int) -> np.ndarray:
    """Unit vectors of the brightest `most` stars of each index. Of two with a star, the more accurate gives it."""
    centre = unit_vectors(astrometry.ra_deg, astrometry.dec_deg)
    corners = astrometry.to_sky(astrometry.centre_px + frame_grid(astrometry.width, astrometry.height, 2))
    radius_rad = min(_MARGIN * float(separation_rad(corners, centre).max()), 1.5)

    deepest: dict[object, Tier] = {}
    for tier in sorted(tiers, key=lambda tier: -tier.stars):
        nominal = tier.record["stars_per_sr"][0] * math.pi * radius_rad**2
        if tier.simulated == matched_tier.simulated and (
            nominal <= min(30 * most, _MOST_STARS) or tier is matched_tier
        ):
            deepest.setdefault(tier.folder, tier)

    parts, taken, same_px = [], np.empty(0, complex), max(2.0, 2.0 / astrometry.scale_arcsec_px)
    for tier in sorted(deepest.values(), key=lambda tier: tier.record["error_rad"][0]):
        stars = tier.stars_in_cone(centre, radius_rad)
        vectors = tier.vectors(stars[np.argsort(tier.arrays["mags"][stars], kind="stable")[:most]])
        spots = as_complex(astrometry.to_pixels(vectors))
        new = nearest_within(taken, np.argsort(taken.real), spots, np.full(len(spots), same_px)) < 0
        parts.append(vectors[new])
        taken = np.concatenate([taken, spots[new & np.isfinite(spots)]])
    return np.concatenate(parts)
