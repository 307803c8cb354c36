"""Tiles: the quadtree nodes by which patterns are made, and the cells of one.

A tile owns the HEALPix cells whose centres it holds. It also works through a halo of its neighbours' cells and throws
their patterns away, so that a star on the border is used up at the same rate as any other.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.jit import inline_kernel, kernel
from catalogs.sky.healpix import CELL_RADIUS_SIDES, Ring, cell_side_rad, height, quarter_turns, ring_layout
from catalogs.sky.keys import (
    START,
    STOP,
    Node,
    key_of,
    keys_per_node,
    node_cone,
    node_of,
    node_point,
    nodes_around,
    vector_of,
)
from catalogs.sky.quadtree import cone_ranges, cone_scratch, first_at_least
from catalogs.sky.sphere import ARCMIN
from catalogs.sky.vectors import Vector, chord_squared, cross, dot, row_vector, store_vector, times, unit
from indexer.building.outlines import store_outline
from indexer.recipe.settings import TierSettings
from solver.index.reader import tier_label

HALO_SIDES = 1.2  # the width of the halo, in cells
_NSIDE_PER_TILE = 80  # tiles are 55 to 110 cells across: the halo adds under a tenth, and the work stays near the cache
_MOST_CANDIDATES = 3_000_000  # nominal; a tile then needs about 60 MB
_MOST_TILES = 400_000  # each takes about a millisecond, however few stars it has

# The part of a HEALPix ring that crosses a tile. A place is a cell's position along its ring.
_ARC = np.dtype(
    [
        ("ring_cells", np.int64),
        ("offset", np.float64),  # the RA of the ring's first centre, in cells
        ("first_place", np.int64),
        ("places", np.int64),
        ("first_slot", np.int64),
        ("reach_places", np.float64),  # the greatest difference of RA between a cell's centre and its candidates
    ],
    align=True,
)
_Edges = tuple[Vector, Vector, Vector, Vector]


class TileShape(NamedTuple):
    first_key: int
    level: int
    nside: int
    side_rad: float  # of a cell
    half_diameter_rad: float  # of the largest pattern


class TileCells(NamedTuple):
    """The cells of a tile and its halo, in RING order, and a table that finds them by ring."""

    numbers: np.ndarray
    centres: np.ndarray
    outlines: np.ndarray
    strays: np.ndarray  # how far each cell may be from its outline
    reaches: np.ndarray  # the greatest coordinates that its candidates can have there
    owned: np.ndarray
    first_ring: int
    arcs: np.ndarray  # an `_ARC` for each ring
    slots: np.ndarray  # for each place of each arc: the cell's row in the arrays above, or -1


def tile_level(tier: TierSettings) -> int:
    level = max(math.ceil(math.log2(tier.cell_nside / _NSIDE_PER_TILE)), 0)
    while (2 * tier.cell_nside / 2**level) ** 2 * tier.candidates_per_cell > _MOST_CANDIDATES:
        level += 1
    return level


def tile_shape(tier: TierSettings, node: Node) -> TileShape:
    return TileShape(
        *node,
        nside=tier.cell_nside,
        side_rad=cell_side_rad(tier.cell_nside),
        half_diameter_rad=tier.diameter_arcmin[1] * ARCMIN / 2,
    )


def star_reach_rad(shape: TileShape) -> float:
    """How far outside a tile a star can be and still matter to it."""
    return (HALO_SIDES + CELL_RADIUS_SIDES) * shape.side_rad + shape.half_diameter_rad


@kernel
def _nodes_with_patterns(
    keys: np.ndarray, tree: np.ndarray, shape: TileShape, size: int, scratch: np.ndarray
) -> np.ndarray:
    """The nodes in which some star has enough others within a pattern's diameter."""
    diameter_rad = 2 * shape.half_diameter_rad
    firsts = np.empty(min(len(keys), 6 * 4**shape.level), np.int64)
    row = count = 0
    while row < len(keys):
        here = vector_of(keys[row])
        near = 0
        for part in range(cone_ranges(tree, len(keys), here, diameter_rad, scratch)):
            for other in range(scratch[part, START], scratch[part, STOP]):
                near += chord_squared(here, vector_of(keys[other])) <= diameter_rad**2
        if near >= size:
            firsts[count] = node_of(keys[row], shape.level)
            row = first_at_least(keys, firsts[count] + keys_per_node(shape.level), row, len(keys))
            count += 1
        else:
            row += 1
    return firsts[:count]


def useful_tiles(keys: np.ndarray, tree: np.ndarray, tier: TierSettings) -> list[Node]:
    """The tiles whose stars could be in a pattern, and those beside them, which could hold its midpoint."""
    level = tile_level(tier)
    shape = tile_shape(tier, Node(0, level))
    firsts = _nodes_with_patterns(keys, tree, shape, tier.stars_per_pattern, cone_scratch())
    tiles = set(firsts[: _MOST_TILES + 1].tolist())
    for first in firsts:
        if len(tiles) == 6 * 4**level or len(tiles) > _MOST_TILES:
            break
        tiles.update(nodes_around(first, level, star_reach_rad(shape), finer=0).tolist())
    if len(tiles) > _MOST_TILES:
        raise InputError(
            f"the tier {tier_label(tier.diameter_arcmin)} would spread {len(keys):,} stars over more than "
            f"{_MOST_TILES:,} tiles",
            "use larger patterns, or a region",
        )
    return [Node(first, level) for first in sorted(tiles)]


@inline_kernel
def _inward_normal(one: Vector, other: Vector, inside: Vector) -> Vector:
    normal = unit(cross(one, other))
    return times(normal, 1.0 if dot(normal, inside) > 0 else -1.0)


@inline_kernel
def _edges(shape: TileShape) -> _Edges:
    """The inward normals of the great circles that bound a tile."""
    centre = node_point(shape.first_key, shape.level, 0.5, 0.5)
    a = node_point(shape.first_key, shape.level, 0.0, 0.0)
    b = node_point(shape.first_key, shape.level, 0.0, 1.0)
    c = node_point(shape.first_key, shape.level, 1.0, 1.0)
    d = node_point(shape.first_key, shape.level, 1.0, 0.0)
    return (
        _inward_normal(a, b, centre),
        _inward_normal(b, c, centre),
        _inward_normal(c, d, centre),
        _inward_normal(d, a, centre),
    )


@inline_kernel
def _within(edges: _Edges, p: Vector, sin_margin: float) -> bool:
    return min(dot(edges[0], p), dot(edges[1], p), dot(edges[2], p), dot(edges[3], p)) >= -sin_margin


@kernel
def near_tile(shape: TileShape, keys: np.ndarray, margin_rad: float) -> np.ndarray:
    """Which stars are in a tile or within a margin of its edges."""
    edges = _edges(shape)
    sin_margin = math.sin(min(margin_rad, math.pi / 2))
    near = np.empty(len(keys), np.bool_)
    for at in range(len(keys)):
        near[at] = _within(edges, vector_of(keys[at]), sin_margin)
    return near


@inline_kernel
def _squared_chord_of(angle_rad: float) -> float:
    return (2 * math.sin(min(angle_rad, math.pi) / 2)) ** 2


@inline_kernel
def _half_span_turns(point: Vector, ring: Ring, radius_rad: float) -> float:
    """Half the RA range, in quarter turns, over which a ring is within a radius of a point."""
    x, y, z = point
    cos_dec = math.sqrt(x * x + y * y)
    spare = _squared_chord_of(radius_rad) - (ring.sin_dec - z) ** 2 - (ring.cos_dec - cos_dec) ** 2
    whole = 4 * cos_dec * ring.cos_dec
    if spare >= whole:
        return 2.0
    return 4 / math.pi * math.asin(math.sqrt(spare / whole)) if spare > 0 else 0.0


@inline_kernel
def _ring_above(nside: int, colatitude_rad: float) -> int:
    colatitude_rad = min(max(colatitude_rad, 0.0), math.pi)
    return int(nside * height((math.sin(colatitude_rad), 0.0, math.cos(colatitude_rad))))


@kernel
def _arcs(shape: TileShape) -> tuple[int, np.ndarray]:
    """The first ring that crosses the cone around a tile and its halo, and an `_ARC` for each ring from there."""
    centre, radius = node_cone(shape.first_key, shape.level)
    radius += HALO_SIDES * shape.side_rad
    x, y, z = centre
    colatitude = math.atan2(math.hypot(x, y), z)
    first_ring = max(_ring_above(shape.nside, colatitude - radius), 1)
    last_ring = min(_ring_above(shape.nside, colatitude + radius) + 1, 4 * shape.nside - 1)
    arcs: np.ndarray = np.empty(last_ring - first_ring + 1, _ARC)
    slots = 0
    for row, arc in enumerate(arcs):
        ring = ring_layout(shape.nside, first_ring + row)
        arc.ring_cells = ring.cells
        arc.offset = ring.offset
        half = _half_span_turns(centre, ring, radius)
        arc.first_place = (math.floor((quarter_turns(centre) - half) * ring.cells / 4) - 1) % ring.cells
        arc.places = min(int(half * ring.cells / 2) + 4, ring.cells)  # with room for rounding at both ends
        arc.first_slot = slots
        slots += arc.places
        # A cell reaches half a place each way, and to the next ring, where an angle may be more RA.
        from_pole = min(first_ring + row, 4 * shape.nside - first_ring - row)
        cos_dec = ring_layout(shape.nside, from_pole - 1).cos_dec
        sine = math.sin(shape.half_diameter_rad)
        arc.reach_places = (
            0.5 + math.asin(sine / cos_dec) * ring.cells / (2 * math.pi) if sine < cos_dec else ring.cells
        )
    return first_ring, arcs


@kernel
def tile_cells(shape: TileShape) -> TileCells:
    first_ring, arcs = _arcs(shape)
    edges = _edges(shape)
    sin_halo = math.sin(min(HALO_SIDES * shape.side_rad, math.pi / 2))
    room = arcs[-1].first_slot + arcs[-1].places
    numbers = np.empty(room, np.int64)
    centres = np.empty((room, 3))
    outlines = np.empty((room, 2, 3))
    strays = np.empty(room)
    reaches = np.empty((room, 2))
    owned = np.empty(room, np.bool_)
    slots = np.full(room, -1, np.int32)
    count = 0
    for row, arc in enumerate(arcs):
        ring = ring_layout(shape.nside, first_ring + row)
        for step in range(arc.places):
            place = (arc.first_place + step) % ring.cells
            ra = (place + ring.offset) * 2 * math.pi / ring.cells
            centre = (ring.cos_dec * math.cos(ra), ring.cos_dec * math.sin(ra), ring.sin_dec)
            if _within(edges, centre, sin_halo):
                slots[arc.first_slot + step] = count
                numbers[count] = ring.first_cell + place
                store_vector(centres, count, centre)
                strays[count] = store_outline(outlines[count], shape.nside, first_ring + row, place, centre)
                for axis in range(2):
                    gradient = row_vector(outlines[count], axis)
                    spread = math.sqrt(dot(gradient, gradient)) * shape.half_diameter_rad
                    reaches[count, axis] = 0.5 + strays[count] + spread
                owned[count] = node_of(key_of(centre), shape.level) == shape.first_key
                count += 1
    return TileCells(
        numbers[:count],
        centres[:count],
        outlines[:count],
        strays[:count],
        reaches[:count],
        owned[:count],
        first_ring,
        arcs,
        slots,
    )
