"""Measure a source and its sky from the medians of rings around it.

A ring's median ignores neighbours, spikes, wires and trails, so what it measures belongs to the source itself.
"""

from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from solver.detect.ring_sort import in_order, sorted_ring

SPOKES = 16  # as many as `sorted_ring` takes
COS = np.cos(2 * np.pi * np.arange(SPOKES) / SPOKES)
SIN = np.sin(2 * np.pi * np.arange(SPOKES) / SPOKES)
# Radii are in units: pixels of the level that found the peak.
RADII = np.array([0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.2, 4.0])
NEAR_SKY = 5.0
MID_SKY = 6.0
FAR_SKY = 7.5
SKY_RADII = np.array([NEAR_SKY, MID_SKY, FAR_SKY])
_BATCH = len(RADII) * SPOKES  # the most places that are sampled at once
# Clutter is this quantile of the sky's deviations, so that one neighbour, on a quarter of the ring, does not count.
CLUTTER_QUANTILE = 0.75
# A ring's light is taken a little below its median, since neighbours only ever add light.
RING_QUANTILE = 0.45
# Defocused and burnt-out stars are brightest off centre, up to this radius.
MAX_PEAK_RADIUS = 2
# Evenness is judged only where the profile is above this share of its peak. Noise and neighbours rule further out.
CORE_SHARE = 0.25


class RingScratch(NamedTuple):
    """Work space: three arrays of `SPOKES` values, and two for `_sample_rings`."""

    ring: np.ndarray
    spare: np.ndarray
    profile: np.ndarray
    batch: np.ndarray
    firsts: np.ndarray


class SkyPlane(NamedTuple):
    """The sky around a source, in pixel values."""

    level: float
    slope_x: float  # per pixel
    slope_y: float
    clutter: float  # the scatter of the surroundings about the plane


class RoundPart(NamedTuple):
    """The part of a source that is the same in all directions."""

    peak: float  # above the sky
    flux: float
    radius: float  # in pixels, at half the peak
    lopsidedness: float  # the difference between opposite sides, over their light


def ring_scratch() -> RingScratch:
    ring, spare, profile = np.zeros((3, SPOKES))
    return RingScratch(ring, spare, profile, np.zeros(6 * _BATCH), np.zeros(_BATCH, np.uint64))


@inline_kernel
def _pixel_before(place: float, side: int) -> tuple[int, float]:
    """The first of the two pixels around a place on one axis, and the distance from it."""
    place = min(max(place, 0.0), side - 1.0)
    # Numba checks an index for a negative value, unless it can see that there is none.
    pixel = max(min(int(place), side - 2), 0)
    return pixel, place - pixel


@inline_kernel
def _bilinear(u: float, v: float, a: float, b: float, c: float, d: float) -> float:
    return (1 - v) * ((1 - u) * a + u * b) + v * ((1 - u) * c + u * d)


@inline_kernel
def sample(image: np.ndarray, x: float, y: float) -> float:
    """Bilinear interpolation. Beyond an edge, the edge's value."""
    i, u = _pixel_before(x, image.shape[1])
    j, v = _pixel_before(y, image.shape[0])
    return _bilinear(u, v, image[j, i], image[j, i + 1], image[j + 1, i], image[j + 1, i + 1])


@hot_kernel
def _sample_rings(image: np.ndarray, x: float, y: float, unit: float, radii: np.ndarray, scratch: RingScratch) -> None:
    """Start `scratch.batch` with a `sample` on each spoke of some rings around (x, y), one ring after another.

    Reading the pixels cannot be vectorised, so it has a loop of its own. The batch has a part of fixed length for each
    argument of `_bilinear`, by which the compiler sees that they do not overlap.
    """
    batch, firsts = scratch.batch, scratch.firsts
    height, width = image.shape
    count = min(len(radii) * SPOKES, _BATCH)
    for n in range(len(radii)):
        for k in range(SPOKES):
            batch[n * SPOKES + k] = x + radii[n] * unit * COS[k]
            batch[_BATCH + n * SPOKES + k] = y + radii[n] * unit * SIN[k]
    for n in range(count):
        i, batch[n] = _pixel_before(batch[n], width)
        j, batch[_BATCH + n] = _pixel_before(batch[_BATCH + n], height)
        firsts[n] = j * width + i
    pixels = image.flat
    for n in range(count):
        first = firsts[n]
        batch[2 * _BATCH + n] = pixels[first]
        batch[3 * _BATCH + n] = pixels[first + np.uint64(1)]
        batch[4 * _BATCH + n] = pixels[first + np.uint64(width)]
        batch[5 * _BATCH + n] = pixels[first + np.uint64(width + 1)]
    for n in range(count):
        a, b, c, d = batch[2 * _BATCH + n], batch[3 * _BATCH + n], batch[4 * _BATCH + n], batch[5 * _BATCH + n]
        batch[n] = _bilinear(batch[n], batch[_BATCH + n], a, b, c, d)


@inline_kernel
def quantile(values: np.ndarray, share: float) -> float:
    """A quantile of one ring's values."""
    ordered = sorted_ring(values)
    place = share * (SPOKES - 1)
    below = int(place)
    return ordered[below] + (place - below) * (ordered[below + 1] - ordered[below])


@hot_kernel
def sky_plane(image: np.ndarray, x: float, y: float, unit: float, scratch: RingScratch) -> SkyPlane:
    """Fit a plane to the median of the three sky rings around (x, y). A `unit` is so many pixels of `image`."""
    ring, spare, _, values, _ = scratch
    mid = MID_SKY * unit
    _sample_rings(image, x, y, unit, SKY_RADII, scratch)
    for k in range(SPOKES):
        low, high = in_order(values[k], values[SPOKES + k])
        ring[k] = in_order(low, in_order(high, values[2 * SPOKES + k])[0])[1]
    ordered = sorted_ring(ring)
    high = 2 * ordered[SPOKES // 2] - ordered[0]  # Neighbours are clipped to the height that the low side mirrors.
    slope_x = slope_y = 0.0
    for k in range(SPOKES):
        clipped = in_order(ring[k], high)[0]
        slope_x += clipped * COS[k]
        slope_y += clipped * SIN[k]
    slope_x *= 2 / (SPOKES * mid)
    slope_y *= 2 / (SPOKES * mid)
    for k in range(SPOKES):
        spare[k] = ring[k] - mid * (slope_x * COS[k] + slope_y * SIN[k])
        ring[k] = 0.5 * (spare[k] + ring[k])
    level = quantile(spare, 0.5)
    for k in range(SPOKES):
        ring[k] = abs(ring[k] - level)
    return SkyPlane(level, slope_x, slope_y, clutter=quantile(ring, CLUTTER_QUANTILE))


@hot_kernel
def round_part(image: np.ndarray, x: float, y: float, unit: float, sky: SkyPlane, scratch: RingScratch) -> RoundPart:
    """Measure the profile of ring medians around (x, y), which is made to fall steadily from its peak."""
    ring, _, profile, values, _ = scratch
    _sample_rings(image, x, y, unit, RADII, scratch)
    profile[0] = values[0] - sky.level
    top = 0
    uneven = light = 0.0
    for n in range(1, len(RADII)):
        for k in range(SPOKES):
            u = RADII[n] * unit * COS[k]
            v = RADII[n] * unit * SIN[k]
            ring[k] = values[n * SPOKES + k] - sky.level - sky.slope_x * u - sky.slope_y * v
        difference = 0.0
        for k in range(SPOKES // 2):
            difference += abs(ring[k] - ring[k + SPOKES // 2])
        profile[n] = quantile(ring, RING_QUANTILE)
        if profile[n] > profile[top] and RADII[n] <= MAX_PEAK_RADIUS:
            top = n
        if profile[n - 1] > CORE_SHARE * profile[top]:
            light += SPOKES * RADII[n] * max(profile[n], 0.0)
            uneven += RADII[n] * difference
    peak = profile[top]
    flux = 0.0
    radius = NEAR_SKY
    for n in range(1, len(RADII)):
        if n > top:
            profile[n] = max(min(profile[n], profile[n - 1]), 0.0)
            if profile[n] < peak / 2 <= profile[n - 1]:
                share = (profile[n - 1] - peak / 2) / (profile[n - 1] - profile[n])
                radius = RADII[n - 1] + share * (RADII[n] - RADII[n - 1])
        flux += np.pi * (RADII[n] + RADII[n - 1]) * (RADII[n] - RADII[n - 1]) * (profile[n] + profile[n - 1]) / 2
    lopsidedness = uneven / light if light > 0 else 1.0
    return RoundPart(peak, flux * unit * unit, radius * unit, lopsidedness)
