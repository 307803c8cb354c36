"""The final fit of a lens: with only as many terms as held-out stars bear out, and with its error."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from catalogs.sky.sphere import ARCSEC, separation_rad
from solver.camera.lens import Lens, LensAstrometry
from solver.camera.mapping import EXACT_PX
from solver.camera.pixels import as_complex, as_xy, frame_points
from solver.camera.polynomial import Polynomial, powers
from solver.fit.choice import CLEAR_TOLL, OUTLIER_SIGMAS, best_predictor
from solver.fit.least_squares import REAL_PARTS, variances
from solver.fit.lens_model import (
    LENS_PARAMETERS,
    LOOSE_ORDER,
    RADIAL_TERMS,
    LensFit,
    LensFrame,
    LensModel,
    LinearProblem,
    fit_lens,
)
from solver.fit.robust import ROBUST_COST
from solver.fit.uncertainty import CENTRE_STEP, NEGLIGIBLE_ODDS, Mixture, drawn_errors
from solver.results import Matches, Uncertainty

# Simplest first.
_MODELS = [
    LensModel(1, free_centre=False, free_skew=False, loose_order=0),
    LensModel(2, free_centre=False, free_skew=False, loose_order=0),
    *(LensModel(terms + 1, free_skew=skew, loose_order=0) for terms in range(RADIAL_TERMS) for skew in (False, True)),
    *(LensModel(terms, loose_order=order) for order in range(2, LOOSE_ORDER + 1) for terms in (2, RADIAL_TERMS)),
]
# What the truth may be: from a lens that is all but equidistant to a rectilinear one, and from round to uneven.
_LOOSE_SIZES = (1e-6, 1e-4, 4e-4, 1.5e-3, 6e-3, 0.025)
_TRUTHS = [
    LensModel(free_skew=skew, quintic=quintic, decay=decay, loose=loose)
    for skew, quintic, decay, loose in product((False, True), (0.001, 0.008, 0.06), (0.1, 0.4), _LOOSE_SIZES)
]
_TRUTH_SURPRISES = -math.log(NEGLIGIBLE_ODDS) * np.array([truth.loose == _LOOSE_SIZES[0] for truth in _TRUTHS])
_MIXTURE = Mixture(np.array([truth.prior() for truth in _TRUTHS]), _TRUTH_SURPRISES, REAL_PARTS)
_ROUNDS = 5
_MOST_TRIES = 4
_SAFE_SHARE = 0.97  # of the angle at which a projection ends
_GRID_STEPS = 9
_HORIZON_RAD = math.pi / 2
_STEP_PX = 0.01


class ChosenLens(NamedTuple):
    """A fitted mapping, and how the matches bear it out."""

    astrometry: LensAstrometry
    kept_rows: np.ndarray  # the matches that agree with it
    rms_arcsec: float  # of those
    held_out_arcsec: np.ndarray
    uncertainty: Uncertainty
    doubt_px: float  # the error that half of the frame's sky may have


def _sky_spots(frame: LensFrame, lens: Lens) -> np.ndarray:
    """Pixels that span the frame. Those in a fisheye's dark corners are moved in to a right angle from the axis."""
    offsets = as_complex(frame_points(frame.width, frame.height, _GRID_STEPS)) - lens.centre + 1e-9
    edge = lens.radius(np.array(min(_HORIZON_RAD, _SAFE_SHARE * lens.last_angle)))
    reach = np.abs(offsets - lens.skew * offsets.conj()) / (lens.focal_px * (1 - abs(lens.skew) ** 2))
    return lens.centre + offsets * np.minimum(edge / reach, 1)


def _terms_at_pixels(frame: LensFrame, lens: Lens, spots: np.ndarray) -> np.ndarray:
    return np.hstack([frame.linearised(lens, lens.rays(spots))[1], frame.loose_terms(lens, spots)])


def _ranked_models(frame: LensFrame, matched: Matches, fit: LensFit) -> Iterator[LensModel]:
    """The best model, and then the best of the others, and so on."""
    problem = LinearProblem.of(frame, matched, fit.guess)
    grid = _terms_at_pixels(frame, fit.lens, _sky_spots(frame, fit.lens))
    models = list(_MODELS)
    fits = [problem.solved(model.prior()) for model in models]
    held_out = list(map(problem.held_out, fits))

    def extrapolation(number: int) -> float:
        added = variances(grid, fits[number]).mean() - variances(problem.terms, fits[number]).mean()
        toll = CLEAR_TOLL if models[number].loose_order else 0.0  # more programs read ZPN without SIP
        return added / (2 * fit.noise_px**2) + toll

    while models:
        best = best_predictor(held_out, extrapolation)
        yield models.pop(best)
        del fits[best], held_out[best]


def _errors(frame: LensFrame, fit: LensFit, matched: Matches, weights: np.ndarray) -> tuple[Uncertainty, float]:
    """The uncertainty, and the median over the frame of the error in pixels."""
    lens = fit.lens
    problem = LinearProblem.of(frame, matched, fit.guess._replace(weights=weights / ROBUST_COST))
    fitted = frame.departures(lens)
    fitted[LENS_PARAMETERS:] += fit.loose
    step_px = CENTRE_STEP * frame.radius_px
    spots = np.append(frame.middle + step_px * np.array([0, 1, 1j]), _sky_spots(frame, lens))
    terms = _terms_at_pixels(frame, lens, spots)
    a, b = ((lens.rays(spots + step) - lens.rays(spots)) / _STEP_PX for step in (_STEP_PX, 1j * _STEP_PX))
    metric = np.column_stack([np.vecdot(a, a), np.vecdot(a, b), np.vecdot(b, b)])
    return drawn_errors(problem.normal, _MIXTURE, len(weights) - RADIAL_TERMS, fitted + 0j, (terms, metric, step_px))


def _astrometry(frame: LensFrame, fit: LensFit, model: LensModel) -> LensAstrometry:
    """With the terms that the model has. The loose ones become SIP."""
    order = model.loose_order
    spots = as_complex(frame_points(frame.width, frame.height, _GRID_STEPS))
    shifts = as_xy(-frame.loose_terms(fit.lens, spots) @ fit.loose)
    sip = Polynomial.fitted(as_xy(spots - fit.lens.centre), shifts, powers(order, lowest=2)) if order else None
    return replace(fit.lens, radial=fit.lens.radial[: model.radial_terms]).astrometry(frame.width, frame.height, sip)


def chosen_lens(frame: LensFrame, matched: Matches, flexible: LensFit) -> ChosenLens | None:
    """Fit the best model whose projection reaches every star and the frame's centre, if there is one."""
    kept = flexible.held_out_px < OUTLIER_SIGMAS * flexible.noise_px
    guess = flexible.guess._replace(weights=flexible.guess.weights * kept)
    for model in islice(_ranked_models(frame, matched, flexible), _MOST_TRIES):
        fit = fit_lens(frame, matched, guess, model.prior()[None], EXACT_PX / 10, _ROUNDS)
        astrometry = _astrometry(frame, fit, model)
        misses_rad = separation_rad(astrometry.to_sky(matched.xy), matched.vectors)
        if np.isfinite([misses_rad[kept].sum(), *astrometry.cd_deg_px]).all():
            misses_px = np.abs(as_complex(astrometry.to_pixels(matched.vectors) - matched.xy))
            held_out_arcsec = np.nan_to_num(misses_rad / ARCSEC * fit.held_out_px / (misses_px + 1e-12), nan=np.inf)
            rms_arcsec = math.sqrt(np.mean(misses_rad[kept] ** 2)) / ARCSEC
            errors = _errors(frame, fit, matched, guess.weights)
            return ChosenLens(astrometry, np.flatnonzero(kept), rms_arcsec, held_out_arcsec, *errors)
    return None
