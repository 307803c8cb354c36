"""A hypothesis: the pinhole camera that puts an index pattern on an image pattern."""

import math

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.keys import vector_of
from catalogs.sky.vectors import Vector, cross, dot, minus, plus, row_vector, store_vector, times, unit
from solver.index.layout import TierRecord, arrays_of
from solver.search.workspace import Work, squared


@inline_kernel
def focal_length_px(a: complex, b: complex, sky_a: Vector, sky_b: Vector) -> float:
    """The focal length at which two pixels are as far apart as two stars; NaN if there is none.

    With F its square, tan^2 of the angle is (F |a - b|^2 + (a x b)^2) / (F + a . b)^2: a quadratic in F.
    """
    normal, product = cross(sky_a, sky_b), a.conjugate() * b
    tan_squared = dot(normal, normal) / dot(sky_a, sky_b) ** 2
    half_linear = squared(a - b) / (2 * tan_squared) - product.real
    constant = product.real**2 - product.imag**2 / tan_squared
    return math.sqrt(half_linear + math.sqrt(half_linear**2 - constant))


@inline_kernel
def _triad(a: Vector, b: Vector) -> tuple[Vector, Vector, Vector]:
    middle, along = unit(plus(a, b)), unit(minus(b, a))
    return along, cross(middle, along), middle


@inline_kernel
def gnomonic(work: Work, ray: Vector) -> complex:
    """Where a direction falls in the camera's tangent plane; far outside any frame if it is behind the camera."""
    depth = dot(ray, row_vector(work.axes, 2))
    if depth <= 1e-6:
        return complex(1e9, 1e9)
    return complex(dot(ray, row_vector(work.axes, 0)) / depth, dot(ray, row_vector(work.axes, 1)) / depth)


@inline_kernel
def pixel_of(work: Work, ray: Vector) -> complex:
    return work.shift + work.gain * gnomonic(work, ray)


@inline_kernel
def direction_of(work: Work, pixel: complex) -> Vector:
    point = (pixel - work.shift) * work.gain.conjugate() * (1 / squared(work.gain))
    across = plus(times(row_vector(work.axes, 0), point.real), times(row_vector(work.axes, 1), point.imag))
    return unit(plus(across, row_vector(work.axes, 2)))


@inline_kernel
def _fit_to_pattern(work: Work) -> None:
    """Shift, turn and scale the camera's picture to suit all the pattern's stars, not A and B alone."""
    size, plane_centre, centre = work.pattern_size, 0j, 0j
    for at in range(size):
        work.match_plane[at] = gnomonic(work, row_vector(work.pattern_sky, at))
        plane_centre += work.match_plane[at] * (1 / size)
        centre += work.xy[work.pattern_sources[at]] * (1 / size)
    product, plane_spread, spread = 0j, 0.0, 0.0
    for at in range(size):
        plane, pixel = work.match_plane[at] - plane_centre, work.xy[work.pattern_sources[at]] - centre
        product += pixel * plane.conjugate()
        plane_spread += squared(plane)
        spread += squared(pixel)
    work.gain = product * (1 / plane_spread)
    work.shift = centre - work.gain * plane_centre
    work.pattern_centre, work.pattern_spread = centre, spread
    work.misfit_px = math.sqrt(max(spread - squared(product) / plane_spread, 0.0) / (2 * size - 4))


@hot_kernel
def align(work: Work, tier: TierRecord, mirrored: bool, scale_low: float, scale_high: float) -> bool:
    """Set the camera from `pattern_sources` and `pattern_stars`. False if its scale is out of range."""
    keys = arrays_of(tier).keys
    for at in range(tier.size):
        store_vector(work.pattern_sky, at, vector_of(keys[work.pattern_stars[at]]))
    a, b = work.xy[work.pattern_sources[0]], work.xy[work.pattern_sources[1]]
    sky_a, sky_b = row_vector(work.pattern_sky, 0), row_vector(work.pattern_sky, 1)
    focal = focal_length_px(a, b, sky_a, sky_b)
    if not scale_low <= 1 / focal <= scale_high:
        return False
    camera = _triad(unit((a.real, a.imag, focal)), unit((b.real, b.imag, focal)))
    sky, handedness = _triad(sky_a, sky_b), -1.0 if mirrored else 1.0
    for axis in range(3):
        across = plus(times(sky[0], camera[0][axis]), times(sky[1], handedness * camera[1][axis]))
        store_vector(work.axes, axis, plus(across, times(sky[2], camera[2][axis])))
    work.focal_px, work.pattern_size = focal, tier.size
    _fit_to_pattern(work)
    return math.isfinite(work.misfit_px + work.shift.real)
