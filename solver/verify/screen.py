"""The screen: a quick, lenient score that spares nearly all false hypotheses the full Bayes factor."""

import math

import numpy as np

from catalogs.base.jit import hot_kernel
from catalogs.sky.keys import START, STOP, ray_of
from solver.attempt import MAX_MATCHES, Tally
from solver.frame import FrameSources, in_frame, squared
from solver.hypothesis import A, B, Hypothesis, pixel_of
from solver.index.layout import TierRecord, arrays_of
from solver.records import KernelRecord, array_field
from solver.verify.foreground import likeliest_source
from solver.verify.index_stars import CONE_SHAPE, cone_around, nominal_variance, radius_holding, variance_growth

# The screen looks far enough from the pattern for this many sources, but not for more than this many index stars.
_SOURCES = 16
_MOST_STARS = 160
_TYPICAL_RANK = 30.0  # the stars are taken in no order, so one rank serves for all
_HIT_RATIO = 2.0  # a source that is this much likelier than chance is a hit
_MOST_SHARE = 0.5


class ScreenScratch(KernelRecord):
    cone: np.ndarray = array_field(int, *CONE_SHAPE)
    ratios: np.ndarray = array_field(float, MAX_MATCHES)  # of the hits


@hot_kernel
def screen_score(
    scratch: ScreenScratch, frame: FrameSources, hypothesis: Hypothesis, tier: TierRecord, tally: Tally
) -> float:
    """The sum of log(1 - f + f ratio) over the stars around the pattern, where f is the share of them that are hits.

    As f is fitted to the same stars, this is higher than a true log Bayes factor, and can only be used to reject.
    """
    pattern_px = math.sqrt(squared(frame.xy[hypothesis.sources[A]] - frame.xy[hypothesis.sources[B]]))
    wanted = math.sqrt(_SOURCES * frame.area / (math.pi * frame.count))
    radius = min(max(wanted, pattern_px), radius_holding(hypothesis, tier, _MOST_STARS))
    noise = nominal_variance(frame, hypothesis, tier) + hypothesis.misfit_px**2
    arrays = arrays_of(tier)
    cone = scratch.cone
    tested = hits = 0
    for part in range(cone_around(hypothesis, tier, hypothesis.centre, radius, cone)):
        tally.ticks += cone[part, STOP] - cone[part, START]
        for star in range(cone[part, START], cone[part, STOP]):
            spot = pixel_of(hypothesis, ray_of(arrays.keys[star]))
            if squared(spot - hypothesis.centre) > radius * radius or not in_frame(frame, spot):
                continue
            tested += 1
            variance = noise * variance_growth(hypothesis, spot)
            source, ratio = likeliest_source(frame, spot, variance, _TYPICAL_RANK)
            for at in range(hypothesis.size):
                if source == hypothesis.sources[at]:
                    ratio = 0.0
            if ratio > _HIT_RATIO and hits < MAX_MATCHES:
                scratch.ratios[hits] = ratio
                hits += 1
    if hits == 0:
        return 0.0
    tested = max(tested - hypothesis.size, hits)
    share = min(hits / tested, _MOST_SHARE)
    score = (tested - hits) * math.log(1 - share)
    for hit in range(hits):
        score += math.log(1 - share + share * scratch.ratios[hit])
    return score
