"""Fit a WCS to matched stars: robustly, and with only as much distortion as held-out stars bear out.

Sources `z` and stars `plane` are complex positions, in units of the frame's radius.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catalogs.sky.sphere import ARCSEC, from_tangent_plane, ra_dec_deg, tangent_frame, to_tangent_plane
from solver.fit.choice import OUTLIER_SIGMAS, best_predictor
from solver.fit.least_squares import (
    ROBUST_COST,
    ROBUST_ROUNDS,
    Posterior,
    posterior,
    robust_noise,
    robust_weights,
    surprises,
    variances,
)
from solver.fit.terms import ALL_TERMS, LENS_TERMS, RADIAL, SHEAR, SIMILARITY, terms_at
from solver.fit.uncertainty import (
    CENTRE_STEP,
    KIND_SURPRISES,
    Probes,
    distortion_priors,
    drawn_coefficients,
    stated_uncertainty,
)
from solver.results import Matches, Uncertainty
from solver.wcs import Astrometry, Exponents, as_complex, as_xy, cd_and_sip, powers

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
_POSSIBLE_TERMS = [*ALL_TERMS, (5, 4), (6, 5)]  # a lens has radial terms beyond those that SIP is given
_STARS_PER_TERM = 2
_JUDGE_STARS_PER_TERM = 6  # such a model can follow any distortion, but not a single star
_NO_PRIOR = 3e5  # wide enough to pull no fit, and still keep a degenerate one finite
_LEAST_NOISE = 1e-9  # exact positions must not divide by zero
_LEAST_STATED_NOISE = 1e-6  # below this, rounding would swamp the priors of the terms that the stars do not fix
_MAX_STEPS = 12
_FAR_OFF_RAD = 1e-3  # a tangent point this far from the centre adds distortion of its own
_SETTLED_PX = 1e-4
_GRID_STEPS = 12
_PROBE_STEPS = 5
_OBLONG = 0.05  # pixels that are nearer to square than this leave their shape to the fit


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

    def extrapolation(number: int) -> float:
        return fits[number].leverage(grid_z).mean() - fits[number].leverage(z).mean()

    return models[best_predictor([fit.held_out for fit in fits], extrapolation)]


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

    Returns the fit, which of the matches it kept, the stars in the tangent plane, and the RA and Dec of the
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
        if step == 1:
            agree = np.abs(plane - fit(z)) < OUTLIER_SIGMAS * fit.noise
            if agree.sum() > len(exponents) + 1:
                kept = agree
        if step > 1 and abs(fit.centre) * first.radius_px < _SETTLED_PX:
            break
        offset = fit.centre * _radius_rad(first)
        ra, dec = map(float, ra_dec_deg(from_tangent_plane(np.array([offset.real, offset.imag]), frame)))
    return fit, kept, plane, (ra, dec)


def _is_oblong(first: Astrometry) -> bool:
    return abs(math.log(first.pixel_aspect)) > _OBLONG


def _scaled(xy: np.ndarray, first: Astrometry) -> np.ndarray:
    """Pixels as z. They are flipped, and stretched if they are oblong, so that any frame is near a similarity."""
    stretch = math.sqrt(first.pixel_aspect) if _is_oblong(first) else 1.0
    return as_complex((xy - first.centre_px) * [stretch, np.sign(first.determinant) / stretch]) / first.radius_px


class Fitted(NamedTuple):
    """A fitted mapping, and how the matches bear it out."""

    astrometry: Astrometry
    kept: np.ndarray  # which of the matches agree with it
    held_out_arcsec: np.ndarray  # each match's miss in a fit without it
    first: Astrometry
    fit: _Fit
    z: np.ndarray  # of the matches that are kept
    plane: np.ndarray

    def uncertainty(self) -> Uncertainty:
        """Over the frame, with any distortion that the stars allow."""
        fit = self.fit
        exponents = tuple(fit.exponents + [term for term in _POSSIBLE_TERMS if term not in fit.exponents])
        terms = terms_at(self.z, np.array(exponents))
        weighted = terms.conj().T * (
            robust_weights(fit.held_out, fit.noise) / (ROBUST_COST * max(fit.noise, _LEAST_STATED_NOISE) ** 2)
        )
        # The shift and the scale have no prior, and are taken out so that rounding spares the surprises.
        normal = weighted @ terms
        target = weighted @ (self.plane - terms[:, :2] @ fit.solved.mean[:2])
        priors = distortion_priors(exponents, _is_oblong(self.first))
        errors = drawn_coefficients(
            surprises(normal, target, priors) + KIND_SURPRISES,
            lambda at: posterior(normal, target, priors[at]),
            self._freedom,
        )
        errors[:, 2 : len(fit.exponents)] -= fit.solved.mean[2:]
        return self._stated(errors, exponents, self.first.centre_px + self.first.grid(_PROBE_STEPS))

    def rigid_uncertainty(self, part_xy: np.ndarray) -> Uncertainty:
        """Over a part of the frame that a grid of pixels spans, if the model is known to be right."""
        mean, root, _ = self.fit.solved
        scatter = Posterior(np.zeros_like(mean), root * self.fit.noise, 0.0)
        return self._stated(
            drawn_coefficients(np.zeros(1), lambda _: scatter, self._freedom), self.fit.exponents, part_xy
        )

    def corner_share(self) -> float:
        """The RMS error that the noise alone gives to the worst point of the frame, over the diagonal."""
        z = _scaled(self.first.centre_px + self.first.grid(_GRID_STEPS), self.first)
        return self.fit.noise * math.sqrt(2 * self.fit.leverage(z).max()) / 2

    @property
    def _freedom(self) -> float:
        return len(self.z) - len(self.fit.exponents) / 2  # a median uses about half of what a mean square would

    def _stated(self, errors: np.ndarray, exponents: Sequence[tuple[int, int]], xy: np.ndarray) -> Uncertainty:
        z = _scaled(xy, self.first)
        z = np.append(z.mean() + CENTRE_STEP * np.array([0, 1, 1j]), z)
        radius_rad = _radius_rad(self.first)
        rays = np.column_stack([as_xy(self.fit(z) * radius_rad), np.ones(len(z))])
        squares = np.einsum("ij,ij->i", rays, rays)[:, None]
        along = [
            (np.eye(3)[axis] - rays * rays[:, axis, None] / squares) * (radius_rad / squares**0.5) for axis in (0, 1)
        ]
        return stated_uncertainty(errors, Probes(terms_at(z, np.array(exponents)), *along), CENTRE_STEP)


def fit_astrometry(
    matched: Matches, first: Astrometry, models: Sequence[Exponents] = _MODELS, keep_scale: bool = False
) -> Fitted:
    """Fit the best of some models. With `keep_scale` the one model is a similarity, at the scale of `first`."""
    if _is_oblong(first):  # a similarity would take the first fit's aspect for exact
        models = [model for model in models if SHEAR in model] or models
    grid = first.grid(_GRID_STEPS)
    grid_z = _scaled(first.centre_px + grid, first)
    z = _scaled(matched.xy, first)
    fit, kept, plane, (ra, dec) = _centred_fit(z, matched.vectors, grid_z, first, models, keep_scale)
    plane_rad = (fit(grid_z) - fit.centre) * _radius_rad(first)
    cd, sip = cd_and_sip(grid, as_xy(plane_rad), order=max(map(sum, fit.exponents)))
    astrometry = Astrometry(first.width, first.height, ra, dec, cd, sip)
    held_out = np.abs(plane - fit(z))
    held_out[kept] = fit.held_out
    # Far from its centre, a tangent plane is larger than the sky: by this much, between its two directions.
    stretch = (1 + np.abs(plane * _radius_rad(first)) ** 2) ** 0.75
    return Fitted(astrometry, kept, held_out * _radius_rad(first) / ARCSEC / stretch, first, fit, z[kept], plane[kept])
