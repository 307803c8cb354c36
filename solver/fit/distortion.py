"""Fit a WCS to matched stars: robustly, and with only as much distortion as held-out stars bear out.

Sources `z` and stars `plane` are complex positions, in units of the frame's radius.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.sky.sphere import ARCSEC, from_tangent_plane, ra_dec_deg, tangent_frame, to_tangent_plane
from solver.fit.least_squares import ROBUST_ROUNDS, Posterior, posterior, robust_noise, robust_weights, variances
from solver.fit.terms import ALL_TERMS, LENS_TERMS, RADIAL, SIMILARITY, as_complex, terms_at
from solver.results import Matches, Uncertainty
from solver.wcs import Astrometry, Exponents, Polynomial, powers

# Simplest first. A lens's distortion is radial, and one term of it needs far fewer stars than a whole cubic.
_MODELS = [
    SIMILARITY,
    powers(1),
    SIMILARITY + RADIAL[:1],
    powers(1) + RADIAL[:1],
    powers(1) + RADIAL[:2],
    powers(2),
    LENS_TERMS,
    powers(2) + RADIAL[:2],
    powers(2) + RADIAL,
    powers(3),
    powers(3) + RADIAL[1:2],
    powers(4),
    powers(5),
    ALL_TERMS,
]
_STARS_PER_TERM = 2
_JUDGE_STARS_PER_TERM = 6  # such a model can follow any distortion, but not a single star
_OUTLIER_SIGMAS = 5.0
# More terms must cut the error by more than luck would: by this share, plus this much over the number of stars.
_LEAST_GAIN = 0.005
_LUCKY_GAIN = 1.5
_NO_PRIOR = 3e5  # wide enough to pull no fit, and still keep a degenerate one finite
_LEAST_NOISE = 1e-9  # exact positions must not divide by zero
_MAX_STEPS = 12
_FAR_OFF_RAD = 1e-3  # a tangent point this far from the centre adds distortion of its own
_SETTLED_PX = 1e-4


class _Fit(NamedTuple):
    exponents: Exponents
    solved: Posterior  # for unit noise
    held_out: np.ndarray  # each star's miss in a fit without it
    noise: float

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return terms_at(z, np.array(self.exponents)) @ self.solved.mean

    def leverage(self, z: np.ndarray) -> np.ndarray:
        return variances(terms_at(z, np.array(self.exponents)), self.solved)

    @property
    def centre(self) -> complex:
        """Where the centre of the frame falls."""
        return self.solved.mean[0]


def _weighted_fit(terms: np.ndarray, plane: np.ndarray, exponents: Exponents, weights: np.ndarray) -> _Fit:
    weighted = terms.conj().T * weights
    solved = posterior(weighted @ terms, weighted @ plane, np.full(len(exponents), _NO_PRIOR))
    own_pull = variances(terms, solved) * weights
    held_out = np.abs(plane - terms @ solved.mean) / np.maximum(1 - own_pull, 1e-3)
    return _Fit(exponents, solved, held_out, robust_noise(held_out, _LEAST_NOISE))


def _robust_fit(z: np.ndarray, plane: np.ndarray, exponents: Exponents) -> _Fit:
    terms = terms_at(z, np.array(exponents))
    fit = _weighted_fit(terms, plane, exponents, np.ones(len(z)))
    for _ in range(ROBUST_ROUNDS):
        fit = _weighted_fit(terms, plane, exponents, robust_weights(fit.held_out, fit.noise))
    return fit


def _models_within(terms: float) -> list[Exponents]:
    return [model for model in _MODELS if len(model) <= terms] or [SIMILARITY]


def _best_model(z: np.ndarray, plane: np.ndarray, grid_z: np.ndarray) -> Exponents:
    """The model with the least held-out error, plus the error that it would have where there are no stars."""
    judge = _robust_fit(z, plane, _models_within(len(z) / _JUDGE_STARS_PER_TERM)[-1])
    weights = robust_weights(judge.held_out, judge.noise)  # outliers are judged once, for all the models
    models = _models_within(len(z) / _STARS_PER_TERM)
    fits = [_weighted_fit(terms_at(z, np.array(model)), plane, model, weights) for model in models]
    cap = _OUTLIER_SIGMAS * min(fit.noise for fit in fits)
    best = SIMILARITY
    least = math.inf
    for fit in fits:
        error = np.mean(np.minimum(fit.held_out, max(cap, 2 * fit.noise)) ** 2)
        to_beat = least * (1 - _LEAST_GAIN - _LUCKY_GAIN / len(z))
        if error < to_beat:  # the second part is costly, and can only add
            error *= 1 + max(fit.leverage(grid_z).mean() - fit.leverage(z).mean(), 0)
        if error < to_beat:
            best = fit.exponents
            least = error
    return best


def _radius_rad(first: Astrometry) -> float:
    return first.radius_px * first.scale_arcsec_px * ARCSEC


def _centred_fit(
    z: np.ndarray, vectors: np.ndarray, grid_z: np.ndarray, first: Astrometry
) -> tuple[_Fit, np.ndarray, tuple[float, float]]:
    """Fit, and move the tangent point until it is the centre of the frame. Outliers are dropped once.

    Returns the fit, which of the matches it kept, and the RA and Dec of the tangent point.
    """
    ra = first.ra_deg
    dec = first.dec_deg
    kept = np.ones(len(z), bool)
    offset = 0j
    for step in range(_MAX_STEPS):
        frame = tangent_frame(ra, dec)
        plane = as_complex(to_tangent_plane(vectors, frame)) / _radius_rad(first)
        if step == 0 or (step == 1 and abs(offset) > _FAR_OFF_RAD):
            exponents = _best_model(z, plane, grid_z)
        fit = _robust_fit(z[kept], plane[kept], exponents)
        if step == 1:
            agree = np.abs(plane - fit(z)) < _OUTLIER_SIGMAS * fit.noise
            if agree.sum() > len(exponents) + 1:
                kept = agree
        if step > 1 and abs(fit.centre) * first.radius_px < _SETTLED_PX:
            break
        offset = fit.centre * _radius_rad(first)
        ra, dec = map(float, ra_dec_deg(from_tangent_plane(np.array([offset.real, offset.imag]), frame)))
    return fit, kept, (ra, dec)


def _cd_and_sip(grid: np.ndarray, plane_rad: np.ndarray, order: int) -> tuple[tuple, Polynomial | None]:
    """The CD matrix, in degrees, and the SIP polynomial that take a grid of pixels to complex tangent positions."""
    whole = Polynomial.fitted(grid, np.column_stack([plane_rad.real, plane_rad.imag]), powers(order, 1))
    cd = whole.coefficients[:2].T
    sip = Polynomial(whole.exponents[2:], whole.coefficients[2:] @ np.linalg.inv(cd).T)
    return tuple(np.degrees(cd).ravel().tolist()), sip if order > 1 else None


def _uncertainty(fit: _Fit, grid_z: np.ndarray, radius_arcsec: float) -> Uncertainty:
    shift, gain = (fit.noise * np.linalg.norm(fit.solved.root[:, :2], axis=0)).tolist()  # per axis
    worst = fit.noise * math.sqrt(fit.leverage(grid_z).max())
    return Uncertainty(
        centre_arcsec=math.sqrt(2) * shift * radius_arcsec,
        corner_arcsec=math.sqrt(2) * worst * radius_arcsec,
        scale_percent=100 * gain,
        rotation_deg=math.degrees(gain),
    )


def fit_astrometry(matched: Matches, first: Astrometry) -> tuple[Astrometry, np.ndarray, Uncertainty]:
    """The fitted mapping, which of the matches agree with it, and its uncertainty."""
    flip = np.array([1, np.sign(first.determinant)])  # so that a mirrored frame, too, is near a similarity
    grid = first.grid(12)
    grid_z = as_complex(grid * flip) / first.radius_px
    z = as_complex((matched.xy - first.centre_px) * flip) / first.radius_px
    fit, kept, (ra, dec) = _centred_fit(z, matched.vectors, grid_z, first)
    plane_rad = (fit(grid_z) - fit.centre) * _radius_rad(first)
    cd, sip = _cd_and_sip(grid, plane_rad, order=max(map(sum, fit.exponents)))
    astrometry = Astrometry(first.width, first.height, ra, dec, cd, sip)
    return astrometry, kept, _uncertainty(fit, grid_z, _radius_rad(first) / ARCSEC)
