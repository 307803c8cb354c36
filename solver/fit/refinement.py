"""Refinement as a whole: from the first fits of a search to the final solution, or to a refusal."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from catalogs.sky.keys import keys_of_vectors
from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from solver.attempt import Attempt
from solver.fit.choice import CLEAR_TOLL, best_predictor
from solver.fit.distortion import Fitted, fit_astrometry, models_of_order
from solver.fit.lens_choice import ChosenLens, chosen_lens
from solver.fit.lens_model import LensFrame
from solver.fit.lens_rematch import grow_lens, rough_lens
from solver.fit.objections import (
    NO_LENS_FITS,
    TOO_CURVED,
    Objection,
    bent_too_far,
    distortion_share,
    frame_in_doubt,
    like_chance,
    order_objection,
    refusal,
)
from solver.fit.references import deepest_tiers, merged_stars, stored_stars
from solver.fit.rematch import GrownMatches, grow_matches
from solver.index.reader import Tier
from solver.lens import LensAstrometry, is_wide
from solver.results import Matches, Result, Solution, Uncertainty
from solver.settings import FitOptions
from solver.wcs import Astrometry, as_complex

# The number of index stars to fetch, per source and in addition. About half of them are in the frame itself.
_STARS_PER_SOURCE = 4
_MORE_STARS = 200
_MARGIN = 0.15  # of the radius: distortion can bring a star in from this far outside the frame
# A lens is tried on a wide frame if a polynomial moves a corner by this share of the radius, if less than this share of
# the brightest sources are stars, or if the stars cover less than this share of the frame.
_CURVED = 0.03
_LEAST_EXPLAINED = 0.5
_SMALL_PATCH = 0.3
_WIDEST_PLANE_RAD = 1.3  # of the frame's radius: a tangent plane is not tried beyond it
_KEPT_SHARE = 0.5  # of the matches in a tangent plane, that a lens must find too
_REPEATED_SHARE = 0.8  # a first fit with this share of its stars in refused fits would grow into one of those again
_DOUBT_STEPS, _DOUBT_SHARE = 9, 0.9  # the grid over the frame on which the doubt of re-matching is measured
_USUAL = FitOptions()


class _Refined(NamedTuple):
    solution: Solution
    objection: Objection
    grew: bool  # whether re-matching succeeded


def first_sound_fit(
    firsts: Iterable[Solution], tiers: Sequence[Tier], attempt: Attempt, options: FitOptions = _USUAL
) -> Result | None:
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
        started = time.perf_counter()
        fit = _refined(first, tiers, attempt.noise_px, options)
        attempt.seconds["refine"] = attempt.seconds.get("refine", 0.0) + time.perf_counter() - started
        if fit.objection:
            refused.append(fit)
        elif not any(_outweighs(other.solution, fit.solution) for other in refused):
            return fit.solution
        known |= _stars_of(first) | _stars_of(fit.solution)
    if not refused:
        return None
    best = max(refused, key=lambda fit: fit.solution.matches)
    return refusal(replace(best.solution, effort=attempt.effort, seconds=attempt.seconds), best.objection)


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
    if isinstance(first.astrometry, LensAstrometry):
        return _against_best_stars(first, tiers, options, partial(_lens_fit, noise_px=noise_px))
    flat = _against_best_stars(first, tiers, options, partial(_flat_fit, noise_px=noise_px))
    if not (options.any_lens and options.order is None and _may_need_a_lens(flat)):
        return flat
    start = replace(first, astrometry=rough_lens(flat.solution.astrometry))
    curved = _against_best_stars(start, tiers, options, partial(_lens_fit, noise_px=noise_px))
    # Any small patch of a fisheye looks flat, and a polynomial can follow a larger one, with false pairs beyond it.
    if flat.solution.coverage < _SMALL_PATCH or (_is_curved(flat.solution) and _leaves_stars_out(flat.solution)):
        return curved
    is_sound = flat.objection or not curved.objection
    return (
        curved if is_sound and curved.grew and curved.solution.matches >= _KEPT_SHARE * flat.solution.matches else flat
    )


def _may_need_a_lens(flat: _Refined) -> bool:
    solution = flat.solution
    if not is_wide(solution.astrometry):
        return False
    return (
        bool(flat.objection) or _is_curved(solution) or _leaves_stars_out(solution) or solution.coverage < _SMALL_PATCH
    )


def _is_curved(solution: Solution) -> bool:
    return distortion_share(solution.astrometry) > _CURVED


def _leaves_stars_out(solution: Solution) -> bool:
    """Whether most of the brightest sources, as many as there are matches, have no star."""
    brightest = as_complex(solution.sources_xy[: solution.matches])
    return bool(np.isin(brightest, as_complex(solution.matched.xy)).mean() < _LEAST_EXPLAINED)


def _against_best_stars(
    first: Solution, tiers: Sequence[Tier], options: FitOptions, fit_to: Callable[..., _Refined]
) -> _Refined:
    """Refine against the deepest stars of every index; or, if that fails, against the series that matched alone."""
    most = _STARS_PER_SOURCE * min(len(first.sources_xy), _USUAL.most_sources) + _MORE_STARS
    chosen = deepest_tiers(tiers, first.matched_tier, first.astrometry, most)
    if options.epoch and (moving := [each.tier for each in chosen if each.tier.has_motions]):
        first = _moved(first, moving, options.epoch)
    fit = fit_to(merged_stars(chosen, first.astrometry, most, first.moved_to), first, options)
    if len(chosen) > 1 and (fit.objection or not fit.grew):
        alone = fit_to(merged_stars(chosen[:1], first.astrometry, most, first.moved_to), first, options)
        if not (alone.objection and fit.objection):
            return alone
    return fit


def _moved(first: Solution, tiers: Sequence[Tier], epoch: float) -> Solution:
    """A first fit with its stars at the picture's date. The blind search leaves them where the index has them."""
    vectors = first.matched.vectors.copy()
    keys = keys_of_vectors(vectors)
    for tier in tiers:
        rows, stars = stored_stars(tier, keys)
        vectors[rows] = tier.vectors(stars, epoch)
    return replace(first, matched=Matches(first.matched.xy, vectors), moved_to=epoch)


def _flat_fit(stars: np.ndarray, first: Solution, options: FitOptions, noise_px: float) -> _Refined:
    """Re-match against some stars and refit. There is an objection if the matches do not fix most of the frame."""
    start = first.astrometry
    xy = first.sources_xy[: options.most_sources]
    grown = _rematched(first, stars, xy, noise_px)
    matched = Matches(xy.take(grown.sources, 0), stars.take(grown.stars, 0)) if grown.enough else first.matched
    fit = fit_astrometry(matched, start, models_of_order(options.order))
    solution = _with_fit(first, matched, fit, fit.uncertainty())
    objection = order_objection(options.order, len(matched.xy), fit) or bent_too_far(solution)
    objection = objection or frame_in_doubt(solution, grown.doubt * start.radius_px)
    if options.order is None:  # a model that the user has chosen may miss by any distance
        objection = objection or like_chance(solution, len(xy), _nominal_noise_px(first, noise_px))
    return _Refined(solution, objection, grown.enough)


def _lens_fit(stars: np.ndarray, first: Solution, options: FitOptions, noise_px: float) -> _Refined:
    """As `_flat_fit`, from a first fit that has a lens. The result is in a tangent plane if that predicts better."""
    start = first.astrometry
    assert isinstance(start, LensAstrometry)
    frame = LensFrame(start.width, start.height, start.lens.skew)
    xy = first.sources_xy[: options.most_sources]
    grown = grow_lens(frame, start.lens, first.matched, stars, xy, _nominal_noise_px(first, noise_px))
    if not (grown and (curved := chosen_lens(frame, grown))):
        return _Refined(first, NO_LENS_FITS, grew=False)
    solution = _with_fit(first, grown.matched, curved, curved.uncertainty)
    objection = frame_in_doubt(solution, curved.doubt_px)
    if solution.astrometry.cone_rad() > _WIDEST_PLANE_RAD:
        return _Refined(solution, objection if options.order is None else TOO_CURVED, grew=True)
    linear = Astrometry(start.width, start.height, solution.ra_deg, solution.dec_deg, solution.astrometry.cd_deg_px)
    fit = fit_astrometry(grown.matched, linear, models_of_order(options.order))
    flat = _with_fit(first, grown.matched, fit, fit.uncertainty())
    flat_objection = order_objection(options.order, len(fit.z), fit) or bent_too_far(flat)
    if options.order is not None or (not flat_objection and _plane_is_better(fit, flat, curved)):
        return _Refined(flat, flat_objection or objection, grew=True)
    return _Refined(solution, objection, grew=True)


def _plane_is_better(fit: Fitted, flat: Solution, curved: ChosenLens) -> bool:
    """Whether TAN-SIP predicts the stars that are left out, and the corners, as well as ZPN does."""
    assert flat.uncertainty
    if not _is_curved(flat):  # more programs read TAN-SIP, so ZPN has to earn its place
        return best_predictor([fit.held_out_arcsec, curved.held_out_arcsec]) == 0
    is_surer = flat.uncertainty.corner_arcsec <= curved.uncertainty.corner_arcsec
    return (
        is_surer and best_predictor([curved.held_out_arcsec, fit.held_out_arcsec], (0.0, CLEAR_TOLL).__getitem__) == 1
    )


def _nominal_noise_px(first: Solution, noise_px: float) -> float:
    return math.hypot(noise_px, first.matched_tier.position_error_arcsec / first.scale_arcsec_px)


def _rematched(first: Solution, stars: np.ndarray, xy: np.ndarray, noise_px: float) -> GrownMatches:
    start = first.astrometry
    radius_px = start.radius_px
    seen = len(first.matched.xy)
    ideal = start.to_pixels(np.concatenate([first.matched.vectors, stars]))
    points = as_complex(np.concatenate([first.matched.xy, xy, ideal]))
    points = (points - complex(*start.centre_px)) * (1 / radius_px)
    spots = points[2 * seen + len(xy) :]
    half_width, half_height = (side / (2 * radius_px) + _MARGIN for side in (start.width, start.height))
    (nearby,) = ((np.abs(spots.real) < half_width) & (np.abs(spots.imag) < half_height)).nonzero()
    grown = grow_matches(
        first_stars=points[seen + len(xy) : 2 * seen + len(xy)],
        first_sources=points[:seen],
        stars=spots[nearby],
        sources=points[seen : seen + len(xy)],
        grid=as_complex(start.grid(_DOUBT_STEPS, share=_DOUBT_SHARE / radius_px)),
        area=start.width * start.height / radius_px**2,
        noise=_nominal_noise_px(first, noise_px) / radius_px,
    )
    return grown._replace(stars=nearby[grown.stars])


def _with_fit(first: Solution, matched: Matches, fit: Fitted | ChosenLens, uncertainty: Uncertainty) -> Solution:
    kept = Matches(matched.xy.take(fit.kept_rows, 0), matched.vectors.take(fit.kept_rows, 0))
    return replace(first, astrometry=fit.astrometry, matched=kept, rms_arcsec=fit.rms_arcsec, uncertainty=uncertainty)
