"""Tell a point of light from a part of something larger, by whether its light goes on in some direction."""

import numpy as np

from solver.detect.pyramid import Pyramid
from solver.detect.sampling import places_of, spokes

# A source is a part if each of these circles, in half-peak radii, has this share of its height somewhere. The light of
# a star has fallen to 4% at the first.
_CIRCLES = np.array([2.2, 3.2, 4.2])[:, None] * spokes(32)
PART_SHARE = 0.3
_LEAST_RADIUS_PX = 1.2
# Noise alone can give a weaker source that much light around it.
JUDGED_SIGMAS = 10.0


def light_around(pyramid: Pyramid, table: np.ndarray) -> np.ndarray:
    """The light on the circles around each source, as shares of its height at the level that suits its size."""
    radii = np.maximum(table["radius"], _LEAST_RADIUS_PX)
    numbers = np.minimum(np.log2(radii / _LEAST_RADIUS_PX).astype(int), len(pyramid.levels) - 1)
    places = places_of(table)[:, None, None]
    shares = np.empty((len(table), *_CIRCLES.shape))
    for number in set(numbers.tolist()):
        rows = numbers == number
        sky = table["sky"][rows, None, None]
        light = pyramid.at(number, places[rows] + radii[rows, None, None] * _CIRCLES) - sky
        heights = pyramid.at(number, places[rows]) - sky
        shares[rows] = np.divide(light, heights, out=np.ones_like(light), where=heights > 0)
    return shares


def goes_on(around: np.ndarray, share: float = PART_SHARE) -> np.ndarray:
    """Whether every circle of `light_around` has that share somewhere."""
    return around.max(axis=-1).min(axis=-1) > share


def are_parts(pyramid: Pyramid, table: np.ndarray) -> np.ndarray:
    return goes_on(light_around(pyramid, table))
