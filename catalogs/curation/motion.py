"""Move stars by their proper motions."""

import numpy as np

from catalogs.sky.sphere import ARCSEC, ra_dec_deg


def moved(
    ra_deg: np.ndarray, dec_deg: np.ndarray, east_mas_yr: np.ndarray, north_mas_yr: np.ndarray, years: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Positions after uniform motion in space with no radial velocity. The eastward motion includes cos(dec).

    A star with no motion, or with NaN in its motion or its interval, keeps its position to the last bit.
    """
    east, north = (motion * years * (ARCSEC / 1000) for motion in (east_mas_yr, north_mas_yr))
    rows = np.flatnonzero(np.isfinite(east) & np.isfinite(north) & ((east != 0) | (north != 0)))
    east, north, ra, dec = east[rows], north[rows], np.radians(ra_deg[rows]), np.radians(dec_deg[rows])
    sin_ra, cos_ra, sin_dec, cos_dec = np.sin(ra), np.cos(ra), np.sin(dec), np.cos(dec)
    outward = cos_dec - north * sin_dec
    vectors = np.stack([outward * cos_ra - east * sin_ra, outward * sin_ra + east * cos_ra, sin_dec + north * cos_dec])
    new_ra, new_dec = ra_deg.copy(), dec_deg.copy()
    new_ra[rows], new_dec[rows] = ra_dec_deg(vectors.T)
    return new_ra, new_dec
