"""Compare a solution's stars with its sources, in the three ways of `steps`, `offsets` and `parts`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import kernel
from solver.camera.mapping import Astrometry
from solver.camera.pixels import as_complex
from solver.check.offsets import common_offset
from solver.check.pairing import Pairing, paired, partners_within, sparse_count, spots_inside
from solver.check.parts import LEAST_UNPAIRED, RECTANGLES, worst_part
from solver.check.steps import largest_step
from solver.results import Solution

# A star is found if a source lies within so many times the RMS miss, or within so many pixels.
_FOUND_MISSES = 3.0
_LEAST_FOUND_PX = 0.7
_STEP_PX = 3.0  # the stars on the far side of a step may miss by this much
_STATED_SIGMAS = 3.0  # the stated error covers a miss of this many times itself
_LEAST_DEPTH = 30  # however uncertain the fit is, so many sources are compared
_SHIFTED_STARS = 60
TWINNED_STARS = 24
_JUDGED_SOURCES = 100


class Offset(NamedTuple):
    """From some stars to sources that have no partner. The tolerance is 0 if there is none."""

    px: complex
    tolerance_px: float


class FramePart(NamedTuple):
    """As `worst_part` returns it."""

    rectangle: int
    is_outside: bool
    missed: float
    surplus: float


class Survey(NamedTuple):
    """What the comparison shows. Positions are complex pixels."""

    step_px: float
    shift: Offset  # of stars that are not found
    twin: Offset  # of stars that are
    part: FramePart
    unexplained: float  # the share of the brightest sources that have no star
    found_px: float
    sources: np.ndarray
    spots: np.ndarray  # of all the stars, also outside the frame
    settings: tuple

    def pairings(self) -> tuple[Pairing, Pairing]:
        """The one within `found_px`; and the one for the `part`, which allows for the stated error."""
        _, tight, loose = _pairings(self.spots, self.sources, self.sources.real.argsort(), self.settings)
        return Pairing(*tight), Pairing(*loose)


@kernel
def _pairings(spots: np.ndarray, sources: np.ndarray, by_x: np.ndarray, settings: tuple) -> tuple:
    width, height, found_px, doubt_px = settings
    area = width * height
    inside = spots_inside(spots, width, height)
    tight = paired(inside, sources, by_x, found_px, area)
    stars, _, _, depth = tight
    step_px = max(found_px, _STEP_PX)
    near, _ = partners_within(stars, sources, by_x, step_px, max(sparse_count(step_px, area), _LEAST_DEPTH))

    # Where the fit is uncertain, a star may be further off. It is then sought among fewer, brighter sources.
    loose_px = math.hypot(found_px, doubt_px)
    most = max(sparse_count(loose_px, area), _LEAST_DEPTH)
    partners, is_taken = partners_within(inside, sources, by_x, loose_px, most)
    count = len(stars) if depth <= most else len(stars) * most // depth
    return near, tight, (inside[:count], partners[:count], is_taken, min(depth, most))


@kernel
def _may_have_part(spots: np.ndarray, sources: np.ndarray, by_x: np.ndarray, size: tuple, found_px: float) -> bool:
    """Whether enough sources may lack a star in the loose pairing. It leaves over none that the tight one has taken."""
    area = size[0] * size[1]
    _, _, is_taken, depth = paired(spots_inside(spots, size[0], size[1]), sources, by_x, found_px, area)
    leftovers = 0
    for at in range(depth):
        leftovers += not is_taken[at]
    return leftovers >= LEAST_UNPAIRED or sparse_count(found_px, area) < _LEAST_DEPTH  # then it tries other sources


@kernel
def _measured(
    spots: np.ndarray, sources: np.ndarray, by_x: np.ndarray, settings: tuple, rectangles: np.ndarray
) -> tuple:
    width, height, found_px, _ = settings
    size = (width, height)
    near, tight, loose = _pairings(spots, sources, by_x, settings)
    stars, _, is_taken, depth = tight
    judged = min(depth, _JUDGED_SOURCES)
    unexplained = 0.0
    for at in range(judged):
        unexplained += (not is_taken[at]) / judged
    return (
        largest_step(stars, near, sources, width, height),
        common_offset(tight, sources, (False, _SHIFTED_STARS), found_px, size),
        common_offset(tight, sources, (True, TWINNED_STARS), found_px, size),
        worst_part(loose, sources, size, rectangles),
        unexplained,
    )


def covered_px(solution: Solution) -> float:
    """The greatest miss that a solution's stated error covers. A first fit states none."""
    stated = solution.uncertainty
    return _STATED_SIGMAS * (stated.corner_arcsec / solution.scale_arcsec_px) if stated else 0.0


def surveyed(
    fit: Astrometry, xy: np.ndarray, stars: np.ndarray, miss_px: float, doubt_px: Callable[[], float]
) -> Survey:
    """Compare the sources `xy` with the unit vectors of the `stars` in and around a frame; the brightest come first.

    `miss_px` is the RMS miss of the fit's matches, and `doubt_px` gives the miss that its stated error covers. That
    is costly, so it is asked for only if it can matter.
    """
    found_px = max(_LEAST_FOUND_PX, _FOUND_MISSES * miss_px)
    size = (float(fit.width), float(fit.height))
    sources = as_complex(xy)
    spots = as_complex(fit.to_pixels(stars))
    by_x = sources.real.argsort()
    settings = (*size, found_px, doubt_px() if _may_have_part(spots, sources, by_x, size, found_px) else 0.0)
    step_px, shift, twin, part, unexplained = _measured(spots, sources, by_x, settings, RECTANGLES)
    return Survey(
        step_px, Offset(*shift), Offset(*twin), FramePart(*part), unexplained, found_px, sources, spots, settings
    )
