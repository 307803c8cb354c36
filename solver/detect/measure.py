"""Centre each peak and measure its round part, from the medians of rings around it.

A ring's median ignores neighbours, spikes, wires and trails, so what it measures belongs to the source itself.
"""

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, kernel

SPOKES = 16
COS = np.cos(2 * np.pi * np.arange(SPOKES) / SPOKES)
SIN = np.sin(2 * np.pi * np.arange(SPOKES) / SPOKES)
# Ring radii in pixels of the level that found the peak. The last SKY_RINGS give the sky.
RADII = np.array([0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.2, 4.0, 5.0, 6.0, 7.5])
SKY_RINGS = 3
SOURCE_RINGS = len(RADII) - SKY_RINGS
# A narrower Gaussian window would pull centroids towards pixel centres.
MIN_WINDOW_PX = 0.9
# A source this lopsided has a neighbour in its wings, so only its core is trusted for a position.
BLEND_LOPSIDEDNESS = 0.15
CENTROID_ROUNDS = 12
CENTROID_TOLERANCE_PX = 0.002
# The window's σ over the half-peak radius. 0.85 is ideal for a Gaussian; less is swayed less by coma and neighbours.
WINDOW_PER_RADIUS = 0.65
# A peak within this many half-peak radii of a source is part of it.
OWNED_RADII = 1.4

# The columns of a table of measurements.
X, Y, SKY, PEAK, FLUX, RADIUS, CLUTTER, STRETCH_PLUS, STRETCH_CROSS, LOPSIDED, SIGNIFICANCE, ROUGHNESS = range(12)
COLUMNS = 12


@inline_kernel
def sample(image: np.ndarray, x: float, y: float) -> float:
    """Bilinear interpolation. Beyond an edge, the edge's value."""
    height, width = image.shape
    x, y = min(max(x, 0.0), width - 1.0), min(max(y, 0.0), height - 1.0)
    i, j = min(int(x), width - 2), min(int(y), height - 2)
    u, v = x - i, y - j
    return (1 - v) * ((1 - u) * image[j, i] + u * image[j, i + 1]) + v * (
        (1 - u) * image[j + 1, i] + u * image[j + 1, i + 1]
    )


@hot_kernel
def quantile(values: np.ndarray, share: float, ordered: np.ndarray) -> float:
    """A quantile of one ring's values. Counting ranks has no branches, so it beats a sort at this size."""
    for i in range(SPOKES):
        rank = 0
        for j in range(SPOKES):
            rank += (values[j] < values[i]) | ((values[j] == values[i]) & (j < i))
        ordered[rank] = values[i]
    place = share * (SPOKES - 1)
    below = int(place)
    return ordered[below] + (place - below) * (ordered[below + 1] - ordered[below])


@hot_kernel
def sky_plane(image: np.ndarray, x: float, y: float, unit: float, work: np.ndarray) -> tuple[float, ...]:
    """The sky's level at a source, its slopes along x and y, and the scatter of the surroundings about that plane."""
    ring, spare, ordered = work[0], work[1], work[2]
    near, mid, far = RADII[-3] * unit, RADII[-2] * unit, RADII[-1] * unit
    for k in range(SPOKES):
        a = sample(image, x + near * COS[k], y + near * SIN[k])
        b = sample(image, x + mid * COS[k], y + mid * SIN[k])
        c = sample(image, x + far * COS[k], y + far * SIN[k])
        ring[k] = max(min(a, b), min(max(a, b), c))
    low = quantile(ring, 0.0, ordered)
    high = 2 * ordered[SPOKES // 2] - low  # Neighbours are clipped to the height that the low side mirrors.
    slope_x = slope_y = 0.0
    for k in range(SPOKES):
        slope_x += min(ring[k], high) * COS[k] * 2 / (SPOKES * mid)
        slope_y += min(ring[k], high) * SIN[k] * 2 / (SPOKES * mid)
    for k in range(SPOKES):
        spare[k] = ring[k] - mid * (slope_x * COS[k] + slope_y * SIN[k])
    level = quantile(spare, 0.5, ordered)
    for k in range(SPOKES):
        spare[k] = abs(0.5 * (spare[k] + ring[k]) - level)
    return level, slope_x, slope_y, quantile(spare, 0.75, ordered)


@hot_kernel
def centroid(
    image: np.ndarray, x: float, y: float, window: float, sky: tuple[float, ...], weights: np.ndarray
) -> tuple[float, ...]:
    """The point about which the light under a Gaussian window balances, and the two components of its stretch."""
    height, width = image.shape
    start_x, start_y = x, y
    plus = cross = 0.0
    for _ in range(CENTROID_ROUNDS):
        left, right = max(int(np.ceil(x - 3.5 * window)), 0), min(int(x + 3.5 * window) + 1, width)
        for i in range(left, right):
            weights[i - left] = np.exp(-0.5 * ((i - x) / window) ** 2)
        total = sum_x = sum_y = xx = yy = xy = 0.0
        for j in range(max(int(np.ceil(y - 3.5 * window)), 0), min(int(y + 3.5 * window) + 1, height)):
            row_weight, row_sky = np.exp(-0.5 * ((j - y) / window) ** 2), sky[0] + sky[2] * (j - start_y)
            for i in range(left, right):
                light = row_weight * weights[i - left] * (image[j, i] - row_sky - sky[1] * (i - start_x))
                u, v = i - x, j - y
                total, sum_x, sum_y = total + light, sum_x + light * u, sum_y + light * v
                xx, yy, xy = xx + light * u * u, yy + light * v * v, xy + light * u * v
        if not total > 0:
            break
        plus, cross = (xx - yy) / (total * window**2), 2 * xy / (total * window**2)
        # Newton's step: the wider the source is than the window, the less of its offset one round sees.
        gain = 1 / min(max(1 - (xx + yy) / (2 * total * window**2), 0.35), 1.0)
        step_x, step_y = gain * sum_x / total, gain * sum_y / total
        x, y = x + min(max(step_x, -window), window), y + min(max(step_y, -window), window)
        if abs(step_x) + abs(step_y) < CENTROID_TOLERANCE_PX:
            break
    return x, y, plus, cross


@hot_kernel
def round_part(
    image: np.ndarray, x: float, y: float, unit: float, sky: tuple[float, ...], work: np.ndarray
) -> tuple[float, ...]:
    """Peak, flux and half-peak radius of the profile of ring medians, and how unevenly the rings are lit."""
    ring, ordered, profile = work[0], work[2], work[3]
    profile[0] = sample(image, x, y) - sky[0]
    top, uneven, light = 0, 0.0, 0.0
    for n in range(1, SOURCE_RINGS):
        for k in range(SPOKES):
            u, v = RADII[n] * unit * COS[k], RADII[n] * unit * SIN[k]
            ring[k] = sample(image, x + u, y + v) - sky[0] - sky[1] * u - sky[2] * v
        profile[n] = quantile(ring, 0.45, ordered)
        if profile[n] > profile[top] and RADII[n] <= 2:  # Defocused and burnt-out stars are brightest off centre.
            top = n
        if profile[n - 1] > 0.25 * profile[top]:
            light += SPOKES * RADII[n] * max(profile[n], 0.0)
            for k in range(SPOKES // 2):
                uneven += RADII[n] * abs(ring[k] - ring[k + SPOKES // 2])
    peak, flux, radius = profile[top], 0.0, RADII[SOURCE_RINGS]
    for n in range(1, SOURCE_RINGS):
        if n > top:
            profile[n] = max(min(profile[n], profile[n - 1]), 0.0)
            if profile[n] < peak / 2 <= profile[n - 1]:
                share = (profile[n - 1] - peak / 2) / (profile[n - 1] - profile[n])
                radius = RADII[n - 1] + share * (RADII[n] - RADII[n - 1])
        flux += np.pi * (RADII[n] ** 2 - RADII[n - 1] ** 2) * (profile[n] + profile[n - 1]) / 2
    return peak, flux * unit**2, radius * unit, uneven / light if light > 0 else 1.0


@kernel
def measure(image: np.ndarray, seeds: np.ndarray, unit: float) -> np.ndarray:
    """A table of measurements, in pixels of `image`, for seeds (x, y) found at a level `unit` times coarser."""
    table = np.zeros((len(seeds), COLUMNS))
    work = np.zeros((4, SPOKES))
    weights = np.empty(int(8 * RADII[-1] * unit))
    for n in range(len(seeds)):
        x, y = seeds[n, 0], seeds[n, 1]
        sky = sky_plane(image, x, y, unit, work)
        x, y, _, _ = centroid(image, x, y, max(0.85 * unit, 1.1), sky, weights)
        if not np.hypot(x - seeds[n, 0], y - seeds[n, 1]) < 2 * unit:
            continue  # The light balances on something else; the row stays empty.
        sky = sky_plane(image, x, y, unit, work)
        peak, flux, radius, lopsided = round_part(image, x, y, unit, sky, work)
        window = max(WINDOW_PER_RADIUS * min(radius, 3 * unit), MIN_WINDOW_PX)
        row = table[n]
        row[X], row[Y], row[STRETCH_PLUS], row[STRETCH_CROSS] = centroid(image, x, y, window, sky, weights)
        if not np.hypot(row[X] - x, row[Y] - y) < 0.7 * unit:
            row[X], row[Y] = x, y  # The wider window slid towards a neighbour.
        if lopsided > BLEND_LOPSIDEDNESS and window > 2 * MIN_WINDOW_PX:
            row[X], row[Y], _, _ = centroid(image, row[X], row[Y], window / 2, sky, weights)
        row[SKY], row[CLUTTER] = sky[0], sky[3]
        row[PEAK], row[FLUX], row[RADIUS], row[LOPSIDED] = peak, flux, radius, lopsided
    return table


@kernel
def owners(x: np.ndarray, y: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """For each source, the first earlier one that it overlaps, or else itself. Only sources of their own can own."""
    owner = np.empty(len(x), np.int64)
    rows, kept = np.empty(len(x), np.int64), np.empty((3, len(x)))
    kept_x, kept_y, kept_reach = kept[0], kept[1], kept[2]
    count = 0
    for n in range(len(x)):
        first = count
        for k in range(count):
            reach = kept_reach[k] if kept_reach[k] > radius[n] else radius[n]
            first = min(first, k if (x[n] - kept_x[k]) ** 2 + (y[n] - kept_y[k]) ** 2 < reach**2 else count)
        if first == count:
            rows[count], kept_x[count], kept_y[count] = n, x[n], y[n]
            kept_reach[count] = OWNED_RADII * radius[n] + 0.5
            count += 1
        owner[n] = rows[first]
    return owner
