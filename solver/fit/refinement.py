"""Refinement as a whole: from the first fits of a search to the final solution, or to a refusal."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from solver.attempt import Attempt
from solver.camera.lens import LensAstrometry, is_wide
from solver.camera.mapping import Astrometry
from solver.camera.pixels import as_complex
from solver.fit.choice import CLEAR_TOLL, best_predictor
from solver.fit.dating import MovingStars
from solver.fit.distortion import Fitted, fit_astrometry
from solver.fit.lens_choice import ChosenLens, chosen_lens
from solver.fit.lens_warp import LensWarp
from solver.fit.objections import (
    NO_LENS_FITS,
    TOO_CURVED,
    Objection,
    bent_too_far,
    distortion_share,
    frame_in_doubt,
    like_chance,
    misses_widely,
    order_objection,
    refusal,
)
from solver.fit.plane_warp import grown_in_plane
from solver.fit.references import TierStars, deepest_tiers, merged_stars
from solver.index.reader import Tier
from solver.results import Failure, Matches, Solution, Uncertainty

_USUAL_SOURCES = 3000  # in a picture of stars, fainter ones cost time and add more noise than signal
# The number of index stars to fetch, per source and in addition. About half of them are in the frame itself.
_STARS_PER_SOURCE = 4
_MORE_STARS = 200
# A lens is tried on a wide frame if a polynomial moves a corner by this share of the radius, if less than this share of
# the brightest sources are stars, or if the stars cover less than this share of the frame.
_CURVED = 0.03
_LEAST_EXPLAINED = 0.5
_SMALL_PATCH = 0.3
_WIDEST_PLANE_RAD = 1.3  # of the frame's radius: a tangent plane is not tried beyond it
_KEPT_SHARE = 0.5  # of the matches in a tangent plane, that a lens must find too
_REPEATED_SHARE = 0.8  # a first fit with this share of its stars in refused fits would grow into one of those again


class FitOptions(NamedTuple):
    """How a match is refined."""

    order: int | None = None  # as `SolveOptions.order` gives
    dates: Sequence[float] = ()  # that are claimed for the picture, the likeliest first
    most_sources: int = _USUAL_SOURCES
    any_lens: bool = True  # if false, the projection is TAN


class _Refined(NamedTuple):
    solution: Solution
    objection: Objection
    grew: bool  # whether re-matching succeeded
    stars: np.ndarray  # among which it was tried


class SoundFit(NamedTuple):
    """A fit without an objection, and the unit vectors of the stars in and around its frame, the brightest first."""

    solution: Solution
    stars: np.ndarray


def first_sound_fit(
    firsts: Iterable[Solution], tiers: Sequence[Tier], attempt: Attempt, options: FitOptions
) -> SoundFit | Failure | None:
    """Refine first fits until one passes, or else return the refusal with the most matches. None if there are no fits.

    A fit to fewer stars can hide what was wrong with a refused one. So a later fit in the same part of the sky must
    have more matches.
    """
    refused: list[_Refined] = []
    tried: dict[bytes, set[bytes]] = {}  # the stars of refused fits, for each ranking of the sources
    for first in firsts:
        known = tried.setdefault(first.sources_xy.tobytes(), set())
        if known and len(known & _stars_of(first)) >= _REPEATED_SHARE * first.matches:
            continue
        fit = _refined(first, tiers, attempt.noise_px, options)
        if fit.objection:
            refused.append(fit)
        elif not any(_outweighs(other.solution, fit.solution) for other in refused):
            return SoundFit(fit.solution, fit.stars)
        known |= _stars_of(first) | _stars_of(fit.solution)
    if not refused:
        return None
    best = max(refused, key=lambda fit: fit.solution.matches)
    return refusal(replace(best.solution, effort=attempt.effort), best.objection)


def _stars_of(solution: Solution) -> set[bytes]:
    return {vector.tobytes() for vector in solution.matched.vectors}


def _outweighs(refused: Solution, later: Solution) -> bool:
    """Whether a refused fit has as many matches as a later one, and their frames may overlap on the sky."""
    fits = (refused.astrometry, later.astrometry)
    apart_rad = separation_rad(*(unit_vectors(fit.ra_deg, fit.dec_deg) for fit in fits))
    reach_rad = sum(fit.radius_px * fit.scale_arcsec_px * ARCSEC for fit in fits)
    return refused.matches >= later.matches and bool(apart_rad < reach_rad)


def _refined(first: Solution, tiers: Sequence[Tier], noise_px: float, options: FitOptions) -> _Refined:
    """Refine in a tangent plane; and through a lens, if the match was made through one or the plane does not suit."""
    flat = _against_best_stars(first, tiers, noise_px, options)
    may_try_a_lens = options.any_lens and options.order is None and not first.camera.is_curved
    if not (may_try_a_lens and _may_need_a_lens(flat, noise_px)):
        return flat
    start = replace(first, camera=LensAstrometry.equidistant(flat.solution.astrometry))
    curved = _against_best_stars(start, tiers, noise_px, options)
    # Any small patch of a fisheye looks flat, and a polynomial can follow a larger one, with false pairs beyond it.
    if flat.solution.coverage < _SMALL_PATCH or (_is_curved(flat.solution) and _leaves_stars_out(flat.solution)):
        return curved
    is_sound = flat.objection or not curved.objection
    return (
        curved if is_sound and curved.grew and curved.solution.matches >= _KEPT_SHARE * flat.solution.matches else flat
    )


def _may_need_a_lens(flat: _Refined, noise_px: float) -> bool:
    solution = flat.solution
    if not is_wide(solution.astrometry):
        return False
    if flat.objection or misses_widely(solution, noise_px):
        return True
    return _is_curved(solution) or _leaves_stars_out(solution) or solution.coverage < _SMALL_PATCH


def _is_curved(solution: Solution) -> bool:
    return distortion_share(solution.astrometry) > _CURVED


def _leaves_stars_out(solution: Solution) -> bool:
    """Whether most of the brightest sources, as many as there are matches, have no star."""
    brightest = as_complex(solution.sources_xy[: solution.matches])
    return bool(np.isin(brightest, as_complex(solution.matched.xy)).mean() < _LEAST_EXPLAINED)


def wanted_stars(solution: Solution) -> int:
    """How many index stars to fetch for a frame, in a cone around it."""
    return _STARS_PER_SOURCE * min(len(solution.sources_xy), _USUAL_SOURCES) + _MORE_STARS


def _against_best_stars(first: Solution, tiers: Sequence[Tier], noise_px: float, options: FitOptions) -> _Refined:
    """Refine against the deepest stars of every index, at the date that they allow."""
    most = wanted_stars(first)
    chosen = deepest_tiers(tiers, first.matched_tier, first.astrometry, most)
    if not (moving := MovingStars(chosen, most)):
        return _against(first, chosen, noise_px, options)
    # At a date that is far off, the stars would be paired with the wrong sources. So the first matches judge it first.
    date = moving.chosen_date(options.dates, moving.measured_date(first))
    fit = _against(moving.moved(first, date), chosen, noise_px, options)
    if not (fit.grew and (measured := moving.measured_date(fit.solution))):
        return fit
    if (better := moving.chosen_date(options.dates, measured)) != date:
        fit = _against(moving.moved(first, better), chosen, noise_px, options)
    error_arcsec = measured.error_arcsec(better if better in options.dates else None)
    return fit._replace(solution=replace(fit.solution, date_error_arcsec=error_arcsec))


def _against(first: Solution, chosen: Sequence[TierStars], noise_px: float, options: FitOptions) -> _Refined:
    """Refine against all the `chosen` tiers; or, if that fails, against the series that matched alone."""
    most = wanted_stars(first)
    fit = _grown_fit(first, merged_stars(chosen, first.astrometry, most, first.moved_to), noise_px, options)
    if len(chosen) > 1 and (fit.objection or not fit.grew):
        alone = _grown_fit(first, merged_stars(chosen[:1], first.astrometry, most, first.moved_to), noise_px, options)
        if not (alone.objection and fit.objection):
            return alone
    return fit


def _grown_fit(first: Solution, stars: np.ndarray, noise_px: float, options: FitOptions) -> _Refined:
    """Grow the matches among some stars, fit the models that suit the first fit's projection, and choose one."""
    nominal_px = math.hypot(noise_px, first.matched_tier.position_error_arcsec / first.scale_arcsec_px)
    grow_and_fit = _through_a_lens if first.camera.is_curved else _in_a_plane
    return grow_and_fit(first, stars, first.sources_xy[: options.most_sources], nominal_px, options.order)


def _polynomial_fit(
    first: Solution, matched: Matches, start: Astrometry, order: int | None
) -> tuple[Fitted, Solution, Objection]:
    fit = fit_astrometry(matched, start, order)
    solution = _with_fit(first, matched, fit, fit.uncertainty)
    return fit, solution, order_objection(order, len(matched.xy), fit) or bent_too_far(solution)


def _in_a_plane(first: Solution, stars: np.ndarray, xy: np.ndarray, noise_px: float, order: int | None) -> _Refined:
    """TAN-SIP, for the first matches if no more were found. There is an objection unless it fixes most of the frame."""
    grown, doubt_px = grown_in_plane(first.astrometry, first.matched, stars, xy, noise_px)
    _, solution, objection = _polynomial_fit(first, grown or first.matched, first.astrometry, order)
    objection = objection or frame_in_doubt(solution, doubt_px)
    if order is None:  # a model that the user has chosen may miss by any distance
        objection = objection or like_chance(solution, len(xy), noise_px)
    return _Refined(solution, objection, grew=grown is not None, stars=stars)


def _through_a_lens(first: Solution, stars: np.ndarray, xy: np.ndarray, noise_px: float, order: int | None) -> _Refined:
    """ZPN; or TAN-SIP, if that is asked for or predicts better."""
    warp = LensWarp(cast(LensAstrometry, first.camera), first.matched, stars, xy, noise_px)
    if not ((grown := warp.grown()) and (curved := chosen_lens(warp.frame, grown, warp.fit))):
        return _Refined(first, NO_LENS_FITS, grew=False, stars=stars)
    solution = _with_fit(first, grown, curved, lambda: curved.uncertainty)
    objection = frame_in_doubt(solution, curved.doubt_px)
    lens = curved.astrometry
    if lens.cone_rad() > _WIDEST_PLANE_RAD:
        return _Refined(solution, objection if order is None else TOO_CURVED, grew=True, stars=stars)
    linear = Astrometry(lens.width, lens.height, lens.ra_deg, lens.dec_deg, lens.cd_deg_px)
    fit, flat, flat_objection = _polynomial_fit(first, grown, linear, order)
    if order is not None or (not flat_objection and _plane_is_better(fit, flat, curved)):
        return _Refined(flat, flat_objection or objection, grew=True, stars=stars)
    return _Refined(solution, objection, grew=True, stars=stars)


def _plane_is_better(fit: Fitted, flat: Solution, curved: ChosenLens) -> bool:
    """Whether TAN-SIP predicts the stars that are left out, and the corners, as well as ZPN does."""
    assert flat.uncertainty
    if not _is_curved(flat):  # more programs read TAN-SIP, so ZPN has to earn its place
        return best_predictor([fit.held_out_arcsec, curved.held_out_arcsec]) == 0
    is_surer = flat.uncertainty.corner_arcsec <= curved.uncertainty.corner_arcsec
    return (
        is_surer and best_predictor([curved.held_out_arcsec, fit.held_out_arcsec], (0.0, CLEAR_TOLL).__getitem__) == 1
    )


def _with_fit(
    first: Solution, matched: Matches, fit: Fitted | ChosenLens, uncertainty: Callable[[], Uncertainty]
) -> Solution:
    kept = Matches(matched.xy.take(fit.kept_rows, 0), matched.vectors.take(fit.kept_rows, 0))
    return first.refitted(fit.astrometry, kept, fit.rms_arcsec, uncertainty)
