"""The search with its blind alleys left out, which tries thousands of fields per second whether they solve or not.

A simulated field knows which source is which star. So the patterns of an index that it shows can be listed, and only
those are given to the solver's own lookup and verification, if one of the first sweeps would reach them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import inline_kernel, kernel, wide
from catalogs.base.ranges import row_slices
from catalogs.base.threads import on_threads
from indexer.evaluation.degradation import NO_STAR
from indexer.evaluation.fields import SCALE_HINT, Camera, Fields
from indexer.tuning.trial_tiers import TrialIndex, TrialTier
from solver.attempt import SolveState
from solver.codes import MAX_PATTERN_STARS
from solver.frame import MAX_SOURCES, NO_SOURCE, load_sources
from solver.records import thread_record
from solver.search.hypotheses import Workspace
from solver.search.lockstep import Sweep, try_pair
from solver.search.pairs import set_only_pair
from solver.search.reach import mark_reach
from solver.search.schedule import TierSet
from solver.search.steps import SWEEPS
from solver.settings import Hints
from solver.verify.decision import Decision

# Each field is charged with so many false hypotheses, as a long search of a lean index is. They raise the threshold.
REJECTED = 10_000
# The later sweeps take up to seconds, so a recipe is not to rely on them.
_SWEEPS = tuple((sweep.depth, sweep.crowd, sweep.slack) for sweep in SWEEPS[:5])
_JOB_FIELDS = 1000


class KnownFields(NamedTuple):
    """The sources of many fields of one camera, one field after another."""

    camera: Camera
    starts: np.ndarray
    xy: np.ndarray
    stars: np.ndarray  # the row of each source's star in the sample, or NO_STAR

    @staticmethod
    def of(fields: Fields, sample_keys: np.ndarray) -> "KnownFields":
        starts = np.zeros(len(fields) + 1, np.int64)
        xy = np.empty((len(fields) * fields.degradation.sources, 2), np.float32)
        stars = np.empty(len(xy), np.int32)
        for number in range(len(fields)):
            places, keys = fields.sources(number)
            starts[number + 1] = starts[number] + len(keys)
            rows = slice(starts[number], starts[number + 1])
            xy[rows] = places
            stars[rows] = np.where(keys == NO_STAR, NO_STAR, np.searchsorted(sample_keys, keys))
        return KnownFields(fields.cameras[0], starts, xy[: starts[-1]], stars[: starts[-1]])

    @property
    def catalog_stars(self) -> np.ndarray:
        """How many of each field's sources are stars of the catalog."""
        return np.diff(np.append(0, np.cumsum(self.stars != NO_STAR))[self.starts])


class _PatternsByStar(NamedTuple):
    starts: np.ndarray  # for each star of the sample, the first of the patterns in which it is A
    members: np.ndarray  # rows of the sample. A pattern with fewer stars repeats its last.


@inline_kernel
def _faintest_source(members: np.ndarray, source_of: np.ndarray) -> int:
    """NO_SOURCE unless every star of a pattern has a source."""
    faintest = NO_SOURCE
    for star in members:
        if source_of[star] == NO_SOURCE:
            return NO_SOURCE
        faintest = max(faintest, source_of[star])
    return faintest


@kernel
def _solved(
    workspaces: np.ndarray, states: np.ndarray, tiers: np.ndarray, fields: KnownFields, patterns: _PatternsByStar
) -> np.ndarray:
    work: Workspace = workspaces[0]
    state: SolveState = states[0]
    scale = fields.camera.scale_rad_px
    hints = Hints(scale * (1 - SCALE_HINT), scale * (1 + SCALE_HINT), (0.0, 0.0, 1.0), np.pi)
    mark_reach(work.reach, state.frame, tiers, hints)
    work.pattern.pair = 0
    source_of = np.full(len(patterns.starts), NO_SOURCE, np.int16)
    solved = np.zeros(len(fields.starts) - 1, np.bool_)
    for field in range(len(solved)):
        stars = fields.stars[fields.starts[field] : fields.starts[field + 1]]
        load_sources(state.frame, fields.xy[fields.starts[field] : fields.starts[field + 1]], MAX_SOURCES)
        stars = stars[: state.frame.count]
        state.tally.hypotheses = REJECTED
        for source, star in enumerate(stars):
            source_of[star] = source  # the last entry takes those of NO_STAR
        for depth, crowd, slack in _SWEEPS:
            for star in stars:
                for at in range(patterns.starts[star], patterns.starts[star + 1] if star != NO_STAR else 0):
                    members = patterns.members[at]
                    faintest = _faintest_source(members, source_of)
                    if solved[field] or not 0 <= faintest < depth:
                        continue
                    ends = (wide(source_of[members[0]]), wide(source_of[members[1]]))
                    if set_only_pair(work.pairs, state.frame, hints, ends, faintest, crowd):
                        solved[field] = try_pair(work, state, tiers, hints, Sweep(depth, crowd, 0, 0, slack))
            if solved[field]:
                break
        for star in stars:
            source_of[star] = NO_SOURCE
    return solved


class Shortcut:
    """Tries fields against some tiers of a sample of `stars` stars."""

    def __init__(self, tiers: Sequence[TrialTier], stars: int) -> None:
        index = TrialIndex(tiers)
        self._tiers = TierSet([index], Decision().log_threshold) if index.tiers else None
        columns = np.arange(MAX_PATTERN_STARS)
        padded = (it.members.take(columns, axis=1, mode="clip") for it in tiers)
        members = np.concatenate([np.empty((0, MAX_PATTERN_STARS), np.int32), *padded], dtype=np.int32)
        starts = np.append(0, np.cumsum(np.bincount(members[:, 0], minlength=stars)))
        self._patterns = _PatternsByStar(starts, members[np.argsort(members[:, 0], kind="stable")])

    def solved(self, known: KnownFields, threads: int) -> np.ndarray:
        """Which of some fields are solved."""
        count = len(known.starts) - 1
        if (tiers := self._tiers) is None:
            return np.zeros(count, bool)

        def some(rows: slice) -> np.ndarray:
            state = tiers.attempt(known.camera.width, known.camera.height, seconds={}).state
            part = known._replace(starts=known.starts[rows.start : rows.stop + 1])
            return _solved(thread_record(Workspace), state, tiers.records, part, self._patterns)

        return np.concatenate(list(on_threads(some, zip(row_slices(count, _JOB_FIELDS)), threads)))
