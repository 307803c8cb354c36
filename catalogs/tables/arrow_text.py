"""The fast path for delimited text: PyArrow parses each block in which every line is one plain row.

A block with anything else in it is left to `catalogs.tables.text`, which gives the same values and can name a bad line.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from catalogs.base.streams import END_OF_FILE, open_bytes, require_short_line
from catalogs.base.threads import on_threads
from catalogs.tables.arrow_cells import ArrowText
from catalogs.tables.layout import Layout

# A block of 150 columns then holds over a thousand rows, which is enough to hide the cost per batch.
CHUNK_BYTES = 2 << 20
# Only one thread can inflate gzip, and it cannot keep more than these busy.
_PARSING_THREADS = 2
_NEWLINE = ord("\n")
_SPACE = ord(" ")


def parsed_blocks(
    path: Path, layout: Layout, positions: Sequence[int]
) -> Iterator[tuple[bytearray, dict[int, ArrowText] | None]]:
    """Each block of a file's rows, in order, with what `parse_block` makes of it."""
    jobs = ((block,) for block in _byte_blocks(path, layout.skipped_lines))
    return on_threads(lambda block: (block, parse_block(block, layout, positions)), jobs, _PARSING_THREADS)


def _byte_blocks(path: Path, skipped_lines: int) -> Iterator[bytearray]:
    """The lines of a file after its header, in blocks. Every line ends in a line feed."""
    for block in _whole_lines(path):
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        while skipped_lines and block:
            del block[: block.index(b"\n") + 1]
            skipped_lines -= 1
        if block:
            yield block


def _whole_lines(path: Path) -> Iterator[bytearray]:
    """Decompression is the slowest step, so another thread reads ahead."""
    block = bytearray()
    with open_bytes(path) as stream, closing(on_threads(stream.read, itertools.repeat((CHUNK_BYTES,)), 1)) as ahead:
        for chunk in itertools.takewhile(len, ahead):
            block += chunk
            # A carriage return at the very end may be the first half of a line end.
            end = 1 + (block.rfind(b"\n") if b"\n" in block else block.rfind(b"\r", 0, -1))
            rest = block[end:]
            require_short_line(len(rest), path)
            del block[end:]
            yield block
            block = rest
    if block := block.rstrip(END_OF_FILE.encode()):
        yield block + b"\n"


def parse_block(block: bytearray, layout: Layout, positions: Sequence[int]) -> dict[int, ArrowText] | None:
    """The first column and those at `positions`, or None unless every line of the block is one plain row."""
    delimiter = layout.splitter.delimiter or " "
    characters = np.frombuffer(block, np.int8)
    lines = int(np.count_nonzero(characters == _NEWLINE))
    if layout.header_line and _longest_ascii_part(layout.header_line) in block:
        return None
    if b'"' in block and not _quotes_enclose_cells(characters, delimiter):
        return None
    if delimiter == " " and not _is_single_spaced(characters, lines):
        return None
    names = [str(position) for position in range(len(layout.columns))]
    wanted = [names[position] for position in sorted({0, *positions})]
    try:
        table = csv.read_csv(
            pa.BufferReader(block),
            read_options=csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            parse_options=csv.ParseOptions(delimiter=delimiter),
            convert_options=csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                null_values=["", "null"],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    # A comment is known by its first cell. Blank rows and rules have no letter or digit in any cell.
    if len(table) != lines or not _every_row_has_a_word(table.columns[:1] if b"#" in block else table.columns):
        return None
    return {int(name): ArrowText(pa.concat_arrays(table[name].chunks)) for name in wanted}


def _longest_ascii_part(line: str) -> bytes:
    """Bytes that a line holds whether it was saved as UTF-8 or as Windows-1252."""
    return max(re.split(r"[^\0-\x7f]", line), key=len).encode()


def _quotes_enclose_cells(characters: np.ndarray, delimiter: str) -> bool:
    """Whether all quotation marks pair up around whole cells, which is the only use on which the two paths agree."""
    quotes = np.flatnonzero(characters == ord('"'))
    before_opening = quotes[0::2] - 1  # at the start, this wraps round to the last line feed
    after_closing = quotes[1::2] + 1
    outside = characters[np.concatenate([before_opening, after_closing])].tobytes()
    return len(quotes) % 2 == 0 and not outside.translate(None, delete=f'{delimiter}\n"'.encode())


def _is_single_spaced(characters: np.ndarray, lines: int) -> bool:
    """Whether one space is all that separates cells. Other control characters and non-ASCII ones may be white space."""
    gaps = characters <= _SPACE
    only_spaces = np.count_nonzero(gaps) == lines + np.count_nonzero(characters == _SPACE)
    return bool(only_spaces and not gaps[0] and not (gaps[1:] & gaps[:-1]).any())


def _every_row_has_a_word(columns: list[pa.ChunkedArray]) -> bool:
    """Whether each row has a cell with a letter or a digit that no # precedes."""
    has_word = (pc.match_substring_regex(column, r"^[^#]*?\w") for column in columns)
    return any(pc.all(so_far, skip_nulls=False).as_py() for so_far in itertools.accumulate(has_word, pc.or_kleene))
