"""Spherical geometry on unit vectors, for one point or many. The last axis holds x, y, z."""

import math
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

ARCMIN = np.pi / 10_800
ARCSEC = np.pi / 648_000
SKY_DEG2 = 129_600 / np.pi


def _is_one_position(ra_deg: ArrayLike, dec_deg: ArrayLike) -> bool:
    """Plain arithmetic is ten times as fast as NumPy's for one position, and a solve needs many such."""
    return isinstance(ra_deg, float) and isinstance(dec_deg, float) and math.isfinite(ra_deg + dec_deg)


def unit_vectors(ra_deg: ArrayLike, dec_deg: ArrayLike) -> np.ndarray:
    """The directions of ICRS positions."""
    if _is_one_position(ra_deg, dec_deg):
        return tangent_frame(ra_deg, dec_deg)[2]
    ra, dec = np.radians(ra_deg), np.radians(dec_deg)
    cos_dec = np.cos(dec)
    return np.stack(np.broadcast_arrays(cos_dec * np.cos(ra), cos_dec * np.sin(ra), np.sin(dec)), axis=-1)


def ra_dec_deg(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of directions of any length, with RA in [0, 360)."""
    x, y, z = np.moveaxis(vectors, -1, 0) if np.ndim(vectors) > 1 else vectors
    ra_deg = np.degrees(np.arctan2(y, x)) + 360.0
    ra_deg -= (ra_deg >= 360.0) * 360.0  # far quicker than a remainder
    return ra_deg, np.degrees(np.arctan2(z, np.hypot(x, y)))


def normalised(vectors: np.ndarray) -> np.ndarray:
    """The same directions at unit length."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def separation_rad(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The angle between unit vectors, accurate at every size."""
    return 2 * np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))


def _one_tangent_frame(ra: float, dec: float) -> np.ndarray:
    cos_ra, sin_ra, cos_dec, sin_dec = math.cos(ra), math.sin(ra), math.cos(dec), math.sin(dec)
    east = (-sin_ra, cos_ra, 0.0)
    north = (-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec)
    return np.array((east, north, (cos_dec * cos_ra, cos_dec * sin_ra, sin_dec)))


def tangent_frame(ra_deg: ArrayLike, dec_deg: ArrayLike) -> np.ndarray:
    """Rows east, north and outward at a position. At a pole, RA still fixes the orientation, as in FITS."""
    if _is_one_position(ra_deg, dec_deg):
        return _one_tangent_frame(math.radians(cast(float, ra_deg)), math.radians(cast(float, dec_deg)))
    ra, dec = np.asarray(ra_deg, dtype=float), np.asarray(dec_deg, dtype=float)
    east = unit_vectors(ra + 90.0, np.zeros_like(dec))
    return np.stack([east, unit_vectors(ra, dec + 90.0), unit_vectors(ra, dec)], axis=-2)


def to_tangent_plane(vectors: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Gnomonic coordinates along the frame's first two rows, in radians at the centre; NaN behind the plane."""
    local = vectors @ frame.T
    depth = np.where(local[..., 2] > 1e-9, local[..., 2], np.nan)
    plane = np.empty((*depth.shape, 2), depth.dtype)
    for axis in range(2):  # NumPy is slow along an axis of two elements
        np.divide(local[..., axis], depth, out=plane[..., axis])
    return plane


def from_tangent_plane(points: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """The inverse of `to_tangent_plane`."""
    return normalised(points @ frame[:2] + frame[2])
