"""The one reader of the rows of text tables, whether they are delimited or aligned."""

import csv
from collections.abc import Callable, Iterator, Mapping, Sequence
from io import BytesIO
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from catalogs.base.errors import InputError
from catalogs.base.ranges import row_slices
from catalogs.base.streams import UTF_8, as_text, line_blocks, open_text, split_lines
from catalogs.tables.batch import Batch, Cells, vector_element
from catalogs.tables.layout import Layout, is_blank, is_comment, is_rule
from catalogs.tables.table import Selection, Table

# Python reads a smaller file in less time than PyArrow takes to load.
ARROW_FROM_BYTES = 1 << 20
_DAOPHOT_LINE_CHARS = 80


class _Block(NamedTuple):
    line_numbers: Sequence[int]
    columns: Mapping[int, Sequence[str]]  # by position


class TextTable(Table):
    """A table of text with a known layout. `sample` holds its first lines."""

    vectors_in_text = True

    def __init__(
        self,
        path: Path,
        format: str,
        layout: Layout,
        sample: list[str],
        meta: Mapping[str, object],
        declared_rows: int | None = None,
    ) -> None:
        super().__init__(path, layout.columns, meta, declared_rows)
        self.format = format
        self._layout = layout
        lines = sample[layout.skipped_lines :]
        self._line_chars = 1 + sum(map(len, lines)) / len(lines) if lines else float("inf")
        self._is_aligned = not layout.splitter.delimiter and 2 * sum("  " in line for line in lines) > len(lines)

    def estimated_rows(self) -> int:
        return int(self.path.stat().st_size / self._line_chars / self._layout.lines_per_row)

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        layout = self._layout
        parser = _LineParser(self.path, layout, [position for position, _ in wanted.values()], self.notice)
        for numbers, columns in parser.blocks_by_arrow() if self._suits_arrow() else parser.blocks_by_python():
            for part in row_slices(len(numbers), rows):
                cells: dict[str, Cells] = {}
                for name, (position, element) in wanted.items():
                    column = columns[position][part]
                    if layout.null_texts and (nulls := layout.null_texts[position]):
                        column = ["" if cell.strip() in nulls else cell for cell in column]
                    cells[name] = column if element is None else vector_element(column, element)
                yield Batch(self.path, numbers[part], cells, place_name="line", decimal_comma=layout.decimal_comma)
        parser.require_finished()

    def _suits_arrow(self) -> bool:
        if self.light or self._layout.splitter.spans or self._is_aligned:
            return False
        with open_text(self.path) as text:
            return text.encoding == UTF_8 and (self.in_bulk or self.path.stat().st_size >= ARROW_FROM_BYTES)


class _LineParser:
    """One pass over the rows of a text table, which keeps count of its lines."""

    def __init__(self, path: Path, layout: Layout, positions: list[int], notice: Callable[[str], None]) -> None:
        self.path = path
        self.layout = layout
        self.positions = positions
        self.notice = notice
        self.width = len(layout.columns)
        self.next_line = layout.skipped_lines + 1
        self.unfinished: list[str] = []  # the lines of a row that goes on in the next block

    def blocks_by_python(self) -> Iterator[_Block]:
        skip = self.layout.skipped_lines
        for lines in line_blocks(self.path):
            yield self._parse(lines[skip:])
            skip = max(0, skip - len(lines))

    def blocks_by_arrow(self) -> Iterator[_Block]:
        from catalogs.tables.arrow_text import parsed_blocks

        for block, columns in parsed_blocks(self.path, self.layout, self.positions):
            if columns and not self.unfinished:
                numbers = range(self.next_line, self.next_line + len(columns[0]))
                self.next_line = numbers.stop
                yield _Block(numbers, columns)
            else:
                yield from map(self._parse, split_lines(as_text(BytesIO(block), UTF_8), self.path))

    def require_finished(self) -> None:
        if self.unfinished and self.layout.lines_per_row > 1:
            raise self._incomplete_row(self.next_line)
        if self.unfinished:
            raise InputError(
                f"{self.path} line {self.next_line}: a quotation mark is never closed", "close or remove it"
            )

    def _parse(self, lines: list[str]) -> _Block:
        lines = self.unfinished + lines
        self.unfinished = []
        numbers: Sequence[int] = range(self.next_line, self.next_line + len(lines))
        cells = self._plain_cells(lines)
        if cells is None:
            numbers, cells = self._cells_line_by_line(lines)
        self.next_line += len(lines) - len(self.unfinished)
        return _Block(numbers, {position: cells[position :: self.width] for position in self.positions})

    def _plain_cells(self, lines: list[str]) -> list[str] | None:
        """The cells of all lines, row after row, if every line is a plain row."""
        delimiter = self.layout.splitter.delimiter
        joined = (delimiter or " ").join(lines)
        if self.layout.splitter.spans or any(mark in joined for mark in ('"', "#", "--", "==", "```")):
            return None
        if self.layout.header_line in lines or any(map(is_blank, lines)):
            return None
        widths = {line.count(delimiter) + 1 if delimiter else len(line.split()) for line in lines}
        return joined.split(delimiter) if widths == {self.width} else None

    def _cells_line_by_line(self, lines: list[str]) -> tuple[list[int], list[str]]:
        """The line number of each row, and the cells of all rows."""
        numbers: list[int] = []
        flat: list[str] = []
        numbered = enumerate(lines, self.next_line)
        following = (line for _, line in numbered)
        for number, line in numbered:
            if is_blank(line) or is_rule(line) or line == self.layout.header_line:
                continue
            if is_comment(line):
                self._read_comment(line)
                continue
            if self.layout.splitter.delimiter and '"' in line:
                cells = self._quoted_row(chain([line], following), number)
            elif self.layout.lines_per_row > 1:
                cells = self._continued_row(chain([line], following), number)
            else:
                cells = self.layout.splitter.split(line)
            if cells is None:
                self.unfinished = lines[number - self.next_line :]
                break
            if len(line) < self.layout.shortest_line:
                cells = [cell for cell in cells if cell]
            numbers.append(number)
            flat += cells if len(cells) == self.width else self._fitted(cells, line, number)
        return numbers, flat

    def _quoted_row(self, lines: Iterator[str], number: int) -> list[str] | None:
        """The row that starts with the first of `lines`, or None if a quoted cell goes on past the last."""
        # A NUL line at the end shows whether the reader wanted more lines than there are.
        ended = (line + "\n" for line in chain(lines, ["\0"]))
        try:
            cells = next(csv.reader(ended, delimiter=str(self.layout.splitter.delimiter), skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{self.path} line {number}: {error}", "check the quotation marks") from error
        return None if cells[-1].endswith("\0\n") else cells

    def _continued_row(self, lines: Iterator[str], number: int) -> list[str] | None:
        """A DAOPHOT row, or None if `lines` end first. A backslash continues a row, and a star marks an aperture."""
        parts = [line.rstrip() for line in islice(lines, self.layout.lines_per_row)]
        if len(parts) < self.layout.lines_per_row:
            return None
        if parts[-1].endswith("\\") or not all(part.endswith("\\") for part in parts[:-1]):
            raise self._incomplete_row(number)
        return self.layout.splitter.split("".join(part.rstrip("*\\").ljust(_DAOPHOT_LINE_CHARS) for part in parts))

    def _incomplete_row(self, number: int) -> InputError:
        return InputError(
            f"{self.path} line {number} starts a row that does not have {self.layout.lines_per_row} lines",
            "correct or remove the row, or get the file again if it was cut short",
        )

    def _read_comment(self, line: str) -> None:
        if "truncated" in line.lower() or "OVERFLOW" in line:
            self.notice("was truncated by the server; download it in smaller pieces")
        elif len(self.layout.splitter.split(line.lstrip("# "))) == self.width and any(map(str.isdigit, line)):
            self.notice("has rows that start with #; they are comments, and were not read")

    def _fitted(self, cells: list[str], line: str, number: int) -> list[str]:
        """A row of the wrong length, if nothing but empty cells or a closing comment makes it so."""
        extra = cells[self.width :]
        if extra and (not "".join(extra).strip() or extra[0].lstrip().startswith("#")):
            return cells[: self.width]
        last_is_unnamed = self.layout.header_line and self.layout.columns[-1].name == f"col{self.width}"
        if len(cells) == self.width - 1 and last_is_unnamed:
            return [*cells, ""]
        remedy = "correct or remove the line, or get the file again if it was cut short"
        if not self.layout.splitter.delimiter:
            remedy = f"if the columns have fixed widths, put the CDS ReadMe beside the file; or else {remedy}"
        raise InputError(
            f"{self.path} line {number} has {len(cells)} cells where the table has {self.width} columns: {line[:80]!r}",
            f"{remedy}",
        )
