"""The uniform cut: the brightest stars of each HEALPix cell, bucket by bucket.

A cell on a bucket's edge is cut on both sides, and the survivors near edges are then cut once more together.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from catalogs.curation.neighbours import NeighbourRules, curated_bucket
from catalogs.runs import KeyedStars, Run
from catalogs.sky.healpix import CELL_RADIUS_SIDES, cell_at, cell_side_rad, cells_of_keys, height, quarter_turns
from catalogs.sky.keys import STEPS_PER_RAD, Node, steps_inside, vector_of
from catalogs.stars import Ledger

_EDGE_ROW_BYTES = 100


class Cut(NamedTuple):
    nside: int
    keep: int
    folder: Path


@kernel
def _brightness_words(mag: np.ndarray) -> np.ndarray:
    """Integers that sort like the magnitudes and end in the row number: NumPy sorts them far faster than it ranks."""
    bits, words = mag.view(np.int32), np.empty(len(mag), np.int64)
    for row in range(len(mag)):
        words[row] = np.int64(bits[row] ^ bits[row] >> 31 & 0x7FFFFFFF) << 32 | row
    return words


def brightness_order(mag: np.ndarray) -> np.ndarray:
    """Rows brightest first; equal ones stay in sky order."""
    words = _brightness_words(np.require(mag, np.float32, ["C", "W"]))
    words.sort()
    return np.bitwise_and(words, 0xFFFFFFFF, out=words)


@kernel
def _grid_positions(keys: np.ndarray) -> np.ndarray:
    """The part of finding a cell that is the same for every nside."""
    positions = np.empty((len(keys), 2))
    for row in range(len(keys)):
        vector = vector_of(keys[row])
        positions[row, 0], positions[row, 1] = height(vector), quarter_turns(vector)
    return positions


@inline_kernel
def _slot_of(table: np.ndarray, cell: int) -> int:
    slot = (cell * 0x1E3779B97F4A7C15 >> 24) & len(table) - 1
    while table[slot, 0] != cell and table[slot, 0] >= 0:
        slot = (slot + 1) & len(table) - 1
    return slot


@kernel
def _empty_table(rows: int) -> np.ndarray:
    table = np.empty((rows, 2), np.int64)
    for slot in range(rows):
        table[slot, 0], table[slot, 1] = -1, 0
    return table


@kernel
def number_cells(nside: int, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cell as a small number, and a hash table from the occupied cells to those numbers."""
    table, numbers, count = _empty_table(1024), np.empty(len(positions), np.int32), 0
    for row in range(len(positions)):
        cell = cell_at(nside, positions[row, 0], positions[row, 1])
        slot = _slot_of(table, cell)
        if table[slot, 0] < 0:
            table[slot, 0], table[slot, 1] = cell, count
            count += 1
        numbers[row] = table[slot, 1]
        if 2 * count > len(table):
            old, table = table, _empty_table(4 * len(table))
            for slot in range(len(old)):
                if old[slot, 0] >= 0:
                    new = _slot_of(table, old[slot, 0])
                    table[new, 0], table[new, 1] = old[slot, 0], old[slot, 1]
    return numbers, table


@kernel
def _first_of_each(numbers: np.ndarray, order: np.ndarray, keep: int, room: int) -> np.ndarray:
    taken, kept = np.zeros(room, np.uint8), np.empty(len(order), np.bool_)
    for row in order:
        kept[row] = taken[numbers[row]] < keep
        taken[numbers[row]] += kept[row]
    return kept


def brightest_per_cell(positions: np.ndarray, order: np.ndarray, nside: int, keep: int) -> np.ndarray:
    """Which stars are among the `keep` brightest of their cell, so that density is even across the sky."""
    numbers, table = number_cells(nside, positions)
    return _first_of_each(numbers, order, keep, len(table))


@kernel
def _near_edge(keys: np.ndarray, level: int, steps: int) -> np.ndarray:
    near = np.empty(len(keys), np.bool_)
    for row in range(len(keys)):
        near[row] = steps_inside(keys[row], level) <= steps
    return near


def cut_bucket(
    runs: Sequence[Run], node: Node, rules: NeighbourRules, cuts: Sequence[Cut], density_nside: int
) -> tuple[Ledger, np.ndarray]:
    """Curate a bucket and save each cut of it. Returns the rows removed, and rows of HEALPix cell and star count."""
    stars, ledger = curated_bucket(runs, node, rules)
    positions, order = _grid_positions(stars.keys), brightness_order(stars.mag)
    for cut in cuts:
        kept = stars.take(np.flatnonzero(brightest_per_cell(positions, order, cut.nside, cut.keep)))
        kept.save(cut.folder / str(node.first_key))
        cell_steps = int(2 * CELL_RADIUS_SIDES * cell_side_rad(cut.nside) * STEPS_PER_RAD)
        np.save(cut.folder / f"{node.first_key}.edge.npy", _near_edge(kept.keys, node.level, cell_steps))
    numbers, table = number_cells(density_nside, positions)
    cells, number = table[table[:, 0] >= 0].T
    return ledger, np.column_stack([cells, np.bincount(numbers)[number]])


class CutStars:
    """The finished cut, read back from its buckets in key order."""

    def __init__(self, cut: Cut, buckets: Sequence[Node], memory_bytes: int) -> None:
        self._paths = [cut.folder / str(node.first_key) for node in buckets]
        edge_rows = [int(self._edge(path).sum()) for path in self._paths]
        self._edge_kept = np.empty(sum(edge_rows), bool)
        self._edge_starts = np.cumsum([0, *edge_rows])
        parts = sum(edge_rows) * _EDGE_ROW_BYTES // memory_bytes + 1
        for part in range(parts):
            rows, keys, mag = map(np.concatenate, zip(*self._edge_stars(cut.nside, part, parts), strict=True))
            self._edge_kept[rows] = brightest_per_cell(_grid_positions(keys), brightness_order(mag), *cut[:2])

    @staticmethod
    def _edge(path: Path) -> np.ndarray:
        return np.load(f"{path}.edge.npy")

    def _edge_stars(self, nside: int, part: int, parts: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for path, start in zip(self._paths, self._edge_starts, strict=False):
            stars = KeyedStars.mapped(path).take(np.flatnonzero(self._edge(path)))
            rows = (
                np.flatnonzero(cells_of_keys(nside, stars.keys) % parts == part) if parts > 1 else np.arange(len(stars))
            )
            yield start + rows, stars.keys[rows], stars.mag[rows]

    def pieces(self) -> Iterator[KeyedStars]:
        for at, path in enumerate(self._paths):
            edge = self._edge(path)
            kept = ~edge
            kept[edge] = self._edge_kept[self._edge_starts[at] : self._edge_starts[at + 1]]
            yield KeyedStars.mapped(path).take(kept)
