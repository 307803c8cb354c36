"""Fit a WCS to matched stars: robustly, and with only as much distortion as held-out stars bear out.

Sources `z` and stars `plane` are complex positions, in units of the frame's radius.
"""

import functools
import math
from itertools import takewhile
from operator import mul
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import kernel
from catalogs.sky.sphere import ARCSEC
from solver.camera.mapping import Astrometry, cd_and_sip
from solver.camera.pixels import KEPT_GRIDS, as_complex, frame_grid
from solver.camera.polynomial import Exponents, Polynomial, powers
from solver.fit.least_squares import COMPLEX_PARTS, Posterior, normal_equations, variances
from solver.fit.polynomial_fit import PolynomialFit, best_fit
from solver.fit.robust import ROBUST_COST, robust_weight, taken
from solver.fit.terms import ALL_TERMS, LENS_TERMS, RADIAL, SHEAR, SIMILARITY, term_lanes, terms_at
from solver.fit.uncertainty import CENTRE_STEP, POSSIBLE_TERMS, Mixture, drawn_errors, flat_cameras
from solver.results import Matches, Uncertainty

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
RIGID = -1  # in place of an order: a similarity alone
_LEAST_STATED_NOISE = 1e-6  # below this, rounding would swamp the priors of the terms that the stars do not fix
_STARS_PER_TERM = 2
_JUDGE_STARS_PER_TERM = 6  # such a model can follow any distortion, but not a single star
_ENOUGH_STARS = _JUDGE_STARS_PER_TERM * len(ALL_TERMS)  # more do not change the choices
_GRID_STEPS = 12
_PROBE_STEPS = 5
_CENTRE_PROBES = CENTRE_STEP * np.array([0, 1, 1j])
_POSSIBLE = np.array(POSSIBLE_TERMS)
_WIDE_PRIOR = 1e6  # pulls no fit
_OBLONG = 0.05  # pixels that are nearer to square than this leave their shape to the fit


_Model = tuple[tuple[int, int], ...]  # exponents that can be the key of a cache


@functools.cache
def _choices(order: int | None, is_oblong: bool, stars: int) -> tuple[list[_Model], tuple]:
    """The models that so many stars can choose from, also as `best_fit` takes them.

    Each has its terms in the order of the model before it, as far as it can, so that the two share their work.
    """
    models = _MODELS if order is None else [SIMILARITY] if order == RIGID else [powers(order)] if order else _MODELS[:2]
    if is_oblong:  # a similarity would take the first fit's aspect for exact
        models = [model for model in models if SHEAR in model] or models
    usable: list[_Model] = []
    for model in [model for model in models if _STARS_PER_TERM * len(model) <= stars] or models[:1]:
        shared = list(takewhile(model.__contains__, usable[-1] if usable else ()))
        usable.append((*shared, *(term for term in model if term not in shared)))
    judge = max((at for at, model in enumerate(usable) if _JUDGE_STARS_PER_TERM * len(model) <= stars), default=0)
    return usable, (np.concatenate(usable), np.cumsum([0, *map(len, usable)]), judge)


@functools.cache
def _among_possible_terms(model: _Model) -> np.ndarray:
    return np.array([POSSIBLE_TERMS.index(term) for term in model])


@functools.cache
def _expansion(model: _Model) -> tuple[Exponents, list[list[complex]]]:
    """The exponents of x and y, and the matrix that takes a model's coefficients to theirs. Both omit the shift."""
    monomials = powers(max(map(sum, model)), lowest=1)
    matrix = np.zeros((len(monomials), len(model)), complex)
    for column, (p, q) in enumerate(model[1:], start=1):
        by_power_of_y = functools.reduce(np.convolve, [np.array([1, 1j])] * p + [np.array([1, -1j])] * q)
        first = monomials.index((p + q, 0))
        matrix[first : first + p + q + 1, column] = by_power_of_y
    return monomials, matrix.tolist()


class _FitFrame(NamedTuple):
    """A frame in the units of a fit. Pixels are flipped, and stretched if oblong, to be near a similarity."""

    size: tuple[int, int]
    is_oblong: bool
    z_per_px: tuple[float, float]  # along x and y
    radius_rad: float

    @staticmethod
    def of(first: Astrometry) -> "_FitFrame":
        radius_px = first.radius_px
        aspect = first.pixel_aspect
        is_oblong = abs(math.log(aspect)) > _OBLONG
        stretch = math.sqrt(aspect) if is_oblong else 1.0
        z_per_px = (stretch / radius_px, math.copysign(1 / (stretch * radius_px), first.determinant))
        return _FitFrame((first.width, first.height), is_oblong, z_per_px, radius_px * first.scale_arcsec_px * ARCSEC)

    def grid_z(self, steps: int) -> np.ndarray:
        return _grid_z(self.size, self.z_per_px, steps)


@functools.lru_cache(maxsize=KEPT_GRIDS)
def _grid_z(size: tuple[int, int], z_per_px: tuple[float, float], steps: int) -> np.ndarray:
    return as_complex(frame_grid(*size, steps) * z_per_px)


@kernel
def _free_equations(
    points: tuple, held_out: np.ndarray, noise: float, mean: np.ndarray, exponents: np.ndarray
) -> tuple:
    """The normal equations of a fit's stars for some more terms, the terms of the probes, and their metric.

    `points` has the sources, the stars, the rows of those that the fit kept, the probes, and the frame's radius in
    radians. The fit's `mean` has a coefficient for each of the terms.
    """
    all_z, plane, kept, probe_z, radius_rad = points
    z = taken(all_z, kept)
    rest = np.empty(len(z), np.complex128)
    weights = np.empty(len(z))
    least = max(noise, _LEAST_STATED_NOISE)
    for at in range(len(z)):
        # The shift and the scale have no prior, and are taken out so that rounding spares the surprises.
        rest[at] = plane[kept[at]] - mean[0] - mean[1] * z[at]
        weights[at] = robust_weight(held_out[at], noise) / (ROBUST_COST * least * least)
    probes = terms_at(probe_z, exponents)
    metric = np.empty((len(probes), 3))
    for at in range(len(probes)):
        spot = 0j
        for term in range(len(mean)):
            spot += probes[at, term] * mean[term] * radius_rad
        shrink = 1 / (1 + spot.real * spot.real + spot.imag * spot.imag)
        size = radius_rad * radius_rad * shrink
        metric[at, 0] = size * (1 - spot.real * spot.real * shrink)
        metric[at, 1] = size * -spot.real * spot.imag * shrink
        metric[at, 2] = size * (1 - spot.imag * spot.imag * shrink)
    return normal_equations(term_lanes(z, exponents), rest, weights), probes, metric


class Fitted(NamedTuple):
    """A fitted mapping, and how the matches bear it out."""

    astrometry: Astrometry
    kept_rows: np.ndarray  # the matches that agree with it
    rms_arcsec: float  # of those
    frame: _FitFrame
    model: _Model
    fit: PolynomialFit
    z: np.ndarray  # of all the matches
    plane: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        """Whether each match agrees with the mapping."""
        return np.isin(np.arange(len(self.z)), self.kept_rows)

    @property
    def held_out_arcsec(self) -> np.ndarray:
        """Each match's miss in a fit without it."""
        held_out = np.abs(self.plane - terms_at(self.z, np.array(self.model)) @ self.fit.solved.mean)
        held_out[self.kept_rows] = self.fit.held_out
        radius_rad = self.frame.radius_rad
        # Far from its centre, a tangent plane is larger than the sky: by this much, between its two directions.
        stretch = (1 + np.abs(self.plane * radius_rad) ** 2) ** 0.75
        return held_out * radius_rad / ARCSEC / stretch

    def uncertainty(self) -> Uncertainty:
        """Over the frame, with any distortion that the stars allow."""
        fitted = np.zeros(len(POSSIBLE_TERMS), complex)
        fitted[_among_possible_terms(self.model)] = self.fit.solved.mean
        normal, probes, metric = self._equations(_POSSIBLE, fitted, _CENTRE_PROBES, self.frame.grid_z(_PROBE_STEPS))
        fitted[:2] = 0.0
        cameras = flat_cameras(self.frame.is_oblong)
        return drawn_errors(normal, cameras, self._freedom, fitted, (probes, metric, CENTRE_STEP))[0]

    def rigid_uncertainty(self, part_xy: np.ndarray) -> Uncertainty:
        """Over a part of the frame that a grid of pixels spans, if the model is known to be right."""
        part_z = as_complex((part_xy - self.astrometry.centre_px) * self.frame.z_per_px)
        middle_z = part_z.mean() + _CENTRE_PROBES
        _, probes, metric = self._equations(np.array(self.model), self.fit.solved.mean, middle_z, part_z)
        # In the coordinates that the root of the covariance gives, the errors are independent and of unit size.
        size = len(self.model)
        normal = np.eye(size + 1, size, dtype=complex)
        known = Mixture(np.full((1, size), _WIDE_PRIOR), np.zeros(1), COMPLEX_PARTS)
        whitened = probes @ self.fit.solved.root.conj().T * self.fit.noise
        return drawn_errors(normal, known, self._freedom, np.zeros(size, complex), (whitened, metric, CENTRE_STEP))[0]

    def corner_share(self) -> float:
        """The RMS error that the noise alone gives to the worst point of the frame, over the diagonal."""
        terms = terms_at(self.frame.grid_z(_GRID_STEPS), np.array(self.model))
        return self.fit.noise * math.sqrt(2 * variances(terms, self.fit.solved).max()) / 2

    @property
    def _freedom(self) -> float:
        return len(self.kept_rows) - len(self.model) / 2  # a median uses about half of what a mean square would

    def _equations(self, exponents: np.ndarray, mean: np.ndarray, middle_z: np.ndarray, grid_z: np.ndarray) -> tuple:
        probe_z = np.concatenate([middle_z, grid_z])
        points = (self.z, self.plane, self.kept_rows, probe_z, self.frame.radius_rad)
        return _free_equations(points, self.fit.held_out, self.fit.noise, mean, exponents)


def _cd_and_sip(model: _Model, mean: np.ndarray, frame: _FitFrame) -> tuple[tuple, Polynomial | None]:
    """A fitted model without its shift, as a camera has it."""
    monomials, matrix = _expansion(model)
    along_x, along_y = frame.z_per_px
    known = mean.tolist()  # for so few numbers, plain arithmetic is faster than NumPy's
    terms = [
        sum(map(mul, row, known)) * (frame.radius_rad * along_x**a * along_y**b)
        for row, (a, b) in zip(matrix, monomials, strict=True)
    ]
    return cd_and_sip(Polynomial(monomials, np.array([(term.real, term.imag) for term in terms])))


def fit_astrometry(matched: Matches, first: Astrometry, order: int | None = None, keep_scale: bool = False) -> Fitted:
    """Fit the best of all models, or of those without distortion for the `order` 0, or else one whole polynomial.

    With `keep_scale` the order is `RIGID`, and the scale stays that of `first`.
    """
    frame = _FitFrame.of(first)
    models, joined = _choices(order, frame.is_oblong, min(len(matched.xy), _ENOUGH_STARS))
    pairs = (np.ascontiguousarray(matched.xy, float), np.ascontiguousarray(matched.vectors))
    pointing = (float(first.ra_deg), float(first.dec_deg))
    start = (pointing, complex(*first.centre_xy), frame.z_per_px, (frame.radius_rad, first.radius_px))
    best, (ra, dec), z, found = best_fit(*pairs, frame.grid_z(_GRID_STEPS), start, joined, keep_scale)
    mean, root, held_out, noise, kept_rows, plane, rms_rad = found
    astrometry = Astrometry(first.width, first.height, ra, dec, *_cd_and_sip(models[best], mean, frame))
    fit = PolynomialFit(Posterior(mean, root), held_out, noise)
    return Fitted(astrometry, kept_rows, rms_rad / ARCSEC, frame, models[best], fit, z, plane)
