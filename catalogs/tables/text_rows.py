"""Find the rows among the lines of a text table, and the line on which each starts."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from catalogs.base.decoding import Notice, whole_lines
from catalogs.base.errors import InputError
from catalogs.tables.layout import Layout, is_blank, is_comment, is_rule

# A block of 150 columns then holds over a thousand rows, which is enough to hide the cost per batch.
ROW_BLOCK_BYTES = 2 << 20
# A longer quoted cell is a stray quotation mark, which would swallow the rows up to the next one.
_MAX_QUOTED_CHARS = 1 << 17
_DAOPHOT_LINE_CHARS = 80


class RowBlock(NamedTuple):
    """Consecutive rows: the line on which each starts, and the cells of the wanted columns by their positions."""

    line_numbers: Sequence[int]
    columns: dict[int, Sequence[str]]


@cache
def quoted_cell(delimiter: str) -> re.Pattern[str]:
    """A cell that starts with a quotation mark, after any spaces. The group `closing` is empty if it is left open."""
    return re.compile(rf'(?<![^{re.escape(delimiter)}]) *(?P<cell>"[^"]*(?:""[^"]*)*(?P<closing>"|\Z))')


class RowFinder:
    """One pass over the lines of a table. It drops those that hold no row, and joins those that share one."""

    def __init__(self, path: Path, layout: Layout, notice: Notice) -> None:
        self.path = path
        self.layout = layout
        self.notice = notice
        self.unfinished: list[str] = []  # the lines of a row that goes on in the next block
        self._next_line = layout.skipped_lines + 1

    def blocks(self) -> Iterator[str]:
        """The text after the header, in blocks of whole lines."""
        skip = self.layout.skipped_lines
        for block in whole_lines(self.path, ROW_BLOCK_BYTES, self.notice):
            *header, block = block.split("\n", skip)
            skip -= len(header)
            if block:
                yield block

    def plain_rows(self, count: int) -> range:
        """The numbers of the next lines, which the caller knows to be one row each."""
        self._next_line += count
        return range(self._next_line - count, self._next_line)

    def rows_in(self, lines: list[str]) -> tuple[list[int], list[str]]:
        """The line number and the text of each row that ends in the next `lines`."""
        lines = self.unfinished + lines
        self.unfinished = []
        numbers: list[int] = []
        rows: list[str] = []
        numbered = enumerate(lines, self._next_line)
        following = (line for _, line in numbered)
        for number, line in numbered:
            if is_blank(line) or is_rule(line) or line == self.layout.header_line:
                continue
            if is_comment(line):
                self._read_comment(line)
                continue
            row: str | None = line
            if self.layout.splitter.delimiter and '"' in line:
                row = self._quoted_row(chain([line], following), number)
            elif self.layout.lines_per_row > 1:
                row = self._continued_row(chain([line], following), number)
            if row is None:
                self.unfinished = lines[number - self._next_line :]
                break
            numbers.append(number)
            rows.append(row)
        self._next_line += len(lines) - len(self.unfinished)
        return numbers, rows

    def require_finished(self) -> None:
        """Refuse a file that ends inside a row."""
        if self.unfinished:
            error = self._incomplete_row if self.layout.lines_per_row > 1 else self._open_quote
            raise error(self._next_line)

    def wrong_width(self, number: int, row: str, cells: int) -> InputError:
        """The error for a row with too few or too many cells."""
        remedy = "correct or remove the line, or get the file again if it was cut short"
        if not self.layout.splitter.delimiter:
            remedy = f"if the columns have fixed widths, put the CDS ReadMe beside the file; or else {remedy}"
        width = len(self.layout.columns)
        return InputError(
            f"{self.path} line {number} has {cells} cells where the table has {width} columns: {row[:80]!r}", remedy
        )

    def _quoted_row(self, lines: Iterator[str], number: int) -> str | None:
        """The row that starts with the first of `lines`, or None if a quoted cell goes on past the last."""
        pattern = quoted_cell(self.layout.splitter.delimiter)
        parts: list[str] = []
        chars = 0
        for line in lines:
            cells = pattern.findall('"' + line if parts else line)  # a later line starts inside the quotation marks
            parts.append(line)
            if all(closing for _, closing in cells):
                return "\n".join(parts)
            if (chars := chars + len(cells[-1][0])) > _MAX_QUOTED_CHARS:
                raise self._open_quote(number)
        return None

    def _continued_row(self, lines: Iterator[str], number: int) -> str | None:
        """A DAOPHOT row, or None if `lines` end first. A backslash continues a row, and a star marks an aperture."""
        parts = [line.rstrip() for line in islice(lines, self.layout.lines_per_row)]
        if len(parts) < self.layout.lines_per_row:
            return None
        if parts[-1].endswith("\\") or not all(part.endswith("\\") for part in parts[:-1]):
            raise self._incomplete_row(number)
        return "".join(part.rstrip("*\\").ljust(_DAOPHOT_LINE_CHARS) for part in parts)

    def _open_quote(self, number: int) -> InputError:
        return InputError(f"{self.path} line {number}: a quotation mark is never closed", "close or remove it")

    def _incomplete_row(self, number: int) -> InputError:
        return InputError(
            f"{self.path} line {number} starts a row that does not have {self.layout.lines_per_row} lines",
            "correct or remove the row, or get the file again if it was cut short",
        )

    def _read_comment(self, line: str) -> None:
        width = len(self.layout.columns)
        if "truncated" in line.lower() or "OVERFLOW" in line:
            self.notice("was truncated by the server; download it in smaller pieces")
        elif len(self.layout.splitter.split(line.lstrip("# "))) == width and any(map(str.isdigit, line)):
            self.notice("has rows that start with #; they are comments, and were not read")
