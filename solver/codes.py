"""The geometric hash code of a pattern, and its place in a tier's grid.

Stars A and B are a pattern's widest pair, and the others lie in the circle on the diameter AB. In the tangent plane at
their midpoint, with A at (-1/2, 0) and B at (1/2, 0), the code is the others' coordinates u1, v1, u2, v2...
(The paper puts A at (0, 0) and B at (1, 1), so its distances are sqrt(2) times these.)

The canonical form has sum(u) <= 0, the stars in order of u, and v1 >= 0. The last rule folds mirror images together,
so that one lookup serves both parities; a bit in the stored word says whether the code was mirrored to meet it.
"""

import math

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.vectors import Vector, cross, dot, minus, plus, times, unit

MAX_PATTERN_STARS = 5
# A pattern's 32-bit word: its code's offsets within a bin of the grid, then its diameter, then the mirror bit.
OFFSET_BITS = 24
DIAMETER_STEPS = 128
MIRROR_SHIFT = 31
# A bin costs four bytes. At this load the directory is 5% of a tier, and scanning a bin costs about one cache miss.
PATTERNS_PER_BIN = 6

PairFrame = tuple[Vector, Vector, Vector]


@inline_kernel
def pair_frame(a: Vector, b: Vector) -> PairFrame:
    """The axes that `code_point` needs, from the unit vectors of A and B."""
    middle, along = unit(plus(a, b)), minus(b, a)
    along = times(along, dot(a, middle) / dot(along, along))
    return along, cross(middle, along), middle


@inline_kernel
def code_point(frame: PairFrame, star: Vector) -> tuple[float, float]:
    offset, depth = minus(star, frame[2]), 1.0 / dot(star, frame[2])  # the difference keeps tiny patterns precise
    return dot(offset, frame[0]) * depth, dot(offset, frame[1]) * depth


@hot_kernel
def order_stars(code: np.ndarray, stars: np.ndarray, size: int) -> None:
    """Relabel `size` stars in place, so that the first axis of their code has a sum <= 0 and rises."""
    inner, total = size - 2, 0.0
    for at in range(inner):
        total += code[2 * at]
    if total > 0:
        stars[0], stars[1] = stars[1], stars[0]
        for axis in range(2 * inner):
            code[axis] = -code[axis]
    for last in range(1, inner):
        for at in range(last, 0, -1):
            if code[2 * at] < code[2 * at - 2]:
                code[2 * at], code[2 * at - 2] = code[2 * at - 2], code[2 * at]
                code[2 * at + 1], code[2 * at - 1] = code[2 * at - 1], code[2 * at + 1]
                stars[at + 2], stars[at + 1] = stars[at + 1], stars[at + 2]


@hot_kernel
def make_canonical(code: np.ndarray, stars: np.ndarray, size: int) -> bool:
    """Put a code and its stars in canonical form. Returns whether the code had to be mirrored."""
    order_stars(code, stars, size)
    mirrored = code[1] < 0
    if mirrored:
        for at in range(size - 2):
            code[2 * at + 1] = -code[2 * at + 1]
    return mirrored


@inline_kernel
def axis_bins(grid: int, axis: int) -> int:
    """The grid has `grid` bins a unit, and u1 and v1 each span only half a unit."""
    return grid >> 1 if axis < 2 else grid


@inline_kernel
def axis_position(value: float, grid: int, axis: int) -> float:
    """A coordinate of a canonical code, in bins."""
    return (value if axis == 1 else value + 0.5) * grid


@inline_kernel
def diameter_step(chord: float, chord_low: float, chord_high: float) -> int:
    return int(min(max((chord - chord_low) / (chord_high - chord_low) * DIAMETER_STEPS, 0.0), DIAMETER_STEPS - 1.0))


@inline_kernel
def bin_and_offsets(code: np.ndarray, axes: int, grid: int) -> tuple[int, int]:
    """The bin of a canonical code, and the low bits of its word."""
    bits, number, offsets = OFFSET_BITS // axes, 0, 0
    for axis in range(axes):
        bins = axis_bins(grid, axis)
        step = min(max(int(axis_position(code[axis], grid, axis) * (1 << bits)), 0), (bins << bits) - 1)
        number = number * bins + (step >> bits)
        offsets |= (step & (1 << bits) - 1) << axis * bits
    return number, offsets


def code_axes(stars_per_pattern: int) -> int:
    return 2 * (stars_per_pattern - 2)


def grid_for(patterns: int, stars_per_pattern: int) -> int:
    """Bins a unit of code space, for about this many patterns.

    Triangles would get thousands, and a lookup would visit hundreds of nearly empty bins, so there is a ceiling.
    """
    return min(max(2 * round((4 * patterns / PATTERNS_PER_BIN) ** (1 / code_axes(stars_per_pattern)) / 2), 4), 256)


def bin_count(grid: int, stars_per_pattern: int) -> int:
    return grid ** code_axes(stars_per_pattern) // 4


def unit_ball_share(stars_per_pattern: int) -> float:
    """The share of evenly spread canonical codes within a distance r of a point, divided by r ** axes."""
    inner = stars_per_pattern - 2
    ball, space = math.pi**inner / math.factorial(inner), (math.pi / 4) ** inner / (4 * math.factorial(inner))
    return ball / space
