"""The search with its blind alleys left out, which tries thousands of fields per second whether they solve or not.

A simulated field knows which source is which star. So the patterns of an index that it shows can be listed, and only
those are given to the usual lookup and verification, if one of the first sweeps would reach them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import inline_kernel, kernel, wide
from solver.attempt import Attempt, SolveState
from solver.codes import MAX_PATTERN_STARS
from solver.frame import MAX_SOURCES, NO_SOURCE, load_sources
from solver.hints import Hints
from solver.records import thread_record
from solver.search.hypotheses import Workspace
from solver.search.lockstep import Sweep, try_pair
from solver.search.pairs import set_only_pair
from solver.search.reach import mark_reach
from solver.search.steps import SWEEPS
from solver.search.tiers import TierSet

# The later sweeps take up to seconds, so a recipe is not to rely on them.
_SWEEPS = tuple((sweep.depth, sweep.crowd, sweep.slack) for sweep in SWEEPS[:5])


class KnownSources(NamedTuple):
    """The sources of many frames, one frame after another."""

    starts: np.ndarray  # the first row of each frame, and the end of the last
    xy: np.ndarray
    stars: np.ndarray  # the number of each source's star, or -1 if it is none


class PatternsByStar(NamedTuple):
    starts: np.ndarray  # for each star, the first of the patterns in which it is A
    members: np.ndarray  # numbers of stars. A pattern with fewer stars repeats its last.

    @staticmethod
    def of(tiers: Sequence[np.ndarray], stars: int) -> "PatternsByStar":
        """From the members of some tiers' patterns, which are numbered among so many `stars`."""
        columns = np.arange(MAX_PATTERN_STARS)
        members = np.concatenate([members.take(columns, axis=1, mode="clip") for members in tiers], dtype=np.int32)
        starts = np.append(0, np.cumsum(np.bincount(members[:, 0], minlength=stars)))
        return PatternsByStar(starts, members[np.argsort(members[:, 0], kind="stable")])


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
    workspaces: np.ndarray,
    states: np.ndarray,
    tiers: np.ndarray,
    fields: KnownSources,
    patterns: PatternsByStar,
    terms: tuple,
) -> np.ndarray:
    work: Workspace = workspaces[0]
    state: SolveState = states[0]
    hints, rejected = terms
    mark_reach(work.reach, state.frame, tiers, hints)
    work.pattern.pair = 0
    source_of = np.full(len(patterns.starts), NO_SOURCE, np.int16)
    solved = np.zeros(len(fields.starts) - 1, np.bool_)
    for field in range(len(solved)):
        stars = fields.stars[fields.starts[field] : fields.starts[field + 1]]
        load_sources(state.frame, fields.xy[fields.starts[field] : fields.starts[field + 1]], MAX_SOURCES)
        stars = stars[: state.frame.count]
        state.tally.hypotheses = rejected
        for source, star in enumerate(stars):
            source_of[star] = source  # the last entry takes those that are no star
        for depth, crowd, slack in _SWEEPS:
            for star in stars:
                for at in range(patterns.starts[star], patterns.starts[star + 1] if star >= 0 else 0):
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


def solved_by_known_pairs(
    tiers: TierSet, known: KnownSources, patterns: PatternsByStar, size: tuple[int, int], hints: Hints, rejected: int
) -> np.ndarray:
    """Which of some frames are solved, if each is charged with so many `rejected` hypotheses."""
    state = Attempt(*size, tiers.log_threshold).state
    return _solved(thread_record(Workspace), state, tiers.records, known, patterns, (hints, rejected))
