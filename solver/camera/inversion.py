"""From the sky to pixels: the gnomonic projection, and Newton's method to undo a polynomial distortion."""

import math

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from catalogs.sky.vectors import Vector, cross, dot, row_vector

LEAST_DEPTH = 1e-9  # a star with less is behind the tangent plane
_MOST_STEPS = 12
_PRECISION_PX = 1e-4


@inline_kernel
def direction_at(ra_deg: float, dec_deg: float) -> Vector:
    """`unit_vectors` of one position, for kernels."""
    ra = math.radians(ra_deg)
    dec = math.radians(dec_deg)
    return math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec)


@inline_kernel
def position_deg(direction: Vector) -> tuple[float, float]:
    """The reverse of `direction_at`."""
    x, y, z = direction
    return (math.degrees(math.atan2(y, x)) + 360.0) % 360.0, math.degrees(math.atan2(z, math.hypot(x, y)))


@kernel
def pinhole_pixels(
    vectors: np.ndarray, ra_deg: float, dec_deg: float, cd_deg_px: tuple, centre_px: tuple
) -> np.ndarray:
    """The (n, 2) pixels of some directions in a TAN projection. They are NaN behind the camera."""
    sight = direction_at(ra_deg, dec_deg)
    east = (-math.sin(math.radians(ra_deg)), math.cos(math.radians(ra_deg)), 0.0)
    north = cross(sight, east)
    a, b, c, d = cd_deg_px
    gain = math.degrees(1 / (a * d - b * c))
    xy = np.empty((len(vectors), 2))
    for row in range(len(vectors)):
        star = row_vector(vectors, row)
        scale = gain / dot(star, sight) if dot(star, sight) > LEAST_DEPTH else math.nan
        xy[row, 0] = centre_px[0] + scale * (d * dot(star, east) - b * dot(star, north))
        xy[row, 1] = centre_px[1] + scale * (a * dot(star, north) - c * dot(star, east))
    return xy


@kernel
def undistorted(ideal: np.ndarray, exponents: np.ndarray, coefficients: np.ndarray, reach: tuple) -> np.ndarray:
    """The (n, 2) offsets that a polynomial shifts to the `ideal` ones.

    They are NaN beyond the half width and the half height in `reach`, where the polynomial may fold back.
    """
    order = 0
    for term in range(len(exponents)):
        order = max(order, exponents[term, 0] + exponents[term, 1])
    powers = np.empty((2, order + 2))  # the power n is in column n + 1, so that a derivative needs no special case
    powers[0, 0] = powers[1, 0] = 0.0
    powers[0, 1] = powers[1, 1] = 1.0
    offsets = np.empty((len(ideal), 2))
    for row in range(len(ideal)):
        offsets[row, 0] = offsets[row, 1] = math.nan
        x = ideal[row, 0]
        y = ideal[row, 1]
        for _ in range(_MOST_STEPS if abs(x) + abs(y) < math.inf else 0):
            x = min(max(x, -reach[0]), reach[0])
            y = min(max(y, -reach[1]), reach[1])
            for power in range(1, order + 1):
                powers[0, power + 1] = powers[0, power] * x
                powers[1, power + 1] = powers[1, power] * y
            miss = complex(x - ideal[row, 0], y - ideal[row, 1])
            by_x = 1 + 0j
            by_y = 1j
            for term in range(len(exponents)):
                p = exponents[term, 0]
                q = exponents[term, 1]
                shift = complex(coefficients[term, 0], coefficients[term, 1])
                miss += shift * (powers[0, p + 1] * powers[1, q + 1])
                by_x += shift * (p * powers[0, p] * powers[1, q + 1])
                by_y += shift * (q * powers[0, p + 1] * powers[1, q])
            determinant = by_x.real * by_y.imag - by_y.real * by_x.imag
            if not determinant > 0:
                break
            was_at_edge = abs(x) == reach[0] or abs(y) == reach[1]
            x -= (miss.real * by_y.imag - miss.imag * by_y.real) / determinant
            y -= (miss.imag * by_x.real - miss.real * by_x.imag) / determinant
            if abs(miss.real) + abs(miss.imag) < _PRECISION_PX:
                offsets[row, 0] = x
                offsets[row, 1] = y
                break
            if was_at_edge and max(abs(x) / reach[0], abs(y) / reach[1]) > 1.5:
                break
    return offsets
