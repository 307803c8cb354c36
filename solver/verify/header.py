"""Vet the WCS in a header with the same Bayes factor that decides a blind solve."""

import math
import time
from collections.abc import Sequence

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.sphere import ARCSEC, separation_rad
from solver.attempt import Attempt, SolveState
from solver.fit.linear import LEAST_MATCHES, linear_solution
from solver.focal_plane import Pinhole
from solver.index.layout import TierRecord
from solver.index.reader import Tier
from solver.records import thread_record
from solver.results import Matches, Solution
from solver.verify.bayes_factor import Evidence, log_bayes_factor
from solver.verify.index_stars import gather_references
from solver.wcs import Astrometry, PixelsToSky

_POINTING = 0.004  # how far off a WCS worth keeping may be, as a share of the frame's radius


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
        if odds > needed and state.matches.count >= LEAST_MATCHES:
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
    if not (camera := Pinhole.at_centre(to_sky, attempt.width, attempt.height)):
        return None

    # The claim may have any distortion, so the sources are moved to where a pinhole camera would have seen them.
    ideal = camera.offsets_px(to_sky(xy)) + centre_px
    seen = np.isfinite(ideal).all(axis=1)
    xy = xy[seen]
    ideal = np.ascontiguousarray(ideal[seen])
    attempt.state["hypothesis"]["axes"] = camera.axes
    passed = attempt.load(ideal) and _borne_out(attempt.state, thread_record(Evidence), records, camera.focal_px)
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
