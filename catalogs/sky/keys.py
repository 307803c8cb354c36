"""Sky keys: one 64-bit integer that is both a position, good to 0.3 mas, and a place in a quadtree.

The sky is projected on the six faces of a cube. A key is the face followed by the interleaved bits of two 30-bit
coordinates, so sorting by key keeps neighbours together and every quadtree node is one range of keys. Unlike HEALPix,
turning a key into a direction, or a cone into nodes, needs no trigonometry.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, kernel
from catalogs.sky.vectors import Vector, chord_squared, row_vector, store_vector, unit

LEVELS = 30
SIDE = 1 << LEVELS
FACE_SHIFT = 2 * LEVELS
# An angle never moves a face coordinate by more than this many steps per radian: the stretch at a corner is sqrt(6).
STEPS_PER_RAD = 2.45 * SIDE / 2
# The columns of a table of half-open ranges, and enough rows for a cone on all six faces.
START, STOP = range(2)
COVER_ROWS = 512
_ROUNDING_RAD = 4 / SIDE  # more than a position moves when it is rounded to a key


@inline_kernel
def _spread(bits: int) -> int:
    """Move bit i to bit 2i."""
    bits = (bits | (bits << 16)) & 0x0000FFFF0000FFFF
    bits = (bits | (bits << 8)) & 0x00FF00FF00FF00FF
    bits = (bits | (bits << 4)) & 0x0F0F0F0F0F0F0F0F
    bits = (bits | (bits << 2)) & 0x3333333333333333
    return (bits | (bits << 1)) & 0x5555555555555555


@inline_kernel
def _gather(bits: int) -> int:
    """Move bit 2i to bit i, and drop the face."""
    bits &= 0x0555555555555555
    bits = (bits | (bits >> 1)) & 0x3333333333333333
    bits = (bits | (bits >> 2)) & 0x0F0F0F0F0F0F0F0F
    bits = (bits | (bits >> 4)) & 0x00FF00FF00FF00FF
    bits = (bits | (bits >> 8)) & 0x0000FFFF0000FFFF
    return (bits | (bits >> 16)) & 0x00000000FFFFFFFF


@inline_kernel
def key_at(face: int, u: int, v: int) -> int:
    return (face << FACE_SHIFT) | (_spread(u) << 1) | _spread(v)


@inline_kernel
def key_parts(key: int) -> tuple[int, int, int]:
    """The face and the two coordinates."""
    return key >> FACE_SHIFT, _gather(key >> 1), _gather(key)


@inline_kernel
def keys_per_node(level: int) -> int:
    return 1 << (2 * (LEVELS - level))


@inline_kernel
def node_of(key: int, level: int) -> int:
    """The first key of the node that holds a key."""
    return key & ~(keys_per_node(level) - 1)


@inline_kernel
def _in_face_frame(face: int, p: Vector) -> Vector:
    sign = -1.0 if face & 1 else 1.0
    if face < 2:
        return p[1], p[2], sign * p[0]
    if face < 4:
        return p[2], p[0], sign * p[1]
    return p[0], p[1], sign * p[2]


@inline_kernel
def _step(tangent: float) -> int:
    return int(min(max((tangent + 1.0) * (SIDE / 2), 0.0), SIDE - 1.0))


@inline_kernel
def key_of(p: Vector) -> int:
    """The key of a direction of any length."""
    x, y, z = p
    if abs(x) >= abs(y) and abs(x) >= abs(z):
        face = 0 + (x < 0)
    elif abs(y) >= abs(z):
        face = 2 + (y < 0)
    else:
        face = 4 + (z < 0)
    u, v, w = _in_face_frame(face, p)
    return key_at(face, _step(u / w), _step(v / w))


@inline_kernel
def ray_of(key: int) -> Vector:
    """A key's direction, ending on the cube: enough for a projection, and cheaper than a unit vector."""
    face, u_step, v_step = key_parts(key)
    u = (u_step + 0.5) * (2 / SIDE) - 1.0
    v = (v_step + 0.5) * (2 / SIDE) - 1.0
    w = -1.0 if face & 1 else 1.0
    if face < 2:
        return w, u, v
    if face < 4:
        return v, w, u
    return u, v, w


@inline_kernel
def vector_of(key: int) -> Vector:
    return unit(ray_of(key))


@inline_kernel
def _tangent_span(along: float, outward: float, sin_radius: float) -> tuple[int, int]:
    """The steps of one face coordinate that a cone covers; the first exceeds the second if there are none."""
    clear = along * along + outward * outward - sin_radius * sin_radius
    if clear <= 0.0:
        return 0, SIDE - 1
    clear = math.sqrt(clear)
    low_out = outward * clear + along * sin_radius
    high_out = outward * clear - along * sin_radius
    if low_out <= 0.0 and high_out <= 0.0:
        return 1, 0
    low = (along * clear - outward * sin_radius) / low_out if low_out > 0.0 else -1.0
    high = (along * clear + outward * sin_radius) / high_out if high_out > 0.0 else 1.0
    if low > 1.0 or high < -1.0:
        return 1, 0
    return _step(low), _step(high)


@inline_kernel
def cone_sine(radius_rad: float) -> float:
    """What `cone_box` takes for a radius; a hemisphere or more covers every face."""
    return math.sin(radius_rad) if radius_rad < 1.57 else 2.0


@inline_kernel
def cone_box(face: int, centre: Vector, sin_radius: float) -> tuple[int, int, int, int]:
    """Inclusive bounds u0, u1, v0, v1 of a cone on one face; u0 > u1 if it misses the face."""
    u, v, w = _in_face_frame(face, centre)
    # The cone reaches no higher than w + sqrt(2) sin(radius), and no point of a face has w below 1/sqrt(3).
    if w + sin_radius * 1.42 < 0.577:
        return 1, 0, 1, 0
    u0, u1 = _tangent_span(u, w, sin_radius)
    v0, v1 = _tangent_span(v, w, sin_radius)
    return (u0, u1, v0, v1) if v0 <= v1 else (1, 0, 1, 0)


@hot_kernel
def cone_cover(centre: Vector, radius_rad: float, ranges: np.ndarray) -> int:
    """Fill `ranges` with half-open key ranges that together hold a cone, and return their number."""
    count = 0
    for face in range(6):
        u0, u1, v0, v1 = cone_box(face, centre, cone_sine(radius_rad))
        if u0 > u1:
            continue
        shift = 0
        while (max(u1 - u0, v1 - v0) >> shift) > 3:  # which leaves at most five nodes across
            shift += 1
        for u in range(u0 >> shift, (u1 >> shift) + 1):
            for v in range(v0 >> shift, (v1 >> shift) + 1):
                ranges[count, START] = key_at(face, u << shift, v << shift)
                ranges[count, STOP] = ranges[count, START] + keys_per_node(LEVELS - shift)
                count += 1
    return count


@kernel
def keys_of_positions(ra_deg: np.ndarray, dec_deg: np.ndarray) -> np.ndarray:
    keys = np.empty(len(ra_deg), np.int64)
    for at in range(len(keys)):
        ra = math.radians(ra_deg[at])
        dec = math.radians(dec_deg[at])
        keys[at] = key_of((math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec)))
    return keys


@kernel
def keys_of_vectors(vectors: np.ndarray) -> np.ndarray:
    keys = np.empty(len(vectors), np.int64)
    for at in range(len(keys)):
        keys[at] = key_of(row_vector(vectors, at))
    return keys


@kernel
def vectors_of_keys(keys: np.ndarray) -> np.ndarray:
    vectors = np.empty((len(keys), 3))
    for at in range(len(keys)):
        store_vector(vectors, at, vector_of(keys[at]))
    return vectors


class Node(NamedTuple):
    """A square of the quadtree: level 0 is a whole face."""

    first_key: int
    level: int

    @property
    def stop_key(self) -> int:
        return self.first_key + keys_per_node(self.level)

    def children(self) -> list["Node"]:
        firsts = range(self.first_key, self.stop_key, keys_per_node(self.level + 1))
        return [Node(first, self.level + 1) for first in firsts]


FACES = [Node(face << FACE_SHIFT, 0) for face in range(6)]


@inline_kernel
def node_point(first_key: int, level: int, along_u: float, along_v: float) -> Vector:
    """The direction at these shares of a node's two sides: 0 and 1 give its corners."""
    face, u, v = key_parts(first_key)
    last = (SIDE >> level) - 1
    return vector_of(key_at(face, u + int(last * along_u), v + int(last * along_v)))


@inline_kernel
def node_cone(first_key: int, level: int) -> tuple[Vector, float]:
    """The centre of a cone that holds a node, and its radius in radians."""
    centre = node_point(first_key, level, 0.5, 0.5)
    widest = 0.0
    for along_u in (0.0, 1.0):
        for along_v in (0.0, 1.0):
            corner = node_point(first_key, level, along_u, along_v)
            widest = max(widest, chord_squared(centre, corner))
    return centre, 2 * math.asin(math.sqrt(widest) / 2) + _ROUNDING_RAD


@inline_kernel
def steps_inside(key: int, level: int) -> int:
    """How far a key lies from the edge of its node, in steps."""
    _, u, v = key_parts(key)
    last = (SIDE >> level) - 1
    return min(u & last, last - (u & last), v & last, last - (v & last))


@kernel
def nodes_around(first_key: int, level: int, reach_rad: float, finer: int) -> np.ndarray:
    """The first keys of the nodes, `finer` levels down, that lie outside a node and may be within reach of it.

    They are found by cones around evenly spaced marks on the node's edges, so a node may be listed more than once.
    """
    shift = max(LEVELS - level - finer, 0)
    marks = 2 << finer
    gap_rad = (SIDE >> level) / marks / SIDE  # every point of an edge is this close to a mark
    sine = cone_sine(reach_rad + gap_rad + _ROUNDING_RAD)
    found = []
    for mark in range(marks + 1):
        along = mark / marks
        for along_u, along_v in ((along, 0.0), (along, 1.0), (0.0, along), (1.0, along)):
            point = node_point(first_key, level, along_u, along_v)
            for face in range(6):
                u0, u1, v0, v1 = cone_box(face, point, sine)
                if u0 > u1:
                    continue
                for u in range(u0 >> shift, (u1 >> shift) + 1):
                    for v in range(v0 >> shift, (v1 >> shift) + 1):
                        found.append(key_at(face, u << shift, v << shift))
    return np.array([key for key in found if node_of(key, level) != first_key])
