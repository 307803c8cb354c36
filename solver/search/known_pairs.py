"""The search with its blind alleys left out, which tries thousands of fields per second whether they solve or not.

A simulated field knows which source is which star. So the patterns of an index that it shows can be listed, and only
those are given to the usual lookup and verification, if one of the first sweeps would reach them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, kernel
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
_SLOTS = 2048  # of the hash table of a frame's stars: twice MAX_SOURCES
_SCRAMBLE = 1265  # about _SLOTS over the golden ratio, which spreads runs of numbers evenly
_MOST_SHOWN = 1000  # a frame that so many of its patterns do not solve is not solved by more


class KnownSources(NamedTuple):
    """The sources of many frames, one frame after another."""

    starts: np.ndarray  # the first row of each frame, and the end of the last
    xy: np.ndarray
    stars: np.ndarray  # the number of each source's star, or -1 if it is none


@kernel
def _grouped_by_first(members: np.ndarray, stars: int) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort that keeps the order within each group."""
    starts = np.zeros(stars + 1, np.int32)
    for row in range(len(members)):
        starts[members[row, 0]] += 1
    for star in range(stars):
        starts[star + 1] += starts[star]
    grouped = np.empty_like(members)
    for row in range(len(members) - 1, -1, -1):
        starts[members[row, 0]] -= 1
        for at in range(MAX_PATTERN_STARS):
            grouped[starts[members[row, 0]], at] = members[row, at]
    return starts, grouped


class PatternsByStar(NamedTuple):
    starts: np.ndarray  # for each star, the first of the patterns in which it is A
    members: np.ndarray  # numbers of stars. A pattern with fewer stars repeats its last.

    @staticmethod
    def of(tiers: Sequence[np.ndarray], stars: int) -> "PatternsByStar":
        """From the members of some tiers' patterns, which are numbered among so many `stars`."""
        columns = np.arange(MAX_PATTERN_STARS)
        members = np.concatenate([members.take(columns, axis=1, mode="clip") for members in tiers], dtype=np.int32)
        return PatternsByStar(*_grouped_by_first(members, stars))


@inline_kernel
def _slot_of(table: np.ndarray, stars: np.ndarray, star: int) -> int:
    """Where a hash table holds the source of a star, or where it would. `stars` has the star of each source."""
    slot = (star * _SCRAMBLE) % _SLOTS
    while table[slot] != NO_SOURCE and stars[table[slot]] != star:
        slot = (slot + 1) % _SLOTS
    return slot


@hot_kernel
def _list_shown(stars: np.ndarray, patterns: PatternsByStar, table: np.ndarray, shown: np.ndarray) -> int:
    """Fill `shown` with the sources A, B and the faintest of each pattern whose stars are all among a frame's `stars`.

    Returns their number. The list ends when `shown` is full.
    """
    for slot in range(_SLOTS):
        table[slot] = NO_SOURCE
    for source, star in enumerate(stars):
        if star >= 0:
            table[_slot_of(table, stars, star)] = source
    count = 0
    for a, star in enumerate(stars):
        for row in range(patterns.starts[star], patterns.starts[star + 1] if star >= 0 else 0):
            faintest = a
            for at in range(MAX_PATTERN_STARS - 1, 0, -1):
                source = table[_slot_of(table, stars, patterns.members[row, at])]
                if source == NO_SOURCE:
                    break
                faintest = max(faintest, source)
            else:
                shown[count, 0], shown[count, 1], shown[count, 2] = a, source, faintest
                count += 1
                if count == len(shown):
                    return count
    return count


@kernel
def shown_patterns(fields: KnownSources, patterns: PatternsByStar) -> np.ndarray:
    """How many patterns have all their stars among the sources of each frame."""
    table = np.empty(_SLOTS, np.int16)
    shown = np.empty((_MOST_SHOWN, 3), np.int64)
    counts = np.empty(len(fields.starts) - 1, np.int64)
    for field in range(len(counts)):
        stars = fields.stars[fields.starts[field] : fields.starts[field + 1]]
        counts[field] = _list_shown(stars[:MAX_SOURCES], patterns, table, shown)
    return counts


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
    table = np.empty(_SLOTS, np.int16)
    shown = np.empty((_MOST_SHOWN, 3), np.int64)
    solved = np.zeros(len(fields.starts) - 1, np.bool_)
    for field in range(len(solved)):
        start = fields.starts[field]
        load_sources(state.frame, fields.xy[start : fields.starts[field + 1]], MAX_SOURCES)
        state.tally.hypotheses = rejected
        count = _list_shown(fields.stars[start : start + state.frame.count], patterns, table, shown)
        for depth, crowd, slack in _SWEEPS:
            for at in range(count):
                a, b, faintest = shown[at]
                is_due = faintest < depth and not solved[field]
                if is_due and set_only_pair(work.pairs, state.frame, hints, (a, b), faintest, crowd):
                    solved[field] = try_pair(work, state, tiers, hints, Sweep(depth, crowd, 0, 0, slack))
    return solved


def solved_by_known_pairs(
    tiers: TierSet, known: KnownSources, patterns: PatternsByStar, size: tuple[int, int], hints: Hints, rejected: int
) -> np.ndarray:
    """Which of some frames are solved, if each is charged with so many `rejected` hypotheses."""
    state = Attempt(*size, tiers.log_threshold).state
    return _solved(thread_record(Workspace), state, tiers.records, known, patterns, (hints, rejected))
