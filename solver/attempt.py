"""One attempt to solve one frame: the state that the search, the verification and the first fit share."""

import math

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.jit import hot_kernel
from solver.frame import MAX_POSITION_PX, MAX_SOURCES, FrameSources, load_sources
from solver.hypothesis import Hypothesis
from solver.limits import MAX_FRAME_PX
from solver.records import KernelRecord, array_field, thread_record
from solver.results import Effort

MAX_MATCHES = 48
# The nominal error of a centroid is half a pixel, or in a large frame this share of the diagonal.
_LEAST_NOISE_PX = 0.5
_NOISE_SHARE = 2.5e-4
# Work is counted in ticks, which depend on the search alone. So many take 0.3 to 1 s on one core of a server.
TICKS_PER_SECOND = 25_000_000
_NO_LIMIT = 2**62


class MatchList(KernelRecord):
    """The sources that verification took for index stars, those of the pattern first."""

    count: int
    log_odds: float  # set when the hypothesis is accepted
    sources: np.ndarray = array_field(int, MAX_MATCHES)
    sky: np.ndarray = array_field(float, MAX_MATCHES, 3)
    plane: np.ndarray = array_field(complex, MAX_MATCHES)  # the stars in the tangent plane of the first fit


class Tally(KernelRecord):
    """The fields of `Effort`, in its order, and then the search's own measure of work."""

    sources: int
    depth: int
    patterns: int
    hypotheses: int
    best_rejected_log_odds: float
    ticks: int  # each step adds its rough cost


class SolveState(KernelRecord):
    """A frame, the hypothesis about it that is under test, and what has been found so far."""

    log_threshold: float
    most_ticks: int
    frame: FrameSources
    hypothesis: Hypothesis
    matches: MatchList
    tally: Tally


@hot_kernel
def _set_frame(states: np.ndarray, width: float, height: float, area: float) -> None:
    frame: FrameSources = states[0].frame
    frame.half_width = width / 2
    frame.half_height = height / 2
    frame.radius_px = math.hypot(width, height) / 2
    frame.area = area


@hot_kernel
def _begin(states: np.ndarray, width: float, height: float, area: float, noise_px: float, log_threshold: float) -> None:
    state: SolveState = states[0]
    state.log_threshold = log_threshold
    state.most_ticks = _NO_LIMIT
    _set_frame(states, width, height, area)
    state.frame.noise_px = noise_px
    tally = state.tally
    tally.sources = tally.depth = tally.patterns = tally.hypotheses = tally.ticks = 0
    tally.best_rejected_log_odds = 0.0


@hot_kernel
def _load(states: np.ndarray, xy: np.ndarray, most: int) -> int:
    """The number of sources taken in, or -1 if a position is not finite."""
    state: SolveState = states[0]
    if not load_sources(state.frame, xy, most):
        return -1
    state.tally.sources = max(state.tally.sources, state.frame.count)
    return state.frame.count


class Attempt:
    """Python's side of a `SolveState`. A thread has one state, so it makes one attempt at a time."""

    def __init__(self, width: int, height: int, log_threshold: float, area_px: float | None = None) -> None:
        """`area_px` is the part of the frame that detectors cover, if they leave gaps."""
        if not (1 <= width <= MAX_FRAME_PX and 1 <= height <= MAX_FRAME_PX):
            raise InputError(f"the frame is {width} x {height} pixels", f"give sizes from 1 to {MAX_FRAME_PX:,}")
        self.width = width
        self.height = height
        self.size = (width, height)
        self.radius_px = math.hypot(width, height) / 2
        self.noise_px = max(_LEAST_NOISE_PX, _NOISE_SHARE * 2 * self.radius_px)
        self.state = thread_record(SolveState)
        self._own_frame = self._frame = (float(width), float(height), float(area_px or width * height))
        _begin(self.state, *self._frame, self.noise_px, log_threshold)

    def look_through(self, size: tuple[float, float] | None) -> None:
        """Give the kernels a frame of another width and height, or None for the attempt's own. Load sources after."""
        frame = (*size, size[0] * size[1]) if size else self._own_frame
        if frame != self._frame:
            self._frame = frame
            _set_frame(self.state, *frame)

    def load(self, xy: np.ndarray, most: int = MAX_SOURCES) -> int:
        """Make (n, 2) 0-based pixels the frame's sources, and return how many distinct ones are used."""
        count = _load(self.state, xy, most)
        if count < 0:
            row = np.argmin((np.abs(xy) < MAX_POSITION_PX).all(axis=1))
            raise InputError(f"source {row} is at {xy[row].tolist()}", "leave out sources without a finite position")
        return count

    def limit_work(self, seconds: float) -> None:
        """End the search after this much work. Unlike a timeout, that is at the same step on every machine."""
        self.state["most_ticks"] = min(seconds * TICKS_PER_SECOND, _NO_LIMIT)

    def count_hypotheses(self, rejected: int) -> None:
        """Begin as if so many hypotheses had been rejected, which can only raise the threshold."""
        self.state["tally"]["hypotheses"] += rejected

    @property
    def work_s(self) -> float:
        """The work of the search so far, in nominal seconds."""
        return self.state["tally"]["ticks"].item() / TICKS_PER_SECOND

    @property
    def effort(self) -> Effort:
        return Effort._make(self.state["tally"].item()[:-1])  # without the ticks
