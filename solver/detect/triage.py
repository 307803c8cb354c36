"""A quick test of whether a picture's stars are points. It spares most pictures the search for trails and rings.

It errs on the side of doubt, which costs only time.
"""

import numpy as np

from solver.detect.parts import JUDGED_SIGMAS, goes_on, light_around
from solver.detect.pyramid import Pyramid
from solver.detect.sampling import places_of
from solver.detect.stellarity import TRAILED_STRETCH, UsualStar, stretches

# The usual star of a picture in focus is smaller and more even than this.
LARGE_STAR_PX = 3.5
LOPSIDED_STAR = 0.2
# At least so many sources must be strong enough to judge.
LEAST_JUDGED = 8
# Among each of these numbers of the brightest, at most this share may be parts of something, or have this stretch.
JUDGED_COUNTS = (20, 60, 200)
SUSPECT_SHARE = 0.35
LONG_STRETCH = 0.3
# Most of the very brightest must not have this share of their height around them in the same direction.
TAIL_SHARE = 0.08
# Hot pixels can outnumber trails and rings. So the long sources must not point one way by so many σ more than chance,
# and fewer than so many large ones may have less than this share of their height in the middle.
ALIGNED_SIGMAS = 3.5
LEAST_HOLLOW = 4
HOLLOW_SHARE = 0.65
# Nor may most of the sources that are this much wider than the usual one be suspect.
WIDER_FACTOR = 1.5


def are_plainly_points(pyramid: Pyramid, table: np.ndarray, usual: UsualStar) -> bool:
    """`table` has the picture's measurements, and `usual` is its usual star."""
    if usual.stretch > TRAILED_STRETCH or usual.radius_px > LARGE_STAR_PX or usual.lopsidedness > LOPSIDED_STAR:
        return False
    order = np.argsort(-table["flux"])
    largest = table[order[: JUDGED_COUNTS[-1]]]
    strong = table[order[table["significance"][order] > JUDGED_SIGMAS][: JUDGED_COUNTS[-1]]]
    if len(strong) < LEAST_JUDGED or _point_one_way(largest) or _are_hollow(pyramid, largest).sum() >= LEAST_HOLLOW:
        return False
    around = light_around(pyramid, strong)
    is_suspect = are_long(strong) | goes_on(around)
    is_wider = strong["radius"] > WIDER_FACTOR * usual.radius_px
    if np.sum(is_suspect & is_wider) > max(LEAST_JUDGED, np.sum(~is_suspect & is_wider)):
        return False
    first = np.sort(around[: JUDGED_COUNTS[0]], axis=0)
    has_tails = goes_on(first[len(first) // 2], TAIL_SHARE)
    return not has_tails and all(is_suspect[:count].mean() <= SUSPECT_SHARE for count in JUDGED_COUNTS)


def are_long(table: np.ndarray) -> np.ndarray:
    return stretches(table) > LONG_STRETCH


def _point_one_way(table: np.ndarray) -> bool:
    long = table[are_long(table)]
    stretches = long["stretch_plus"] + 1j * long["stretch_cross"]
    return bool(abs(np.sum(stretches / np.abs(stretches))) > ALIGNED_SIGMAS * np.sqrt(len(long) / 2))


def _are_hollow(pyramid: Pyramid, table: np.ndarray) -> np.ndarray:
    middles = pyramid.at(0, places_of(table)) - table["sky"]
    return (table["radius"] > LARGE_STAR_PX) & (middles < HOLLOW_SHARE * table["peak"])
