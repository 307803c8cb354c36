"""Find the pinhole camera that puts an index pattern on an image pattern."""

import math

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.keys import vector_of
from catalogs.sky.vectors import Vector, cross, dot, minus, plus, row_vector, store_vector, times, unit
from solver.frame import FrameSources, squared
from solver.hints import Hints
from solver.hypothesis import A, B, Hypothesis, gnomonic
from solver.index.layout import TierRecord, arrays_of
from solver.search.pairs import SCALE_SLACK


@inline_kernel
def _focal_length_px(a: complex, b: complex, sky_a: Vector, sky_b: Vector) -> float:
    """The focal length at which two pixels are as far apart as two stars; NaN if there is none.

    With F its square, tan^2 of the angle is (F |a - b|^2 + (a x b)^2) / (F + a . b)^2: a quadratic in F.
    """
    normal = cross(sky_a, sky_b)
    product = a.conjugate() * b
    tan_squared = dot(normal, normal) / dot(sky_a, sky_b) ** 2
    half_linear = squared(a - b) / (2 * tan_squared) - product.real
    constant = product.real**2 - product.imag**2 / tan_squared
    return math.sqrt(half_linear + math.sqrt(half_linear**2 - constant))


@inline_kernel
def _triad(a: Vector, b: Vector) -> tuple[Vector, Vector, Vector]:
    """Unit vectors along the line from A to B, across it, and towards its middle."""
    middle = unit(plus(a, b))
    along = unit(minus(b, a))
    return along, cross(middle, along), middle


@inline_kernel
def _fit_to_pattern(hypothesis: Hypothesis, frame: FrameSources) -> None:
    """Shift, turn and scale the camera's picture to suit all the pattern's stars, not A and B alone."""
    size = hypothesis.size
    centre = plane_centre = product = 0j
    spread = plane_spread = 0.0
    for at in range(size):
        hypothesis.plane[at] = gnomonic(hypothesis, row_vector(hypothesis.sky, at))
        plane_centre += hypothesis.plane[at] * (1 / size)
        centre += frame.xy[hypothesis.sources[at]] * (1 / size)
    for at in range(size):
        plane = hypothesis.plane[at] - plane_centre
        pixel = frame.xy[hypothesis.sources[at]] - centre
        product += pixel * plane.conjugate()
        plane_spread += squared(plane)
        spread += squared(pixel)
    hypothesis.gain = product * (1 / plane_spread)
    hypothesis.shift = centre - hypothesis.gain * plane_centre
    hypothesis.centre = centre
    hypothesis.spread = spread
    residual = max(spread - squared(product) / plane_spread, 0.0)
    hypothesis.misfit_px = math.sqrt(residual / (2 * size - 4))


@hot_kernel
def align(hypothesis: Hypothesis, frame: FrameSources, tier: TierRecord, hints: Hints, mirrored: bool) -> bool:
    """Complete a hypothesis from its `sources` and `stars`. False if its scale is outside the hints."""
    for at in range(tier.size):
        store_vector(hypothesis.sky, at, vector_of(arrays_of(tier).keys[hypothesis.stars[at]]))
    a = frame.xy[hypothesis.sources[A]]
    b = frame.xy[hypothesis.sources[B]]
    sky_a = row_vector(hypothesis.sky, A)
    sky_b = row_vector(hypothesis.sky, B)
    focal = _focal_length_px(a, b, sky_a, sky_b)
    if not hints.scale_low / SCALE_SLACK <= 1 / focal <= hints.scale_high * SCALE_SLACK:
        return False
    along, across, middle = _triad(unit((a.real, a.imag, focal)), unit((b.real, b.imag, focal)))
    sky_along, sky_across, sky_middle = _triad(sky_a, sky_b)
    handedness = -1.0 if mirrored else 1.0
    for axis in range(3):
        sideways = plus(times(sky_along, along[axis]), times(sky_across, handedness * across[axis]))
        store_vector(hypothesis.axes, axis, plus(sideways, times(sky_middle, middle[axis])))
    hypothesis.focal_px = focal
    hypothesis.size = tier.size
    _fit_to_pattern(hypothesis, frame)
    return math.isfinite(hypothesis.misfit_px + hypothesis.shift.real)
