"""Write a tier's two files from pieces, holding only a bounded part of them in memory."""

import math
import os
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, chain
from pathlib import Path
from typing import BinaryIO

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.jit import hot_kernel, kernel
from catalogs.base.ranges import row_slices
from catalogs.base.threads import on_threads
from catalogs.runs import KeyedStars
from catalogs.sky.quadtree import build_tree
from catalogs.spill import spilled_arrays
from solver.codes import bin_count
from solver.index.layout import PackedPatterns, Packing, far_mark
from solver.index.manifest import ArrayEntry, FileEntry, StarFields, file_entry

MAX_ROWS = 2**32 - 2  # of stars, and of patterns, in a tier
_ALIGNMENT = 64
_FINEST_MAG_STEP = 0.001
_MAG_STEPS = 2**16 - 1
_PATTERN = np.dtype([("bin", np.uint32), ("word", np.uint32), ("members", np.int64)], align=True)
_GROUP_BITS = 13  # a group has this power of two of bins, whose patterns fit in the processor's cache
_AMPLE_SLAB_BYTES = 1_250_000_000  # filling more fresh memory would cost about as much as another slab
_MOST_SLABS = 64  # every slab reads all the pieces again


class _ArrayFile:
    """Lays arrays out in a file, and then fills each in as many pieces as the writer likes."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.arrays: dict[str, ArrayEntry] = {}

    def add(self, name: str, dtype: str, *shape: int, padded: bool = True) -> None:
        offset = self.file.seek(0, os.SEEK_END)
        size = np.dtype(dtype).itemsize * math.prod(shape)
        self.arrays[name] = ArrayEntry(dtype=dtype, shape=list(shape), offset=offset)
        self.file.truncate(offset + size + (-size % _ALIGNMENT if padded else 0))

    def put(self, name: str, row: int, values: np.ndarray) -> None:
        array = self.arrays[name]
        values = np.ascontiguousarray(values, array["dtype"])
        if values.size:
            self.file.seek(array["offset"] + row * (values.nbytes // len(values)))
            self.file.write(values.data)


def _require_fit(rows: int, what: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"a tier would hold {rows:,} {what}, and the limit is {MAX_ROWS:,}", "split the sky by region")


class IdExtent:
    """How many bytes the ids that it is shown need in an index."""

    def __init__(self) -> None:
        self.characters = 0
        self.ends: list[int] = []

    def include(self, ids: np.ndarray | None) -> None:
        if ids is None or not len(ids):
            return
        if ids.dtype.kind == "S":
            self.characters = max(self.characters, int(np.char.str_len(ids).max()), 1)
        else:
            self.ends += [int(ids.min()), int(ids.max())]

    @property
    def width(self) -> int:
        span = max(self.ends, default=0) - min(self.ends, default=0)
        return self.characters or math.ceil(span.bit_length() / 8)


def _star_fields(pieces: Iterable[KeyedStars]) -> tuple[StarFields, int, bool, list[int]]:
    """The count and scales of a star table, and the bytes that an id needs.

    Also whether any star has a motion, and the highest catalog number of each piece that has such numbers.
    """
    count = 0
    moving = False
    mags = []
    last_catalogs = []
    ids = IdExtent()
    for piece in filter(len, pieces):
        count += len(piece)
        mags += [float(piece.mag.min()), float(piece.mag.max())]
        ids.include(piece.ids)
        moving |= piece.motions is not None and bool(np.isfinite(piece.motions).any())
        if piece.catalog_numbers is not None:
            last_catalogs.append(int(piece.catalog_numbers.max()))
    mag_zero = float(np.floor(min(mags, default=0)))
    fields = StarFields(
        stars=count,
        mag_zero=mag_zero,
        mag_step=max(_FINEST_MAG_STEP, (max(mags, default=0) - mag_zero) / _MAG_STEPS),
        id_kind="text" if ids.characters else "integer" if ids.ends else "none",
        id_zero=min(ids.ends, default=0),
    )
    return fields, ids.width, moving, last_catalogs


def _id_bytes(ids: np.ndarray, zero: int, width: int) -> np.ndarray:
    stored = ids.astype(f"S{width}") if ids.dtype.kind == "S" else (ids - np.int64(zero)).astype("<i8")
    return stored.view(np.uint8).reshape(len(ids), -1)[:, :width]


def write_stars(path: Path, pieces: Callable[[], Iterable[KeyedStars]]) -> tuple[StarFields, FileEntry]:
    """Write stars that arrive in key order; `pieces` is read twice. Returns the tier's fields and the file's entry."""
    fields, id_width, moving, last_catalogs = _star_fields(pieces())
    count = fields["stars"]
    _require_fit(count, "stars")
    with path.open("wb") as file:
        out = _ArrayFile(file)
        out.add("keys", "<i8", count)
        out.add("mags", "<u2", count)
        out.add("ids", "|u1", count, id_width)
        if moving:
            out.add("motions", "<f4", count, 2)
        if last_catalogs:
            out.add("catalogs", np.min_scalar_type(max(last_catalogs)).newbyteorder("<").str, count)
        row = 0
        for piece in filter(len, pieces()):
            out.put("keys", row, piece.keys)
            out.put("mags", row, np.rint((piece.mag.astype(float) - fields["mag_zero"]) / fields["mag_step"]))
            if piece.ids is not None:
                out.put("ids", row, _id_bytes(piece.ids, fields["id_zero"], id_width))
            if moving:
                out.put("motions", row, piece.all_motions())
            if piece.catalog_numbers is not None:
                out.put("catalogs", row, piece.catalog_numbers)
            row += len(piece)
        _add_tree(out, path, count)
    return fields, file_entry(path) | {"arrays": out.arrays}


def _add_tree(out: _ArrayFile, path: Path, count: int) -> None:
    """The keys are the first array of the file."""
    out.file.flush()
    keys = np.asarray(np.memmap(path, np.int64, mode="c", shape=(count,))) if count else np.empty(0, np.int64)
    tree = build_tree(keys)
    out.add("tree", "<u4", *tree.shape)
    out.put("tree", 0, tree)


def write_some_stars(path: Path, stored: dict[str, np.ndarray], numbers: np.ndarray) -> FileEntry:
    """Write the stars with some sorted `numbers`, from the `stored` arrays of another file of stars."""
    with path.open("wb") as file:
        out = _ArrayFile(file)
        for name, array in stored.items():
            if name != "tree":
                out.add(name, array.dtype.str, len(numbers), *array.shape[1:])
                for rows in row_slices(len(numbers)):
                    out.put(name, rows.start, array[numbers[rows]])
        _add_tree(out, path, len(numbers))
    return file_entry(path) | {"arrays": out.arrays}


def _saved_patterns(path: Path) -> PackedPatterns:
    return PackedPatterns(*spilled_arrays(path)[: len(PackedPatterns._fields)])


@hot_kernel
def _count_groups(bins: np.ndarray, counts: np.ndarray) -> None:
    for number in bins:
        counts[number >> _GROUP_BITS] += 1


def _counted(pieces: Sequence[Path], groups: int) -> tuple[np.ndarray, list[int]]:
    """How many patterns some pieces have in each group, and how many far ones each has."""
    counts = np.zeros(groups, np.int64)
    far_rows = []
    for piece in map(_saved_patterns, pieces):
        _count_groups(piece.bins, counts)
        far_rows.append(len(piece.far))
    return counts, far_rows


@hot_kernel
def _append(piece: PackedPatterns, far_row: int, star_bits: int, ends: np.ndarray, slab: np.ndarray) -> None:
    """Put patterns at the `ends` of their groups, unless that is -1. The piece's `far` will start at `far_row`."""
    mark = far_mark(star_bits)
    for at in range(len(piece.bins)):
        group = piece.bins[at] >> _GROUP_BITS
        if ends[group] >= 0:
            packed = piece.members[at]
            pattern = slab[ends[group]]
            pattern.bin = piece.bins[at]
            pattern.word = piece.words[at]
            pattern.members = packed + (far_row << star_bits) if (packed & mark) == mark else packed
            ends[group] += 1


def _spread(
    pieces: Sequence[Path], far_starts: dict[Path, int], star_bits: int, ends: np.ndarray, slab: np.ndarray
) -> None:
    for path in pieces:
        _append(_saved_patterns(path), far_starts[path], star_bits, ends, slab)


@kernel
def _by_bin(group: np.ndarray, first_row: int, bins: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A stable counting sort of a group: the tier's row at which each bin ends, the words and the members."""
    mask = (1 << _GROUP_BITS) - 1
    ends = np.zeros(bins + 1, np.uint32)
    for pattern in group:
        ends[(pattern.bin & mask) + 1] += 1
    for number in range(bins):
        ends[number + 1] += ends[number]
    words = np.empty(len(group), np.uint32)
    members = np.empty(len(group), np.int64)
    for pattern in group:
        row = ends[pattern.bin & mask]
        words[row] = pattern.word
        members[row] = pattern.members
        ends[pattern.bin & mask] = row + 1
    for number in range(bins):
        ends[number] += first_row
    return ends[:bins], words, members


def write_patterns(
    path: Path, pieces: Sequence[Path], packing: Packing, memory_bytes: int, threads: int = 1
) -> tuple[int, FileEntry]:
    """Order patterns by bin, keeping their order within a bin. Returns the count and the file's entry.

    Each of `pieces` is a file of `spill_arrays` that starts with the arrays of a `PackedPatterns`. The patterns go
    first to their groups, in a slab of as many groups as fit in memory. Each group is then sorted by itself.
    """
    bins = bin_count(packing.grid, packing.size)
    group_bins = [part.stop - part.start for part in row_slices(bins, 1 << _GROUP_BITS)]
    shares = [pieces[len(pieces) * at // threads : len(pieces) * (at + 1) // threads] for at in range(threads)]
    counts, far_rows = zip(*on_threads(_counted, [(share, len(group_bins)) for share in shares], threads), strict=True)
    *far_firsts, far_total = accumulate(chain(*far_rows), initial=0)
    far_starts = dict(zip(pieces, far_firsts, strict=True))
    starts = [0, *np.cumsum(np.sum(counts, axis=0)).tolist()]
    share_starts = starts[:-1] + np.cumsum(counts, axis=0) - counts
    total = starts[-1]
    _require_fit(total, "patterns")
    slab_rows = max(min(memory_bytes, _AMPLE_SLAB_BYTES) // _PATTERN.itemsize, total // _MOST_SLABS, 1)

    with path.open("wb") as file:
        out = _ArrayFile(file)
        out.add("bins", "<u4", bins + 1)
        out.add("words", "<u4", total)
        out.add("members", "<i8", total)
        out.add("far", "<u4", far_total, packing.size, padded=False)
        for piece, far_row in far_starts.items():
            out.put("far", far_row, _saved_patterns(piece).far)
        first = 0
        while first < len(group_bins):
            stop = max(bisect_right(starts, starts[first] + slab_rows) - 1, first + 1)
            slab = np.empty(starts[stop] - starts[first], _PATTERN)
            ends = np.full_like(share_starts, -1)
            ends[:, first:stop] = share_starts[:, first:stop] - starts[first]
            spreads = [(share, far_starts, packing.star_bits, ends[at], slab) for at, share in enumerate(shares)]
            list(on_threads(_spread, spreads, threads))
            groups = np.split(slab, np.subtract(starts[first + 1 : stop], starts[first]))
            sorts = zip(groups, starts[first:stop], group_bins[first:stop], strict=True)
            for group, (bin_ends, words, members) in enumerate(on_threads(_by_bin, sorts, threads), first):
                out.put("bins", 1 + (group << _GROUP_BITS), bin_ends)
                out.put("words", starts[group], words)
                out.put("members", starts[group], members)
            del slab, spreads, groups, sorts
            first = stop
    return total, file_entry(path) | {"arrays": out.arrays}
