"""Find a step in the misses of a fit, along a straight line through the frame.

A polynomial follows a small seam so well that the stars on both sides match. But it cannot jump, so their misses do.
"""

import math

import numpy as np

from catalogs.base.jit import kernel
from solver.fit.robust import robust_noise
from solver.frame import squared

_DIRECTIONS = 8
_BANDS = 32  # across the frame, in each direction
_WINDOWS = (1, 2, 4, 8, _BANDS)  # the numbers of bands that are compared on each side of a line
_CLIP_NOISES = 3.0
_LEAST_NOISE_PX = 0.03  # a step among still smaller misses does not matter
_LEAST_STARS = 2  # on each side
_LEAST_CHI_SQUARED = 24.0  # with two degrees of freedom; noise alone passes it in about one frame of 1,000
_NEGLIGIBLE_PX = 0.1  # a step among misses that are all below this is not sought


@kernel
def largest_step(spots: np.ndarray, partners: np.ndarray, sources: np.ndarray, width: float, height: float) -> float:
    """The size in pixels of the most significant step, or 0 if noise explains them all."""
    places = np.empty(len(spots), np.complex128)
    misses = np.empty(len(spots), np.complex128)
    lengths = np.empty(len(spots))
    count = 0
    longest = 0.0
    for at in range(len(spots)):
        if partners[at] >= 0:
            places[count] = spots[at] - complex(width, height) / 2
            misses[count] = sources[partners[at]] - spots[at]
            lengths[count] = math.sqrt(squared(misses[count]))
            longest = max(longest, lengths[count])
            count += 1
    if longest < _NEGLIGIBLE_PX:
        return 0.0

    # The significance is that of clipped misses, so that one false pair cannot make a step.
    most = _CLIP_NOISES * robust_noise(lengths[:count], _LEAST_NOISE_PX)
    clipped = np.empty(count, np.complex128)
    variance = 0.0
    for at in range(count):
        clipped[at] = misses[at] * (most / max(lengths[at], most))
        variance += squared(clipped[at]) / (2 * count)

    stars = np.empty(_BANDS + 1, np.int64)
    sums = np.empty((_BANDS + 1, 2), np.complex128)
    best = _LEAST_CHI_SQUARED * max(variance, _LEAST_NOISE_PX**2)
    size = 0.0
    for direction in range(_DIRECTIONS):
        angle = math.pi * direction / _DIRECTIONS
        _sum_bands(places[:count], clipped, misses, (math.cos(angle), math.sin(angle), width, height), stars, sums)
        for line in range(1, _BANDS):
            for window in _WINDOWS:
                start = max(line - window, 0)
                stop = min(line + window, _BANDS)
                before = stars[line] - stars[start]
                after = stars[stop] - stars[line]
                if min(before, after) < _LEAST_STARS:
                    continue
                jump = (sums[stop, 0] - sums[line, 0]) * before - (sums[line, 0] - sums[start, 0]) * after
                if squared(jump) > best * (before * after * (before + after)):
                    best = squared(jump) / (before * after * (before + after))
                    jump = (sums[stop, 1] - sums[line, 1]) * before - (sums[line, 1] - sums[start, 1]) * after
                    size = math.sqrt(squared(jump)) / (before * after)
    return size


@kernel
def _sum_bands(
    places: np.ndarray, clipped: np.ndarray, misses: np.ndarray, across: tuple, stars: np.ndarray, sums: np.ndarray
) -> None:
    """Running totals over the bands. `across` has the cosine and the sine of their normal, and the frame's size."""
    cosine, sine, width, height = across
    bands_per_px = _BANDS / (abs(cosine) * width + abs(sine) * height)
    for band in range(_BANDS + 1):
        stars[band] = 0
        sums[band, 0] = sums[band, 1] = 0j
    for at in range(len(places)):
        band = int((places[at].real * cosine + places[at].imag * sine) * bands_per_px + _BANDS / 2)
        band = min(max(band, 0), _BANDS - 1) + 1
        stars[band] += 1
        sums[band, 0] += clipped[at]
        sums[band, 1] += misses[at]
    for band in range(_BANDS):
        stars[band + 1] += stars[band]
        sums[band + 1, 0] += sums[band, 0]
        sums[band + 1, 1] += sums[band, 1]
