"""Find hot and dead pixels, which are too narrow to have come through the optics."""

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from solver.detect.flags import RowFlags, list_flagged

# Each neighbour of a star's brightest pixel holds on average more than this share of its light, unless the FWHM is
# under 0.8 pixels. Those of a hot pixel hold none.
SPIKE_NEIGHBOUR_SHARE = 0.075
# A pixel is judged by those up to so many steps away, so none is judged that near to an edge.
SPIKE_REACH = 2

SPIKE = np.dtype([("y", np.int32), ("x", np.int32), ("value", np.float32)])  # with the value that levels it


@inline_kernel
def is_spike(value: float, across: float, down: float, sky: float, limit: float) -> bool:
    """Whether a pixel is too narrow for a star, given the means of its neighbours along each axis and the sky."""
    if value < min(across, down, sky) - limit:
        return (abs(across - sky) + abs(down - sky)) / 2 < SPIKE_NEIGHBOUR_SHARE * (sky - value)
    most = SPIKE_NEIGHBOUR_SHARE * (value - sky)
    # Well above the noise one axis is evidence enough, which catches pairs of hot pixels and cosmic-ray tracks.
    return value > sky + limit and min((across + down) / 2, min(across, down) + limit / 2) - sky < most


@hot_kernel
def add_spikes(
    image: np.ndarray, y: int, threshold: float, mosaic: bool, flags: RowFlags, found: np.ndarray, count: int
) -> int:
    """Add a `SPIKE` for each lone pixel of a row that is over `threshold` above or below its surroundings.

    Row y is `image[y % len(image)]`. The `count` so far is raised and returned, even if `found` has no more room.
    """
    limit = np.float32(threshold)
    quarter = np.float32(0.25)
    far_above = image[(y - 2) % len(image)]
    above = image[(y - 1) % len(image)]
    row = image[y % len(image)]
    below = image[(y + 1) % len(image)]
    far_below = image[(y + 2) % len(image)]
    for k in range(len(row) - 4):  # Flag k is that of pixel k + 2.
        near = (row[k + 1] + row[k + 3]) + (above[k + 2] + below[k + 2])
        flags.pixels[k] = abs(row[k + 2] - quarter * near) > limit
    for n in range(list_flagged(flags)):
        x = flags.places[n] + 2
        # The sky is the median of the four pixels that are two steps away.
        low = max(min(far_above[x], far_below[x]), min(row[x - 2], row[x + 2]))
        high = min(max(far_above[x], far_below[x]), max(row[x - 2], row[x + 2]))
        sky = 0.5 * (low + high)
        across = 0.5 * (row[x - 1] + row[x + 1])
        down = 0.5 * (above[x] + below[x])
        if is_spike(row[x], across, down, sky, threshold):
            if count < len(found):
                spike = found[count]
                spike.y = y
                spike.x = x
                spike.value = sky if mosaic else min(across, down)  # A mosaic's neighbours are other colours.
            count += 1
    return count
