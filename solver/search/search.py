"""The search of one frame: its passes, each as a walk through some steps."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, product
from typing import TYPE_CHECKING

import numpy as np

from solver.attempt import Attempt
from solver.camera.lens import WIDE_RAD, is_wide
from solver.fit.linear import linear_fit, linear_solution
from solver.hints import Hints
from solver.index.layout import TIER_RECORD
from solver.records import thread_record
from solver.results import Solution
from solver.search.allowance import Allowance
from solver.search.findings import Findings
from solver.search.frames import SearchFrame
from solver.search.hypotheses import Workspace
from solver.search.lockstep import EXHAUSTED, OUTSIDE, SOLVED, SPENT, search_slice
from solver.search.plan import Method, Pass
from solver.search.reach import MIN_PATTERN_NOISES
from solver.search.steps import LENS_BANDS, MIN_SOURCES, SWEEPS, Step, Steps
from solver.search.tiers import TierSet

if TYPE_CHECKING:
    from solver.search.views import FrameView

_ONE_LENS = 1.3  # a range of scales within this factor needs no bands
_NEARLY_SQUARE = 0.05  # a view that stretches the width by less also matches square pixels, and so keeps their scales

_kernels_loaded = threading.Event()


def load_search_kernels() -> None:
    """Compile or load the search and the first fit, so that no solve's clock is charged for it."""
    if not _kernels_loaded.is_set():
        attempt = Attempt(width=1, height=1, log_threshold=1.0)
        attempt.load(np.zeros((0, 2)))
        no_tiers = np.zeros(0, TIER_RECORD)
        search_slice(thread_record(Workspace), attempt.state, no_tiers, tuple(Hints()), tuple(SWEEPS[0]), False)
        linear_fit(attempt.state)
        _kernels_loaded.set()


def _faces_its_stars(match: Solution) -> bool:
    """The first fit to a patch at the edge of a fisheye can run away, until its stars are behind the camera."""
    fit = match.astrometry
    return not is_wide(fit) or bool(np.isfinite(fit.to_pixels(match.matched.vectors)).all())


class Search:
    """The search of one frame on this thread. Its attributes say how it went."""

    def __init__(
        self,
        frame: SearchFrame,
        tiers: TierSet,
        allowance: Allowance,
        settles_after: Callable[[float], bool] | None = None,
    ) -> None:
        """`settles_after` is told the work of each sweep that has ended, and says whether to stop."""
        self.frame = frame
        self.tiers = tiers
        self.allowance = allowance
        self.attempt = allowance.new_attempt(frame.width, frame.height, tiers.log_threshold, frame.area_px)
        self.findings = Findings(self.attempt, tiers, frame.given, frame.claimed, frame.judged)
        self.method: Method | None = None  # of the latest pass
        self.timed_out = False
        self.reached_stars = False  # whether the index had any star in the hinted cone
        self.gave_up = False  # whether it ended early, because the evidence left no hope
        self.busy_s = 0.0  # without the time that the caller spends between matches
        self._until = math.inf  # the time at which the pass gives way
        self._spent = False
        self._settles_after = settles_after
        self._is_settled = False

    def matches(self, passes: Sequence[Pass], later_share: float = 0.0) -> Iterator[Solution]:
        """The first fit of each accepted hypothesis. The search goes on only when the next one is asked for.

        `later_share` is that of the passes which are due after these.
        """
        started = time.perf_counter()
        shares_left = later_share + sum(share for _, share in passes)
        for method, share in passes:
            self.method = method
            self._until = self.allowance.end_of_share(share / shares_left)
            shares_left = max(shares_left - share, share / 1e9)  # rounding must not leave none
            for match in self._pass(method):
                self.busy_s += time.perf_counter() - started
                yield match
                started = time.perf_counter()
        self.busy_s += time.perf_counter() - started

    def _pass(self, method: Method) -> Iterable[Solution]:
        if method == "hints":
            return self._with_hints() if self.frame.likely != self.frame.given else ()
        if method == "last":
            return self._walk(self._steps().near_last(next(iter(self.frame.rankings))), self.frame.likely)
        if method == "pointing":
            return self._near_pointing()
        if method == "vet":
            return self._vetted()
        return self._blind() if method == "blind" else self._of_series()

    def _steps(self) -> Steps:
        radius_px = self.attempt.radius_px
        least_scale, greatest_scale = self._scale_range(self.frame.given, radius_px)
        is_narrow = greatest_scale * radius_px < WIDE_RAD
        return Steps(self.attempt, self.frame.leads, is_narrow, scale_span=greatest_scale / least_scale)

    def _with_hints(self) -> Iterator[Solution]:
        yield from self._walk(self._steps().with_header(next(iter(self.frame.rankings))), self.frame.likely)
        self.reached_stars = False

    def _blind(self) -> Iterator[Solution]:
        steps = self._steps()
        patience_s = partial(self.findings.patience_s, self.allowance.limit_s)
        yield from self._walk(steps.blind(self.frame.rankings, patience_s), self.frame.given)
        self.gave_up = steps.gave_up
        self.timed_out = self._must_stop() and not self._is_settled

    def _of_series(self) -> Iterator[Solution]:
        yield from self._walk(chain.from_iterable(map(self._steps().first_look, self.frame.series)), self.frame.given)
        self.timed_out |= self._must_stop() and not self._is_settled

    def _near_pointing(self) -> Iterator[Solution]:
        from solver.search.pointing import PointingSearch

        frame = self.frame
        assert frame.pointing
        search = PointingSearch(self.attempt, self.tiers.families, *frame.pointing)
        for match in () if self._must_stop() else search.matches(frame.rankings, self._must_stop):
            if frame.given.allow(match.ra_deg, match.dec_deg, match.scale_arcsec_px):
                yield match

    def _vetted(self) -> Iterator[Solution]:
        from solver.verify.header import vetted

        camera = self.frame.header_camera
        assert camera
        for _, xy in self.frame.rankings:
            if len(xy) and (match := vetted(self.attempt, self.tiers.tiers, self.tiers.records, xy, camera)):
                yield match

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

    def _walk(self, steps: Iterable[Step], hints: Hints) -> Iterator[Solution]:
        for step in () if self._must_stop() else steps:
            end_work_s = self.attempt.work_s + step.most_work_s
            for view in step.views:
                before_s = self.attempt.work_s
                yield from self._sweep(step, view, self._hints_in(view, hints) if view else hints, end_work_s)
                if self._settles_after and not self._must_stop():
                    self._is_settled = self._settles_after(self.attempt.work_s - before_s)
                if self._must_stop() or self.attempt.work_s > end_work_s:
                    break
            if self._must_stop() or not self.has_tiers_for(hints):
                return

    def _hints_in(self, view: "FrameView", hints: Hints) -> Hints:
        """Pixels of a shape that the hints did not foresee span the hinted width at another scale."""
        is_oblong = abs(math.log(view.width_stretch)) > _NEARLY_SQUARE
        if is_oblong and self.frame.is_scaled_by_width and self.frame.leads.any_aspect:
            low, high = sorted((1.0, 1 / view.width_stretch))
            hints = hints._replace(scale_low=low * hints.scale_low, scale_high=high * hints.scale_high)
        return view.hints(hints)

    def _sweep(self, step: Step, view: "FrameView | None", hints: Hints, end_work_s: float) -> Iterator[Solution]:
        """Sweep one ranking in one view, until the search's work has reached `end_work_s`."""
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
                resume = outcome is not None
                outcome = search_slice(workspace, attempt.state, self.tiers.records, band, tuple(sweep), resume)
                self.reached_stars |= outcome != OUTSIDE
                self._spent = outcome == SPENT
                if outcome == SOLVED:
                    match = linear_solution(attempt, self.tiers.tiers, xy, name)
                    if _faces_its_stars(match):
                        yield view.in_frame(match) if view else match
                if self._must_stop() or attempt.work_s > end_work_s:
                    return

    def _must_stop(self) -> bool:
        is_done = self._spent or self._is_settled
        return is_done or self.allowance.now() > self._until or self.allowance.is_cancelled
