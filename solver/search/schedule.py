"""One solve in progress: which sweeps to run in which order, the clock, and the account of a failure."""

import math
import threading
import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.sky.sphere import ARCMIN, ARCSEC
from solver.codes import MAX_PATTERN_STARS
from solver.fit import linear as linear_fit
from solver.index.reader import Tier
from solver.results import Effort, Failure, Matches, Solution, Status
from solver.search.lockstep import MIN_PATTERN_NOISES, OUTSIDE, PAUSED, SOLVED, search
from solver.search.workspace import WORKSPACE, Rules, Sweep, load_sources
from solver.settings import MAX_FRAME_PX, Hints, checked_timeout
from solver.wcs import Astrometry

MIN_SOURCES = 5  # a triangle and two stars to check it
# The nominal error of a centroid: half a pixel, or in a large frame this share of the diagonal.
_LEAST_NOISE_PX, _NOISE_SHARE = 0.5, 2.5e-4


class Level(NamedTuple):
    """The first fields of a `Sweep`."""

    depth: int
    crowd: int
    done_depth: int
    done_crowd: int
    slack: float


# Each costs several times the one before. Those with more slack are for distorted frames and poor centroids.
LEVELS = (
    Level(40, 4, 0, 0, 1.0),
    Level(100, 7, 40, 4, 1.0),
    Level(300, 9, 100, 7, 1.0),
    Level(50, 6, 0, 0, 2.2),
    Level(150, 16, 300, 9, 1.0),
    Level(1000, 9, 300, 9, 1.0),
    Level(120, 10, 50, 6, 2.2),
    Level(300, 24, 150, 16, 1.0),
)
# Edges of the bands of field size, as the tangent of the frame's radius: 28° to 136° across the diagonal. A pattern
# far off axis is stretched, so each band codes the sources as its own typical lens would have seen them.
_LENS_BANDS = ((0.0, 0.25), (0.25, 0.6), (0.6, 1.1), (1.1, 2.5))


class Workspace:
    """A thread's own memory for the kernels, with views of the fields that Python reads."""

    def __init__(self) -> None:
        self.array = np.zeros(1, WORKSPACE)
        self.tally, self.fit = self.array["tally"][0], self.array["fit"][0]
        self.best_log_odds = self.array["best_log_odds"]
        self.match_xy, self.match_sky = self.array["match_xy"][0], self.array["match_sky"][0]


_threads = threading.local()


def thread_workspace() -> Workspace:
    try:
        workspace: Workspace = _threads.workspace
    except AttributeError:
        workspace = _threads.workspace = Workspace()
    return workspace


class TierSet(NamedTuple):
    """The tiers in lock-step, and their records for the kernels."""

    tiers: list[Tier]
    records: np.ndarray
    chord_low: float
    chord_high: float


_ready = threading.Event()


def load_kernels(tiers: TierSet) -> None:
    """Compile or load the search, so that no solve's clock is charged for it."""
    if not _ready.is_set():
        array = thread_workspace().array
        load_sources(array, np.zeros((0, 2)), 1.0, 1.0)
        search(array, tiers.records, Rules(1.0, 1.0, *Hints().near), Sweep(*LEVELS[0], 0.1, 0.2), False)
        _ready.set()


class Pursuit:
    """Searches lists of sources from one frame until a match, the end of its sweeps, or the deadline."""

    def __init__(
        self, tiers: TierSet, width: int, height: int, timeout_s: float, cancel: threading.Event | None = None
    ) -> None:
        if not (1 <= width <= MAX_FRAME_PX and 1 <= height <= MAX_FRAME_PX):
            raise InputError(f"the frame is {width} x {height} pixels; give sizes from 1 to {MAX_FRAME_PX:,}")
        self.tiers, self.width, self.height, self.cancel = tiers, width, height, cancel
        self.radius_px = math.hypot(width, height) / 2
        self.noise_px = max(_LEAST_NOISE_PX, _NOISE_SHARE * 2 * self.radius_px)
        self.timeout_s, self.deadline = timeout_s, time.perf_counter() + checked_timeout(timeout_s)
        self.seconds = {"search": 0.0}
        self.workspace = thread_workspace()
        self.workspace.tally.fill(0)
        self.workspace.best_log_odds.fill(0)
        self.sources, self.reached_stars, self.timed_out = 0, False, False

    def out_of_time(self) -> bool:
        self.timed_out = time.perf_counter() > self.deadline or (self.cancel is not None and self.cancel.is_set())
        return self.timed_out

    def scale_bands(self, hints: Hints) -> list[tuple[float, float]]:
        """The hinted scales at which some tier's patterns fit in the frame, split by the kind of lens."""
        low = max(hints.scale_low, self.tiers.chord_low / (2 * self.radius_px))
        high = min(hints.scale_high, self.tiers.chord_high / (MIN_PATTERN_NOISES * self.noise_px))
        if high <= 1.3 * low:
            return [(low, high)] if low <= high else []
        bands = [(max(low, one / self.radius_px), min(high, other / self.radius_px)) for one, other in _LENS_BANDS]
        return [band for band in bands if band[0] < band[1]]

    def load(self, xy: np.ndarray) -> int:
        count = load_sources(self.workspace.array, xy, float(self.width), float(self.height))
        if count < 0:
            row = int(np.flatnonzero(~(np.abs(xy) < 1e12).all(axis=1))[0])
            raise InputError(f"source {row} is at {xy[row].tolist()}; leave out sources without a finite position")
        self.sources = max(self.sources, count)
        return count

    def run(
        self, xy: np.ndarray, hints: Hints, levels: Iterable[Level], log_threshold: float, until: float = math.inf
    ) -> Solution | None:
        """Sweep a list of sources at some levels. `until` is a time, before the deadline, at which to give way."""
        started = time.perf_counter()
        solved = self.load(xy) >= MIN_SOURCES and self._sweep(hints, levels, log_threshold, until)
        self.seconds["search"] += time.perf_counter() - started
        return self.solution(xy) if solved else None

    def _sweep(self, hints: Hints, levels: Iterable[Level], log_threshold: float, until: float) -> bool:
        rules, bands = Rules(log_threshold, self.noise_px, *hints.near), self.scale_bands(hints)
        for level in levels:
            for band in bands:
                sweep, resume = Sweep(*level, *band), False
                while (outcome := search(self.workspace.array, self.tiers.records, rules, sweep, resume)) == PAUSED:
                    resume = self.reached_stars = True
                    if self.out_of_time() or time.perf_counter() > until:
                        return False
                if outcome == SOLVED:
                    return True
                self.reached_stars |= outcome != OUTSIDE
                if self.out_of_time():
                    return False
        return False

    @property
    def effort(self) -> Effort:
        patterns, hypotheses, depth = self.workspace.tally.tolist()
        return Effort(self.sources, depth, patterns, hypotheses, self.workspace.best_log_odds.item())

    def solution(self, xy: np.ndarray) -> Solution:
        """The fit that the kernels have left in the workspace."""
        fit = self.workspace.fit.tolist()
        count = int(fit[linear_fit.MATCHES])
        pixels = self.workspace.match_xy[: MAX_PATTERN_STARS + count].copy()
        return Solution(
            Astrometry(self.width, self.height, fit[linear_fit.RA], fit[linear_fit.DEC], tuple(fit[linear_fit.CD])),
            fit[linear_fit.LOG_ODDS],
            fit[linear_fit.RMS] * 3600,
            Matches(pixels[MAX_PATTERN_STARS:], self.workspace.match_sky[:count].copy()),
            pixels[: int(fit[linear_fit.PATTERN_SIZE])],
            self.tiers.tiers[int(fit[linear_fit.TIER])],
            self.effort,
            self.seconds,
            xy,
        )

    def failure(self, xy: np.ndarray, hints: Hints) -> Failure:
        """Say which kind of failure this was, how far the search got, and what to try."""
        return Failure(*self._diagnosis(hints), self.effort, self.seconds, xy)

    def _diagnosis(self, hints: Hints) -> tuple[Status, str, str]:
        effort = self.effort
        smallest, largest = (2 * math.asin(chord / 2) / ARCMIN for chord in self.tiers[2:])
        tiers = f"the patterns of the loaded tiers are {smallest:.4g}-{largest:.4g} arcmin wide"
        progress = (
            f"{effort.patterns:,} lookups from the first {effort.depth} of {effort.sources} sources gave "
            f"{effort.hypotheses:,} hypotheses, the best with log odds {effort.best_rejected_log_odds:.1f}"
        )
        if self.timed_out:
            return "timed_out", f"timed out after {self.timeout_s:g} s: {progress}", "give hints, or a longer timeout"
        if self.sources < MIN_SOURCES:
            reason = f"too few sources: {self.sources}, where at least {MIN_SOURCES} are needed and 10 are usual"
            return "too_few_sources", reason, "check focus and clouds, or expose for longer"
        hinted = hints.scale_low > 0 and hints.scale_high < math.inf
        if not self.scale_bands(hints) or (hinted and self.reached_stars and not self._tier_suits(hints)):
            scales = f"{hints.scale_low / ARCSEC:.4g}-{hints.scale_high / ARCSEC:.4g} arcsec/px"
            reason = f"no tier for this scale: the frame is {self.width} x {self.height} px at {scales}, and {tiers}"
            return "no_tier_for_scale", reason, "check the hint, or let `indexer plan` write a recipe for this field"
        if not self.reached_stars:
            reason = "outside the footprint: the index has no stars near the hinted position"
            return "outside_footprint", reason, "check the position, or see the footprint with `indexer plot`"
        advice = f"check that the index covers this sky and that the frame is 2 to 10 patterns wide ({tiers})"
        return "exhausted", f"no match: {progress}", advice

    def _tier_suits(self, hints: Hints) -> bool:
        low, high = hints.scale_low * MIN_PATTERN_NOISES * self.noise_px, hints.scale_high * 2 * self.radius_px
        records = self.tiers.records
        return bool(((records["chord_high"] >= low) & (records["chord_low"] <= high) & (records["patterns"] > 0)).any())
