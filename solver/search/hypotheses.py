"""Try one image pattern against one tier: look up its code in every form, and verify what comes back."""

import math

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.vectors import chord_squared
from solver.codes import MIRROR_SHIFT
from solver.fit.linear import linear_fit
from solver.index.layout import arrays_of, unpack_members
from solver.search.alignment import align, direction_of
from solver.search.lookup import find_near
from solver.search.workspace import HYPOTHESES, REGION_SLOTS, Rules, Sweep, Work
from solver.verify.bayes_factor import screen, weigh

# The orders of up to three inner stars; the first n! rows keep all but the first n in place.
_ORDERS = ((0, 1, 2), (1, 0, 2), (0, 2, 1), (2, 0, 1), (1, 2, 0), (2, 1, 0))
_ORDER_COUNTS = (1, 1, 2, 6)
# The threshold is for this many hypotheses. Past it the threshold rises with the count, so that a search of any length
# accepts a false one with a chance of about 1e-5 at most.
FREE_HYPOTHESES = 1000
_STRICTEST_SCREEN = 4.5  # about one false hypothesis in 200 passes
_UNKNOWN_POINTING = 0.1
SCALE_SLACK = 1.005  # two noisy stars give the scale only so well


@inline_kernel
def _accepted(work: Work, tiers: np.ndarray, rules: Rules) -> bool:
    """Verify the current alignment, and fit it if it passes."""
    if rules.near_radius_rad < math.pi:
        distance = chord_squared(direction_of(work, 0j), (rules.near_x, rules.near_y, rules.near_z))
        if distance > (rules.near_radius_rad + 0.05 * work.radius_px / work.focal_px) ** 2:
            return False
    work.tally[HYPOTHESES] += 1
    tried = work.tally[HYPOTHESES]
    score = screen(work, tiers[work.tier], rules.noise_px)
    if score < _STRICTEST_SCREEN and score < 0.5 + math.log(1 + tried / 30):
        return False
    needed = rules.log_threshold + math.log(max(tried / FREE_HYPOTHESES, 1.0))
    odds = weigh(work, tiers, rules.noise_px, _UNKNOWN_POINTING, needed)
    if not odds > needed:
        work.best_log_odds = max(work.best_log_odds, odds)
        return False
    linear_fit(work, odds)
    return True


@hot_kernel
def _any_hit_accepted(work: Work, tiers: np.ndarray, rules: Rules, sweep: Sweep, hits: int, mirrored: bool) -> bool:
    tier = tiers[work.tier]
    for hit in range(hits):
        pattern = work.hits[hit]
        work.effort += 10
        if not unpack_members(tier, pattern, work.pattern_stars):
            continue
        if (
            rules.near_radius_rad < math.pi
            and not work.in_region[work.tier, region_slot(work.pattern_stars[0], tier.stars)]
        ):
            continue
        opposite = mirrored != (arrays_of(tier).words[pattern] >> MIRROR_SHIFT == 1)
        if align(work, tier, opposite, sweep.scale_low / SCALE_SLACK, sweep.scale_high * SCALE_SLACK):
            work.effort += 30
            if _accepted(work, tiers, rules):
                return True
    return False


@inline_kernel
def region_slot(star: int, stars: int) -> int:
    """Stars are numbered in sky order, so a number alone can rule out a place."""
    return star * REGION_SLOTS // stars


@inline_kernel
def _set_code(work: Work, pair: int, inner: int, flip: float, order: int, tolerance: float) -> bool:
    """Put the chosen stars in one order. False if no canonical code can be within tolerance of the result."""
    for at in range(inner):
        chosen = work.chosen[_ORDERS[order][at]]
        work.code[2 * at], work.code[2 * at + 1] = flip * work.inner_uv[chosen, 0], flip * work.inner_uv[chosen, 1]
        if at and work.code[2 * at] < work.code[2 * at - 2] - tolerance * math.sqrt(2):
            return False
        work.pattern_sources[2 + at] = work.pair_inner[pair, chosen]
    a, b = work.pair_a[pair], work.pair_b[pair]
    work.pattern_sources[0], work.pattern_sources[1] = (a, b) if flip > 0 else (b, a)
    return True


@hot_kernel
def try_pattern(
    work: Work, tiers: np.ndarray, rules: Rules, sweep: Sweep, pair: int, tolerance: float, steps: tuple[int, int]
) -> bool:
    """Try a pair with its `chosen` inner stars against `work.tier`.

    Noise can carry a code across a border of the canonical form, so every form within tolerance of it is looked up.
    """
    tier, total = tiers[work.tier], 0.0
    inner = tier.size - 2
    for at in range(inner):
        total += work.inner_uv[work.chosen[at], 0]
    for flip in (1.0, -1.0):
        if flip * total > tolerance * math.sqrt(inner):
            continue
        for order in range(_ORDER_COUNTS[inner]):
            if not _set_code(work, pair, inner, flip, order, tolerance):
                continue
            for mirrored in (False, True):
                if work.code[1] >= -tolerance:
                    hits = find_near(work, tier, tolerance, steps[0], steps[1])
                    if hits and _any_hit_accepted(work, tiers, rules, sweep, hits, mirrored):
                        return True
                for at in range(inner):
                    work.code[2 * at + 1] = -work.code[2 * at + 1]
    return False
