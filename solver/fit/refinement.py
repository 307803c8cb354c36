"""Refinement as a whole: from a first solution to the final one, or to a refusal."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catalogs.sky.sphere import ARCSEC, separation_rad
from solver.fit.distortion import fit_astrometry
from solver.fit.references import stars_in_frame
from solver.fit.rematch import GrownMatches, grow_matches
from solver.fit.terms import as_complex
from solver.index.reader import Tier
from solver.results import Failure, Matches, Result, Solution

_MAX_SOURCES = 3000  # fainter ones cost time, and add more noise than signal
# The number of index stars to fetch, per source and in addition. About half of them are in the frame itself.
_STARS_PER_SOURCE = 4
_MORE_STARS = 200
_MARGIN = 0.15  # of the radius: distortion can bring a star in from this far outside the frame
_MOST_DISTORTION = 0.5  # of the radius, at a corner: past this a polynomial only imitates the lens near its stars
_MOST_DOUBT = 0.004  # of the diagonal, over half the frame: beyond this a WCS could be wrong by 1%
# A match on faint sources alone, in a frame that lacks nearly all of its brightest stars, must have about the square
# of the usual odds: such a frame is clouded or retouched, or the match is false.
_BRIGHTEST = 10
_LEAST_BRIGHT_SEEN = 2
_OVERWHELMING_LOG_ODDS = 42.0

_Objection = tuple[str, str] | None  # the problem, and the advice


def refined(first: Solution, tiers: Sequence[Tier], noise_px: float) -> Result:
    """Re-match against the deepest stars and refit; or refuse, if the matches do not pin down most of the frame."""
    xy = first.sources_xy[:_MAX_SOURCES]
    stars, ideal = _nearby_stars(first, tiers, _STARS_PER_SOURCE * len(xy) + _MORE_STARS)
    grown = _rematched(first, ideal, xy, noise_px)
    matched = Matches(xy[grown.sources], stars[grown.stars]) if grown.enough else first.matched
    solution = _refitted(first, matched)
    objection = _bright_stars_absent(solution, ideal, grown) or _fisheye(solution) or _frame_in_doubt(solution, grown)
    if objection is None:
        return solution
    problem, advice = objection
    place = f"RA {solution.ra_deg:.3f}, Dec {solution.dec_deg:+.3f}"
    reason = f"{solution.matches} stars matched near {place}, but {problem}"
    return Failure("uncertain_fit", reason, advice, first.effort, first.seconds, first.sources_xy)


def _nearby_stars(first: Solution, tiers: Sequence[Tier], most: int) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors of the index stars in and around the frame, and their pixels under the first fit."""
    start = first.astrometry
    stars = stars_in_frame(tiers, first.matched_tier, start, most)
    ideal = start.to_pixels(stars)
    reach = np.array([start.width, start.height]) / 2 + _MARGIN * start.radius_px
    nearby = (np.abs(ideal - start.centre_px) < reach).all(axis=1)
    return stars[nearby], ideal[nearby]


def _rematched(first: Solution, ideal: np.ndarray, xy: np.ndarray, noise_px: float) -> GrownMatches:
    start = first.astrometry
    catalog_px = first.matched_tier.record["error_rad"].item() / ARCSEC / start.scale_arcsec_px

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


def _refitted(first: Solution, matched: Matches) -> Solution:
    astrometry, kept, uncertainty = fit_astrometry(matched, first.astrometry)
    matched = Matches(matched.xy[kept], matched.vectors[kept])
    residuals = separation_rad(astrometry.to_sky(matched.xy), matched.vectors) / ARCSEC
    rms_arcsec = math.sqrt(np.mean(residuals**2))
    return replace(first, astrometry=astrometry, matched=matched, rms_arcsec=rms_arcsec, uncertainty=uncertainty)


def _bright_stars_absent(solution: Solution, ideal: np.ndarray, grown: GrownMatches) -> _Objection:
    size = [solution.astrometry.width, solution.astrometry.height]
    brightest = np.flatnonzero(((ideal >= 0) & (ideal < size)).all(axis=1))[:_BRIGHTEST]
    seen = np.isin(brightest, grown.stars).sum()
    absent = grown.enough and len(brightest) == _BRIGHTEST and seen < _LEAST_BRIGHT_SEEN
    if absent and solution.log_odds < _OVERWHELMING_LOG_ODDS:
        problem = f"only {seen} of the {_BRIGHTEST} brightest stars there are in the picture"
        return problem, "check for clouds, and use an unretouched picture"
    return None


def _fisheye(solution: Solution) -> _Objection:
    fit = solution.astrometry
    if fit.distortion and np.abs(fit.distortion(fit.grid(3))).max() > _MOST_DISTORTION * fit.radius_px:
        return "the lens is too far from a TAN projection", "crop a fisheye picture to its middle"
    return None


def _frame_in_doubt(solution: Solution, grown: GrownMatches) -> _Objection:
    fit = solution.astrometry
    _, variances = grown.warp.predict(as_complex(fit.grid(9, share=0.9)) / fit.radius_px)
    doubt = math.sqrt(2 * np.median(variances)) / 2
    if doubt > _MOST_DOUBT:
        problem = f"they cover {solution.coverage:.0%} of the frame and leave the rest uncertain by {doubt:.1%}"
        return problem, "crop the picture to the part that shows stars"
    return None
