"""Tiles: the quadtree nodes by which patterns are made, and the cells and candidate stars of one.

A tile owns the HEALPix cells whose centres it holds. It also works through a halo of its neighbours' cells and throws
their patterns away, so that a star on the border is used up at the same rate as any other.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from catalogs.sky.healpix import CELL_RADIUS_SIDES, cell_side_rad, height, quarter_turns, ring_layout
from catalogs.sky.keys import LEVELS, SIDE, Node, key_at, key_of, key_parts, node_cone, nodes_around, vector_of
from catalogs.sky.quadtree import cone_ranges, cone_scratch, first_at_least
from catalogs.sky.sphere import ARCMIN
from catalogs.sky.vectors import Vector, chord_squared, cross, dot, row_vector, times, unit
from indexer.recipe.settings import TierSettings

HALO_SIDES = 1.2
_NSIDE_PER_TILE = 80  # tiles are 55 to 110 cells across: the halo adds under a tenth, and the work stays near the cache
_MOST_CANDIDATES = 3_000_000  # nominal; a tile then needs about 60 MB
# Near the equator a cell is nearly square, and its corners are closer than at the poles.
_LOW_LATITUDE_Z, _LOW_LATITUDE_RADIUS_SIDES, _LOW_LATITUDE_NSIDE = 0.55, 0.81, 32


class TileShape(NamedTuple):
    first_key: int
    level: int
    nside: int
    side_rad: float  # of a cell
    half_diameter_rad: float  # of the largest pattern


class Cells(NamedTuple):
    """The cells of a tile and its halo, in RING order, and a table that finds them by ring."""

    numbers: np.ndarray
    centres: np.ndarray
    owned: np.ndarray
    first_ring: int
    rings: np.ndarray  # for each: its first place along the ring, how many follow, and their first row of `slots`
    slots: np.ndarray  # a cell's row in the arrays above, or -1


def tile_level(tier: TierSettings) -> int:
    level = max(math.ceil(math.log2(tier.cell_nside / _NSIDE_PER_TILE)), 0)
    while (2 * tier.cell_nside / 2**level) ** 2 * tier.candidates_per_cell > _MOST_CANDIDATES:
        level += 1
    return level


def tile_shape(tier: TierSettings, node: Node) -> TileShape:
    return TileShape(*node, tier.cell_nside, cell_side_rad(tier.cell_nside), tier.diameter_arcmin[1] * ARCMIN / 2)


def star_reach_rad(shape: TileShape) -> float:
    """How far outside a tile a star can be and still matter to it."""
    return (HALO_SIDES + CELL_RADIUS_SIDES) * shape.side_rad + shape.half_diameter_rad


@kernel
def _fertile_nodes(
    keys: np.ndarray, tree: np.ndarray, level: int, size: int, diameter_rad: float, scratch: np.ndarray
) -> np.ndarray:
    """The nodes in which some star has enough others within a pattern's diameter."""
    shift, row, count = 2 * (LEVELS - level), 0, 0
    firsts = np.empty(min(len(keys), 6 * 4**level), np.int64)
    while row < len(keys):
        here, near = vector_of(keys[row]), 0
        for part in range(cone_ranges(tree, len(keys), here, diameter_rad, scratch)):
            for other in range(scratch[part, 0], scratch[part, 1]):
                near += chord_squared(here, vector_of(keys[other])) <= diameter_rad**2
        if near >= size:
            firsts[count] = keys[row] >> shift << shift
            row, count = first_at_least(keys, firsts[count] + (1 << shift), row, len(keys)), count + 1
        else:
            row += 1
    return firsts[:count]


def useful_tiles(keys: np.ndarray, tree: np.ndarray, tier: TierSettings, most: int) -> list[Node]:
    """The tiles whose stars could be in a pattern, and those beside them, which could hold its midpoint.

    The list is cut off soon after it passes `most`.
    """
    level = tile_level(tier)
    shape = tile_shape(tier, Node(0, level))
    firsts = _fertile_nodes(keys, tree, level, tier.stars_per_pattern, 2 * shape.half_diameter_rad, cone_scratch())
    tiles = set(firsts[: most + 1].tolist())
    for first in firsts:
        if len(tiles) > most or len(tiles) == 6 * 4**level:
            break
        tiles.update(nodes_around(first, level, star_reach_rad(shape), 0).tolist())
    return [Node(first, level) for first in sorted(tiles)]


@inline_kernel
def _edge_normal(shape: TileShape, start: int, stop: int) -> Vector:
    """The inward normal of the great circle from one corner of a tile to the next."""
    face, u, v = key_parts(shape.first_key)
    last = (SIDE >> shape.level) - 1
    one = vector_of(key_at(face, u + last * (start >> 1), v + last * (start & 1)))
    normal = unit(cross(one, vector_of(key_at(face, u + last * (stop >> 1), v + last * (stop & 1)))))
    return times(normal, 1.0 if dot(normal, vector_of(key_at(face, u + last // 2, v + last // 2))) > 0 else -1.0)


@inline_kernel
def _edges(shape: TileShape) -> tuple[Vector, Vector, Vector, Vector]:
    return _edge_normal(shape, 0, 1), _edge_normal(shape, 1, 3), _edge_normal(shape, 3, 2), _edge_normal(shape, 2, 0)


@inline_kernel
def _near_tile(edges: tuple[Vector, Vector, Vector, Vector], p: Vector, sin_margin: float) -> bool:
    return min(dot(edges[0], p), dot(edges[1], p), dot(edges[2], p), dot(edges[3], p)) >= -sin_margin


@kernel
def near_tile(shape: TileShape, keys: np.ndarray, margin_rad: float) -> np.ndarray:
    """Which stars are in a tile or within a margin of its edges."""
    edges, sine, near = _edges(shape), math.sin(min(margin_rad, math.pi / 2)), np.empty(len(keys), np.bool_)
    for at in range(len(keys)):
        near[at] = _near_tile(edges, vector_of(keys[at]), sine)
    return near


@inline_kernel
def _half_span_turns(one: Vector, z: float, cos_dec: float, radius_rad: float) -> float:
    """Half the RA range, in quarter turns, over which a ring is within a radius of a point."""
    across = math.sqrt(one[0] * one[0] + one[1] * one[1])
    spare = (2 * math.sin(min(radius_rad, math.pi) / 2)) ** 2 - (z - one[2]) ** 2 - (cos_dec - across) ** 2
    if spare >= 4 * across * cos_dec:
        return 2.0
    return 4 / math.pi * math.asin(math.sqrt(spare / (4 * across * cos_dec))) if spare > 0 else 0.0


@kernel
def tile_cells(shape: TileShape) -> Cells:
    centre, radius = node_cone(shape.first_key, shape.level)
    radius, nside, edges = radius + HALO_SIDES * shape.side_rad, shape.nside, _edges(shape)
    colatitude = math.atan2(math.hypot(centre[0], centre[1]), centre[2])
    top, bottom = max(colatitude - radius, 0.0), min(colatitude + radius, math.pi)
    first_ring = max(int(nside * height((math.sin(top), 0.0, math.cos(top)))), 1)
    last_ring = min(int(nside * height((math.sin(bottom), 0.0, math.cos(bottom)))) + 1, 4 * nside - 1)
    rings, total = np.empty((last_ring - first_ring + 1, 3), np.int64), 0
    for row in range(len(rings)):
        _, size, _, z, cos_dec = ring_layout(nside, first_ring + row)
        half = _half_span_turns(centre, z, cos_dec, radius)
        rings[row, 0] = (math.floor((quarter_turns(centre) - half) * size / 4) - 1) % size
        rings[row, 1], rings[row, 2] = min(int(half * size / 2) + 4, size), total
        total += rings[row, 1]

    numbers, centres, owned = np.empty(total, np.int64), np.empty((total, 3)), np.empty(total, np.bool_)
    slots, count, sin_halo = np.empty(total, np.int32), 0, math.sin(min(HALO_SIDES * shape.side_rad, math.pi / 2))
    for row in range(len(rings)):
        first, size, offset, z, cos_dec = ring_layout(nside, first_ring + row)
        for step in range(rings[row, 1]):
            along = (rings[row, 0] + step) % size
            ra = (along + offset) * 2 * math.pi / size
            point = (cos_dec * math.cos(ra), cos_dec * math.sin(ra), z)
            slots[rings[row, 2] + step] = -1
            if _near_tile(edges, point, sin_halo):
                numbers[count], slots[rings[row, 2] + step] = first + along, count
                centres[count, 0], centres[count, 1], centres[count, 2] = point
                owned[count] = (key_of(point) ^ shape.first_key) >> 2 * (LEVELS - shape.level) == 0
                count += 1
    return Cells(numbers[:count], centres[:count], owned[:count], first_ring, rings, slots)


@inline_kernel
def cell_radius_rad(shape: TileShape, z: float) -> float:
    squarish = abs(z) < _LOW_LATITUDE_Z and shape.nside >= _LOW_LATITUDE_NSIDE
    return shape.side_rad * (_LOW_LATITUDE_RADIUS_SIDES if squarish else CELL_RADIUS_SIDES)


@kernel
def _ring_reach(shape: TileShape, cells: Cells) -> np.ndarray:
    """For each ring: its cells, its first centre's offset, and a star's greatest squared chord and RA gap in cells."""
    table = np.empty((len(cells.rings), 4))
    for row in range(len(table)):
        _, size, offset, z, cos_dec = ring_layout(shape.nside, cells.first_ring + row)
        reach = cell_radius_rad(shape, z) + shape.half_diameter_rad
        sine = math.sin(reach) / cos_dec if reach < math.pi / 2 else 2.0
        table[row, 0], table[row, 1], table[row, 2] = size, offset, (2 * math.sin(min(reach, math.pi) / 2)) ** 2
        table[row, 3] = math.asin(sine) * size / (2 * math.pi) if sine < 1 else size
    return table


@kernel
def cell_candidates(
    shape: TileShape, cells: Cells, stars: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The stars within reach of each cell, in the given order: where each cell's list starts, and the lists."""
    table, widest = _ring_reach(shape, cells), CELL_RADIUS_SIDES * shape.side_rad + shape.half_diameter_rad
    ring_reach = 1.5 * shape.nside * widest  # rings are never closer than 1 / (1.5 nside) radians
    links, count = np.empty((12 * len(stars) + 64, 2), np.uint32), 0
    starts = np.zeros(len(cells.numbers) + 2, np.int64)
    for star in order:
        p = row_vector(stars, star)
        home, turns = shape.nside * height(p) - cells.first_ring, quarter_turns(p)
        for row in range(max(math.ceil(home - ring_reach), 0), min(math.floor(home + ring_reach) + 1, len(table))):
            size, middle = int(table[row, 0]), turns * table[row, 0] / 4 - table[row, 1]
            low = math.ceil(middle - table[row, 3])
            places = min(math.floor(middle + table[row, 3]) + 1 - low, size)
            if count + places > len(links):
                links = _grown(links, count, count + places)
            step = low - cells.rings[row, 0]
            while step < 0:
                step += size
            for _ in range(places):
                step -= size * (step >= size)
                cell = cells.slots[cells.rings[row, 2] + step] if step < cells.rings[row, 1] else -1
                if cell >= 0:
                    near = chord_squared(p, row_vector(cells.centres, cell)) <= table[row, 2]
                    links[count, 0], links[count, 1] = cell, star
                    starts[cell + 2] += near
                    count += near
                step += 1
    for cell in range(2, len(starts)):
        starts[cell] += starts[cell - 1]
    candidates = np.empty(count, np.uint32)
    for link in range(count):
        candidates[starts[links[link, 0] + 1]] = links[link, 1]
        starts[links[link, 0] + 1] += 1
    return starts[:-1], candidates


@kernel
def _grown(links: np.ndarray, used: int, needed: int) -> np.ndarray:
    larger = np.empty((2 * needed, 2), np.uint32)
    for link in range(used):
        larger[link, 0], larger[link, 1] = links[link, 0], links[link, 1]
    return larger
