"""The one reader of text tables: delimited or aligned, with ECSV and IPAC headers or none."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from catalogs.base.errors import InputError
from catalogs.base.streams import line_blocks
from catalogs.tables.batch import Batch, Cells, vector_element
from catalogs.tables.layout import Layout, is_blank, is_comment, is_rule
from catalogs.tables.table import Selection, Table


class _Rows(NamedTuple):
    line_numbers: Sequence[int]
    cells: list[str]  # row after row
    unfinished: list[str]  # the lines of a last row whose quoted cell goes on in the next block


class TextTable(Table):
    vectors_in_text = True

    def __init__(
        self,
        path: Path,
        format: str,
        layout: Layout,
        sample: list[str],
        meta: dict[str, object],
        declared_rows: int | None = None,
    ) -> None:
        super().__init__(path, layout.columns, meta, declared_rows)
        self.format = format
        self._layout = layout
        rows = sample[layout.skipped_lines :]
        self._row_chars = 1 + sum(map(len, rows)) / len(rows) if rows else float("inf")

    def estimated_rows(self) -> int:
        return int(self.path.stat().st_size / self._row_chars)

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        width = len(self.columns)
        for numbers, flat, _ in self._blocks():
            for start in range(0, len(numbers), rows):
                cells: dict[str, Cells] = {}
                for name, (position, element) in wanted.items():
                    column = flat[start * width + position : (start + rows) * width : width]
                    if self._layout.null_texts:
                        null = self._layout.null_texts[position]
                        column = ["" if cell.strip() == null else cell for cell in column]
                    cells[name] = column if element is None else vector_element(column, element)
                places = numbers[start : start + rows]
                yield Batch(self.path, places, cells, place_name="line", decimal_comma=self._layout.decimal_comma)

    def _blocks(self) -> Iterator[_Rows]:
        skip, next_line = self._layout.skipped_lines, self._layout.skipped_lines + 1
        unfinished: list[str] = []
        for block in line_blocks(self.path):
            lines, skip = unfinished + block[skip:], max(0, skip - len(block))
            if lines:
                found = self._regular_rows(lines, next_line) or self._irregular_rows(lines, next_line)
                unfinished = found.unfinished
                next_line += len(lines) - len(unfinished)
                yield found
        if unfinished:
            raise InputError(f"{self.path} line {next_line}: a quotation mark is never closed; close or remove it")

    def _regular_rows(self, lines: list[str], first_line: int) -> _Rows | None:
        """Split a whole block at once, if every line of it is a plain row."""
        delimiter, width = self._layout.splitter.delimiter, len(self.columns)
        joined = (delimiter or " ").join(lines)
        if self._layout.splitter.spans or any(mark in joined for mark in ('"', "#", "--", "==")):
            return None
        if self._layout.header_line in lines or any(map(is_blank, lines)):
            return None
        widths = {line.count(delimiter) + 1 for line in lines} if delimiter else {len(line.split()) for line in lines}
        if widths != {width}:
            return None
        return _Rows(range(first_line, first_line + len(lines)), joined.split(delimiter), [])

    def _irregular_rows(self, lines: list[str], first_line: int) -> _Rows:
        splitter, width = self._layout.splitter, len(self.columns)
        numbers: list[int] = []
        flat: list[str] = []
        remaining = enumerate(lines)
        for at, line in remaining:
            if is_blank(line) or is_rule(line) or line == self._layout.header_line:
                continue
            if is_comment(line):
                self._read_comment(line)
                continue
            if splitter.delimiter and '"' in line:
                # A NUL line after the block shows whether the reader wanted more than the block holds.
                source = (text + "\n" for text in chain([line], (text for _, text in remaining), ["\0"]))
                try:
                    cells = next(csv.reader(source, delimiter=splitter.delimiter, skipinitialspace=True))
                except csv.Error as error:
                    raise InputError(
                        f"{self.path} line {first_line + at}: {error}; check the quotation marks"
                    ) from error
                if cells[-1].endswith("\0\n"):
                    return _Rows(numbers, flat, lines[at:])
            else:
                cells = splitter.split(line)
            if len(line) < self._layout.shortest_line:
                cells = [cell for cell in cells if cell]
            if len(cells) != width:
                cells = self._fitted(cells, line, first_line + at)
            numbers.append(first_line + at)
            flat += cells
        return _Rows(numbers, flat, [])

    def _read_comment(self, line: str) -> None:
        if "truncated" in line.lower() or "OVERFLOW" in line:
            self.notice("was truncated by the server; download it in smaller pieces")
        elif len(self._layout.splitter.split(line.lstrip("# "))) == len(self.columns) and any(map(str.isdigit, line)):
            self.notice("has rows that start with #; they are comments, and were not read")

    def _fitted(self, cells: list[str], line: str, line_number: int) -> list[str]:
        """A row of the wrong length, if nothing but empty cells or a closing comment makes it so."""
        width = len(self.columns)
        if len(cells) > width and (not "".join(cells[width:]).strip() or cells[width].lstrip().startswith("#")):
            return cells[:width]
        if len(cells) == width - 1 and self.columns[-1].name == f"col{width}" and self._layout.header_line:
            return [*cells, ""]
        raise InputError(
            f"{self.path} line {line_number} has {len(cells)} cells where the table has {width} columns: "
            f"{line[:80]!r}; correct or remove the line, or get the file again if it was cut short"
        )
