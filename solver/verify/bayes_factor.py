"""The Bayes factor of a hypothesis. `docs/method.md` has the equations.

Index stars are taken one at a time, bright and near ones first. Each is predicted from the pattern and from the matches
so far, and multiplies the factor by the odds of what the image shows there: a source, or none. As every star is
predicted before it is looked at, a false hypothesis has an expected factor of at most 1 however freely the fit bends,
and so passes a threshold T with a chance of at most 1/T.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, wide
from catalogs.sky.keys import vector_of
from catalogs.sky.vectors import Vector, row_vector, store_vector
from solver.attempt import MAX_MATCHES, MatchList, SolveState
from solver.frame import FrameSources, in_frame, squared
from solver.hypothesis import Hypothesis, pixel_of
from solver.records import KernelRecord
from solver.verify.background import crowding, line_crowding
from solver.verify.foreground import (
    CAMERAS,
    ORDINARY_CAMERA,
    CameraPrior,
    KalmanModel,
    learn,
    likeliest_source,
    predict,
    start_model,
)
from solver.verify.index_stars import MAX_REFERENCES, ReferenceStars, gather_deepest, next_turn
from solver.verify.screen import ScreenScratch

_DETECTED = 0.6  # the chance that a bright index star is among the sources; the paper's "distractors" are the rest
# The typical rank of a star's source starts here, plus a share of the pattern's mean rank, and grows with each star.
FIRST_RANK = 8.0
_PATTERN_RANK_SHARE = 0.5
_RANK_STEP = 1.5
_BESIDE_SIGMAS = 5  # a star this near to a match is skipped
_NEGLIGIBLE_RATIO = 0.1  # a source less likely than this counts as none, which saves measuring its background
_MATCH_ODDS = 3  # a source is a match if it is this much likelier than a missed star
_LINE_ANCHORS = 4  # lines of sources are sought through at least this many of the first matches
# A test ends after this many stars, or this far below its best log odds, or when it has passed with this many matches.
MAX_TESTED = 200
_GIVE_UP = 14.0
_ENOUGH_MATCHES = 24
_DOUBTFUL_MISFIT = 2  # a pattern is in doubt if its squared misfit is this many times the nominal variance
_LEAST_TRUSTED = 2  # fewer stars do not fix a camera


class Evidence(KernelRecord):
    """The working memory of verification."""

    screen: ScreenScratch
    references: ReferenceStars
    model: KalmanModel


class Explanation(NamedTuple):
    """One way in which a hypothesis could be true."""

    camera: CameraPrior
    pointing: float  # how far off the alignment may be, as a share of the frame's radius
    distrusted: int  # one bit for each of the pattern's sources that is only a neighbour of its star


@inline_kernel
def _add_match(matches: MatchList, source: int, star: Vector) -> None:
    matches.sources[matches.count] = source
    store_vector(matches.sky, matches.count, star)
    matches.count += 1


@inline_kernel
def _beside_a_match(
    frame: FrameSources, hypothesis: Hypothesis, matches: MatchList, spot: complex, variance: float
) -> bool:
    """Double stars are double on both sides, so one beside a match is no new evidence; and no source serves twice."""
    limit = _BESIDE_SIGMAS**2 * variance
    beside = False
    for at in range(matches.count):
        beside |= squared(frame.xy[matches.sources[at]] - spot) < limit
    for at in range(hypothesis.size):
        beside |= squared(frame.xy[hypothesis.sources[at]] - spot) < limit
    return beside


@inline_kernel
def _learn_pattern(state: SolveState, model: KalmanModel, explanation: Explanation, noise: float) -> None:
    """Start the model and the matches from the pattern's own stars, which teach the model but are no evidence."""
    hypothesis = state.hypothesis
    start_model(model, explanation.camera, explanation.pointing, state.frame.radius_px, hypothesis.focal_px)
    state.matches.count = 0
    for at in range(hypothesis.size):
        if not explanation.distrusted & (1 << at):
            star = row_vector(hypothesis.sky, at)
            spot, variance = predict(model, pixel_of(hypothesis, star))
            learn(model, state.frame.xy[hypothesis.sources[at]] - spot, variance + noise)
            _add_match(state.matches, hypothesis.sources[at], star)


@hot_kernel
def explained_log_odds(state: SolveState, evidence: Evidence, explanation: Explanation, enough: float) -> float:
    """The highest log Bayes factor that one explanation reaches, with its matches left in `state.matches`.

    Each star multiplies the factor by `missed + _DETECTED * ratio / density`: the chance that the star has no source,
    plus the likelihood of the best source there over that of a chance one.
    """
    frame = state.frame
    hypothesis = state.hypothesis
    matches = state.matches
    references = evidence.references
    noise = references.variance * explanation.camera.noise**2
    _learn_pattern(state, evidence.model, explanation, noise)
    typical_rank = FIRST_RANK
    for at in range(hypothesis.size):
        typical_rank += _PATTERN_RANK_SHARE * hypothesis.sources[at] / hypothesis.size
    odds = best = 0.0
    best_count = matches.count
    turn = wide(-1)
    for _ in range(min(references.count, MAX_TESTED)):
        turn = next_turn(references, turn)
        star = turn % MAX_REFERENCES
        spot, variance = predict(evidence.model, references.xy[star])
        variance += noise
        state.tally.ticks += 10
        if not in_frame(frame, spot) or _beside_a_match(frame, hypothesis, matches, spot, variance):
            continue
        typical_rank += _RANK_STEP
        missed = 1 - _DETECTED * frame.count / (frame.count + typical_rank)
        source, ratio = likeliest_source(frame, spot, variance, typical_rank)
        seen = 0.0
        if ratio > _NEGLIGIBLE_RATIO:
            density = crowding(frame, source)
            for at in range(min(max(hypothesis.size, _LINE_ANCHORS), matches.count)):
                density = max(density, line_crowding(frame, source, matches.sources[at], math.sqrt(variance)))
            seen = ratio * (_DETECTED / density)
        if seen > _MATCH_ODDS * missed:
            learn(evidence.model, frame.xy[source] - spot, variance)
            _add_match(matches, source, vector_of(references.keys[star]))
        odds += math.log(missed + seen)
        if odds > best:
            best = odds
            best_count = matches.count
        if odds < best - _GIVE_UP or matches.count >= (_ENOUGH_MATCHES if best > enough else MAX_MATCHES):
            break
    matches.count = best_count
    return best


@hot_kernel
def log_bayes_factor(state: SolveState, evidence: Evidence, tiers: np.ndarray, pointing: float, enough: float) -> float:
    """The log Bayes factor of `state.hypothesis`. If it is above `enough`, `state.matches` has its matches.

    `pointing` is how far off the alignment may be, as a share of the frame's radius.

    Each kind of camera is an explanation. A pattern that fits badly may be distorted, or may have neighbours in place
    of some stars, which a flexible model would bend to. Then each subset of its sources is also distrusted in turn,
    and all the explanations are compared. They are equally likely beforehand, so the best one's factor is divided by
    their number.
    """
    hypothesis = state.hypothesis
    gather_deepest(evidence.references, state.frame, hypothesis, tiers, state.tally)
    doubtful = hypothesis.misfit_px**2 > _DOUBTFUL_MISFIT * evidence.references.variance
    subsets = (1 << hypothesis.size) - 2 if doubtful else 0
    toll = math.log(len(CAMERAS) + subsets)
    best = -math.inf
    likeliest = Explanation(ORDINARY_CAMERA, pointing, distrusted=wide(0))
    for camera in CAMERAS:
        explanation = Explanation(camera, pointing, distrusted=wide(0))
        odds = explained_log_odds(state, evidence, explanation, enough + toll) - toll
        if odds > enough and not doubtful:
            return odds
        if odds > best:
            best = odds
            likeliest = explanation
    for distrusted in range(1, subsets + 1):
        trusted = hypothesis.size
        for at in range(hypothesis.size):
            trusted -= (distrusted >> at) & 1
        if trusted < _LEAST_TRUSTED or best < 0:
            continue
        explanation = Explanation(ORDINARY_CAMERA, pointing, distrusted)
        odds = explained_log_odds(state, evidence, explanation, enough + toll) - toll
        if odds > best:
            best = odds
            likeliest = explanation
    if best > enough:
        explained_log_odds(state, evidence, likeliest, enough + toll)  # to restore its matches
    return best
