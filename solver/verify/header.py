"""Vet the WCS in a header with the same Bayes factor that decides a blind solve."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from solver.attempt import Attempt, SolveState
from solver.camera.mapping import CameraModel
from solver.fit.linear import LEAST_MATCHES, linear_solution
from solver.index.layout import TierRecord
from solver.index.reader import Tier
from solver.records import thread_record
from solver.results import Matches, Solution
from solver.verify.bayes_factor import Evidence, log_bayes_factor
from solver.verify.index_stars import gather_references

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
    attempt: Attempt, tiers: Sequence[Tier], records: np.ndarray, xy: np.ndarray, claimed: CameraModel
) -> Solution | None:
    """The sources matched through a `claimed` camera, if the tiers, whose `records` are given, bear it out."""
    if not (pinhole := claimed.pinhole):
        return None

    # The claim may have any distortion, so the sources are moved to where a pinhole camera would have seen them.
    ideal = pinhole.to_pixels(claimed.to_sky(xy))
    seen = np.isfinite(ideal).all(axis=1)
    xy = xy[seen]
    ideal = np.ascontiguousarray(ideal[seen])
    attempt.state["hypothesis"]["axes"] = pinhole.axes
    if not (attempt.load(ideal) and _borne_out(attempt.state, thread_record(Evidence), records, pinhole.focal_px)):
        return None
    solution = linear_solution(attempt, tiers, xy)
    rows = [np.abs(ideal - point).sum(axis=1).argmin() for point in solution.matched.xy]
    return replace(solution, matched=Matches(xy[rows], solution.matched.vectors))
