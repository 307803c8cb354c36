"""Refinement as a whole: from a first solution to the final one."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catalogs.sky.sphere import ARCSEC, separation_rad
from solver.fit.distortion import fit_astrometry
from solver.fit.references import as_complex, stars_in_frame
from solver.fit.rematch import grow_matches
from solver.index.reader import Tier
from solver.results import Failure, Matches, Result, Solution
from solver.wcs import frame_grid

MAX_SOURCES = 3000  # fainter ones cost time, and add more noise than signal
_STARS_PER_SOURCE = 4  # about half of them are in the frame itself
_MOST_DISTORTION = 0.5  # of the radius, at a corner: past this a polynomial only imitates the lens near its stars
# A match on faint sources alone, in a frame that lacks nearly all of its brightest stars, must have about the square
# of the usual odds: such a frame is clouded or retouched, or the match is false.
_BRIGHTEST, _LEAST_BRIGHT_SEEN, _OVERWHELMING_LOG_ODDS = 10, 2, 42.0
_MOST_DOUBT = 0.004  # of the diagonal, over half the frame: beyond this a WCS could be wrong by 1%


def refined(first: Solution, tiers: Sequence[Tier], noise_px: float) -> Result:
    """Re-match against the deepest stars and refit; or refuse, if the matches do not pin down most of the frame."""
    start, xy = first.astrometry, first.sources_xy[:MAX_SOURCES]
    radius_px = math.hypot(start.width, start.height) / 2

    def scaled(points: np.ndarray) -> np.ndarray:
        return as_complex(points - start.centre_px) / radius_px

    stars = stars_in_frame(tiers, first.matched_tier, start, _STARS_PER_SOURCE * len(xy) + 200)
    ideal = start.to_pixels(stars)
    nearby = (np.abs(ideal - start.centre_px) < np.array([start.width, start.height]) / 2 + 0.15 * radius_px).all(
        axis=1
    )
    stars, ideal = stars[nearby], ideal[nearby]
    catalog_px = first.matched_tier.record["error_rad"][0] / ARCSEC / start.scale_arcsec_px
    pairs, warp = grow_matches(
        scaled(start.to_pixels(first.matched.vectors)),
        scaled(first.matched.xy),
        scaled(ideal),
        scaled(xy),
        start.width * start.height / radius_px**2,
        math.hypot(noise_px, catalog_px) / radius_px,
    )
    enough = len(pairs) >= max(0.7 * first.matches, 4)
    matched = Matches(xy[pairs[:, 1]], stars[pairs[:, 0]]) if enough else first.matched
    astrometry, kept, uncertainty = fit_astrometry(matched, start)
    matched = Matches(matched.xy[kept], matched.vectors[kept])
    residuals = separation_rad(astrometry.to_sky(matched.xy), matched.vectors) / ARCSEC
    rms_arcsec = math.sqrt(np.mean(residuals**2))
    solution = replace(first, astrometry=astrometry, matched=matched, rms_arcsec=rms_arcsec, uncertainty=uncertainty)

    frame = frame_grid(0.9 * start.width, 0.9 * start.height, 9)
    doubt = math.sqrt(2 * np.median(warp.predict(as_complex(frame) / radius_px)[1])) / 2
    shifts = astrometry.distortion(frame_grid(start.width, start.height, 3)) if astrometry.distortion else np.zeros(2)
    brightest = np.flatnonzero(((ideal >= 0) & (ideal < [start.width, start.height])).all(axis=1))[:_BRIGHTEST]
    seen = int(np.isin(brightest, pairs[:, 0]).sum())
    if (
        enough
        and len(brightest) == _BRIGHTEST
        and seen < _LEAST_BRIGHT_SEEN
        and first.log_odds < _OVERWHELMING_LOG_ODDS
    ):
        problem = f"only {seen} of the {_BRIGHTEST} brightest stars there are in the picture"
        advice = "check for clouds, and use an unretouched picture"
    elif np.abs(shifts).max() > _MOST_DISTORTION * radius_px:
        problem, advice = "the lens is too far from a TAN projection", "crop a fisheye picture to its middle"
    elif doubt > _MOST_DOUBT:
        problem = f"they cover {solution.coverage:.0%} of the frame and leave the rest uncertain by {doubt:.1%}"
        advice = "crop the picture to the part that shows stars"
    else:
        return solution
    reason = (
        f"{solution.matches} stars matched near RA {solution.ra_deg:.3f}, Dec {solution.dec_deg:+.3f}, but {problem}"
    )
    return Failure("uncertain_fit", reason, advice, first.effort, first.seconds, first.sources_xy)
