"""The background model: how likely a source is to lie at a spot by chance.

A uniform background makes clusters, galaxies and streaks look like evidence. Here the density follows the sources.
"""

import math

from catalogs.base.jit import hot_kernel
from solver.frame import FrameSources, squared

_NEIGHBOURS = 4  # the density around a source is measured out to this neighbour
# The peers of a source are those up to twice its rank, and this many more.
_MORE_PEERS = 20
_MORE_LINE_PEERS = 40
_LINE_SIGMAS = 2.5  # half the width of the strip in which a line of sources is sought
# A strip is a line if it has more sources than expected, by this many and by this many standard deviations.
_LINE_EXCESS = 2
_LINE_SIGNIFICANCE = 3


@hot_kernel
def crowding(frame: FrameSources, source: int) -> float:
    """The density around a source over the frame's mean, among its peers or among all sources; at least 1."""
    if frame.crowding[source] == 0.0:
        first = second = third = fourth = math.inf  # squared distances to the nearest _NEIGHBOURS
        peers = min(2 * source + _MORE_PEERS, frame.count)
        densest = 1.0
        for other in range(frame.count):
            distance = squared(frame.xy[other] - frame.xy[source])
            if distance < fourth and other != source:
                fourth = max(third, distance)
                third = max(second, min(third, distance))
                second = max(first, min(second, distance))
                first = min(first, distance)
            if other + 1 == peers or other + 1 == frame.count:
                expected = other * math.pi * fourth / frame.area
                densest = max(densest, _NEIGHBOURS / expected)
        frame.crowding[source] = densest
    return frame.crowding[source]


@hot_kernel
def line_crowding(frame: FrameSources, source: int, anchor: int, sigma_px: float) -> float:
    """The density over the frame's mean on the line through two sources, if it is a line of sources; or else 1."""
    origin = frame.xy[source]
    along = (frame.xy[anchor] - origin).conjugate()
    along *= 1 / math.sqrt(squared(along))
    half_width = _LINE_SIGMAS * sigma_px
    peers = min(2 * source + _MORE_LINE_PEERS, frame.count)
    count = 0
    low = high = 0.0
    for other in range(peers):
        offset = (frame.xy[other] - origin) * along
        if abs(offset.imag) < half_width:
            count += 1
            low = min(low, offset.real)
            high = max(high, offset.real)
    others = count - 1 - (anchor < peers)
    expected = peers * 2 * half_width * max(high - low, half_width) / frame.area
    is_line = others >= _LINE_EXCESS + expected + _LINE_SIGNIFICANCE * math.sqrt(expected)
    return others / expected if is_line else 1.0
