"""Try one image pattern against one tier: look up its code in every form, and make a hypothesis of each hit."""

import math

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.vectors import chord_squared
from solver.attempt import SolveState
from solver.codes import MAX_PATTERN_STARS, MIRROR_SHIFT
from solver.hints import Hints
from solver.hypothesis import A, B, direction_of
from solver.index.layout import arrays_of, unpack_members
from solver.records import KernelRecord, array_field
from solver.search.alignment import align
from solver.search.lookup import Lookup, find_near
from solver.search.pairs import MAX_CROWD, SourcePairs
from solver.search.reach import Reach, slot_of
from solver.verify.acceptance import accepted
from solver.verify.bayes_factor import Evidence

U, V = range(2)  # a star's two coordinates in a code
# The orders of up to three inner stars; the first n! rows keep all but the first n in place.
_ORDERS = ((0, 1, 2), (1, 0, 2), (0, 2, 1), (2, 0, 1), (1, 2, 0), (2, 1, 0))
_ORDER_COUNTS = (1, 1, 2, 6)
_CENTRE_SLACK = 0.05  # a pattern gives the frame's centre to within this share of the frame's radius


class ImagePattern(KernelRecord):
    """A pair AB, and a choice among the sources in its circle."""

    pair: int
    points: np.ndarray = array_field(float, MAX_CROWD + 1, 2)  # U and V of every source in the circle
    chosen: np.ndarray = array_field(int, MAX_PATTERN_STARS)  # rows of `points`


class Workspace(KernelRecord):
    """The working memory of a search."""

    reach: Reach
    pairs: SourcePairs
    pattern: ImagePattern
    lookup: Lookup
    evidence: Evidence


@inline_kernel
def _try_hit(work: Workspace, state: SolveState, tiers: np.ndarray, hints: Hints, hit: int, mirrored: bool) -> bool:
    """Whether the hypothesis that the image pattern is the index pattern `hit` obeys the hints and is accepted."""
    hypothesis = state.hypothesis
    tier = tiers[hypothesis.tier]
    has_cone = hints.radius_rad < math.pi
    state.tally.ticks += 10
    if not unpack_members(tier, hit, hypothesis.stars):
        return False
    if has_cone and not work.reach.slots[hypothesis.tier, slot_of(hypothesis.stars[A], tier.stars)]:
        return False
    stored_mirrored = (arrays_of(tier).words[hit] >> MIRROR_SHIFT) == 1
    if not align(hypothesis, state.frame, tier, hints, mirrored != stored_mirrored):
        return False
    state.tally.ticks += 30
    if has_cone:
        limit = hints.radius_rad + _CENTRE_SLACK * state.frame.radius_px / hypothesis.focal_px
        if chord_squared(direction_of(hypothesis, 0j), hints.near) > limit**2:
            return False
    return accepted(state, work.evidence, tiers)


@inline_kernel
def _set_code(work: Workspace, sources: np.ndarray, inner: int, flip: float, order: int) -> bool:
    """Put the code and the pattern's `sources` in one order. False if no canonical code can be near the result."""
    code = work.lookup.code
    pattern = work.pattern
    for at in range(inner):
        chosen = pattern.chosen[_ORDERS[order][at]]
        code[2 * at + U] = flip * pattern.points[chosen, U]
        code[2 * at + V] = flip * pattern.points[chosen, V]
        if at and code[2 * at + U] < code[2 * (at - 1) + U] - work.lookup.tolerance * math.sqrt(2):
            return False
        sources[2 + at] = work.pairs.inner[pattern.pair, chosen]
    sources[A if flip > 0 else B] = work.pairs.a[pattern.pair]
    sources[B if flip > 0 else A] = work.pairs.b[pattern.pair]
    return True


@hot_kernel
def try_pattern(work: Workspace, state: SolveState, tiers: np.ndarray, hints: Hints) -> bool:
    """Try `work.pattern` against the tier `state.hypothesis.tier`. True if a hypothesis was accepted.

    Noise can carry a code across a border of the canonical form, so every form within tolerance of it is looked up:
    with A and B exchanged (a `flip` of -1), with the inner stars in another order, and mirrored.
    """
    lookup = work.lookup
    tier = tiers[state.hypothesis.tier]
    inner = tier.size - 2
    total_u = 0.0
    for at in range(inner):
        total_u += work.pattern.points[work.pattern.chosen[at], U]
    for flip in (1.0, -1.0):
        if flip * total_u > lookup.tolerance * math.sqrt(inner):
            continue
        for order in range(_ORDER_COUNTS[inner]):
            if not _set_code(work, state.hypothesis.sources, inner, flip, order):
                continue
            for mirrored in (False, True):
                if lookup.code[V] >= -lookup.tolerance:
                    for at in range(find_near(lookup, tier, state.tally)):
                        if _try_hit(work, state, tiers, hints, lookup.hits[at], mirrored):
                            return True
                for at in range(inner):
                    lookup.code[2 * at + V] *= -1
    return False
