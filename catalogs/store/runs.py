"""Sorted runs: each scanned batch, ordered by sky key and saved, so that any patch of sky is a slice of every run."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from catalogs.cube import FACES, LEVELS, Node, keys_of_positions, nodes_around
from catalogs.stars import Stars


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

    def save(self, stem: Path) -> None:
        for name, values in vars(self).items():
            if values is not None:
                np.save(f"{stem}.{name}.npy", values)

    @staticmethod
    def mapped(stem: Path) -> "KeyedStars":
        def column(name: str) -> np.ndarray:
            return np.asarray(np.load(f"{stem}.{name}.npy", mmap_mode="r"))

        return KeyedStars(column("keys"), column("mag"), column("ids") if Path(f"{stem}.ids.npy").exists() else None)


def in_sky_order(stars: Stars) -> KeyedStars:
    """The same stars, sorted by key."""
    keys = keys_of_positions(np.require(stars.ra_deg, float, ["C", "W"]), np.require(stars.dec_deg, float, ["C", "W"]))
    # Adding zero turns -0.0 into 0.0, which would otherwise sort apart from it.
    return KeyedStars(keys, stars.mag + np.float32(0), stars.ids).take(np.argsort(keys))


@dataclass(frozen=True)
class Run:
    """One saved batch."""

    stem: str
    rows: int
    source: int  # which of the recipe's catalogs it came from
    id_kind: str  # "i" for integers, "S" for text, "" for none


def write_run(stars: Stars, source: int, stem: Path) -> Run:
    in_sky_order(stars).save(stem)
    return Run(str(stem), len(stars), source, "" if stars.ids is None else stars.ids.dtype.kind)


def rows_in_nodes(runs: Sequence[Run], nodes: Sequence[Node]) -> np.ndarray:
    """How many rows each node holds."""
    bounds = np.array([(node.first_key, node.stop_key) for node in nodes], np.int64)
    counts = np.zeros(len(nodes), np.int64)
    for run in runs:
        counts += np.diff(np.searchsorted(KeyedStars.mapped(Path(run.stem)).keys, bounds))[:, 0]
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
        stars = KeyedStars.mapped(Path(run.stem))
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
