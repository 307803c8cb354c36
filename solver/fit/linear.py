"""The first TAN fit, to the stars that verification matched."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, kernel
from catalogs.sky.vectors import Vector, cross, dot, east_north, plus, row_vector, store_vector, times, unit
from solver.attempt import Attempt, MatchList, SolveState
from solver.camera.inversion import position_deg
from solver.camera.mapping import Astrometry
from solver.frame import FrameSources, squared
from solver.hypothesis import SIGHT, X_AXIS, Y_AXIS, direction_of
from solver.index.reader import Tier
from solver.results import Matches, Solution

LEAST_MATCHES = 3  # two stars fit any frame
# Shear is fitted only to this many stars, which must not lie on one line, and only if chi-squared falls this much.
_SHEAR_STARS = 6
_LEAST_ROUNDNESS = 0.01
_SHEAR_SIGNIFICANCE = 12.0
_OUTLIER_SIGMAS = 3.5
_MAX_STEPS = 12
_SETTLED_PX = 1e-4


class _AffineMap(NamedTuple):
    """plane = offset + direct * pixel + mirror * conj(pixel), in radians."""

    offset: complex
    direct: complex
    mirror: complex
    residual: float  # the sum of the squared misses


@hot_kernel
def _fit_plane(matches: MatchList, frame: FrameSources, centre: Vector, mirrored: bool) -> _AffineMap:
    """Least squares in the tangent plane at `centre`.

    Only one of `direct` and `mirror` is used, as the parity says, unless the stars show shear.
    """
    east, north = east_north(centre)
    count = matches.count
    pixel_mean = plane_mean = stretch = with_direct = with_mirror = 0j
    spread = total = 0.0
    for at in range(count):
        star = row_vector(matches.sky, at)
        matches.plane[at] = complex(dot(star, east), dot(star, north)) * (1 / dot(star, centre))
        pixel_mean += frame.xy[matches.sources[at]] * (1 / count)
        plane_mean += matches.plane[at] * (1 / count)
    for at in range(count):
        pixel = frame.xy[matches.sources[at]] - pixel_mean
        plane = matches.plane[at] - plane_mean
        spread += squared(pixel)
        stretch += pixel * pixel
        total += squared(plane)
        with_direct += plane * pixel.conjugate()
        with_mirror += plane * pixel
    direct = 0j if mirrored else with_direct * (1 / spread)
    mirror = with_mirror * (1 / spread) if mirrored else 0j
    left = total - (direct * with_direct.conjugate() + mirror * with_mirror.conjugate()).real
    determinant = spread * spread - squared(stretch)
    if count >= _SHEAR_STARS and determinant > _LEAST_ROUNDNESS * spread * spread:
        free_direct = (with_direct * spread - with_mirror * stretch.conjugate()) * (1 / determinant)
        free_mirror = (with_mirror * spread - with_direct * stretch) * (1 / determinant)
        explained = free_direct * with_direct.conjugate() + free_mirror * with_mirror.conjugate()
        free_left = total - explained.real
        if left - free_left > _SHEAR_SIGNIFICANCE * free_left / (2 * count - 6):
            direct = free_direct
            mirror = free_mirror
            left = free_left
    offset = plane_mean - direct * pixel_mean - mirror * pixel_mean.conjugate()
    return _AffineMap(offset, direct, mirror, max(left, 0.0))


@inline_kernel
def _drop_outliers(matches: MatchList, frame: FrameSources, fit: _AffineMap) -> None:
    limit = max(_OUTLIER_SIGMAS**2 * fit.residual / (2 * matches.count - 4), 1e-18)
    kept = 0
    for at in range(matches.count):
        pixel = frame.xy[matches.sources[at]]
        fitted = fit.offset + fit.direct * pixel + fit.mirror * pixel.conjugate()
        if squared(fitted - matches.plane[at]) <= limit:
            matches.sources[kept] = matches.sources[at]
            store_vector(matches.sky, kept, row_vector(matches.sky, at))
            kept += 1
    matches.count = kept


@kernel
def _pixels(frame: FrameSources, sources: np.ndarray, count: int) -> np.ndarray:
    """The (n, 2) 0-based pixels of the first `count` of some sources."""
    xy = np.empty((count, 2))
    for at in range(count):
        xy[at, 0] = frame.xy[sources[at]].real + frame.half_width - 0.5
        xy[at, 1] = frame.xy[sources[at]].imag + frame.half_height - 0.5
    return xy


@kernel
def linear_fit(states: np.ndarray) -> tuple:
    """Fit, and move the tangent point until it is the centre of the frame. Outliers are dropped once.

    Numba returns a plain tuple much faster than a named one; `linear_solution` names its parts.
    """
    state: SolveState = states[0]
    hypothesis = state.hypothesis
    matches = state.matches
    normal = cross(row_vector(hypothesis.axes, X_AXIS), row_vector(hypothesis.axes, Y_AXIS))
    mirrored = dot(normal, row_vector(hypothesis.axes, SIGHT)) < 0
    centre = direction_of(hypothesis, 0j)
    fit = _AffineMap(0j, 0j, 0j, 0.0)
    for step in range(_MAX_STEPS):
        east, north = east_north(centre)
        centre = unit(plus(centre, plus(times(east, fit.offset.real), times(north, fit.offset.imag))))
        fit = _fit_plane(matches, state.frame, centre, mirrored)
        if step == 1:
            _drop_outliers(matches, state.frame, fit)
        elif step > 1 and squared(fit.offset) * hypothesis.focal_px**2 < _SETTLED_PX**2:
            break
    vectors = np.empty((matches.count, 3))
    for at in range(matches.count):
        store_vector(vectors, at, row_vector(matches.sky, at))
    along_x = (fit.direct + fit.mirror) * math.degrees(1)
    along_y = (fit.direct - fit.mirror) * 1j * math.degrees(1)
    ra_deg, dec_deg = position_deg(centre)
    cd_deg_px = (along_x.real, along_y.real, along_x.imag, along_y.imag)
    rms_deg = math.degrees(math.sqrt(fit.residual / matches.count))
    pattern_xy = _pixels(state.frame, hypothesis.sources, hypothesis.size)
    matched_xy = _pixels(state.frame, matches.sources, matches.count)
    return (ra_deg, dec_deg, cd_deg_px), rms_deg, matches.log_odds, hypothesis.tier, pattern_xy, matched_xy, vectors


def linear_solution(attempt: Attempt, tiers: Sequence[Tier], xy: np.ndarray, ranking: str | None = None) -> Solution:
    """The solution from the hypothesis that an attempt has just accepted for the sources `xy` of a `ranking`."""
    pointing, rms_deg, log_odds, tier, pattern_xy, matched_xy, vectors = linear_fit(attempt.state)
    return Solution(
        camera=Astrometry(attempt.width, attempt.height, *pointing),
        log_odds=log_odds,
        rms_arcsec=rms_deg * 3600,
        matched=Matches(matched_xy, vectors),
        pattern_xy=pattern_xy,
        matched_tier=tiers[tier],
        effort=attempt.effort,
        sources_xy=xy,
        ranking=ranking,
    )
