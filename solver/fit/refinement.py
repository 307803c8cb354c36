"""Refinement as a whole: from the first fits of a search to the final solution, or to a refusal."""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalogs.sky.keys import keys_of_vectors
from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from solver.attempt import Attempt
from solver.fit.distortion import fit_astrometry, models_of_order
from solver.fit.references import deepest_tiers, merged_stars, stored_stars
from solver.fit.rematch import GrownMatches, grow_matches
from solver.fit.terms import as_complex
from solver.index.reader import Tier
from solver.results import Failure, Matches, Result, Solution, Uncertainty
from solver.settings import FitOptions
from solver.wcs import Astrometry, powers

# The number of index stars to fetch, per source and in addition. About half of them are in the frame itself.
_STARS_PER_SOURCE = 4
_MORE_STARS = 200
_MARGIN = 0.15  # of the radius: distortion can bring a star in from this far outside the frame
_MOST_DISTORTION = 0.5  # of the radius, at a corner: past this a polynomial only imitates the lens near its stars
_MOST_DOUBT = 0.004  # of the diagonal, over half the frame: beyond this a WCS could be wrong by 1%
_REPEATED_SHARE = 0.8  # a first fit with this share of its stars in refused fits would grow into one of those again
_USUAL = FitOptions()

Objection = tuple[str, str] | None  # the problem, and the advice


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


def refusal(solution: Solution, objection: Objection) -> Failure:
    assert objection
    problem, advice = objection
    place = f"RA {solution.ra_deg:.3f}, Dec {solution.dec_deg:+.3f}"
    reason = f"{solution.matches} stars matched near {place}, but {problem}"
    return Failure("uncertain_fit", reason, advice, solution.effort, solution.seconds, solution.sources_xy)


def _refined(first: Solution, tiers: Sequence[Tier], noise_px: float, options: FitOptions) -> _Refined:
    """Refine against the deepest stars of every index; or, if that fails, against the series that matched alone."""
    most = _STARS_PER_SOURCE * min(len(first.sources_xy), _USUAL.most_sources) + _MORE_STARS
    chosen = deepest_tiers(tiers, first.matched_tier, first.astrometry, most)
    if options.epoch and (moving := [each.tier for each in chosen if each.tier.has_motions]):
        first = _moved(first, moving, options.epoch)
    fit = _fit_to(merged_stars(chosen, first.astrometry, most, first.moved_to), first, noise_px, options)
    if len(chosen) > 1 and (fit.objection or not fit.grew):
        alone = _fit_to(merged_stars(chosen[:1], first.astrometry, most, first.moved_to), first, noise_px, options)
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


def _fit_to(stars: np.ndarray, first: Solution, noise_px: float, options: FitOptions) -> _Refined:
    """Re-match against some stars and refit. There is an objection if the matches do not fix most of the frame."""
    start = first.astrometry
    xy = first.sources_xy[: options.most_sources]
    ideal = start.to_pixels(stars)
    reach = np.array([start.width, start.height]) / 2 + _MARGIN * start.radius_px
    nearby = (np.abs(ideal - start.centre_px) < reach).all(axis=1)
    grown = _rematched(first, ideal[nearby], xy, noise_px)
    matched = Matches(xy[grown.sources], stars[nearby][grown.stars]) if grown.enough else first.matched
    solution = _refitted(first, matched, options.order)
    objection = order_objection(options.order, len(matched.xy), start, solution.uncertainty)
    return _Refined(solution, objection or _fisheye(solution) or _frame_in_doubt(solution, grown), grown.enough)


def _rematched(first: Solution, ideal: np.ndarray, xy: np.ndarray, noise_px: float) -> GrownMatches:
    start = first.astrometry
    catalog_px = first.matched_tier.position_error_arcsec / start.scale_arcsec_px

    def scaled(points: np.ndarray) -> np.ndarray:
        return as_complex(points - start.centre_px) / start.radius_px

    return grow_matches(
        first_stars=scaled(start.to_pixels(first.matched.vectors)),
        first_sources=scaled(first.matched.xy),
        stars=scaled(ideal),
        sources=scaled(xy),
        area=start.width * start.height / start.radius_px**2,
        noise=math.hypot(noise_px, catalog_px) / start.radius_px,
    )


def _refitted(first: Solution, matched: Matches, order: int | None) -> Solution:
    fit = fit_astrometry(matched, first.astrometry, models_of_order(order))
    matched = Matches(matched.xy[fit.kept], matched.vectors[fit.kept])
    rms_arcsec = matched.rms_arcsec(fit.astrometry.to_sky)
    return replace(
        first, astrometry=fit.astrometry, matched=matched, rms_arcsec=rms_arcsec, uncertainty=fit.uncertainty()
    )


def order_objection(order: int | None, stars: int, near: Astrometry, uncertainty: Uncertainty | None) -> Objection:
    """An objection if the user has asked for an order of distortion that the stars do not fix."""
    if not order or order == 1:
        return None
    advice = "give a lower order, or let --distortion auto choose"
    if stars <= len(powers(order)) or uncertainty is None:
        return f"a distortion of order {order} needs more than {len(powers(order))}", advice
    doubt = uncertainty.corner_arcsec / near.scale_arcsec_px / (2 * near.radius_px)
    if not doubt <= _MOST_DOUBT:
        return f"a distortion of order {order} leaves a corner uncertain by {doubt:.1%} of the frame", advice
    return None


def _fisheye(solution: Solution) -> Objection:
    fit = solution.astrometry
    if fit.distortion and np.abs(fit.distortion(fit.grid(3))).max() > _MOST_DISTORTION * fit.radius_px:
        return "the lens is too far from a TAN projection", "crop a fisheye picture to its middle"
    return None


def _frame_in_doubt(solution: Solution, grown: GrownMatches) -> Objection:
    fit = solution.astrometry
    _, variances = grown.warp.predict(as_complex(fit.grid(9, share=0.9)) / fit.radius_px)
    doubt = math.sqrt(2 * np.median(variances)) / 2
    if doubt > _MOST_DOUBT:
        problem = f"they cover {solution.coverage:.0%} of the frame and leave the rest uncertain by {doubt:.1%}"
        return problem, "crop the picture to the part that shows stars"
    return None
