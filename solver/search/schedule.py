"""Run the steps of a search in turn: at which scales, with which hints, and for how long."""

import math
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from solver.attempt import Attempt
from solver.fit.linear import linear_fit, linear_solution
from solver.index.layout import TIER_RECORD
from solver.index.reader import Index
from solver.lens import WIDE_RAD, is_wide
from solver.records import thread_record
from solver.results import Solution
from solver.search.hypotheses import Workspace
from solver.search.lockstep import EXHAUSTED, OUTSIDE, SOLVED, SPENT, search_slice
from solver.search.reach import MAX_TIERS, MIN_PATTERN_NOISES
from solver.search.steps import LENS_BANDS, MIN_SOURCES, SWEEPS, Leads, NamedSources, Step, Steps
from solver.settings import Hints, checked_timeout

if TYPE_CHECKING:
    from solver.search.views import FrameView

_HEADER_SHARE = 0.25  # of the timeout, that a header's hints get before they are dropped
_ONE_LENS = 1.3  # a range of scales within this factor needs no bands
_LAST_RESORT_SHARE = 0.1  # of the timeout
_NO_LEADS = Leads()


class TierSet:
    """The tiers that are searched in lock-step, their records for the kernels, and the threshold for a match."""

    def __init__(self, indices: Sequence[Index], log_threshold: float) -> None:
        self.indices = indices
        self.log_threshold = log_threshold
        numbered = [(at, tier) for at, index in enumerate(indices) for tier in index.tiers if tier.patterns]
        if not 0 < len(numbered) <= MAX_TIERS:
            raise InputError(f"the indices hold {len(numbered)} tiers with patterns", f"give from 1 to {MAX_TIERS}")
        numbered.sort(key=lambda entry: entry[1].patterns)  # small tiers give fewer false hypotheses, so they go first
        self.tiers = [tier for _, tier in numbered]
        self.records = np.concatenate([tier.record for tier in self.tiers])
        self.records["family"] = [at for at, _ in numbered]
        self.chord_low = float(self.records["chord_low"].min())
        self.chord_high = float(self.records["chord_high"].max())

    def attempt(self, width: int, height: int, seconds: dict[str, float], area_px: float | None = None) -> Attempt:
        """Begin to solve a frame on this thread."""
        load_search_kernels()
        return Attempt(width, height, self.log_threshold, seconds, area_px)


_kernels_loaded = threading.Event()


def load_search_kernels() -> None:
    """Compile or load the search and the first fit, so that no solve's clock is charged for it."""
    if not _kernels_loaded.is_set():
        attempt = Attempt(width=1, height=1, log_threshold=1.0, seconds={})
        attempt.load(np.zeros((0, 2)))
        no_tiers = np.zeros(0, TIER_RECORD)
        search_slice(thread_record(Workspace), attempt.state, no_tiers, tuple(Hints()), tuple(SWEEPS[0]), False)
        linear_fit(attempt.state)
        _kernels_loaded.set()


def _faces_its_stars(match: Solution) -> bool:
    """The first fit to a patch at the edge of a fisheye can run away, until its stars are behind the camera."""
    fit = match.astrometry
    return not is_wide(fit) or bool(np.isfinite(fit.to_pixels(match.matched.vectors)).all())


class _End(NamedTuple):
    """When a step gives way: by the clock, or by the work of the search, which is the same on every machine."""

    clock_s: float
    work_s: float


class Search:
    """The search of one frame, from now until its sweeps end, its time or its work is used up, or `cancel` is set."""

    def __init__(
        self, attempt: Attempt, tiers: TierSet, timeout_s: float, cancel: threading.Event | None = None
    ) -> None:
        self.attempt = attempt
        self.tiers = tiers
        self.timeout_s = timeout_s
        self.timed_out = self.cancelled = False
        self.reached_stars = False  # whether the index had any star in the hinted cone
        self.is_blind = False  # whether a header's hints have had their turn
        self.gave_up = False  # whether it ended early, because the evidence left no hope
        self._deadline = time.perf_counter() + checked_timeout(timeout_s)
        self._cancel = cancel
        self._spent = False

    def matches(
        self,
        rankings: Iterable[NamedSources],
        given: Hints,
        claimed: Hints,
        before_blind: Iterable[Solution] = (),
        leads: Leads = _NO_LEADS,
        last_resorts: Iterable[NamedSources] | None = None,
    ) -> Iterator[Solution]:
        """The first fit of each accepted hypothesis. The search goes on only when the next one is asked for.

        `rankings` has the best first, and is iterated many times. The `given` hints always hold. If a header has
        `claimed` narrower ones, those are tried first. `before_blind` is another search to make after them. A part of
        the time is kept for `last_resorts`.
        """
        is_narrow = self._scale_range(given, self.attempt.radius_px)[1] * self.attempt.radius_px < WIDE_RAD
        steps = Steps(self.attempt, leads._replace(any_lens=False) if is_narrow else leads)
        if claimed != given:
            until = time.perf_counter() + _HEADER_SHARE * self.timeout_s
            yield from self._walk(steps.with_header(next(iter(rankings))), claimed, until)
            self.reached_stars = False
        yield from before_blind
        self.is_blind = True
        until = math.inf if last_resorts is None else self._deadline - _LAST_RESORT_SHARE * min(self.timeout_s, 1e9)
        yield from self._walk(steps.blind(rankings), given, until)
        self.gave_up = steps.gave_up
        cut_short = time.perf_counter() > until
        if last_resorts is not None:
            yield from self._walk(chain.from_iterable(map(steps.first_look, last_resorts)), given)
        self.timed_out |= cut_short

    def scale_bands(self, hints: Hints, radius_px: float | None = None) -> list[tuple[float, float]]:
        """The hinted scales at which some tier's patterns fit in the frame, split by the kind of lens."""
        radius_px = radius_px or self.attempt.radius_px
        low, high = self._scale_range(hints, radius_px)
        if high <= _ONE_LENS * low:
            return [(low, high)] if low <= high else []
        bands = [(max(low, least / radius_px), min(high, most / radius_px)) for least, most in LENS_BANDS]
        return [(low, high) for low, high in bands if low < high]

    def has_tiers_for(self, hints: Hints) -> bool:
        """Whether the patterns of any tier fit in the frame at the hinted scales."""
        low, high = self._scale_range(hints, self.attempt.radius_px)
        return low <= high

    def _scale_range(self, hints: Hints, radius_px: float) -> tuple[float, float]:
        smallest_px = MIN_PATTERN_NOISES * self.attempt.noise_px
        low = max(hints.scale_low, self.tiers.chord_low / (2 * radius_px))
        return low, min(hints.scale_high, self.tiers.chord_high / smallest_px)

    def _walk(self, steps: Iterable[Step], hints: Hints, until: float = math.inf) -> Iterator[Solution]:
        """`until` is a time, before the deadline, at which to give way."""
        for step in steps:
            end = _End(until, self.attempt.work_s + step.most_work_s)
            for view in step.views:
                yield from self._run(step, view, view.hints(hints) if view else hints, end)
                if self._has_reached(end):
                    break
            if self.timed_out or time.perf_counter() > until or not self.has_tiers_for(hints):
                return

    def _run(self, step: Step, view: "FrameView | None", hints: Hints, end: _End) -> Iterator[Solution]:
        """Sweep one ranking in one view."""
        name, xy = step.ranking
        attempt = self.attempt
        workspace = thread_record(Workspace)
        bands = self.scale_bands(hints, math.hypot(*view.size) / 2 if view else None)[step.bands]
        if view and not bands:
            return
        attempt.look_through(view.size if view else None)
        if attempt.load(view.ideal_xy(xy) if view else xy) < MIN_SOURCES:
            return
        for sweep, (low, high) in product(step.sweeps, bands):
            band = (low, high, hints.near, hints.radius_rad)
            outcome = None
            while outcome not in (EXHAUSTED, OUTSIDE):
                started = time.perf_counter()
                resume = outcome is not None
                outcome = search_slice(workspace, attempt.state, self.tiers.records, band, tuple(sweep), resume)
                attempt.seconds["search"] += time.perf_counter() - started
                self.reached_stars |= outcome != OUTSIDE
                self._spent = outcome == SPENT
                if outcome == SOLVED:
                    match = linear_solution(attempt, self.tiers.tiers, xy)
                    match.ranking = name
                    if _faces_its_stars(match):
                        yield view.in_frame(match) if view else match
                if self._has_reached(end):
                    return

    def _has_reached(self, end: _End) -> bool:
        return self.out_of_time() or time.perf_counter() > end.clock_s or self.attempt.work_s > end.work_s

    def out_of_time(self) -> bool:
        self.cancelled = self._cancel is not None and self._cancel.is_set()
        self.timed_out = self.cancelled or self._spent or time.perf_counter() > self._deadline
        return self.timed_out
