"""The index stars in a solved frame, from the deepest tiers that are loaded."""

import math
from collections.abc import Sequence

import numpy as np

from catalogs.base.jit import kernel, wide
from catalogs.sky.quadtree import first_at_least
from catalogs.sky.sphere import separation_rad, unit_vectors
from solver.fit.terms import as_complex
from solver.frame import squared
from solver.index.reader import Tier
from solver.wcs import Astrometry

# A tier that nominally has more stars in the frame than this, or than this multiple of those wanted, is far deeper
# than the list of sources.
_MOST_STARS = 100_000
_MOST_SURPLUS = 30
_MARGIN = 1.15  # of the frame's radius, for a first fit that knows nothing of the distortion
_MOST_RADIUS_RAD = 1.5
# Stars of two indices are the same if they are within either of these.
_SAME_PX = 2.0
_SAME_ARCSEC = 2.0


@kernel
def nearest_within(points: np.ndarray, by_x: np.ndarray, spots: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """For each complex spot, the nearest point within its radius, or -1. `by_x` sorts the points by real part."""
    nearest = np.empty(len(spots), np.int64)
    xs = np.empty(len(points))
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


def _deepest_tiers(tiers: Sequence[Tier], matched_tier: Tier, radius_rad: float, most: int) -> list[Tier]:
    """The deepest tier of each index that is not far too deep for a cone, the most accurate index first."""
    deepest: dict[object, Tier] = {}
    for tier in sorted(tiers, key=lambda tier: -tier.stars):
        nominal = tier.record["stars_per_sr"].item() * math.pi * radius_rad**2
        shallow = nominal <= min(_MOST_SURPLUS * most, _MOST_STARS)
        if tier is matched_tier or (shallow and tier.simulated == matched_tier.simulated):
            deepest.setdefault(tier.folder, tier)
    return sorted(deepest.values(), key=lambda tier: tier.record["error_rad"].item())


def stars_in_frame(tiers: Sequence[Tier], matched_tier: Tier, astrometry: Astrometry, most: int) -> np.ndarray:
    """Unit vectors of the brightest `most` stars of each index. Of two with a star, the more accurate gives it."""
    centre = unit_vectors(astrometry.ra_deg, astrometry.dec_deg)
    corners = astrometry.to_sky(astrometry.centre_px + astrometry.grid(2))
    radius_rad = min(_MARGIN * separation_rad(corners, centre).max(), _MOST_RADIUS_RAD)
    same_px = max(_SAME_PX, _SAME_ARCSEC / astrometry.scale_arcsec_px)
    parts = []
    taken = np.empty(0, complex)
    for tier in _deepest_tiers(tiers, matched_tier, radius_rad, most):
        stars = tier.stars_in_cone(centre, radius_rad)
        brightest = np.argsort(tier.arrays["mags"][stars], kind="stable")[:most]
        vectors = tier.vectors(stars[brightest])
        spots = as_complex(astrometry.to_pixels(vectors))
        new = nearest_within(taken, np.argsort(taken.real), spots, np.full(len(spots), same_px)) < 0
        parts.append(vectors[new])
        taken = np.concatenate([taken, spots[new & np.isfinite(spots)]])
    return np.concatenate(parts)
