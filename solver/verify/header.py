"""Vet the WCS in a header with the same Bayes factor that decides a blind solve."""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.sphere import ARCSEC, normalised, separation_rad, to_tangent_plane, unit_vectors
from solver.attempt import Attempt, SolveState
from solver.fit.linear import linear_solution
from solver.index.layout import TierRecord
from solver.index.reader import Tier
from solver.records import thread_record
from solver.results import Matches, Solution
from solver.verify.bayes_factor import Evidence, log_bayes_factor
from solver.verify.index_stars import gather_references
from solver.wcs import Astrometry

PixelsToSky = Callable[[np.ndarray], np.ndarray]

_POINTING = 0.004  # how far off a WCS worth keeping may be, as a share of the frame's radius
_LEAST_MATCHES = 3  # for a fit


def header_mapping(header: Mapping[str, object], what: str) -> PixelsToSky:
    """The unit vectors that a header gives to 0-based pixels, in any projection and celestial frame."""
    from astropy.io.fits import Header
    from astropy.wcs import WCS

    cards = Header()
    with warnings.catch_warnings(action="ignore"):
        for keyword, value in header.items():
            # Celestial units are degrees by the standard, and misspelled ones would stop the parser.
            if len(keyword) <= 8 and isinstance(value, str | int | float) and not keyword.startswith("CUNIT"):
                try:
                    cards[keyword] = value
                except ValueError:
                    continue
        try:
            wcs = WCS(cards, naxis=2)
            wcs.pixel_to_world(0, 0).icrs  # noqa: B018
        except Exception:  # wcslib has many ways to refuse a header
            raise InputError(f"{what} has no usable celestial WCS to verify; solve it without --verify") from None

    def to_sky(xy: np.ndarray) -> np.ndarray:
        sky = wcs.pixel_to_world(*xy.T).icrs
        return unit_vectors(sky.ra.deg, sky.dec.deg)

    return to_sky


@inline_kernel
def _covers(state: SolveState, evidence: Evidence, tier: TierRecord) -> bool:
    gather_references(evidence.references, state.frame, state.hypothesis, tier, state.tally)
    return evidence.references.count > 0


@hot_kernel
def _borne_out(states: np.ndarray, evidences: np.ndarray, tiers: np.ndarray, focal_px: float) -> bool:
    """Test the camera with the hypothesis's axes against each tier in turn, until one passes. There is no pattern."""
    state: SolveState = states[0]
    hypothesis = state.hypothesis
    hypothesis.focal_px = hypothesis.gain = focal_px
    hypothesis.shift = hypothesis.centre = 0j
    hypothesis.size = 0
    hypothesis.misfit_px = 0.0
    hypothesis.spread = state.frame.radius_px**2
    chances = 0  # each tier with stars in the frame is one more chance for a false WCS
    for tier in tiers:
        chances += _covers(state, evidences[0], tier)
    needed = state.log_threshold + math.log(max(chances, 1))
    for number, tier in enumerate(tiers):
        if not _covers(state, evidences[0], tier):
            continue
        hypothesis.tier = number
        odds = log_bayes_factor(state, evidences[0], tiers, _POINTING, needed)
        if odds > needed and state.matches.count >= _LEAST_MATCHES:
            state.matches.log_odds = odds
            return True
        state.tally.best_rejected_log_odds = max(state.tally.best_rejected_log_odds, odds)
    return False


def vetted(
    attempt: Attempt, tiers: Sequence[Tier], records: np.ndarray, xy: np.ndarray, to_sky: PixelsToSky
) -> Solution | None:
    """The sources matched through a claimed mapping, if the tiers, whose `records` are given, bear it out."""
    started = time.perf_counter()
    centre_px = np.array([attempt.width - 1, attempt.height - 1]) / 2
    centre, right, up = to_sky(centre_px + np.array([[0, 0], [1, 0], [0, 1]]))
    if not np.isfinite([centre, right, up]).all() or not np.cross(right - centre, up - centre).any():
        return None
    along_x = normalised(right - (right @ centre) * centre)
    along_y = np.cross(centre, along_x)
    axes = np.array([along_x, along_y * np.sign(along_y @ up), centre])
    focal_px = 1 / float(separation_rad(centre, right))

    # The claim may have any distortion, so the sources are moved to where a pinhole camera would have seen them.
    ideal = to_tangent_plane(to_sky(xy), axes) * focal_px + centre_px
    seen = np.isfinite(ideal).all(axis=1)
    xy = xy[seen]
    ideal = np.ascontiguousarray(ideal[seen])
    attempt.state["hypothesis"]["axes"] = axes
    passed = attempt.load(ideal) and _borne_out(attempt.state, thread_record(Evidence), records, focal_px)
    attempt.seconds["search"] += time.perf_counter() - started
    if not passed:
        return None
    solution = linear_solution(attempt, tiers, xy)
    rows = [np.abs(ideal - point).sum(axis=1).argmin() for point in solution.matched.xy]
    solution.matched = Matches(xy[rows], solution.matched.vectors)
    return solution


def median_offset_px(fitted: Astrometry, to_sky: PixelsToSky) -> float:
    """How far a claimed mapping lies from a fitted one."""
    points = fitted.centre_px + fitted.grid(5, share=0.8)
    offsets_rad = separation_rad(fitted.to_sky(points), to_sky(points))
    return float(np.nanmedian(offsets_rad) / ARCSEC / fitted.scale_arcsec_px)
