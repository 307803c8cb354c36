"""Fit a WCS to matched stars: robustly, and with only as much distortion as held-out stars bear out."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.sky.sphere import ARCSEC, from_tangent_plane, ra_dec_deg, tangent_frame, to_tangent_plane
from solver.fit.least_squares import Posterior, posterior, robust_noise, robust_weights, variances
from solver.fit.references import as_complex
from solver.fit.terms import terms_at
from solver.results import Matches, Uncertainty
from solver.wcs import Astrometry, Polynomial, frame_grid, powers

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
_NO_PRIOR = 3e5  # wide enough to pull no fit, and still keep a degenerate one finite
_LEAST_NOISE = 1e-9  # of the frame's radius: exact positions must not divide by zero


class _Fit(NamedTuple):
    exponents: Exponents
    solved: Posterior  # for unit noise
    held_out: np.ndarray  # each star's miss in a fit without it
    noise: float

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return terms_at(z, np.array(self.exponents)) @ self.solved.mean

    def leverage(self, z: np.ndarray) -> np.ndarray:
        return variances(terms_at(z, np.array(self.exponents)), self.solved)


def _weighted_fit(terms: np.ndarray, plane: np.ndarray, exponents: Exponents, weights: np.ndarray) -> _Fit:
    weighted = terms.conj().T * weights
    solved = posterior(weighted @ terms, weighted @ plane, np.full(len(exponents), _NO_PRIOR))
    held_out = np.abs(plane - terms @ solved.mean) / np.maximum(1 - variances(terms, solved) * weights, 1e-3)
    return _Fit(exponents, solved, held_out, robust_noise(held_out, _LEAST_NOISE))


def _robust_fit(z: np.ndarray, plane: np.ndarray, exponents: Exponents) -> _Fit:
    terms = terms_at(z, np.array(exponents))
    fit = _weighted_fit(terms, plane, exponents, np.ones(len(z)))
    for _ in range(3):
        fit = _weighted_fit(terms, plane, exponents, robust_weights(fit.held_out, fit.noise))
    return fit


def _best_model(z: np.ndarray, plane: np.ndarray, frame: np.ndarray) -> Exponents:
    """The model with the least held-out error, plus the error that it would have where there are no stars."""
    models = [model for model in _MODELS if len(z) >= _STARS_PER_TERM * len(model)] or _MODELS[:1]
    # Outliers are judged once, by a model free enough to follow any distortion but not a single star.
    judge = _robust_fit(z, plane, [model for model in models if len(z) >= 6 * len(model) or model is models[0]][-1])
    weights = robust_weights(judge.held_out, judge.noise)
    fits = [_weighted_fit(terms_at(z, np.array(model)), plane, model, weights) for model in models]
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
        offset = fit.solved.mean[0] * radius_rad
        if step > 1 and abs(fit.solved.mean[0]) * radius_px < 1e-4:
            break
        ra, dec = map(float, ra_dec_deg(from_tangent_plane(np.array([offset.real, offset.imag]), frame)))

    mapped = (fit(grid_z) - fit.solved.mean[0]) * radius_rad
    order = max(map(sum, exponents))
    whole = Polynomial.fitted(grid, np.column_stack([mapped.real, mapped.imag]), powers(order, 1))
    cd = whole.coefficients[:2].T
    distortion = Polynomial(whole.exponents[2:], whole.coefficients[2:] @ np.linalg.inv(cd).T) if order > 1 else None
    one, two, three, four = np.degrees(cd).ravel().tolist()
    astrometry = Astrometry(first.width, first.height, ra, dec, (one, two, three, four), distortion)

    centre, linear = fit.noise * np.linalg.norm(fit.solved.root[:, :2], axis=0) * [math.sqrt(2), 1]
    corner = fit.noise * math.sqrt(2 * fit.leverage(grid_z).max())
    radius_arcsec = radius_rad / ARCSEC
    uncertainty = Uncertainty(
        float(centre * radius_arcsec), float(corner * radius_arcsec), float(100 * linear), math.degrees(linear)
    )
    return astrometry, kept, uncertainty
