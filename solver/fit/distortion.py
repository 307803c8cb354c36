"""Fit a WCS to matched stars: robustly, and with only as much distortion as held-out stars bear out.

Sources `z` and stars `plane` are complex positions, in units of the frame's radius.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catalogs.sky.sphere import ARCSEC, from_tangent_plane, ra_dec_deg, tangent_frame, to_tangent_plane
from solver.fit.least_squares import ROBUST_ROUNDS, Posterior, posterior, robust_noise, robust_weights, variances
from solver.fit.terms import ALL_TERMS, LENS_TERMS, RADIAL, SIMILARITY, as_complex, terms_at
from solver.results import Matches, Uncertainty
from solver.wcs import Astrometry, Exponents, cd_and_sip, powers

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
OUTLIER_SIGMAS = 5.0
# More terms must cut the error by more than luck would: by this share, plus this much over the number of stars.
_LEAST_GAIN = 0.005
_LUCKY_GAIN = 1.5
_NO_PRIOR = 3e5  # wide enough to pull no fit, and still keep a degenerate one finite
_LEAST_NOISE = 1e-9  # exact positions must not divide by zero
_MAX_STEPS = 12
_FAR_OFF_RAD = 1e-3  # a tangent point this far from the centre adds distortion of its own
_SETTLED_PX = 1e-4
_GRID_STEPS = 12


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


def _weighted_fit(
    terms: np.ndarray, plane: np.ndarray, exponents: Exponents, weights: np.ndarray, keep_scale: bool = False
) -> _Fit:
    """With `keep_scale`, the model is a similarity, and only its shift and its turn are free."""
    weighted = terms.conj().T * weights
    solved = posterior(weighted @ terms, weighted @ plane, np.full(len(exponents), _NO_PRIOR))
    own_pull = variances(terms, solved) * weights
    if keep_scale:
        turn = solved.mean[1] / abs(solved.mean[1])
        solved.mean[:] = np.average(plane - turn * terms[:, 1], weights=weights), turn
        own_pull = (own_pull + weights / weights.sum()) / 2  # along the radius, a star pulls only on the shift
    held_out = np.abs(plane - terms @ solved.mean) / np.maximum(1 - own_pull, 1e-3)
    return _Fit(exponents, solved, held_out, robust_noise(held_out, _LEAST_NOISE))


def _robust_fit(z: np.ndarray, plane: np.ndarray, exponents: Exponents, keep_scale: bool = False) -> _Fit:
    terms = terms_at(z, np.array(exponents))
    fit = _weighted_fit(terms, plane, exponents, np.ones(len(z)), keep_scale)
    for _ in range(ROBUST_ROUNDS):
        fit = _weighted_fit(terms, plane, exponents, robust_weights(fit.held_out, fit.noise), keep_scale)
    return fit


def models_of_order(order: int | None) -> Sequence[Exponents]:
    """The models to choose from: all, or those without distortion for the order 0, or else one whole polynomial."""
    return _MODELS if order is None else [powers(order)] if order else _MODELS[:2]


def _models_within(models: Sequence[Exponents], terms: float) -> list[Exponents]:
    return [model for model in models if len(model) <= terms] or [models[0]]


def _best_model(z: np.ndarray, plane: np.ndarray, grid_z: np.ndarray, models: Sequence[Exponents]) -> Exponents:
    """The model with the least held-out error, plus the error that it would have where there are no stars."""
    if len(models) == 1:
        return models[0]
    judge = _robust_fit(z, plane, _models_within(models, len(z) / _JUDGE_STARS_PER_TERM)[-1])
    weights = robust_weights(judge.held_out, judge.noise)  # outliers are judged once, for all the models
    models = _models_within(models, len(z) / _STARS_PER_TERM)
    fits = [_weighted_fit(terms_at(z, np.array(model)), plane, model, weights) for model in models]
    cap = OUTLIER_SIGMAS * min(fit.noise for fit in fits)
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
    z: np.ndarray,
    vectors: np.ndarray,
    grid_z: np.ndarray,
    first: Astrometry,
    models: Sequence[Exponents],
    keep_scale: bool,
) -> tuple[_Fit, np.ndarray, np.ndarray, tuple[float, float]]:
    """Fit, and move the tangent point until it is the centre of the frame. Outliers are dropped once.

    Returns the fit, which of the matches it kept, each match's miss in a fit without it, and the RA and Dec of the
    tangent point.
    """
    ra = first.ra_deg
    dec = first.dec_deg
    kept = np.ones(len(z), bool)
    offset = 0j
    for step in range(_MAX_STEPS):
        frame = tangent_frame(ra, dec)
        plane = as_complex(to_tangent_plane(vectors, frame)) / _radius_rad(first)
        if step == 0 or (step == 1 and abs(offset) > _FAR_OFF_RAD):
            exponents = _best_model(z, plane, grid_z, models)
        fit = _robust_fit(z[kept], plane[kept], exponents, keep_scale)
        held_out = np.abs(plane - fit(z))
        if step == 1:
            agree = held_out < OUTLIER_SIGMAS * fit.noise
            if agree.sum() > len(exponents) + 1:
                kept = agree
        if step > 1 and abs(fit.centre) * first.radius_px < _SETTLED_PX:
            break
        offset = fit.centre * _radius_rad(first)
        ra, dec = map(float, ra_dec_deg(from_tangent_plane(np.array([offset.real, offset.imag]), frame)))
    held_out[kept] = fit.held_out
    return fit, kept, held_out, (ra, dec)


def _scaled(xy: np.ndarray, first: Astrometry) -> np.ndarray:
    """Pixels as z. They are flipped so that a mirrored frame, too, is near a similarity."""
    return as_complex((xy - first.centre_px) * [1, np.sign(first.determinant)]) / first.radius_px


class Fitted(NamedTuple):
    """A fitted mapping, and how the matches bear it out."""

    astrometry: Astrometry
    kept: np.ndarray  # which of the matches agree with it
    held_out_arcsec: np.ndarray  # each match's miss in a fit without it
    first: Astrometry
    fit: _Fit

    def uncertainty(self, part_xy: np.ndarray | None = None) -> Uncertainty:
        """Over the frame, or over a part of it that a grid of pixels spans."""
        xy = self.first.centre_px + self.first.grid(_GRID_STEPS) if part_xy is None else part_xy
        z = _scaled(xy, self.first)
        gain = self.fit.noise * float(np.linalg.norm(self.fit.solved.root[:, 1]))
        variances = self.fit.leverage(np.append(z, z.mean()))  # on each axis
        errors_arcsec = self.fit.noise * np.sqrt(2 * variances) * _radius_rad(self.first) / ARCSEC
        return Uncertainty(
            centre_arcsec=float(errors_arcsec[-1]),
            corner_arcsec=float(errors_arcsec.max()),
            scale_percent=100 * gain,
            rotation_deg=math.degrees(gain),
        )


def fit_astrometry(
    matched: Matches, first: Astrometry, models: Sequence[Exponents] = _MODELS, keep_scale: bool = False
) -> Fitted:
    """Fit the best of some models. With `keep_scale` the one model is a similarity, at the scale of `first`."""
    grid = first.grid(_GRID_STEPS)
    grid_z = _scaled(first.centre_px + grid, first)
    z = _scaled(matched.xy, first)
    fit, kept, held_out, (ra, dec) = _centred_fit(z, matched.vectors, grid_z, first, models, keep_scale)
    plane_rad = (fit(grid_z) - fit.centre) * _radius_rad(first)
    cd, sip = cd_and_sip(grid, np.column_stack([plane_rad.real, plane_rad.imag]), order=max(map(sum, fit.exponents)))
    astrometry = Astrometry(first.width, first.height, ra, dec, cd, sip)
    return Fitted(astrometry, kept, held_out * _radius_rad(first) / ARCSEC, first, fit)
