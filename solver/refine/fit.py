"""Fit a WCS to matched stars: robustly, and with only as much distortion as held-out stars bear out."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.sphere import ARCSEC, from_tangent_plane, ra_dec_deg, tangent_frame, to_tangent_plane
from solver.astrometry import Astrometry, Polynomial, frame_grid, monomials, powers
from solver.refine.references import as_complex
from solver.refine.rematch import RAYLEIGH_MEDIAN, robust_weights
from solver.results import Matches, Uncertainty

Exponents = list[tuple[int, int]]  # of z and its conjugate

_RADIAL = [(2, 1), (3, 2), (4, 3)]
# Simplest first. A lens's distortion is radial, and one term of it needs far fewer stars than a whole cubic.
_MODELS: list[Exponents] = [
    [(0, 0), (1, 0)],
    powers(1),
    [(0, 0), (1, 0), *_RADIAL[:1]],
    powers(1) + _RADIAL[:1],
    powers(1) + _RADIAL[:2],
    powers(2),
    powers(2) + _RADIAL[:1],
    powers(2) + _RADIAL[:2],
    powers(2) + _RADIAL,
    powers(3),
    powers(3) + _RADIAL[1:2],
    powers(4),
    powers(5),
    powers(5) + _RADIAL[2:],
]
_STARS_PER_TERM = 2
_OUTLIER_SIGMAS = 5.0
_LEAST_NOISE = 1e-9  # of the frame's radius: exact positions must not divide by zero


class _Fit(NamedTuple):
    exponents: Exponents
    coefficients: np.ndarray
    covariance: np.ndarray  # for unit noise
    held_out: np.ndarray  # each star's miss in a fit without it

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return monomials(z, z.conj(), self.exponents) @ self.coefficients

    def leverage(self, z: np.ndarray) -> np.ndarray:
        terms = monomials(z, z.conj(), self.exponents)
        return ((terms @ self.covariance) * terms.conj()).sum(axis=1).real.clip(0)

    @property
    def noise(self) -> float:
        return max(float(np.median(self.held_out)) / RAYLEIGH_MEDIAN, _LEAST_NOISE)


def _robust_fit(z: np.ndarray, plane: np.ndarray, exponents: Exponents) -> _Fit:
    terms, weights = monomials(z, z.conj(), exponents), np.ones(len(z))
    for _ in range(4):
        weighted = terms.conj().T * weights
        covariance = np.linalg.inv(weighted @ terms + 1e-11 * np.eye(len(exponents)))
        coefficients = covariance @ (weighted @ plane)
        own_pull = ((terms @ covariance) * terms.conj()).sum(axis=1).real * weights
        fit = _Fit(
            exponents, coefficients, covariance, np.abs(plane - terms @ coefficients) / (1 - own_pull).clip(1e-3)
        )
        weights = robust_weights(fit.held_out, fit.noise)
    return fit


def _best_model(z: np.ndarray, plane: np.ndarray, frame: np.ndarray) -> Exponents:
    """The model with the least held-out error, plus the error that it would have where there are no stars."""
    fits = [
        _robust_fit(z, plane, model) for model in _MODELS if len(z) >= _STARS_PER_TERM * len(model) or len(model) == 2
    ]
    cap = _OUTLIER_SIGMAS * min(fit.noise for fit in fits)
    best, least = fits[0], math.inf
    for fit in fits:
        error = float(np.mean(np.minimum(fit.held_out, max(cap, 2 * fit.noise)) ** 2))
        error *= 1 + max(float(fit.leverage(frame).mean() - fit.leverage(z).mean()), 0)
        if error < least * (1 - 0.005 - 1.5 / len(z)):  # more terms must earn more than luck would give them
            best, least = fit, error
    return best.exponents


def fit_astrometry(matched: Matches, first: Astrometry) -> tuple[Astrometry, np.ndarray, Uncertainty]:
    """The fitted mapping, which of the matches agree with it, and its uncertainty."""
    radius_px = math.hypot(first.width, first.height) / 2
    radius_rad, flip = radius_px * first.scale_arcsec_px * ARCSEC, np.array([1, np.sign(first.determinant)])
    z, grid = as_complex((matched.xy - first.centre_px) * flip) / radius_px, frame_grid(first.width, first.height, 12)
    ra, dec, kept = first.ra_deg, first.dec_deg, np.ones(len(z), bool)
    grid_z, exponents, offset = as_complex(grid * flip) / radius_px, _MODELS[0], 0j
    for step in range(12):
        frame = tangent_frame(ra, dec)
        plane = as_complex(to_tangent_plane(matched.vectors, frame)) / radius_rad
        if step == 0 or (step == 1 and abs(offset) > 1e-3):  # a tangent point that far off adds distortion of its own
            exponents = _best_model(z, plane, grid_z)
        fit = _robust_fit(z[kept], plane[kept], exponents)
        if step == 1 and (agree := np.abs(plane - fit(z)) < _OUTLIER_SIGMAS * fit.noise).sum() > len(exponents) + 1:
            kept = agree
        offset = fit.coefficients[0] * radius_rad
        if step > 1 and abs(fit.coefficients[0]) * radius_px < 1e-4:
            break
        ra, dec = map(float, ra_dec_deg(from_tangent_plane(np.array([offset.real, offset.imag]), frame)))

    mapped = (fit(grid_z) - fit.coefficients[0]) * radius_rad
    order = max(map(sum, exponents))
    whole = Polynomial.fitted(grid, np.column_stack([mapped.real, mapped.imag]), powers(order, 1))
    cd = whole.coefficients[:2].T
    distortion = Polynomial(whole.exponents[2:], whole.coefficients[2:] @ np.linalg.inv(cd).T) if order > 1 else None
    one, two, three, four = np.degrees(cd).ravel().tolist()
    astrometry = Astrometry(first.width, first.height, ra, dec, (one, two, three, four), distortion)

    centre, corner = fit.noise * np.sqrt(2 * np.array([fit.covariance[0, 0].real, fit.leverage(grid_z).max()]))
    linear = fit.noise * math.sqrt(fit.covariance[1, 1].real)
    radius_arcsec = radius_rad / ARCSEC
    uncertainty = Uncertainty(
        float(centre * radius_arcsec), float(corner * radius_arcsec), 100 * linear, math.degrees(linear)
    )
    return astrometry, kept, uncertainty
