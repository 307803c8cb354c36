"""Which tiers, and which of their stars, a frame can show if its centre is in the hinted cone."""

import math

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.keys import START, STOP
from catalogs.sky.quadtree import cone_ranges, cone_scratch
from solver.frame import FrameSources
from solver.hints import Hints
from solver.index.layout import arrays_of
from solver.records import KernelRecord, array_field

MAX_TIERS = 512
MIN_PATTERN_NOISES = 30  # a pattern must be this many times wider than the noise for its code to mean anything
_SLOTS = 512
_RADIUS_MARGIN = 1.1  # for distortion


class Reach(KernelRecord):
    """Stars are numbered in sky order, so each of a tier's equal ranges of numbers, or slots, is a patch of sky."""

    chord_low: float  # the sizes of the patterns of the usable tiers
    chord_high: float
    usable: np.ndarray = array_field(np.uint8, MAX_TIERS)
    slots: np.ndarray = array_field(np.uint8, MAX_TIERS, _SLOTS)  # set only if there is a position hint
    cone: np.ndarray = array_field(int, *cone_scratch().shape)


@inline_kernel
def slot_of(star: int, stars: int) -> int:
    return star * _SLOTS // stars


@hot_kernel
def mark_reach(reach: Reach, frame: FrameSources, tiers: np.ndarray, hints: Hints) -> bool:
    """Fill `reach`. False if no tier is usable."""
    reach.chord_low = math.inf
    reach.chord_high = 0.0
    for number, tier in enumerate(tiers):
        reach.usable[number] = True
        if hints.radius_rad < math.pi:
            scale = min(hints.scale_high, tier.chord_high / (MIN_PATTERN_NOISES * frame.noise_px))
            radius_rad = hints.radius_rad + _RADIUS_MARGIN * math.atan(scale * frame.radius_px)
            parts = cone_ranges(arrays_of(tier).tree, tier.stars, hints.near, radius_rad, reach.cone)
            reach.usable[number] = parts > 0
            for slot in range(_SLOTS):
                reach.slots[number, slot] = False
            for part in range(parts):
                first = slot_of(reach.cone[part, START], tier.stars)
                last = slot_of(reach.cone[part, STOP] - 1, tier.stars)
                for slot in range(first, last + 1):
                    reach.slots[number, slot] = True
        if reach.usable[number]:
            reach.chord_low = min(reach.chord_low, tier.chord_low)
            reach.chord_high = max(reach.chord_high, tier.chord_high)
    return reach.chord_low < math.inf
