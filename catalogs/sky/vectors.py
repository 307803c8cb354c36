"""Arithmetic on one three-dimensional vector, for kernels. A tuple stays in registers, where an array would not."""

import math

import numpy as np

from catalogs.base.jit import inline_kernel

Vector = tuple[float, float, float]


@inline_kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline_kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline_kernel
def plus(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline_kernel
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline_kernel
def times(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inline_kernel
def unit(a: Vector) -> Vector:
    return times(a, 1.0 / math.sqrt(dot(a, a)))


@inline_kernel
def chord_squared(a: Vector, b: Vector) -> float:
    return dot(minus(a, b), minus(a, b))


@inline_kernel
def east_north(centre: Vector) -> tuple[Vector, Vector]:
    """The axes of the tangent plane at a unit vector."""
    ra = math.atan2(centre[1], centre[0])
    east = (-math.sin(ra), math.cos(ra), 0.0)
    return east, cross(centre, east)


@inline_kernel
def row_vector(rows: np.ndarray, at: int) -> Vector:
    return rows[at, 0], rows[at, 1], rows[at, 2]


@inline_kernel
def store_vector(rows: np.ndarray, at: int, vector: Vector) -> None:
    rows[at, 0], rows[at, 1], rows[at, 2] = vector
