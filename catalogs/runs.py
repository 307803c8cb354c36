"""Sorted runs: each scanned batch, ordered by sky key and saved, so that any patch of sky is a slice of every run."""

import mmap
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from catalogs.sky.keys import FACES, LEVELS, Node, keys_of_positions, nodes_around
from catalogs.stars import Stars, joined_ids

_HEADER = struct.Struct("<q8s")  # rows, and the type of the ids


@dataclass(frozen=True)
class KeyedStars:
    """Stars whose positions are sky keys."""

    keys: np.ndarray  # int64
    mag: np.ndarray  # float32
    ids: np.ndarray | None  # int64 or bytes

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: np.ndarray | slice) -> "KeyedStars":
        return KeyedStars(self.keys[rows], self.mag[rows], None if self.ids is None else self.ids[rows])

    def save(self, path: Path) -> None:
        """Write a scratch file that `mapped` opens in microseconds: a build does so once for each run and bucket."""
        with path.open("wb") as file:
            file.write(_HEADER.pack(len(self), b"" if self.ids is None else self.ids.dtype.str.encode()))
            for values in (self.keys, self.mag, self.ids):
                if values is not None:
                    file.write(np.ascontiguousarray(values).data)
                    file.write(bytes(-file.tell() % 8))

    @staticmethod
    def mapped(path: Path) -> "KeyedStars":
        with path.open("rb", buffering=0) as file:
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        rows, id_type = _HEADER.unpack_from(data)
        ids_at = _HEADER.size + 12 * rows + 4 * (rows % 2)
        return KeyedStars(
            np.frombuffer(data, np.int64, rows, _HEADER.size),
            np.frombuffer(data, np.float32, rows, _HEADER.size + 8 * rows),
            np.frombuffer(data, id_type.rstrip(b"\0").decode(), rows, ids_at) if any(id_type) else None,
        )


def in_sky_order(stars: Stars) -> KeyedStars:
    """The same stars, sorted by key."""
    keys = keys_of_positions(np.require(stars.ra_deg, float, ["C", "W"]), np.require(stars.dec_deg, float, ["C", "W"]))
    # Adding zero turns -0.0 into 0.0, which would otherwise sort apart from it.
    return KeyedStars(keys, stars.mag + np.float32(0), stars.ids).take(np.argsort(keys))


@dataclass(frozen=True)
class Run:
    """One saved batch."""

    path: str
    rows: int
    source: int  # which of the recipe's catalogs it came from
    id_kind: str  # "i" for integers, "S" for text, "" for none


def full_batches(batches: Iterable[tuple[Stars, int]], rows: int) -> Iterator[tuple[list[Stars], int]]:
    """Group batches of one catalog up to a size, so that a thousand small files do not make a thousand runs."""
    held: list[Stars] = []
    held_rows, held_kind = 0, (0, False)
    for stars, source in batches:
        if held and (held_rows + len(stars) > rows or held_kind != (source, stars.ids is None)):
            yield held, held_kind[0]
            held, held_rows = [], 0
        if len(stars):
            held.append(stars)
            held_rows, held_kind = held_rows + len(stars), (source, stars.ids is None)
    if held:
        yield held, held_kind[0]


def write_run(parts: list[Stars], source: int, path: Path) -> Run:
    """Sort and save a group from `full_batches`."""
    stars = parts[0]
    if len(parts) > 1:
        ra, dec, mag = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("ra_deg", "dec_deg", "mag")
        )
        ids = [part.ids for part in parts if part.ids is not None]
        stars = Stars(ra, dec, mag, joined_ids(ids) if ids else None)
    in_sky_order(stars).save(path)
    return Run(str(path), len(stars), source, "" if stars.ids is None else stars.ids.dtype.kind)


def rows_in_nodes(runs: Sequence[Run], nodes: Sequence[Node]) -> np.ndarray:
    """How many rows each node holds."""
    bounds = np.array([(node.first_key, node.stop_key) for node in nodes], np.int64)
    counts = np.zeros(len(nodes), np.int64)
    for run in runs:
        counts += np.diff(np.searchsorted(KeyedStars.mapped(Path(run.path)).keys, bounds))[:, 0]
    return counts


def plan_buckets(runs: Sequence[Run], max_rows: int) -> list[Node]:
    """Occupied nodes, in key order, that cover the catalog and are split until each holds at most `max_rows`."""
    buckets, waiting = [], FACES
    while waiting:
        counted, waiting = zip(waiting, rows_in_nodes(runs, waiting), strict=True), []
        for node, rows in counted:
            if rows > max_rows and node.level < LEVELS:
                waiting += node.children()
            elif rows:
                buckets.append(node)
    return sorted(buckets)


def _key_ranges(node: Node, margin_rad: float) -> np.ndarray:
    """Sorted ranges of keys that hold a node and everything within a margin of it."""
    ranges = np.array([[node.first_key, node.stop_key]], np.int64)
    if margin_rad > 0:
        side_rad = 2.0 / 2**node.level
        finer = min(int(np.clip(np.log2(side_rad / margin_rad), 0, 6)), LEVELS - node.level)
        first = np.unique(nodes_around(node.first_key, node.level, margin_rad, finer))
        ranges = np.vstack([ranges, np.column_stack([first, first + (1 << 2 * (LEVELS - node.level - finer))])])
    return ranges[np.argsort(ranges[:, 0])]


def _ids_as(kind: str, stars: KeyedStars) -> np.ndarray:
    """A run's ids in the kind that the whole catalog shares. A star without one is named by its key."""
    ids = stars.keys if stars.ids is None else stars.ids
    return ids.astype("S20") if kind == "S" and ids.dtype.kind != "S" else ids


def read_bucket(runs: Sequence[Run], node: Node, margin_rad: float) -> tuple[KeyedStars, np.ndarray]:
    """The stars of a node and its margin, and the catalog of each, in an order that depends on their content alone."""
    ranges, kinds = _key_ranges(node, margin_rad), {run.id_kind for run in runs}
    kind = "S" if "S" in kinds else "i" if "i" in kinds else ""
    parts = []
    for run in runs:
        stars = KeyedStars.mapped(Path(run.path))
        starts, stops = np.searchsorted(stars.keys, ranges).T
        lengths = stops - starts
        parts.append(stars.take(np.repeat(stops - np.cumsum(lengths), lengths) + np.arange(lengths.sum())))
    ids = np.concatenate([_ids_as(kind, part) for part in parts]) if kind else None
    stars = KeyedStars(np.concatenate([p.keys for p in parts]), np.concatenate([p.mag for p in parts]), ids)
    source = np.repeat(np.array([run.source for run in runs], np.uint8), [len(part) for part in parts])

    order = np.argsort(stars.keys, kind="stable")  # merges the sorted slices
    if (repeated := np.diff(stars.keys[order]) == 0).any():
        tied = np.flatnonzero(np.r_[repeated, False] | np.r_[False, repeated])
        rows = order[tied]
        by_id = [] if ids is None else [ids[rows]]
        order[tied] = rows[np.lexsort([*by_id, stars.mag[rows], source[rows], stars.keys[rows]])]
    return stars.take(order), source[order]
