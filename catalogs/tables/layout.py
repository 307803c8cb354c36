"""How the lines of a text table hold its cells, and which lines hold none."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from catalogs.base.decoding import line_blocks
from catalogs.base.errors import InputError
from catalogs.tables.table import Column

MAX_HEADER_LINES = 50_000
MAX_HEADER_CHARS = 8 << 20
SAMPLE_ROWS = 60
SAMPLE_CHARS = 200_000

_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_RULE = re.compile(r"[\s|+;,:]*[-=]{2}[-=\s|+;,:]*|```\w*\s*")
_SPREADSHEET_ERROR = re.compile(r'\s*"?#(N/A|(DIV/0|NAME|NULL|NUM|REF|VALUE)[!?])')


@dataclass(frozen=True)
class Splitter:
    """Cuts a line into cells: at a delimiter, at fixed places, or else at white space."""

    delimiter: str | None = None
    spans: tuple[tuple[int, int | None], ...] = ()

    def split(self, line: str) -> list[str]:
        if self.spans:
            return [line[start:end] for start, end in self.spans]
        if '"' not in line:
            return line.split(self.delimiter)
        if self.delimiter is None:
            return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
        try:
            return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            return line.split(self.delimiter)


@dataclass(frozen=True)
class Layout:
    """All that a reader needs to know about a text table."""

    splitter: Splitter
    columns: list[Column]
    skipped_lines: int  # before the first row
    decimal_comma: bool = False
    header_line: str | None = None  # concatenated files repeat it
    shortest_line: int = 0  # of fixed-width rows; any shorter one was cut
    null_texts: tuple[set[str], ...] = ()  # how each column spells null, where the header says
    lines_per_row: int = 1


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", '"#')) and not _SPREADSHEET_ERROR.match(line)


def is_rule(line: str) -> bool:
    return _RULE.fullmatch(line) is not None


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\xa0')


def first_lines(path: Path) -> list[str]:
    """The header of a text table, however long, and a sample of its rows."""
    lines: list[str] = []
    rows = chars = row_chars = 0
    for block in line_blocks(path, 1 << 16):
        for line in block:
            lines.append(line)
            chars += len(line)
            if not (is_comment(line) or is_blank(line) or line.startswith("\\")):
                rows += 1
                row_chars += len(line)
            if rows >= SAMPLE_ROWS or row_chars > SAMPLE_CHARS:
                return lines
            if len(lines) > MAX_HEADER_LINES or chars > MAX_HEADER_CHARS:
                if rows:
                    return lines
                raise InputError(
                    f"{path} has no row in its first {len(lines):,} lines", "remove what precedes the table"
                )
    return lines
