"""All the memory of one search, as a single record, so that kernels allocate nothing and pass one pointer.

Pixel positions are complex numbers x + iy, measured from the centre of the frame.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.quadtree import cone_scratch
from solver.codes import MAX_PATTERN_STARS

MAX_SOURCES = 1000  # fainter ones add nothing to a match; refinement uses them all
MAX_TIERS = 512
MAX_CROWD = 24
MAX_PAIRS = 1 << 16
MAX_REFERENCES = 2048
MAX_MATCHES = 48
SOURCE_GRID = 48
REGION_SLOTS = 512
TERMS = 7  # of the distortion model in `evidence`

_FRAME = [
    ("sources", np.int64),
    ("half_width", np.float64),
    ("half_height", np.float64),
    ("radius_px", np.float64),  # half the diagonal
    ("grid_side", np.int64),
    ("xy", np.complex128, MAX_SOURCES),
    ("grid_first", np.int16, SOURCE_GRID * SOURCE_GRID),
    ("grid_next", np.int16, MAX_SOURCES),
    ("crowding", np.float64, MAX_SOURCES),  # local density over mean density; 0 until needed
]
_SWEEP = [
    ("newest", np.int64),  # the source being added
    ("pair_count", np.int64),
    ("touched_count", np.int64),
    ("cursor", np.int64),
    ("effort", np.int64),  # roughly, tens of nanoseconds spent
    ("rays", np.float64, (MAX_SOURCES, 3)),
    ("pair_a", np.int16, MAX_PAIRS),
    ("pair_b", np.int16, MAX_PAIRS),
    ("pair_crowd", np.int16, MAX_PAIRS),
    ("pair_inner", np.int16, (MAX_PAIRS, MAX_CROWD + 1)),
    ("touched", np.int32, MAX_PAIRS),
    ("inner_uv", np.float64, (MAX_CROWD + 1, 2)),
    ("chosen", np.int64, MAX_PATTERN_STARS),
    ("in_region", np.uint8, (MAX_TIERS, REGION_SLOTS)),
    ("tier_usable", np.uint8, MAX_TIERS),
]
_LOOKUP = [
    ("code", np.float64, 2 * MAX_PATTERN_STARS),
    ("target", np.float64, 2 * MAX_PATTERN_STARS),
    ("first_bin", np.int64, 2 * MAX_PATTERN_STARS),
    ("last_bin", np.int64, 2 * MAX_PATTERN_STARS),
    ("this_bin", np.int64, 2 * MAX_PATTERN_STARS),
    ("hits", np.int64, 1 << 16),
]
_HYPOTHESIS = [
    ("tier", np.int64),
    ("pattern_size", np.int64),
    ("pattern_sources", np.int64, MAX_PATTERN_STARS),
    ("pattern_stars", np.int64, MAX_PATTERN_STARS),
    ("pattern_sky", np.float64, (MAX_PATTERN_STARS, 3)),
    ("axes", np.float64, (3, 3)),  # the directions of +x, +y and the line of sight
    ("focal_px", np.float64),
    ("shift", np.complex128),
    ("gain", np.complex128),  # pixel = shift + gain * (gnomonic position)
    ("pattern_centre", np.complex128),
    ("pattern_spread", np.float64),  # the sum of its stars' squared distances from that centre
    ("misfit_px", np.float64),
]
_EVIDENCE = [
    ("cone", np.int64, cone_scratch().shape),
    ("reference_count", np.int64),
    ("reference_xy", np.complex128, MAX_REFERENCES),
    ("reference_key", np.int64, MAX_REFERENCES),
    ("reference_order", np.int64, MAX_REFERENCES),
    ("screen_ratios", np.float64, MAX_MATCHES),
    ("terms", np.complex128, TERMS),
    ("leverage", np.complex128, TERMS),
    ("mean", np.complex128, TERMS),
    ("covariance", np.complex128, (TERMS, TERMS)),
    ("match_count", np.int64),
    ("match_sources", np.int64, MAX_MATCHES),
    ("match_sky", np.float64, (MAX_MATCHES, 3)),
    ("match_plane", np.complex128, MAX_MATCHES),
]
_OUTCOME = [
    ("tally", np.int64, 3),  # see PATTERNS, HYPOTHESES and DEPTH
    ("best_log_odds", np.float64),
    ("match_xy", np.float64, (MAX_PATTERN_STARS + MAX_MATCHES, 2)),  # the pattern, then the matches; 0-based
    ("fit", np.float64, 11),  # see `linear_fit`
]
PATTERNS, HYPOTHESES, DEPTH = range(3)
WORKSPACE = np.dtype(_FRAME + _SWEEP + _LOOKUP + _HYPOTHESIS + _EVIDENCE + _OUTCOME, align=True)  # type: ignore[operator]
Work = Any  # one element of an array of WORKSPACE


class Rules(NamedTuple):
    """What holds for a whole solve."""

    log_threshold: float
    noise_px: float
    near_x: float  # a cone that holds the centre of the frame
    near_y: float
    near_z: float
    near_radius_rad: float


class Sweep(NamedTuple):
    """One pass through the sources.

    A pattern's crowd is the number of sources in its circle that are no fainter than its faintest star. An index holds
    the brightest stars of each patch of sky, so patterns with a small crowd are the likely ones, at every size.
    """

    depth: int  # sources to use
    crowd: int
    done_depth: int  # an earlier sweep has tried everything within both of these
    done_crowd: int
    slack: float  # multiplies the tolerances
    scale_low: float  # radians a pixel at the centre of the frame
    scale_high: float


@inline_kernel
def squared(point: complex) -> float:
    return point.real * point.real + point.imag * point.imag


@inline_kernel
def grid_cell(work: Work, value: float, half_extent: float) -> int:
    return int(min(max((value / half_extent + 1.0) * 0.5 * work.grid_side, 0.0), work.grid_side - 1.0))


@hot_kernel
def load_sources(workspace: np.ndarray, xy: np.ndarray, width: float, height: float) -> int:
    """Take in the first distinct sources and return their number, or -1 if a position is not finite."""
    work = workspace[0]
    work.half_width, work.half_height, work.radius_px = width / 2, height / 2, math.hypot(width, height) / 2
    work.grid_side = min(int(math.sqrt(2 * min(len(xy), MAX_SOURCES))) + 1, SOURCE_GRID)
    for cell in range(work.grid_side**2):
        work.grid_first[cell] = -1
    count = 0
    for row in range(len(xy)):
        point = complex(xy[row, 0] - (width - 1) / 2, xy[row, 1] - (height - 1) / 2)
        if not abs(point.real) + abs(point.imag) < 1e12:
            return -1
        if count == MAX_SOURCES:
            continue
        cell = grid_cell(work, point.imag, work.half_height) * work.grid_side
        cell += grid_cell(work, point.real, work.half_width)
        twin = work.grid_first[cell]
        while twin >= 0 and work.xy[twin] != point:
            twin = work.grid_next[twin]
        if twin < 0:
            work.xy[count], work.crowding[count] = point, 0.0
            work.grid_next[count], work.grid_first[cell] = work.grid_first[cell], count
            count += 1
    work.sources = count
    return count
