"""The lock-step search: add sources brightest first, and try each new pattern in every tier that could hold it."""

import math

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.quadtree import cone_ranges
from catalogs.sky.vectors import chord_squared, row_vector, store_vector, unit
from solver.codes import DIAMETER_STEPS, code_point, diameter_step, pair_frame
from solver.index.layout import TierRecord, arrays_of
from solver.search.hypotheses import SCALE_SLACK, region_slot, try_pattern
from solver.search.workspace import DEPTH, MAX_PAIRS, PATTERNS, REGION_SLOTS, Rules, Sweep, Work, squared

SOLVED, EXHAUSTED, PAUSED, OUTSIDE = range(4)
SLICE_EFFORT = 2_000_000  # about 20 ms between returns to Python, where timeouts and Ctrl-C act
MIN_PATTERN_NOISES = 30  # a pattern must be this many times wider than the noise for its code to mean anything
# A code's error is about 2.7 times a star's, over the pattern's diameter. The nominal noise is generous.
_CODE_NOISE = 2.7
_LEAST_TOLERANCE, _MOST_TOLERANCE = 0.0015, 0.025
_CHANCE_HITS = 0.15  # where a tier is small or the scale known, the tolerance widens until a lookup has this many


@inline_kernel
def _lens_scale(sweep: Sweep) -> float:
    """The scale at which sources are put on the sphere to be coded, which matters only in wide fields."""
    return math.sqrt(max(sweep.scale_low, sweep.scale_high / 100) * sweep.scale_high)


@inline_kernel
def _chord_range(work: Work, sweep: Sweep, a: int, b: int) -> tuple[float, float]:
    """How far apart two sources may be on the sky."""
    chord = math.sqrt(chord_squared(row_vector(work.rays, a), row_vector(work.rays, b))) / _lens_scale(sweep)
    return chord * sweep.scale_low / SCALE_SLACK, chord * sweep.scale_high * SCALE_SLACK


@inline_kernel
def _in_circle(work: Work, a: int, b: int, source: int) -> bool:
    """Whether a source is in the circle on AB, enlarged by 2% for noise."""
    return squared(2 * work.xy[source] - work.xy[a] - work.xy[b]) < 1.04 * squared(work.xy[a] - work.xy[b])


@inline_kernel
def _join_pairs(work: Work, sweep: Sweep) -> None:
    """Add the newest source to the circles that hold it, and forget the pairs that are now too crowded."""
    pair = 0
    while pair < work.pair_count:
        if _in_circle(work, work.pair_a[pair], work.pair_b[pair], work.newest):
            if work.pair_crowd[pair] == sweep.crowd:
                last = work.pair_count = work.pair_count - 1
                work.pair_a[pair], work.pair_b[pair] = work.pair_a[last], work.pair_b[last]
                work.pair_crowd[pair] = work.pair_crowd[last]
                for at in range(work.pair_crowd[last]):
                    work.pair_inner[pair, at] = work.pair_inner[last, at]
                continue
            work.pair_inner[pair, work.pair_crowd[pair]] = work.newest
            work.pair_crowd[pair] += 1
            work.touched[work.touched_count] = pair
            work.touched_count += 1
        pair += 1


@hot_kernel
def _add_source(work: Work, tiers: np.ndarray, rules: Rules, sweep: Sweep) -> None:
    """Take in `work.newest`, and list in `work.touched` the pairs that have new patterns."""
    newest, lens = work.newest, _lens_scale(sweep)
    store_vector(work.rays, newest, unit((work.xy[newest].real * lens, work.xy[newest].imag * lens, 1.0)))
    work.touched_count = work.cursor = 0
    work.effort += work.pair_count // 4 + 3 * newest
    _join_pairs(work, sweep)
    smallest, largest = math.inf, 0.0
    for at in range(len(tiers)):
        if work.tier_usable[at]:
            smallest, largest = min(smallest, tiers[at].chord_low), max(largest, tiers[at].chord_high)
    for other in range(newest):
        low, high = _chord_range(work, sweep, other, newest)
        too_small = squared(work.xy[other] - work.xy[newest]) < (MIN_PATTERN_NOISES * rules.noise_px) ** 2
        if high < smallest or low > largest or too_small or work.pair_count == MAX_PAIRS:
            continue
        pair, crowd = work.pair_count, 0
        for source in range(newest):
            if source != other and _in_circle(work, other, newest, source):
                work.pair_inner[pair, crowd] = source
                crowd += 1
                if crowd > sweep.crowd:
                    break
        if crowd <= sweep.crowd:
            work.pair_a[pair], work.pair_b[pair], work.pair_crowd[pair] = other, newest, crowd
            work.touched[work.touched_count] = pair
            work.pair_count, work.touched_count = pair + 1, work.touched_count + 1


@inline_kernel
def _tolerance(tier: TierRecord, noise_share: float, steps: tuple[int, int], slack: float) -> float:
    needed = _LEAST_TOLERANCE + _CODE_NOISE * math.hypot(noise_share, tier.error_rad / tier.chord_low)
    share = (steps[1] - steps[0] + 1) / DIAMETER_STEPS
    free = tier.free_tolerance * (_CHANCE_HITS / share) ** (0.5 / (tier.size - 2))
    return slack * min(max(needed * math.sqrt((tier.size - 2) / 2), free), _MOST_TOLERANCE)


@inline_kernel
def _next_choice(chosen: np.ndarray, count: int, among: int) -> bool:
    """Step the first `count` of `chosen` to the next combination, brightest first."""
    for at in range(count):
        if chosen[at] + 1 < (chosen[at + 1] if at + 1 < count else among):
            chosen[at] += 1
            for earlier in range(at):
                chosen[earlier] = earlier
            return True
    return False


@hot_kernel
def _try_pair(work: Work, tiers: np.ndarray, rules: Rules, sweep: Sweep, pair: int) -> bool:
    """Try every pattern on a pair whose faintest star is the newest source."""
    a, b, crowd = work.pair_a[pair], work.pair_b[pair], work.pair_crowd[pair]
    if crowd == 0 or (work.newest < sweep.done_depth and crowd <= sweep.done_crowd):
        return False
    frame = pair_frame(row_vector(work.rays, a), row_vector(work.rays, b))
    for at in range(crowd):
        work.inner_uv[at, 0], work.inner_uv[at, 1] = code_point(frame, row_vector(work.rays, work.pair_inner[pair, at]))
    low, high = _chord_range(work, sweep, a, b)
    noise_share = rules.noise_px / math.sqrt(squared(work.xy[a] - work.xy[b]))
    held = 0 if b == work.newest else 1  # the newest source is the last inner one, and must take part
    for number in range(len(tiers)):
        tier = tiers[number]
        inner = tier.size - 2
        if not work.tier_usable[number] or high < tier.chord_low or low > tier.chord_high or crowd < inner:
            continue
        steps = (
            diameter_step(low, tier.chord_low, tier.chord_high),
            diameter_step(high, tier.chord_low, tier.chord_high),
        )
        tolerance = _tolerance(tier, noise_share, steps, sweep.slack)
        work.tier = number
        for at in range(inner):
            work.chosen[at] = at if at < inner - held else crowd - 1
        while True:
            work.tally[PATTERNS] += 1
            if try_pattern(work, tiers, rules, sweep, pair, tolerance, steps):
                return True
            if not _next_choice(work.chosen, inner - held, crowd - held):
                break
    return False


@hot_kernel
def _mark_region(work: Work, tiers: np.ndarray, rules: Rules, sweep: Sweep) -> bool:
    """Note which tiers, and which of their stars, a frame in the hinted region can reach. False if none."""
    any_usable, near = False, (rules.near_x, rules.near_y, rules.near_z)
    for number in range(len(tiers)):
        tier = tiers[number]
        work.tier_usable[number] = tier.patterns > 0
        if tier.patterns > 0 and rules.near_radius_rad < math.pi:
            scale = min(sweep.scale_high, tier.chord_high / (MIN_PATTERN_NOISES * rules.noise_px))
            reach = rules.near_radius_rad + 1.1 * math.atan(scale * work.radius_px)
            ranges = cone_ranges(arrays_of(tier).tree, tier.stars, near, reach, work.cone)
            work.tier_usable[number] = ranges > 0
            for slot in range(REGION_SLOTS):
                work.in_region[number, slot] = False
            for part in range(ranges):
                last = region_slot(work.cone[part, 1] - 1, tier.stars)
                for slot in range(region_slot(work.cone[part, 0], tier.stars), last + 1):
                    work.in_region[number, slot] = True
        any_usable |= work.tier_usable[number] != 0
    return any_usable


@hot_kernel
def search(workspace: np.ndarray, tiers: np.ndarray, rules: Rules, sweep: Sweep, resume: bool) -> int:
    """Run a sweep for one slice of effort. After PAUSED, call again with `resume` to go on."""
    work = workspace[0]
    if not resume:
        work.newest, work.pair_count, work.touched_count, work.cursor = -1, 0, 0, 0
        if not _mark_region(work, tiers, rules, sweep):
            return OUTSIDE
    work.effort = 0
    while work.effort < SLICE_EFFORT:
        if work.cursor < work.touched_count:
            work.cursor += 1
            if _try_pair(work, tiers, rules, sweep, work.touched[work.cursor - 1]):
                return SOLVED
        elif work.newest + 1 < min(sweep.depth, work.sources):
            work.newest += 1
            work.tally[DEPTH] = max(work.tally[DEPTH], work.newest + 1)
            _add_source(work, tiers, rules, sweep)
        else:
            return EXHAUSTED
    return PAUSED
