"""The schedule of a search: which sweeps run over which rankings of the sources, in which order, and for how long."""

import math
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, product

import numpy as np

from catalogs.base.errors import InputError
from solver.attempt import Attempt
from solver.fit.linear import linear_solution
from solver.index.reader import Index
from solver.records import thread_record
from solver.results import Solution
from solver.search.hypotheses import Workspace
from solver.search.lockstep import EXHAUSTED, OUTSIDE, SOLVED, SPENT, Sweep, search_slice
from solver.search.reach import MAX_TIERS, MIN_PATTERN_NOISES
from solver.settings import Hints, checked_timeout

NamedSources = tuple[str | None, np.ndarray]  # the name of a ranking, if it has one, and its (n, 2) pixels

WRONG_HEADER = "the pointing or the scale in the header is wrong, and was dropped"
MIN_SOURCES = 5  # a triangle and two stars to check it
# Each costs several times the one before. Those with more slack are for distorted frames and poor centroids.
SWEEPS = (
    Sweep(depth=40, crowd=4),
    Sweep(depth=100, crowd=7, done_depth=40, done_crowd=4),
    Sweep(depth=300, crowd=9, done_depth=100, done_crowd=7),
    Sweep(depth=50, crowd=6, slack=2.2),
    Sweep(depth=150, crowd=16, done_depth=300, done_crowd=9),
    Sweep(depth=1000, crowd=9, done_depth=300, done_crowd=9),
    Sweep(depth=120, crowd=10, done_depth=50, done_crowd=6, slack=2.2),
    Sweep(depth=300, crowd=24, done_depth=150, done_crowd=16),
)
_QUICK_SWEEPS = 2  # every ranking gets these before the best one gets the long sweeps
_HEADER_SWEEPS = 4
_HEADER_SHARE = 0.25  # of the timeout, that a header's hints get before they are dropped
# Edges of the bands of field size, as the tangent of the frame's radius: 28° to 136° across the diagonal. A pattern
# far off axis is stretched, so each band codes the sources as its own typical lens would have seen them.
_LENS_BANDS = ((0.0, 0.25), (0.25, 0.6), (0.6, 1.1), (1.1, 2.5))
_ONE_LENS = 1.3  # a range of scales within this factor needs no bands


class TierSet:
    """The tiers that are searched in lock-step, their records for the kernels, and the threshold for a match."""

    def __init__(self, indices: Sequence[Index], log_threshold: float) -> None:
        self.indices = indices
        self.log_threshold = log_threshold
        numbered = [(at, tier) for at, index in enumerate(indices) for tier in index.tiers if tier.patterns]
        if not 0 < len(numbered) <= MAX_TIERS:
            raise InputError(f"the indices hold {len(numbered)} tiers with patterns; give from 1 to {MAX_TIERS}")
        numbered.sort(key=lambda entry: entry[1].patterns)  # small tiers give fewer false hypotheses, so they go first
        self.tiers = [tier for _, tier in numbered]
        self.records = np.concatenate([tier.record for tier in self.tiers])
        self.records["family"] = [at for at, _ in numbered]
        self.chord_low = float(self.records["chord_low"].min())
        self.chord_high = float(self.records["chord_high"].max())

    def attempt(self, width: int, height: int, seconds: dict[str, float], area_px: float | None = None) -> Attempt:
        """Begin to solve a frame on this thread."""
        _load_kernels(self)
        return Attempt(width, height, self.log_threshold, seconds, area_px)


_kernels_loaded = threading.Event()


def _load_kernels(tiers: TierSet) -> None:
    """Compile or load the search and the first fit, so that no solve's clock is charged for it."""
    if not _kernels_loaded.is_set():
        attempt = Attempt(width=1, height=1, log_threshold=1.0, seconds={})
        no_sources = np.zeros((0, 2))
        attempt.load(no_sources)
        search_slice(thread_record(Workspace), attempt.state, tiers.records, tuple(Hints()), tuple(SWEEPS[0]), False)
        linear_solution(attempt, tiers.tiers, no_sources)
        _kernels_loaded.set()


def _steps(rankings: Iterable[NamedSources]) -> Iterator[tuple[NamedSources, Sequence[Sweep]]]:
    """Rankings and sweeps, in about the order of their chance of success for their cost.

    The best ranking stays one sweep ahead of the others. A single ranking simply gets all the sweeps in order.
    """
    best = next(iter(rankings))
    yield best, SWEEPS[: _QUICK_SWEEPS + 1]
    for other in islice(rankings, 1, None):
        yield other, SWEEPS[:_QUICK_SWEEPS]
    for at in range(_QUICK_SWEEPS, len(SWEEPS)):
        yield best, SWEEPS[at + 1 : at + 2]
        for other in islice(rankings, 1, None):
            yield other, SWEEPS[at : at + 1]


class Search:
    """The search of one frame, from now until its sweeps end, its time or its work is used up, or `cancel` is set."""

    def __init__(
        self, attempt: Attempt, tiers: TierSet, timeout_s: float, cancel: threading.Event | None = None
    ) -> None:
        self.attempt = attempt
        self.tiers = tiers
        self.timeout_s = timeout_s
        self.timed_out = False
        self.reached_stars = False  # whether the index had any star in the hinted cone
        self.notices: list[str] = []
        self._deadline = time.perf_counter() + checked_timeout(timeout_s)
        self._cancel = cancel
        self._spent = False

    def matches(
        self, rankings: Iterable[NamedSources], given: Hints, claimed: Hints, before_blind: Iterable[Solution] = ()
    ) -> Iterator[Solution]:
        """The first fit of each accepted hypothesis. The search goes on only when the next one is asked for.

        `rankings` has the best first, and is iterated many times. The `given` hints always hold. If a header has
        `claimed` narrower ones, those are tried first. `before_blind` is another search to make after them.
        """
        if claimed != given:
            until = time.perf_counter() + _HEADER_SHARE * self.timeout_s
            yield from self._run(next(iter(rankings)), SWEEPS[:_HEADER_SWEEPS], claimed, until)
            self.reached_stars = False
        yield from before_blind
        for ranking, sweeps in _steps(rankings):
            for match in self._run(ranking, sweeps, given):
                if claimed != given and not claimed.allow(match.ra_deg, match.dec_deg, match.scale_arcsec_px):
                    self.notices = [WRONG_HEADER]
                yield match
            if self.out_of_time() or not self.scale_bands(given):
                return

    def scale_bands(self, hints: Hints) -> list[tuple[float, float]]:
        """The hinted scales at which some tier's patterns fit in the frame, split by the kind of lens."""
        radius_px = self.attempt.radius_px
        smallest_px = MIN_PATTERN_NOISES * self.attempt.noise_px
        low = max(hints.scale_low, self.tiers.chord_low / (2 * radius_px))
        high = min(hints.scale_high, self.tiers.chord_high / smallest_px)
        if high <= _ONE_LENS * low:
            return [(low, high)] if low <= high else []
        bands = [(max(low, least / radius_px), min(high, most / radius_px)) for least, most in _LENS_BANDS]
        return [(low, high) for low, high in bands if low < high]

    def _run(
        self, ranking: NamedSources, sweeps: Sequence[Sweep], hints: Hints, until: float = math.inf
    ) -> Iterator[Solution]:
        """Sweep one ranking. `until` is a time, before the deadline, at which to give way."""
        name, xy = ranking
        attempt = self.attempt
        workspace = thread_record(Workspace)
        if attempt.load(xy) < MIN_SOURCES:
            return
        for sweep, (low, high) in product(sweeps, self.scale_bands(hints)):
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
                    yield match
                if self.out_of_time() or time.perf_counter() > until:
                    return

    def out_of_time(self) -> bool:
        cancelled = self._cancel is not None and self._cancel.is_set()
        self.timed_out = cancelled or self._spent or time.perf_counter() > self._deadline
        return self.timed_out
