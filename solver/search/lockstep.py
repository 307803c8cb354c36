"""The lock-step search: add sources brightest first, and try each new pattern in every tier that could hold it."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.vectors import row_vector
from solver.attempt import SolveState
from solver.codes import code_point, pair_frame
from solver.frame import squared
from solver.hints import Hints
from solver.search.hypotheses import U, V, Workspace, try_pattern
from solver.search.lookup import aim_lookup
from solver.search.pairs import add_source, chord_range
from solver.search.reach import mark_reach

# How a slice of a sweep ends. OUTSIDE means that the index has no stars in the hinted cone, and SPENT that the attempt
# has reached its limit of work.
SOLVED, PAUSED, EXHAUSTED, OUTSIDE, SPENT = range(5)
_SLICE_TICKS = 2_000_000  # some tens of milliseconds between returns to Python, where timeouts and Ctrl-C act


class Sweep(NamedTuple):
    """One pass through the sources.

    An index holds the brightest stars of each patch of sky, so patterns with a small crowd are the likely ones, at
    every size.
    """

    depth: int  # the number of sources to use
    crowd: int  # the largest crowd to try
    done_depth: int = 0  # an earlier sweep has tried everything within both of these
    done_crowd: int = 0
    slack: float = 1.0  # multiplies the tolerance of a lookup


@inline_kernel
def _next_choice(chosen: np.ndarray, count: int, among: int) -> bool:
    """Step the first `count` of `chosen` to the next combination, brightest first. False after the last."""
    for at in range(count):
        if chosen[at] + 1 < (chosen[at + 1] if at + 1 < count else among):
            chosen[at] += 1
            for earlier in range(at):
                chosen[earlier] = earlier
            return True
    return False


@hot_kernel
def try_pair(work: Workspace, state: SolveState, tiers: np.ndarray, hints: Hints, sweep: Sweep) -> bool:
    """Try, in every tier, every pattern on the pair `work.pattern.pair` whose faintest star is the newest source."""
    pairs = work.pairs
    pattern = work.pattern
    a = pairs.a[pattern.pair]
    b = pairs.b[pattern.pair]
    crowd = pairs.crowd[pattern.pair]
    if crowd == 0 or (pairs.newest < sweep.done_depth and crowd <= sweep.done_crowd):
        return False
    axes = pair_frame(row_vector(pairs.rays, a), row_vector(pairs.rays, b))
    for at in range(crowd):
        ray = row_vector(pairs.rays, pairs.inner[pattern.pair, at])
        pattern.points[at, U], pattern.points[at, V] = code_point(axes, ray)
    low, high = chord_range(pairs, hints, a, b)
    noise_share = state.frame.noise_px / math.sqrt(squared(state.frame.xy[a] - state.frame.xy[b]))
    held = 0 if b == pairs.newest else 1  # the newest source is the last inner one, and must take part
    for number, tier in enumerate(tiers):
        inner = tier.size - 2
        if not work.reach.usable[number] or crowd < inner or high < tier.chord_low or low > tier.chord_high:
            continue
        aim_lookup(work.lookup, tier, (low, high), noise_share, sweep.slack)
        state.hypothesis.tier = number
        for at in range(inner):
            pattern.chosen[at] = at if at < inner - held else crowd - 1
        while True:
            state.tally.patterns += 1
            if try_pattern(work, state, tiers, hints):
                return True
            if not _next_choice(pattern.chosen, inner - held, crowd - held):
                break
    return False


@hot_kernel
def search_slice(
    workspaces: np.ndarray, states: np.ndarray, tiers: np.ndarray, band: tuple, limits: tuple, resume: bool
) -> int:
    """Run a sweep for one slice of time. After PAUSED or SOLVED, call again with `resume` to go on with the next pair.

    `workspaces` holds one `Workspace` and `states` one `SolveState`. After SOLVED, the state has the accepted
    hypothesis and its matches. `band` has the fields of `Hints`, and `limits` those of a `Sweep`: Numba takes plain
    tuples from Python much faster than named ones.
    """
    hints = Hints(*band)
    sweep = Sweep(*limits)
    work: Workspace = workspaces[0]
    state: SolveState = states[0]
    pairs = work.pairs
    tally = state.tally
    if not resume:
        pairs.newest = -1
        pairs.count = pairs.touched_count = pairs.tried_count = 0
        if not mark_reach(work.reach, state.frame, tiers, hints):
            return OUTSIDE
    pause_at = min(tally.ticks + _SLICE_TICKS, state.most_ticks)
    while tally.ticks < pause_at:
        if pairs.tried_count < pairs.touched_count:
            work.pattern.pair = pairs.touched[pairs.tried_count]
            pairs.tried_count += 1
            if try_pair(work, state, tiers, hints, sweep):
                return SOLVED
        elif pairs.newest + 1 < min(sweep.depth, state.frame.count):
            add_source(pairs, state.frame, work.reach, hints, sweep.crowd)
            tally.depth = max(tally.depth, pairs.newest + 1)
            tally.ticks += pairs.count // 4 + 3 * pairs.newest
        else:
            return EXHAUSTED
    return PAUSED if tally.ticks < state.most_ticks else SPENT
