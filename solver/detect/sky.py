"""Take the sky's glow out of a picture. Along a long trail, it can change by far more than the trail's own light."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from solver.detect.filters import sorted_median
from solver.detect.sampling import Level

# The sky is the median of a tile, of which so many pixels are sampled each way. So many span the longer side.
TILE_SAMPLES = 12
TILES = 12


def without_sky(level: Level) -> Level:
    height, width = level.image.shape
    counts = [max(round(TILES * side / max(height, width)), 2) for side in (height, width)]
    rows, columns = (
        ((np.arange(count * TILE_SAMPLES) + 0.5) * side / (count * TILE_SAMPLES)).astype(int)
        for count, side in zip(counts, (height, width), strict=True)
    )
    tiles = level.image[np.ix_(rows, columns)].reshape(counts[0], TILE_SAMPLES, counts[1], TILE_SAMPLES)
    sky = sorted_median(tiles.transpose(0, 2, 1, 3).reshape(*counts, -1))
    # A tile that bright trails fill gets the median of its neighbours. The odd reflection continues a slope.
    around = sliding_window_view(np.pad(sky, 1, "reflect", reflect_type="odd"), (3, 3))
    sky = sorted_median(around.reshape(*counts, -1))
    glow = _linear_weights(height, counts[0]) @ sky @ _linear_weights(width, counts[1]).T
    return level._replace(image=np.subtract(level.image, glow, out=glow))


def _linear_weights(side: int, count: int) -> np.ndarray:
    """For each pixel along a side, the weights of the tiles. Beyond the outermost centres, the slope goes on."""
    places = (np.arange(side) + 0.5) * count / side - 0.5
    before = np.clip(places.astype(int), 0, count - 2)
    weights = np.zeros((side, count), np.float32)
    weights[np.arange(side), before] = 1 - (places - before)
    weights[np.arange(side), before + 1] = places - before
    return weights
