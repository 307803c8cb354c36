"""Which index stars have a source where a fit puts them. Positions are complex pixels, and the brightest come first."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import kernel
from solver.fit.references import nearest_within

_EDGE_PX = 2.0  # a star this near to an edge may be missed for that reason
_DEPTH_SHARE = 0.9  # the last tenth of the pairs lie deep among the stars, or the sources, that have no partner
_FEW_PAIRS = 30  # but of so few, none can be spared
_MOST_CHANCE = 0.15  # that a star which the picture does not show finds a source all the same


class Pairing(NamedTuple):
    """The stars in a frame, as deep as the picture shows them."""

    spots: np.ndarray
    partners: np.ndarray  # the number of each star's source, or -1
    is_taken: np.ndarray  # for each source, whether it is some star's partner
    depth: int  # the number of sources that are about as bright as these stars


@kernel
def spots_inside(spots: np.ndarray, width: float, height: float) -> np.ndarray:
    inside = np.empty(len(spots), np.complex128)
    count = 0
    for spot in spots:
        if _EDGE_PX < spot.real < width - 1 - _EDGE_PX and _EDGE_PX < spot.imag < height - 1 - _EDGE_PX:
            inside[count] = spot
            count += 1
    return inside[:count]


@kernel
def partners_within(spots: np.ndarray, sources: np.ndarray, by_x: np.ndarray, radius: float, most: int) -> tuple:
    """Each star's nearest source among the first `most`, or -1; and whether each source is taken."""
    chosen = np.empty(min(most, len(by_x)), np.int64)
    count = 0
    for row in by_x:
        if row < most:
            chosen[count] = row
            count += 1
    radii = np.empty(len(spots))
    for at in range(len(spots)):
        radii[at] = radius
    partners = nearest_within(sources, chosen, spots, radii)
    is_taken = np.empty(len(sources), np.bool_)
    for at in range(len(sources)):
        is_taken[at] = False
    for partner in partners:
        if partner >= 0:
            is_taken[partner] = True
    return partners, is_taken


@kernel
def sparse_count(radius: float, area: float) -> int:
    """The most sources in a frame among which a star seldom finds a chance one within a radius."""
    return int(min(_MOST_CHANCE * area / (math.pi * radius * radius), 1e9))


@kernel
def paired(spots: np.ndarray, sources: np.ndarray, by_x: np.ndarray, radius: float, area: float) -> tuple:
    """The fields of a `Pairing`, for the `spots` of all the stars in the frame."""
    partners, is_taken = partners_within(spots, sources, by_x, radius, max(sparse_count(radius, area), 1))
    pairs = 0
    for taken in is_taken:
        pairs += taken
    wanted = max(math.ceil(_DEPTH_SHARE * pairs), min(pairs, _FEW_PAIRS))
    stars = depth = seen = 0
    while seen < wanted:
        seen += partners[stars] >= 0
        stars += 1
    seen = 0
    while seen < wanted:
        seen += is_taken[depth]
        depth += 1
    return spots[:stars], partners[:stars], is_taken, depth
