"""Move stars by their proper motions."""

from typing import NamedTuple

import numpy as np

from catalogs.sky.sphere import ARCSEC, ra_dec_deg

# Barnard's star, the fastest, moves 10.4" per year.
FASTEST_MAS_YR = 11_000


class Motions(NamedTuple):
    """The proper motions of some stars, and the Julian years of their positions. NaN is unknown."""

    east_mas_yr: np.ndarray  # includes cos(dec)
    north_mas_yr: np.ndarray
    epoch: np.ndarray

    def east_and_north(self) -> np.ndarray:
        """The motions as `Stars` holds them. That of a star with no epoch is of no use, and counts as unknown."""
        both = np.column_stack([self.east_mas_yr, self.north_mas_yr]).astype(np.float32)
        both[np.isnan(self.epoch)] = np.nan
        return both


def moved(ra_deg: np.ndarray, dec_deg: np.ndarray, motions: Motions, epoch: float) -> tuple[np.ndarray, np.ndarray]:
    """RA and Dec at the Julian year `epoch`, after uniform motion in space with no radial velocity.

    A star whose motion is zero or unknown keeps its position to the last bit.
    """
    years = epoch - motions.epoch
    east = motions.east_mas_yr * years * (ARCSEC / 1000)
    north = motions.north_mas_yr * years * (ARCSEC / 1000)
    rows = np.flatnonzero(np.isfinite(east) & np.isfinite(north) & ((east != 0) | (north != 0)))
    east = east[rows]
    north = north[rows]
    sin_ra, cos_ra = _sin_cos(ra_deg[rows])
    sin_dec, cos_dec = _sin_cos(dec_deg[rows])
    outward = cos_dec - north * sin_dec
    x = outward * cos_ra - east * sin_ra
    y = outward * sin_ra + east * cos_ra
    z = sin_dec + north * cos_dec
    new_ra = ra_deg.copy()
    new_dec = dec_deg.copy()
    new_ra[rows], new_dec[rows] = ra_dec_deg(np.stack([x, y, z]).T)
    return new_ra, new_dec


def _sin_cos(degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    radians = np.radians(degrees)
    return np.sin(radians), np.cos(radians)
