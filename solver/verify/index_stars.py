"""The index stars that a hypothesis puts in the frame, and the order in which they are tested."""

import math

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.keys import START, STOP, ray_of
from catalogs.sky.quadtree import cone_ranges, cone_scratch
from solver.attempt import Tally
from solver.frame import FrameSources, in_frame, squared
from solver.hypothesis import Hypothesis, direction_of, pixel_of
from solver.index.layout import TierRecord, arrays_of
from solver.index.nesting import holds_most
from solver.prefetch import prefetch
from solver.records import KernelRecord, array_field

CONE_SHAPE = cone_scratch().shape
MAX_REFERENCES = 2048
_NOMINAL_STARS = 400  # no more than about this many are gathered
# A deeper tier is used if it has at most this many stars in the frame per source, or this many in all.
_STARS_PER_SOURCE = 3
_ALWAYS_ROOM_FOR = 100
COUNT_SLOPE = 0.8  # star counts grow by about e^0.8 per magnitude
_COST_STEPS = 256  # per factor of e
_NO_TURN = np.iinfo(np.int64).max


class ReferenceStars(KernelRecord):
    """Index stars in the frame."""

    count: int
    variance: float  # the nominal one between a star and its source, in square pixels per axis
    xy: np.ndarray = array_field(complex, MAX_REFERENCES)
    keys: np.ndarray = array_field(int, MAX_REFERENCES)  # sky keys
    # Stars are tested in rising order of this. It is a cost times MAX_REFERENCES, plus the row to break ties.
    turns: np.ndarray = array_field(int, MAX_REFERENCES)
    cone: np.ndarray = array_field(int, *CONE_SHAPE)


@inline_kernel
def nominal_variance(frame: FrameSources, hypothesis: Hypothesis, tier: TierRecord) -> float:
    return frame.noise_px**2 + (tier.error_rad * hypothesis.focal_px) ** 2


@inline_kernel
def variance_growth(hypothesis: Hypothesis, spot: complex) -> float:
    """The variance of a star's predicted place over a source's. The camera, fitted to four stars, adds to it."""
    return 1.25 + squared(spot - hypothesis.centre) / hypothesis.spread


@inline_kernel
def radius_holding(hypothesis: Hypothesis, tier: TierRecord, stars: int) -> float:
    """The radius in pixels of a circle that nominally holds some number of a tier's stars."""
    return math.sqrt(stars / (math.pi * tier.stars_per_sr)) * hypothesis.focal_px


@inline_kernel
def cone_around(hypothesis: Hypothesis, tier: TierRecord, spot: complex, radius_px: float, cone: np.ndarray) -> int:
    """As `cone_ranges`, for a circle in the frame. It also starts to load the stars from memory."""
    arrays = arrays_of(tier)
    parts = cone_ranges(arrays.tree, tier.stars, direction_of(hypothesis, spot), radius_px / hypothesis.focal_px, cone)
    for part in range(parts):
        prefetch(arrays.keys, cone[part, START])
        prefetch(arrays.mags, cone[part, START])
    return parts


@hot_kernel
def gather_references(
    references: ReferenceStars, frame: FrameSources, hypothesis: Hypothesis, tier: TierRecord, tally: Tally
) -> None:
    """List a tier's stars in the frame, or those around the pattern if the frame holds too many.

    A star's cost is the logarithm of the number of chance sources that could be taken for it. It is low for a star
    that is bright and near the pattern.
    """
    radius = radius_holding(hypothesis, tier, _NOMINAL_STARS)
    middle = hypothesis.centre
    if radius >= frame.radius_px:
        radius = frame.radius_px
        middle = 0j
    arrays = arrays_of(tier)
    cone = references.cone
    count = 0
    for part in range(cone_around(hypothesis, tier, middle, radius, cone)):
        tally.ticks += 2 * (cone[part, STOP] - cone[part, START])
        for star in range(cone[part, START], cone[part, STOP]):
            spot = pixel_of(hypothesis, ray_of(arrays.keys[star]))
            if in_frame(frame, spot) and squared(spot - middle) <= radius * radius and count < MAX_REFERENCES:
                cost = COUNT_SLOPE * arrays.mags[star] * tier.mag_step
                cost += math.log(variance_growth(hypothesis, spot))
                references.xy[count] = spot
                references.keys[count] = arrays.keys[star]
                references.turns[count] = int(cost * _COST_STEPS) * MAX_REFERENCES + count
                count += 1
    references.count = count
    references.variance = nominal_variance(frame, hypothesis, tier)


@inline_kernel
def gather_deepest(
    references: ReferenceStars, frame: FrameSources, hypothesis: Hypothesis, tiers: np.ndarray, tally: Tally
) -> None:
    """List the stars of the pattern's own tier, or of the densest one of its index that the frame has room for.

    That one must be as accurate, and in a mixed index it must hold the own tier's stars across the frame. The choice
    does not depend on where the other sources are, so it gives a false hypothesis no further chance.
    """
    frame_sr = frame.area / hypothesis.focal_px**2
    room = min(max(_STARS_PER_SOURCE * frame.count, _ALWAYS_ROOM_FOR), _NOMINAL_STARS)
    own = tiers[hypothesis.tier]
    if own.mixed:
        gather_references(references, frame, hypothesis, own, tally)
    best = hypothesis.tier
    for number in range(len(tiers) - 1, -1, -1):  # the largest first, as it is the likeliest
        tier = tiers[number]
        if tier.family != own.family or not tiers[best].stars_per_sr < tier.stars_per_sr <= room / frame_sr:
            continue
        if tier.error_rad > own.error_rad:
            continue
        if not own.mixed or holds_most(tier, references.keys, references.count, references.cone):
            best = number
    if best != hypothesis.tier or not own.mixed:
        gather_references(references, frame, hypothesis, tiers[best], tally)


@inline_kernel
def next_turn(references: ReferenceStars, after: int) -> int:
    """The least of the turns after a given one. Most tests end after a few dozen stars, so a sort would not pay."""
    least = _NO_TURN
    for at in range(np.uint64(references.count)):  # without a sign, the loop is vectorised
        turn = references.turns[at]
        least = min(least, turn if turn > after else _NO_TURN)
    return least
