"""Sorted runs: each scanned batch, ordered by sky key and saved, so that any patch of sky is a slice of every run."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from catalogs.base.ranges import spanned
from catalogs.sky.keys import FACES, LEVELS, Node, keys_of_positions, keys_per_node, nodes_around
from catalogs.spill import spill_arrays, spilled_arrays
from catalogs.stars import Stars, joined_ids

_MOST_FINER_LEVELS = 6  # a margin is read as nodes of at least 1/64 of its bucket's side


@dataclass(frozen=True)
class KeyedStars:
    """Stars whose positions are sky keys."""

    keys: np.ndarray  # int64
    mag: np.ndarray  # float32
    ids: np.ndarray | None = None  # int64 or bytes
    motions: np.ndarray | None = None  # as in `Stars`
    catalog_numbers: np.ndarray | None = None  # uint32: each star's catalog, if a recipe has several

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: np.ndarray | slice) -> "KeyedStars":
        ids = None if self.ids is None else self.ids[rows]
        motions = None if self.motions is None else self.motions[rows]
        catalog_numbers = None if self.catalog_numbers is None else self.catalog_numbers[rows]
        return KeyedStars(self.keys[rows], self.mag[rows], ids, motions, catalog_numbers)

    def save(self, path: Path) -> None:
        optional = (self.ids, self.motions, self.catalog_numbers)
        with path.open("wb") as file:
            spill_arrays(file, self.keys, self.mag, *(it for it in optional if it is not None))

    @staticmethod
    def mapped(path: Path) -> "KeyedStars":
        keys, mag, *others = spilled_arrays(path)
        by_kind = {array.dtype.kind: array for array in others}
        ids = by_kind.get("i", by_kind.get("S"))
        return KeyedStars(keys, mag, ids, motions=by_kind.get("f"), catalog_numbers=by_kind.get("u"))

    @staticmethod
    def joined(parts: Sequence["KeyedStars"]) -> "KeyedStars":
        """The stars of all the parts, which have ids and catalogs only if every part has, and motions if any has."""
        ids = [part.ids for part in parts if part.ids is not None]
        catalogs = [part.catalog_numbers for part in parts if part.catalog_numbers is not None]
        moving = any(part.motions is not None for part in parts)
        return KeyedStars(
            keys=np.concatenate([part.keys for part in parts]),
            mag=np.concatenate([part.mag for part in parts]),
            ids=joined_ids(ids) if len(ids) == len(parts) else None,
            motions=np.concatenate([part.all_motions() for part in parts]) if moving else None,
            catalog_numbers=np.concatenate(catalogs) if len(catalogs) == len(parts) else None,
        )

    def all_motions(self) -> np.ndarray:
        """The motions, which are all unknown if none were kept."""
        return np.full((len(self), 2), np.nan, np.float32) if self.motions is None else self.motions


def _keyed(stars: Stars) -> KeyedStars:
    ra_deg = np.require(stars.ra_deg, float, ["C", "W"])
    dec_deg = np.require(stars.dec_deg, float, ["C", "W"])
    # Adding zero turns -0.0 into 0.0, which would otherwise sort apart from it.
    return KeyedStars(keys_of_positions(ra_deg, dec_deg), stars.mag + np.float32(0), stars.ids, stars.motions)


def _key_order(keys: np.ndarray) -> np.ndarray:
    """The rows in order of key. NumPy sorts far faster than it ranks, so the row takes the place of the last bits."""
    mask = (1 << len(keys).bit_length()) - 1
    order = keys & ~mask
    order |= np.arange(len(keys))
    order.sort()
    order &= mask
    return order[np.argsort(keys[order], kind="stable")]  # which has few rows to move


def in_sky_order(*parts: Stars) -> KeyedStars:
    """The stars of one batch or several, sorted by key."""
    stars = KeyedStars.joined(list(map(_keyed, parts))) if len(parts) > 1 else _keyed(*parts)
    return stars.take(_key_order(stars.keys))


@dataclass(frozen=True)
class Run:
    """One saved batch."""

    path: str
    rows: int
    catalog_number: int  # which of the recipe's catalogs it came from
    id_kind: str  # "i" for integers, "S" for text, "" for none

    def stars(self) -> KeyedStars:
        return KeyedStars.mapped(Path(self.path))


def full_batches(batches: Iterable[tuple[Stars, int]], rows: int) -> Iterator[tuple[list[Stars], int]]:
    """Group batches of one catalog up to a size, so that a thousand small files do not make a thousand runs."""
    occupied = (batch for batch in batches if len(batch[0]))
    for (catalog_number, _), alike in groupby(occupied, key=lambda batch: (batch[1], batch[0].ids is None)):
        held: list[Stars] = []
        held_rows = 0
        for stars, _ in alike:
            if held and held_rows + len(stars) > rows:
                yield held, catalog_number
                held = []
                held_rows = 0
            held.append(stars)
            held_rows += len(stars)
        yield held, catalog_number


def write_run(parts: list[Stars], catalog_number: int, path: Path) -> Run:
    """Sort and save a group from `full_batches`."""
    stars = in_sky_order(*parts)
    stars.save(path)
    return Run(str(path), len(stars), catalog_number, id_kind="" if stars.ids is None else stars.ids.dtype.kind)


def _rows_by_run(runs: Sequence[Run], nodes: Sequence[Node], margin_rad: float) -> Iterator[np.ndarray]:
    ranges = [_key_ranges(node, margin_rad) for node in nodes]
    bounds = np.concatenate(ranges)
    firsts = np.cumsum([0, *map(len, ranges[:-1])])
    for run in runs:
        starts, stops = np.searchsorted(run.stars().keys, bounds).T
        yield np.add.reduceat(stops - starts, firsts)


def rows_in_nodes(runs: Sequence[Run], nodes: Sequence[Node], margin_rad: float = 0.0) -> np.ndarray:
    """How many rows `read_bucket` reads for each node: its own, and those of its margin."""
    return sum(_rows_by_run(runs, nodes, margin_rad) if nodes else [], np.zeros(len(nodes), np.int64))


def runs_in_nodes(runs: Sequence[Run], nodes: Sequence[Node], margin_rad: float) -> list[list[Run]]:
    """For each node, the runs that `read_bucket` needs: those with rows there, and one for each kind of id."""
    kinds = {run.id_kind: run for run in runs}
    needed: list[list[Run]] = [[] for _ in nodes]
    for run, rows in zip(runs, _rows_by_run(runs, nodes, margin_rad), strict=True):
        for at in np.flatnonzero(rows + (kinds[run.id_kind] is run)):
            needed[at].append(run)
    return needed


def plan_buckets(runs: Sequence[Run], max_rows: int, margin_rad: float = 0.0) -> list[Node]:
    """Occupied nodes, in key order, that cover the catalog and are split until each holds at most `max_rows`.

    The rows of a node's margin count too, until its quarters would be narrower than the margin. Splitting further would
    multiply the work and save little memory.
    """
    buckets = []
    waiting = FACES
    while waiting:
        level = waiting[0].level
        rows = dict(zip(waiting, rows_in_nodes(runs, waiting), strict=True))
        if 0 < margin_rad <= _side_rad(level + 1):
            fitting = [node for node in waiting if 0 < rows[node] <= max_rows]
            rows.update(zip(fitting, rows_in_nodes(runs, fitting, margin_rad), strict=True))
        waiting = []
        for node, count in rows.items():
            if count > max_rows and level < LEVELS:
                waiting += node.children()
            elif count:
                buckets.append(node)
    return sorted(buckets)


def _side_rad(level: int) -> float:
    """The side of a node at the centre of a face, where it is largest."""
    return 2.0 / 2**level


def _key_ranges(node: Node, margin_rad: float) -> np.ndarray:
    """Sorted ranges of keys that hold a node and everything within a margin of it."""
    ranges = np.array([[node.first_key, node.stop_key]], np.int64)
    if margin_rad > 0:
        side_rad = _side_rad(node.level)
        finer = int(np.clip(np.log2(side_rad / margin_rad), 0, min(_MOST_FINER_LEVELS, LEVELS - node.level)))
        first = np.unique(nodes_around(node.first_key, node.level, margin_rad, finer))
        ranges = np.vstack([ranges, np.column_stack([first, first + keys_per_node(node.level + finer)])])
    return np.sort(ranges, axis=0)  # they do not overlap, so starts and stops have one order


def read_bucket(runs: Sequence[Run], node: Node, margin_rad: float) -> tuple[KeyedStars, np.ndarray]:
    """The stars of a node and its margin, and the catalog number of each. Their order depends on their values alone."""
    ranges = _key_ranges(node, margin_rad)
    any_ids = any(run.id_kind for run in runs)
    is_own = ranges[:, 0] == node.first_key
    parts = []
    catalogs = []
    for run in runs:
        stars = run.stars()
        spans = np.searchsorted(stars.keys, ranges)
        for part in (stars.take(slice(*spans[is_own][0])), stars.take(spanned(*spans[~is_own].T))):
            # Among stars that have ids, a star without one is named by its key.
            parts.append(replace(part, ids=part.keys) if any_ids and part.ids is None else part)
            catalogs.append(run.catalog_number)
    stars = KeyedStars.joined(parts)
    catalog_numbers = np.repeat(np.array(catalogs, np.uint32), list(map(len, parts)))

    order = np.argsort(stars.keys, kind="stable")  # merges the sorted slices
    keys = stars.keys[order]
    if (repeated := keys[1:] == keys[:-1]).any():
        tied = np.flatnonzero(np.r_[repeated, False] | np.r_[False, repeated])
        rows = order[tied]
        by_id = [] if stars.ids is None else [stars.ids[rows]]
        by_motion = [] if stars.motions is None else list(stars.motions[rows].T)
        order[tied] = rows[np.lexsort([*by_motion, *by_id, stars.mag[rows], catalog_numbers[rows], stars.keys[rows]])]
    return stars.take(order), catalog_numbers[order]
