"""Find the light that most sources have around them, by stacking them.

Every star is spread in the same way, while neighbours and noise differ from star to star. So if a source is only a
part of its star, the stack shows the other parts, even those that are too faint to be seen in any one.
"""

from typing import NamedTuple

import numpy as np

from solver.detect.filters import sorted_median
from solver.detect.pyramid import Pyramid
from solver.detect.sampling import SIGMA_PER_MAD

STACKED_SOURCES = 40
# A place in the stack is judged if so many of the sources have it in the frame.
LEAST_STACKED = 3
# It is lit if it has this share of the stack's height, and stands so many σ above the scatter of the sources there.
LIT_SHARE = 0.05
LIT_SIGMAS = 5.0
# Noise seldom lights so many points of a square of nine.
LEAST_LIT = 3


class Stack(NamedTuple):
    """The light on a grid around each of some sources."""

    light: np.ndarray  # above the sky
    is_inside: np.ndarray  # whether each point of it is in the frame
    is_own: np.ndarray  # the points of the grid that are known to be the source's


def stacked_light(pyramid: Pyramid, places: np.ndarray, pitch_px: float, is_own: np.ndarray) -> Stack:
    """`places` has the grid as it lies on each source."""
    number = pyramid.level_for(pitch_px)
    light = pyramid.level(number, smooth=True).at(places) if number else pyramid.at(0, places)
    # Taking out the median of each column and of each row levels a sloping sky.
    light -= sorted_median(light.transpose(0, 2, 1))[:, None, :]
    light -= sorted_median(light)[:, :, None]
    return Stack(light, pyramid.holds(number, places), is_own)


def shared_light(stacked: Stack, folded: bool = False) -> np.ndarray:
    """The light that most sources have at each point of a grid, in units of their own; or 0 where none is sure.

    If it is `folded`, opposite points are added, so that the two ends of trails look alike.
    """
    light, is_inside, is_own = stacked
    if folded:
        light = light + light[:, ::-1, ::-1]
    heights = np.maximum(light[:, is_own], 0).mean(axis=1)[:, None, None]
    is_seen = is_inside & (heights > 0)
    counts = is_seen.sum(axis=0)
    is_judged = counts >= max(LEAST_STACKED, len(light) // 3)
    if not (is_judged & is_own).any():
        return np.zeros(is_own.shape)
    shares = np.divide(light, heights, out=np.full_like(light, np.inf), where=is_seen)[:, is_judged].T
    middle = (counts[is_judged, None] - 1) // 2
    shared = np.take_along_axis(np.sort(shares), middle, axis=1)
    scatter = SIGMA_PER_MAD * np.take_along_axis(np.sort(np.abs(shares - shared)), middle + 1, axis=1)
    errors = np.maximum(scatter[:, 0], sorted_median(scatter[:, 0])) / np.sqrt(counts[is_judged] - 2)
    stack = np.zeros(is_own.shape)
    stack[is_judged] = np.where(shared[:, 0] > LIT_SIGMAS * errors, shared[:, 0], 0)
    lit = stack > LIT_SHARE * stack[is_own].max()
    around = sum(np.roll(lit, (down, across), (0, 1)).astype(int) for down in (-1, 0, 1) for across in (-1, 0, 1))
    return stack * (lit & (around >= LEAST_LIT))
