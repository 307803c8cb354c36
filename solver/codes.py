"""The geometric hash code of a pattern, and its place in a tier's grid.

Stars A and B are a pattern's widest pair, and the others lie in the circle on the diameter AB. In the tangent plane at
their midpoint, with A at (-1/2, 0) and B at (1/2, 0), the code is the others' coordinates u1, v1, u2, v2...
(The paper puts A at (0, 0) and B at (1, 1), so its distances are sqrt(2) times these.)

The canonical form has sum(u) <= 0, the stars in order of u, and v1 >= 0. The last rule folds mirror images together,
so that one lookup serves both parities; a bit in the stored word says whether the code was mirrored to meet it.
"""

import math

import numpy as np

from catalogs.base.jit import inline_kernel, wide
from catalogs.sky.vectors import Vector, cross, dot, minus, plus, times, unit

MAX_PATTERN_STARS = 5
# A pattern's 32-bit word: its code's offsets within a bin of the grid, then its diameter, then the mirror bit.
OFFSET_BITS = 24
DIAMETER_STEPS = 128
MIRROR_SHIFT = 31
# A bin costs four bytes. At this load the directory is 5% of a tier, and scanning a bin costs about one cache miss.
PATTERNS_PER_BIN = 6
_LEAST_GRID = 4
_MOST_GRID = 256  # triangles would get thousands, and a lookup would visit hundreds of nearly empty bins

PairFrame = tuple[Vector, Vector, Vector]  # the axes u and v, scaled by the length of AB, and the midpoint


@inline_kernel
def pair_frame(a: Vector, b: Vector) -> PairFrame:
    """The axes that `code_point` needs, from the unit vectors of A and B."""
    middle = unit(plus(a, b))
    along = minus(b, a)
    along = times(along, dot(a, middle) / dot(along, along))
    return along, cross(middle, along), middle


@inline_kernel
def code_point(frame: PairFrame, star: Vector) -> tuple[float, float]:
    """A star's part (u, v) of the code: its gnomonic projection about the midpoint m, in units of the length of AB.

    With the star's unit vector s, u = (s - m)·u_axis / s·m, and likewise v.
    """
    u_axis, v_axis, middle = frame
    offset = minus(star, middle)  # the difference keeps tiny patterns precise
    depth = 1.0 / dot(star, middle)
    return dot(offset, u_axis) * depth, dot(offset, v_axis) * depth


@inline_kernel
def _swap_if(condition: bool, values: np.ndarray, one: int, other: int) -> None:
    """It has no branch, since the order of a pattern's stars cannot be predicted."""
    step = condition * (other - one)
    values[one], values[other] = values[np.uint64(one + step)], values[np.uint64(other - step)]


@inline_kernel
def order_stars(code: np.ndarray, stars: np.ndarray, size: int) -> None:
    """Relabel `size` stars in place, so that the first axis of their code has a sum <= 0 and rises."""
    inner = size - 2
    total = 0.0
    for at in range(inner):
        total += code[2 * at]
    _swap_if(total > 0, stars, wide(0), wide(1))
    for axis in range(2 * inner):
        code[axis] *= 1 - 2 * (total > 0)
    for last in range(1, inner):
        for at in range(last, 0, -1):
            is_lower = code[2 * at] < code[2 * at - 2]
            _swap_if(is_lower, code, 2 * at, 2 * at - 2)
            _swap_if(is_lower, code, 2 * at + 1, 2 * at - 1)
            _swap_if(is_lower, stars, at + 2, at + 1)


@inline_kernel
def make_canonical(code: np.ndarray, stars: np.ndarray, size: int) -> bool:
    """Put a code and its stars in canonical form. Returns whether the code had to be mirrored."""
    order_stars(code, stars, size)
    mirrored = code[1] < 0
    for at in range(size - 2):
        code[2 * at + 1] *= 1 - 2 * mirrored
    return mirrored


@inline_kernel
def axis_bins(grid: int, axis: int) -> int:
    """The grid has `grid` bins per unit, and u1 and v1 each span only half a unit."""
    return grid >> 1 if axis < 2 else grid


@inline_kernel
def axis_position(value: float, grid: int, axis: int) -> float:
    """A coordinate of a canonical code, in bins."""
    return (value if axis == 1 else value + 0.5) * grid


@inline_kernel
def diameter_step(chord: float, chord_low: float, chord_high: float) -> int:
    """The place of a chord AB in a tier's range, as a word stores it."""
    step = (chord - chord_low) / (chord_high - chord_low) * DIAMETER_STEPS
    return int(min(max(step, 0.0), DIAMETER_STEPS - 1.0))


@inline_kernel
def bin_and_offsets(code: np.ndarray, axes: int, grid: int) -> tuple[int, int]:
    """The bin of a canonical code, and the low bits of its word."""
    bits = OFFSET_BITS // axes
    steps_per_bin = 1 << bits
    number = offsets = 0
    for axis in range(axes):
        bins = axis_bins(grid, axis)
        step = int(axis_position(code[axis], grid, axis) * steps_per_bin)
        step = min(max(step, 0), bins * steps_per_bin - 1)
        number = number * bins + (step >> bits)
        offsets |= (step & (steps_per_bin - 1)) << (axis * bits)
    return number, offsets


def code_axes(stars_per_pattern: int) -> int:
    return 2 * (stars_per_pattern - 2)


def grid_for(patterns: int, stars_per_pattern: int) -> int:
    """The even number of bins per unit of code space that suits about this many patterns."""
    grid = (4 * patterns / PATTERNS_PER_BIN) ** (1 / code_axes(stars_per_pattern))
    return min(max(2 * round(grid / 2), _LEAST_GRID), _MOST_GRID)


def bin_count(grid: int, stars_per_pattern: int) -> int:
    return grid ** code_axes(stars_per_pattern) // 4


def unit_ball_share(stars_per_pattern: int) -> float:
    """The share of evenly spread canonical codes within a distance r of a point, divided by r ** axes."""
    inner = stars_per_pattern - 2
    ball = math.pi**inner / math.factorial(inner)
    space = (math.pi / 4) ** inner / (4 * math.factorial(inner))
    return ball / space
