"""Find the stars of a single long exposure from space, in which cosmic rays outnumber them by hundreds to one.

A cosmic ray does not pass through the optics, so its track is a pixel or two wide however bright it is. A median filter
removes it, and keeps a share of each star. Sources are found and ranked in the filtered picture. The filter flattens
their tops, so they are centred in the picture itself.
"""

import numpy as np

from solver.detect.filters import median_filtered
from solver.detect.measure import measure
from solver.detect.peaks import SUMMIT
from solver.detect.pyramid import MAX_LEVEL_RADIUS, Pyramid

_MOST_SHIFT_PX = 1.0  # a centre that moves further has slid to a cosmic ray


def sources_among_cosmic_rays(pyramid: Pyramid) -> np.ndarray:
    """A table of measurements, as `Pyramid.sources` gives."""
    image = pyramid.levels[0]
    table = Pyramid.of([median_filtered(image)], pyramid.quantum).sources(0)
    small = np.flatnonzero(table["radius"] < MAX_LEVEL_RADIUS)
    seeds = np.zeros(len(small), SUMMIT)
    for axis in "xy":
        seeds[axis] = table[axis][small]
    sharp = measure(image, seeds, 1.0)
    stayed = np.hypot(sharp["x"] - seeds["x"], sharp["y"] - seeds["y"]) < _MOST_SHIFT_PX
    for axis in "xy":
        table[axis][small[stayed]] = sharp[axis][stayed]
    return table
