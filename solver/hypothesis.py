"""A hypothesis: the claim that some sources are an index pattern, and the pinhole camera that follows from it."""

import numpy as np

from catalogs.base.jit import inline_kernel
from catalogs.sky.vectors import Vector, dot, plus, row_vector, times, unit
from solver.codes import MAX_PATTERN_STARS
from solver.frame import squared
from solver.records import KernelRecord, array_field

A, B = range(2)  # the places of a pattern's widest pair among its stars
X_AXIS, Y_AXIS, SIGHT = range(3)  # the rows of `Hypothesis.axes`


class Hypothesis(KernelRecord):
    """The camera maps a direction to the pixel `shift + gain * gnomonic(direction)`."""

    tier: int
    size: int  # stars in the pattern
    sources: np.ndarray = array_field(int, MAX_PATTERN_STARS)
    stars: np.ndarray = array_field(int, MAX_PATTERN_STARS)  # their numbers in the tier
    sky: np.ndarray = array_field(float, MAX_PATTERN_STARS, 3)  # their unit vectors
    plane: np.ndarray = array_field(complex, MAX_PATTERN_STARS)  # their gnomonic positions
    centre: complex  # the mean of the pattern's sources
    spread: float  # the sum of their squared distances from that centre
    misfit_px: float  # the RMS distance between them and their stars, per axis
    axes: np.ndarray = array_field(float, 3, 3)  # unit vectors on the sky
    focal_px: float
    shift: complex
    gain: complex


@inline_kernel
def gnomonic(hypothesis: Hypothesis, ray: Vector) -> complex:
    """Where a direction falls in the camera's tangent plane; far outside any frame if it is behind the camera."""
    axes = hypothesis.axes
    depth = dot(ray, row_vector(axes, SIGHT))
    if depth <= 1e-6:
        return complex(1e9, 1e9)
    x = dot(ray, row_vector(axes, X_AXIS))
    y = dot(ray, row_vector(axes, Y_AXIS))
    return complex(x / depth, y / depth)


@inline_kernel
def pixel_of(hypothesis: Hypothesis, ray: Vector) -> complex:
    return hypothesis.shift + hypothesis.gain * gnomonic(hypothesis, ray)


@inline_kernel
def direction_of(hypothesis: Hypothesis, pixel: complex) -> Vector:
    axes = hypothesis.axes
    point = (pixel - hypothesis.shift) * hypothesis.gain.conjugate() * (1 / squared(hypothesis.gain))
    along_x = times(row_vector(axes, X_AXIS), point.real)
    along_y = times(row_vector(axes, Y_AXIS), point.imag)
    return unit(plus(plus(along_x, along_y), row_vector(axes, SIGHT)))
