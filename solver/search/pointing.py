"""The search near a header's pointing, which needs no pattern. `docs/method.md` has the prior.

A hypothesis says that one index star, the *anchor*, is one of the sources within the pointing error of its place. The
other stars are then tested as for any hypothesis, and against the same threshold. The Bayes factor includes the chance
of that anchor and that source, so all the hypotheses together are a single test of the header.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, wide
from catalogs.sky.keys import keys_of_vectors, vector_of
from catalogs.sky.sphere import ARCSEC
from catalogs.sky.vectors import store_vector
from solver.attempt import Attempt, SolveState
from solver.camera.mapping import Astrometry
from solver.camera.pixels import NamedSources, as_complex
from solver.fit.linear import LEAST_MATCHES, linear_solution
from solver.fit.references import MOST_STARS, TierStars, brightest_vectors, tier_stars_in_cone
from solver.frame import MAX_DEEP_SOURCES, in_frame, squared
from solver.index.reader import Tier
from solver.records import thread_record
from solver.results import Solution
from solver.verify.background import crowding
from solver.verify.bayes_factor import FIRST_RANK, MAX_TESTED, Evidence, Explanation, explained_log_odds
from solver.verify.foreground import DISTORTED_CAMERA, ORDINARY_CAMERA, CameraPrior, rank_chance
from solver.verify.index_stars import COUNT_SLOPE, MAX_REFERENCES

_RANKINGS = 2  # of a picture's sources; the later ones are for pictures that a telescope does not take
_MOST_ROLL = 0.01  # in radians; the range of an anchor is widened by what this moves it
_CALIBRATED = CameraPrior(noise=1.0, shear=2e-5, quadratic=2e-5, cubic=2e-5)  # as HST's and JWST's cameras are
_AGED = CameraPrior(noise=1.0, shear=2e-4, quadratic=2e-4, cubic=2e-4)  # by a calibration of another year or filter
# The standard deviation of the roll in radians, and of the relative scale; with how good the header's optics are.
_HEADERS = (
    (2e-4, _CALIBRATED),
    (1.5e-3, _CALIBRATED),
    (_MOST_ROLL, _CALIBRATED),
    (1.5e-3, _AGED),
    (_MOST_ROLL, ORDINARY_CAMERA),
    (_MOST_ROLL, DISTORTED_CAMERA),
)
# The noise of a position is taken in steps from this up to the nominal, since few stars decide only if it is small.
_LEAST_NOISE_PX = 0.1
_NOISE_STEP = 3.0
_RANGE_NOISES = 3
# So many of the brightest stars serve as anchors: this many for each frame's area in the range, and this many at most.
_ANCHORS_PER_FRAME = 30
_MOST_ANCHORS = 300
_MOST_ANCHOR_SOURCES = 200


class _Anchors(NamedTuple):
    """The stars of one index around the header's pointing, brightest first."""

    near: TierStars
    spots: np.ndarray  # complex, from the centre of the frame
    keys: np.ndarray
    mags: np.ndarray
    reach_px: np.ndarray  # how far from its spot the source of each may lie
    rows: np.ndarray  # of the stars that serve as anchors
    explanations: np.ndarray  # rows of the pointing and the fields of `CameraPrior`


@inline_kernel
def _odds_of(
    state: SolveState,
    evidence: Evidence,
    spots: np.ndarray,
    keys: np.ndarray,
    source: int,
    how: np.ndarray,
    enough: float,
) -> float:
    """The log Bayes factor of the stars after the first, if the first is `source`."""
    state.hypothesis.sources[0] = source
    state.hypothesis.shift = shift = state.frame.xy[source] - spots[0]
    references = evidence.references
    references.count = 0
    for star in range(1, len(spots)):
        if references.count < MAX_TESTED and in_frame(state.frame, spots[star] + shift):
            references.xy[references.count] = spots[star] + shift
            references.keys[references.count] = keys[star]
            references.turns[references.count] = references.count * (MAX_REFERENCES + 1)
            references.count += 1
    explanation = Explanation(CameraPrior(how[1], how[2], how[3], how[4]), how[0], wide(0))
    return explained_log_odds(state, evidence, explanation, enough)


@hot_kernel
def _anchored_log_odds(
    states: np.ndarray,
    evidences: np.ndarray,
    spots: np.ndarray,
    keys: np.ndarray,
    reach_px: float,
    explanations: np.ndarray,
    enough: float,
) -> float:
    """The best log Bayes factor with the first star as the anchor. If it is above `enough`, `state.matches` is set.

    The anchor's own factor is w(r) A / (rho pi reach^2): the chance that its source has the rank r and lies at that
    spot of the range, over the chance that an unrelated source does. Half of w(r) is even over the ranks, because a
    list may rank cosmic rays above its stars.
    """
    state: SolveState = states[0]
    evidence: Evidence = evidences[0]
    frame = state.frame
    store_vector(state.hypothesis.sky, 0, vector_of(keys[0]))
    evidence.references.variance = 1.0  # so that the noise of an explanation is in pixels
    best = -math.inf
    best_source = best_row = tried = wide(0)
    for source in range(frame.count):
        if tried == _MOST_ANCHOR_SOURCES or squared(frame.xy[source] - spots[0]) > reach_px**2:
            continue
        tried += 1
        state.tally.hypotheses += 1
        rank_weight = (rank_chance(source, FIRST_RANK) + 1 / frame.count) / 2
        own = math.log(rank_weight * frame.area / (crowding(frame, source) * math.pi * reach_px**2))
        for row in range(len(explanations)):
            odds = own + _odds_of(state, evidence, spots, keys, source, explanations[row], enough - own)
            if odds > best and state.matches.count >= LEAST_MATCHES:
                best = odds
                best_source = source
                best_row = row
    if best > enough:
        _odds_of(state, evidence, spots, keys, best_source, explanations[best_row], enough)  # to restore its matches
    return best


def load_pointing_kernels() -> None:
    """Compile or load the kernel, so that no solve's clock is charged for it."""
    attempt = Attempt(width=1, height=1, log_threshold=1.0)
    attempt.load(np.zeros((0, 2)))
    one_star = (np.zeros(1, complex), np.zeros(1, np.int64))
    _anchored_log_odds(attempt.state, thread_record(Evidence), *one_star, 1.0, np.zeros((0, 5)), 1.0)


class PointingSearch:
    """The search of a frame whose pinhole `camera` is right to within `error_arcsec`. `epoch` is the frame's date.

    `families` has the tiers of each index.
    """

    def __init__(
        self,
        attempt: Attempt,
        families: Sequence[Sequence[Tier]],
        camera: Astrometry,
        error_arcsec: float,
        epoch: float | None,
    ) -> None:
        self.attempt = attempt
        self.families = families
        self.camera = camera
        self.error_px = error_arcsec * ARCSEC * camera.focal_px
        self.epoch = epoch

    def matches(self, rankings: Iterable[NamedSources], must_stop: Callable[[], bool]) -> Iterator[Solution]:
        """The first fit of the first hypothesis that is accepted, if any is."""
        fields = [anchors for family in self.families if (anchors := self._anchors(family))]
        for (name, xy), anchors in (
            (it, field) for it in islice(rankings, _RANKINGS * bool(fields)) for field in fields
        ):
            self.attempt.load(xy, MAX_DEEP_SOURCES)
            if passed := self._passes(anchors, _RANKINGS * len(fields), must_stop):
                yield replace(linear_solution(self.attempt, [anchors.near.tier], xy, name), pattern_xy=np.empty((0, 2)))
            if passed or must_stop():
                return

    def _anchors(self, family: Sequence[Tier]) -> _Anchors | None:
        """The stars of the tier that has the most here, unless they are too few to decide."""
        attempt = self.attempt
        radius_px = (1 + _MOST_ROLL) * attempt.radius_px + self.error_px
        radius_rad = math.atan(radius_px / self.camera.focal_px)
        most_per_sr = MOST_STARS / (math.pi * radius_rad**2)
        tiers = [tier for tier in family if tier.stars and tier.stars_per_sr <= most_per_sr]
        found = tier_stars_in_cone(tiers, self.camera.axes[2], radius_rad)
        near = max(found, key=lambda each: len(each.stars), default=None)
        if near is None or len(near.stars) < LEAST_MATCHES:
            return None
        vectors, mags = brightest_vectors(near, MAX_REFERENCES, self.epoch)
        offsets = self.camera.to_pixels(vectors) - self.camera.centre_px
        noise_px = math.hypot(attempt.noise_px, near.tier.position_error_arcsec * ARCSEC * self.camera.focal_px)
        reach_px = self.error_px + _MOST_ROLL * np.hypot(*offsets.T) + _RANGE_NOISES * noise_px
        size = np.array([attempt.width, attempt.height])
        may_be_inside = (np.abs(offsets) < size / 2 + reach_px[:, None]).all(axis=1)
        count = min(_ANCHORS_PER_FRAME * np.prod(1 + 2 * self.error_px / size), _MOST_ANCHORS)
        rows = np.flatnonzero(may_be_inside)[: int(count)]
        return _Anchors(
            near, as_complex(offsets), keys_of_vectors(vectors), mags, reach_px, rows, _explanations(noise_px)
        )

    def _passes(self, anchors: _Anchors, tests: int, must_stop: Callable[[], bool]) -> bool:
        """Try each anchor. Anchors, explanations and the `tests` of the header are all equally likely beforehand."""
        state = self.attempt.state
        hypothesis = state["hypothesis"]
        hypothesis["axes"] = self.camera.axes
        hypothesis["focal_px"] = hypothesis["gain"] = self.camera.focal_px
        hypothesis["size"] = 1
        hypothesis["tier"] = 0
        toll = math.log(tests * max(len(anchors.rows), 1) * len(anchors.explanations))
        threshold = state["log_threshold"].item()
        for row in anchors.rows:
            odds = self._log_odds(anchors, row, threshold + toll)
            if odds - toll > threshold:
                self._confirm_anchor(anchors, odds)
                state["matches"]["log_odds"] = odds - toll
                return True
            state["tally"]["best_rejected_log_odds"] = max(self.attempt.effort.best_rejected_log_odds, odds - toll)
            if must_stop():
                break
        return False

    def _log_odds(self, anchors: _Anchors, row: int, enough: float, shift: complex = 0j) -> float:
        order = _test_order(anchors, row, self.attempt.radius_px)
        stars = (anchors.spots[order] + shift, anchors.keys[order], anchors.reach_px[row])
        return _anchored_log_odds(self.attempt.state, thread_record(Evidence), *stars, anchors.explanations, enough)

    def _confirm_anchor(self, anchors: _Anchors, odds: float) -> None:
        """Test again from the last match, and keep the better set of matches.

        If the header is a little beyond its range, a false anchor can bend a flexible model onto a far cluster of true
        matches. That is the right place, but the anchor would spoil its fit.
        """
        state = self.attempt.state[0]
        first = state["matches"].copy()
        last = first["count"] - 1
        other = int(np.argmax(anchors.keys == keys_of_vectors(first["sky"][last : last + 1])))
        shift = state["frame"]["xy"][first["sources"][last]] - anchors.spots[other]
        if not self._log_odds(anchors, other, odds, shift) > odds:
            state["matches"] = first


def _explanations(nominal_noise_px: float) -> np.ndarray:
    steps = math.ceil(math.log(nominal_noise_px / _LEAST_NOISE_PX, _NOISE_STEP))
    noises = np.geomspace(_LEAST_NOISE_PX, nominal_noise_px, steps + 1)
    return np.array([(roll, *camera._replace(noise=noise)) for (roll, camera), noise in product(_HEADERS, noises)])


def _test_order(anchors: _Anchors, row: int, radius_px: float) -> np.ndarray:
    """The anchor, and then the stars that can share a frame with it: bright and near ones first."""
    apart = np.abs(anchors.spots - anchors.spots[row]) / radius_px
    cost = COUNT_SLOPE * anchors.mags + np.log1p((4 * apart) ** 2)
    cost[row] = -math.inf
    order = np.argsort(cost, kind="stable")
    return order[apart[order] < 2]
