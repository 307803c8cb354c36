"""Write a tier's two files from pieces, holding only a bounded part of them in memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.jit import hot_kernel
from catalogs.runs import KeyedStars
from catalogs.sky.quadtree import build_tree
from solver.codes import bin_count
from solver.index.layout import PackedPatterns, Packing
from solver.index.manifest import Json, file_entry

MAX_ROWS = 2**32 - 2  # of stars, and of patterns, in a tier
_ALIGNMENT = 64
_FINEST_MAG_STEP = 0.001
_PATTERN_BYTES = 12


@dataclass
class _Sections:
    """Lays arrays out in a file, and then fills each in as many pieces as the writer likes."""

    file: BinaryIO
    arrays: Json

    @staticmethod
    def laid_out(file: BinaryIO, **shapes: tuple[str, list[int]]) -> "_Sections":
        sections = _Sections(file, {})
        for name, (dtype, shape) in shapes.items():
            sections.add(name, dtype, shape)
        return sections

    def add(self, name: str, dtype: str, shape: list[int]) -> None:
        offset = self.file.seek(0, 2)
        size = np.dtype(dtype).itemsize * int(np.prod(shape))
        self.arrays[name] = {"dtype": dtype, "shape": shape, "offset": offset}
        self.file.truncate(offset + size + -size % _ALIGNMENT)

    def put(self, name: str, row: int, values: np.ndarray) -> None:
        array = self.arrays[name]
        values = np.ascontiguousarray(values, array["dtype"])
        if values.size:
            self.file.seek(array["offset"] + row * (values.nbytes // len(values)))
            self.file.write(values.data)


def _require_fit(rows: int, what: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"a tier would hold {rows:,} {what}, and the limit is {MAX_ROWS:,}; split the sky by region")


def _star_summary(pieces: Iterable[KeyedStars]) -> tuple[Json, int]:
    """The counts and scales of a star table, and the bytes that an id needs."""
    count, mags, numbers, width = 0, [], [], 0
    for piece in filter(len, pieces):
        count += len(piece)
        mags += [float(piece.mag.min()), float(piece.mag.max())]
        if piece.ids is not None and piece.ids.dtype.kind == "S":
            width = max(width, int(np.char.str_len(piece.ids).max()), 1)
        elif piece.ids is not None:
            numbers += [int(piece.ids.min()), int(piece.ids.max())]
    zero = float(np.floor(min(mags, default=0)))
    summary = {
        "stars": count,
        "mag_zero": zero,
        "mag_step": max(_FINEST_MAG_STEP, (max(mags, default=0) - zero) / 65535),
        "id_kind": "text" if width else "integer" if numbers else "none",
        "id_zero": min(numbers, default=0),
    }
    return summary, width or (max(numbers, default=0) - min(numbers, default=0)).bit_length() + 7 >> 3


def _id_bytes(ids: np.ndarray, zero: int, width: int) -> np.ndarray:
    stored = ids.astype(f"S{width}") if ids.dtype.kind == "S" else (ids - np.int64(zero)).astype("<i8")
    return stored.view(np.uint8).reshape(len(ids), -1)[:, :width]


def write_stars(path: Path, pieces: Callable[[], Iterable[KeyedStars]]) -> tuple[Json, Json]:
    """Write stars that arrive in key order; `pieces` is read twice. Returns the tier's fields and the file's entry."""
    summary, id_width = _star_summary(pieces())
    count = summary["stars"]
    _require_fit(count, "stars")
    with path.open("wb") as file:
        sections = _Sections.laid_out(
            file, keys=("<i8", [count]), mags=("<u2", [count]), ids=("|u1", [count, id_width])
        )
        row = 0
        for piece in filter(len, pieces()):
            sections.put("keys", row, piece.keys)
            sections.put("mags", row, np.rint((piece.mag.astype(float) - summary["mag_zero"]) / summary["mag_step"]))
            if piece.ids is not None:
                sections.put("ids", row, _id_bytes(piece.ids, summary["id_zero"], id_width))
            row += len(piece)
        file.flush()
        keys = np.asarray(np.memmap(path, np.int64, "c", 0, (count,))) if count else np.empty(0, np.int64)
        tree = build_tree(keys)
        sections.add("tree", "<u4", list(tree.shape))
        sections.put("tree", 0, tree)
    return summary, file_entry(path) | {"arrays": sections.arrays}


def save_piece(file: BinaryIO, *arrays: np.ndarray) -> None:
    """Save packed patterns, and any arrays that travel after them."""
    for array in arrays:
        np.save(file, array)


def saved_arrays(path: Path) -> Iterator[np.ndarray]:
    """The arrays of `save_piece`, each read when it is asked for."""
    with path.open("rb") as file:
        while file.peek(1):
            yield np.load(file)


def _load_piece(path: Path) -> PackedPatterns:
    return PackedPatterns(*(array for _, array in zip(PackedPatterns._fields, saved_arrays(path), strict=False)))


@hot_kernel
def _count_bins(bins: np.ndarray, counts: np.ndarray) -> None:
    for number in bins:
        counts[number + 1] += 1


@hot_kernel
def _place(piece: PackedPatterns, far_row: int, star_bits: int, first_bin: int, ends: np.ndarray, slab: tuple) -> None:
    """Append the patterns that belong in a slab of bins; `ends` is each bin's next free row."""
    words, members = slab
    far_mark = (1 << star_bits) - 1
    for at in range(len(piece.bins)):
        number = np.int64(piece.bins[at]) - first_bin
        if 0 <= number < len(ends):
            packed, row = piece.members[at], ends[number]
            words[row] = piece.words[at]
            members[row] = packed + (far_row << star_bits) if packed & far_mark == far_mark else packed
            ends[number] = row + 1


def write_patterns(path: Path, pieces: Sequence[Path], packing: Packing, memory_bytes: int) -> tuple[int, Json]:
    """Order saved pieces by bin, keeping their order within a bin. Returns the count and the file's entry."""
    starts, total = np.zeros(bin_count(packing.grid, packing.size) + 1, np.uint32), 0
    for piece_path in pieces:
        bins = next(saved_arrays(piece_path))
        _count_bins(bins, starts)
        total += len(bins)
    _require_fit(total, "patterns")
    np.cumsum(starts, out=starts)
    slab_rows = max((memory_bytes - 2 * starts.nbytes) // _PATTERN_BYTES, total // 64, 1)

    with path.open("wb") as file:
        sections = _Sections.laid_out(
            file, bins=("<u4", [len(starts)]), words=("<u4", [total]), members=("<i8", [total])
        )
        sections.put("bins", 0, starts)
        far_offset, far_rows, first = file.seek(0, 2), 0, 0
        while first < len(starts) - 1:
            row = int(starts[first])
            stop = max(int(np.searchsorted(starts, np.uint32(min(row + slab_rows, total)), "right")) - 1, first + 1)
            ends, rows = starts[first:stop] - starts[first], int(starts[stop]) - row
            slab, far_rows = (np.empty(rows, np.uint32), np.empty(rows, np.int64)), 0
            for piece in map(_load_piece, pieces):
                _place(piece, far_rows, packing.star_bits, first, ends, slab)
                far_rows += len(piece.far)
                if first == 0:
                    file.seek(0, 2)
                    file.write(piece.far.tobytes())
            sections.put("words", row, slab[0])
            sections.put("members", row, slab[1])
            del slab
            first = stop
        sections.arrays["far"] = {"dtype": "<u4", "shape": [far_rows, packing.size], "offset": far_offset}
    return total, file_entry(path) | {"arrays": sections.arrays}
