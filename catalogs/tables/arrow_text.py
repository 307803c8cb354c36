"""PyArrow parses the rows of delimited text.

A block in which every line is one row of standard CSV goes to PyArrow as it is, on another thread. In any other block,
the rows are first picked out and put into that form.
"""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import csv

from catalogs.base.decoding import lines_of
from catalogs.base.threads import on_threads
from catalogs.tables.text_rows import RowBlock, RowFinder, quoted_cell

# Only one thread can inflate gzip, and it cannot keep more than these busy.
_PARSING_THREADS = 2
_NEWLINE = ord("\n")
_SPACE = ord(" ")
_IS_ALPHANUMERIC = np.array([bytes([code]).isalnum() for code in range(256)])
# Blank lines, rules and comments have no letter or digit before their end, a # or a Markdown fence.
_PERHAPS_NO_ROW = re.compile(rb"\n[^\n#`\w]*[\n#`]")


class DelimitedRows:
    """One pass over the columns at some `positions`. With `light`, their cells are Python's strings, not Arrow's."""

    def __init__(self, finder: RowFinder, positions: Sequence[int], light: bool) -> None:
        self._finder = finder
        self._layout = finder.layout
        self._delimiter = finder.layout.splitter.delimiter or " "
        self._positions = sorted(set(positions)) or [0]
        self._light = light

    def __iter__(self) -> Iterator[RowBlock]:
        jobs = ((block,) for block in self._finder.blocks())
        for block, table in on_threads(lambda block: (block, self._plain_table(block)), jobs, _PARSING_THREADS):
            numbers: Sequence[int]
            if table is None or self._finder.unfinished:
                numbers, rows = self._finder.rows_in(lines_of(block))
                if not rows:
                    continue
                table = self._tidied_table(numbers, rows)
            else:
                numbers = self._finder.plain_rows(len(table))
            yield RowBlock(numbers, {position: self._cells(table[str(position)]) for position in self._positions})

    def _parse(self, text: bytes, on_wrong_width: Callable[[csv.InvalidRow], str] | None = None) -> pa.Table:
        names = [str(position) for position in range(len(self._layout.columns))]
        wanted = [names[position] for position in self._positions]
        return csv.read_csv(
            pa.BufferReader(text),
            read_options=csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            parse_options=csv.ParseOptions(delimiter=self._delimiter, invalid_row_handler=on_wrong_width),
            convert_options=csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                null_values=["", "null"],
                strings_can_be_null=True,
            ),
        )

    def _cells(self, column: pa.ChunkedArray) -> Sequence[str]:
        if self._light:
            return [cell or "" for cell in column.to_pylist()]
        from catalogs.tables.arrow_cells import ArrowText

        return ArrowText(pa.concat_arrays(column.chunks))

    def _plain_table(self, block: str) -> pa.Table | None:
        """The rows of a block, or None unless every line of it is one row of standard CSV."""
        if self._layout.header_line and self._layout.header_line in block:
            return None
        text = block.encode()
        characters = np.frombuffer(text, np.uint8)
        line_ends = np.flatnonzero(characters == _NEWLINE)
        if self._delimiter == " " and not (block.isascii() and _is_single_spaced(characters, len(line_ends))):
            return None
        if b'"' in text and not _quotes_enclose_cells(characters, self._delimiter):
            return None
        first_characters = characters[np.r_[0, line_ends[:-1] + 1]]
        if not _IS_ALPHANUMERIC[first_characters].all() and _PERHAPS_NO_ROW.search(b"\n" + text):
            return None
        try:
            table = self._parse(text)
        except pa.ArrowInvalid:
            return None
        return table if len(table) == len(line_ends) else None

    def _tidied_table(self, numbers: Sequence[int], rows: list[str]) -> pa.Table:
        """Rows in any form. Those that PyArrow finds too long or too short are mended, and all are parsed again."""
        standard = list(map(self._standard, rows))
        misfits: list[int] = []

        def note(row: csv.InvalidRow) -> str:
            misfits.append(row.number - 1)
            return "skip"

        table = self._parse("\n".join([*standard, ""]).encode(), note)
        for at in misfits:
            standard[at] = self._fitted(numbers[at], rows[at])
        return self._parse("\n".join([*standard, ""]).encode()) if misfits else table

    def _standard(self, row: str) -> str:
        """A row with one delimiter between its cells, and no space before an opening quotation mark."""
        if self._delimiter != " ":
            return quoted_cell(self._delimiter).sub(r"\g<cell>", row) if ' "' in row else row
        if '"' in row:
            return self._quoted(self._layout.splitter.split(row))
        return " ".join(row.split()) or '""'

    def _fitted(self, number: int, row: str) -> str:
        """A row of the wrong length, if nothing but empty cells or a closing comment makes it so."""
        width = len(self._layout.columns)
        cells = self._layout.splitter.split(row)
        extra = cells[width:]
        if extra and (not "".join(extra).strip() or extra[0].lstrip().startswith("#")):
            return self._quoted(cells[:width])
        last_is_unnamed = self._layout.header_line and self._layout.columns[-1].name == f"col{width}"
        if len(cells) == width - 1 and last_is_unnamed:
            return self._quoted([*cells, ""])
        raise self._finder.wrong_width(number, row, len(cells))

    def _quoted(self, cells: list[str]) -> str:
        return self._delimiter.join('"' + cell.replace('"', '""') + '"' for cell in cells)


def _quotes_enclose_cells(characters: np.ndarray, delimiter: str) -> bool:
    """Whether all quotation marks pair up around whole cells."""
    quotes = np.flatnonzero(characters == ord('"'))
    before_opening = quotes[0::2] - 1  # at the start, this wraps round to the last line feed
    after_closing = quotes[1::2] + 1
    outside = characters[np.concatenate([before_opening, after_closing])].tobytes()
    return len(quotes) % 2 == 0 and not outside.translate(None, delete=f'{delimiter}\n"'.encode())


def _is_single_spaced(characters: np.ndarray, lines: int) -> bool:
    """Whether one space is all that separates the cells of ASCII text. Other control characters may be white space."""
    gaps = characters <= _SPACE
    only_spaces = np.count_nonzero(gaps) == lines + np.count_nonzero(characters == _SPACE)
    return bool(only_spaces and not gaps[0] and not (gaps[1:] & gaps[:-1]).any())
