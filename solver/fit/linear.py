"""The first TAN fit, to the stars that verification matched."""

import math

from catalogs.base.jit import hot_kernel, inline_kernel
from catalogs.sky.vectors import Vector, cross, dot, plus, row_vector, store_vector, times, unit
from solver.codes import MAX_PATTERN_STARS
from solver.search.alignment import direction_of
from solver.search.workspace import Work, squared

_SHEAR_SIGNIFICANCE = 12.0  # the fall in chi-squared that two more parameters must bring
_OUTLIER_SIGMAS = 3.5
# The layout of `work.fit`.
RA, DEC, CD, RMS, LOG_ODDS, TIER, MATCHES, PATTERN_SIZE = 0, 1, slice(2, 6), 6, 7, 8, 9, 10


@inline_kernel
def _east_north(centre: Vector) -> tuple[Vector, Vector]:
    ra = math.atan2(centre[1], centre[0])
    east = (-math.sin(ra), math.cos(ra), 0.0)
    return east, cross(centre, east)


@hot_kernel
def _fit_plane(work: Work, centre: Vector, mirrored: bool) -> tuple[complex, complex, complex, float]:
    """Least squares for plane = offset + direct * pixel + mirror * conj(pixel); also the sum of squared residuals.

    Only one of `direct` and `mirror` is used, as the parity says, unless the stars show shear.
    """
    east, north = _east_north(centre)
    count, pixel_mean, plane_mean = work.match_count, 0j, 0j
    for at in range(count):
        star = row_vector(work.match_sky, at)
        work.match_plane[at] = complex(dot(star, east), dot(star, north)) * (1 / dot(star, centre))
        pixel_mean += work.xy[work.match_sources[at]] * (1 / count)
        plane_mean += work.match_plane[at] * (1 / count)
    spread, stretch, with_direct, with_mirror, total = 0.0, 0j, 0j, 0j, 0.0
    for at in range(count):
        pixel, plane = work.xy[work.match_sources[at]] - pixel_mean, work.match_plane[at] - plane_mean
        spread, stretch, total = spread + squared(pixel), stretch + pixel * pixel, total + squared(plane)
        with_direct, with_mirror = with_direct + plane * pixel.conjugate(), with_mirror + plane * pixel
    direct, mirror = (0j, with_mirror * (1 / spread)) if mirrored else (with_direct * (1 / spread), 0j)
    left = total - (direct * with_direct.conjugate() + mirror * with_mirror.conjugate()).real
    determinant = spread * spread - squared(stretch)
    if count >= 6 and determinant > 0.01 * spread * spread:
        free_direct = (with_direct * spread - with_mirror * stretch.conjugate()) * (1 / determinant)
        free_mirror = (with_mirror * spread - with_direct * stretch) * (1 / determinant)
        free_left = total - (free_direct * with_direct.conjugate() + free_mirror * with_mirror.conjugate()).real
        if left - free_left > _SHEAR_SIGNIFICANCE * free_left / (2 * count - 6):
            direct, mirror, left = free_direct, free_mirror, free_left
    return plane_mean - direct * pixel_mean - mirror * pixel_mean.conjugate(), direct, mirror, max(left, 0.0)


@inline_kernel
def _drop_outliers(work: Work, offset: complex, direct: complex, mirror: complex, left: float) -> None:
    kept, limit = 0, max(_OUTLIER_SIGMAS**2 * left / (2 * work.match_count - 4), 1e-18)
    for at in range(work.match_count):
        pixel = work.xy[work.match_sources[at]]
        if squared(offset + direct * pixel + mirror * pixel.conjugate() - work.match_plane[at]) <= limit:
            work.match_sources[kept] = work.match_sources[at]
            store_vector(work.match_sky, kept, row_vector(work.match_sky, at))
            kept += 1
    work.match_count = kept


@hot_kernel
def linear_fit(work: Work, log_odds: float) -> None:
    """Fill `work.fit`, in degrees, moving the tangent point until it is the centre of the frame."""
    centre = direction_of(work, 0j)
    mirrored = dot(cross(row_vector(work.axes, 0), row_vector(work.axes, 1)), row_vector(work.axes, 2)) < 0
    offset, direct, mirror, left = 0j, 0j, 0j, 0.0
    for step in range(12):
        east, north = _east_north(centre)
        centre = unit(plus(centre, plus(times(east, offset.real), times(north, offset.imag))))
        offset, direct, mirror, left = _fit_plane(work, centre, mirrored)
        if step == 1:
            _drop_outliers(work, offset, direct, mirror, left)
        elif step > 1 and squared(offset) * work.focal_px**2 < 1e-8:
            break
    for at in range(MAX_PATTERN_STARS + work.match_count):
        source = work.pattern_sources[at] if at < MAX_PATTERN_STARS else work.match_sources[at - MAX_PATTERN_STARS]
        pixel = work.xy[source]
        work.match_xy[at, 0], work.match_xy[at, 1] = (
            pixel.real + work.half_width - 0.5,
            pixel.imag + work.half_height - 0.5,
        )
    fit, along_x, along_y = work.fit, direct + mirror, (direct - mirror) * 1j
    fit[RA] = (math.degrees(math.atan2(centre[1], centre[0])) + 360.0) % 360.0
    fit[DEC] = math.degrees(math.atan2(centre[2], math.hypot(centre[0], centre[1])))
    fit[2], fit[3] = math.degrees(along_x.real), math.degrees(along_y.real)
    fit[4], fit[5] = math.degrees(along_x.imag), math.degrees(along_y.imag)
    fit[RMS], fit[LOG_ODDS] = math.degrees(math.sqrt(left / work.match_count)), log_odds
    fit[TIER], fit[MATCHES], fit[PATTERN_SIZE] = work.tier, work.match_count, work.pattern_size
