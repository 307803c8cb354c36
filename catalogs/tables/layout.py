"""Work out from its first lines how a text table is laid out: delimiter, header, units and first row."""

import csv
import itertools
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from catalogs.base.errors import InputError
from catalogs.base.numbers import is_null, parse_number, parse_sexagesimal
from catalogs.base.streams import line_blocks
from catalogs.tables.table import Column, loose, split_unit

MAX_HEADER_LINES = 50_000
MAX_HEADER_CHARS = 8 << 20
MAX_COLUMNS = 10_000
SAMPLE_ROWS = 60
SAMPLE_CHARS = 200_000

_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_RULE = re.compile(r"[\s|+;,:]*[-=]{2}[-=\s|+;,:]*")
_SPREADSHEET_ERROR = re.compile(r'\s*"?#(N/A|(DIV/0|NAME|NULL|NUM|REF|VALUE)[!?])')
_SEXTRACTOR = re.compile(r"#\s*(\d{1,4})\s+(\S+)(.*)")
_KEYWORD = re.compile(r"#+\s*([A-Za-z][\w-]*)\s*[=:]\s*(\S.*)")
_UNIT = re.compile(
    r"[(\[].*[)\]]|(deg(ree)?s?|rad(ian)?s?|h(ou)?rs?)( .*)?|°|hourangle|h|h:m:s|d:m:s|hms|dms|mag(nitude)?s?"
    r"|pix(el)?s?|px|(mas|arcsec|arcmin)([/. ].*)?|yr|[nuµm]?jy|adu|counts?|units?|-+",
    re.IGNORECASE,
)
_TYPE = re.compile(r"double|(float|real|int|integer|long)\d*|char|string", re.IGNORECASE)
_PROSE = re.compile(r"(?!(mag|flux|id)\b)[a-z]{2,}[.:,]?", re.IGNORECASE)
_POSITION_NAME = re.compile(r"_?(ra|dec?|alpha|delta|x|y)(?![a-z])|_?(ra|dec?)(j2000|deg|mean)|[xy](win|cent)")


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
    splitter: Splitter
    columns: list[Column]
    skipped_lines: int  # before the first row
    decimal_comma: bool = False
    header_line: str | None = None  # concatenated files repeat it
    shortest_line: int = 0  # of fixed-width rows; any shorter one was cut
    null_texts: tuple[str, ...] = ()  # how each column spells null, where the header says


class Line(NamedTuple):
    position: int
    text: str
    cells: list[str]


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
                rows, row_chars = rows + 1, row_chars + len(line)
            if rows >= SAMPLE_ROWS or row_chars > SAMPLE_CHARS:
                return lines
            if len(lines) > MAX_HEADER_LINES or chars > MAX_HEADER_CHARS:
                if rows:
                    return lines
                raise InputError(f"{path} has no row in its first {len(lines):,} lines; remove what precedes the table")
    return lines


def comment_keywords(lines: list[str]) -> dict[str, object]:
    """The settings in comments such as "# IMAGEW = 2048"."""
    found: dict[str, object] = {}
    for match in filter(None, map(_KEYWORD.fullmatch, lines)):
        value = match[2].strip()
        number = parse_number(value, decimal_comma=False)
        found[match[1]] = value if number is None else int(number) if number.is_integer() else number
    return found


def detect_layout(path: Path, lines: list[str]) -> Layout:
    """The layout of delimited text, with or without titles, a header, a units row and rules."""
    body = [(at, line) for at, line in enumerate(lines) if not (is_comment(line) or is_blank(line) or is_rule(line))]
    if not body:
        raise InputError(f"{path} holds no rows; check that it was saved or downloaded completely")
    splitter = _choose_splitter([line for _, line in body], lines)
    split = [Line(at, line, [cell.strip() for cell in splitter.split(line)]) for at, line in body]
    width = _usual_width([line.cells for line in split])
    if width > MAX_COLUMNS:
        raise InputError(f"{path} has {width:,} columns, past the limit of {MAX_COLUMNS:,}; save the ones you need")
    first = _first_row(split, width)
    rows = [line.cells for line in split[first:]]
    comma = _has_decimal_commas(rows)
    start = split[first].position if rows else len(lines)
    if (header := _header(split[:first], width, splitter, rows)) is None:
        if not rows:
            raise InputError(f"{path} is not a table: no line of it holds columns of numbers; check the file's name")
        start = next((line.position for line in split[:first] if _is_damaged_row(line.cells, width)), start)
        columns = _sextractor_columns(lines[:start], width) or _commented_columns(lines[:start], width, splitter)
        return Layout(splitter, columns or _named([""] * width, []), start, comma)
    # Whatever else follows the header is a damaged row, which the reader will name.
    below = (line for line in split[:first] if line.position > header.position)
    units = list(itertools.takewhile(lambda line: _is_units(line.cells), below))
    columns = _named(header.cells, units[0].cells if units else [])
    return Layout(splitter, columns, [header, *units][-1].position + 1, comma, header.text)


def _is_number(cell: str) -> bool:
    return (
        parse_number(cell, False) is not None
        or parse_number(cell, True) is not None
        # Two bare numbers are more often two cells, cut at the wrong mark, than degrees and minutes.
        or (parse_sexagesimal(cell) is not None and len(cell.split()) != 2)
    )


def _usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells, preferring lines that hold numbers, and then later lines."""
    numeric = [cells for cells in rows if any(map(_is_number, cells))]
    return Counter(len(cells) for cells in reversed(numeric or rows)).most_common(1)[0][0]


def _choose_splitter(body: list[str], lines: list[str]) -> Splitter:
    """The delimiter that gives the most numbers in lines of equal length."""
    sample = body[-12:]

    def score(splitter: Splitter) -> tuple[int, float]:
        rows = [splitter.split(line)[: MAX_COLUMNS + 1] for line in sample]
        width = _usual_width(rows)
        cells = [cell for row in rows if len(row) == width > 1 for cell in row if cell.strip()]
        numbers = [cell for cell in cells if _is_number(cell)]
        return sum(len(cell.split()) for cell in numbers), len(numbers) / max(1, len(cells))

    present = [Splitter(mark) for mark in "\t;|," if 2 * sum(mark in line for line in sample) >= len(sample)]
    scores = {splitter: score(splitter) for splitter in [*present, Splitter()]}
    if present:
        best = max(present, key=lambda splitter: scores[splitter][0])
        # White space wins only where it does better on both counts: it also cuts names and sexagesimal angles.
        if not all(spaced > other for spaced, other in zip(scores[Splitter()], scores[best], strict=True)):
            return best
    for rule in filter(is_rule, lines):
        starts = [dashes.start() for dashes in re.finditer(r"[-=]+", rule)]
        if len(starts) > 1 and all(not line[at - 1 : at].strip() for line in sample for at in starts[1:]):
            return Splitter(spans=tuple(zip([0, *starts[1:]], [*starts[1:], None], strict=True)))
    return Splitter()


def _first_row(lines: list[Line], width: int) -> int:
    """The first line that holds numbers where the later lines do."""
    full = [line.cells for line in lines if len(line.cells) == width]
    later = full[len(full) // 2 :]
    numeric = [at for at in range(width) if any(_is_number(cells[at]) for cells in later)]
    for position, (_, _, cells) in enumerate(lines):
        filled = [cell for cell in cells if not is_null(cell)]
        if len(filled) >= min(2, width) and all(map(_is_number, filled)):
            return position
        if len(cells) == width:
            expected = [cells[at] for at in numeric if not is_null(cells[at])]
            if len(expected) >= min(2, len(numeric)) and 2 * sum(map(_is_number, expected)) > len(expected):
                return position
    return len(lines)


def _has_decimal_commas(rows: list[list[str]]) -> bool:
    """Whether the comma is the decimal mark, going by the numbers that can be read in one way only."""
    marked = [cell for cells in rows for cell in cells if ("," in cell) != ("." in cell) and _is_number(cell)]
    commas = [cell for cell in marked if "," in cell]
    if not commas:
        return False
    certain = [cell for cell in marked if parse_number(cell, False) == parse_number(cell, True)]
    return 2 * sum("," in cell for cell in certain or marked) > len(certain or marked)


def _is_damaged_row(cells: list[str], width: int) -> bool:
    """No header starts with a fraction."""
    return len(cells) == width and "." in cells[0] and _is_number(cells[0])


def _is_units(cells: list[str]) -> bool:
    filled = [cell.strip('"') for cell in cells if cell]
    return (
        any(_UNIT.fullmatch(cell) or _TYPE.fullmatch(cell) for cell in filled)
        and not any(map(_is_number, filled))
        and not _rank(cells)[0]
    )


def _rank(cells: list[str]) -> tuple[bool, int]:
    """How much a line looks like a header: whether it names a position, and its number of different names."""
    names = {loose(cell) for cell in cells if cell and not _UNIT.fullmatch(cell) and not _is_number(cell)}
    return sum(_POSITION_NAME.match(name) is not None for name in names) > 1, len(names)


def _attach_units(cells: list[str]) -> list[str]:
    """Rejoin "RA (deg)" after a cut at white space."""
    joined: list[str] = []
    for cell in cells:
        if joined and cell[:1] in ("(", "[") and joined[-1][:1] not in ("(", "["):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _header(above: list[Line], width: int, splitter: Splitter, rows: list[list[str]]) -> Line | None:
    """The line of names among those above the rows. The others are titles or units."""
    if splitter == Splitter():
        above = [line._replace(cells=_attach_units(line.cells)) for line in above]
    elif splitter.delimiter == "\t":  # a header typed with spaces above rows pasted with tabs
        above = [line._replace(cells=line.text.split()) if len(line.cells) == 1 else line for line in above]
    above = [line for line in above if not _is_damaged_row(line.cells, width)]
    candidates = [line for line in reversed(above) if len(line.cells) == width or _rank(line.cells)[0]]
    if not candidates and splitter.delimiter not in (None, "\t"):
        candidates = [line for line in above[-1:] if len(line.cells) > 1]
    best = max(candidates, key=lambda line: (_rank(line.cells)[0], len(line.cells) == width, _rank(line.cells)[1]),
               default=None)  # fmt: skip
    if best is None or not _rank(best.cells)[1] or (not rows and not _rank(best.cells)[0] and not splitter.delimiter):
        return None
    cells = list(best.cells)
    while len(cells) > width and not cells[-1]:
        cells.pop()
    if len(cells) < width and not any(any(row[len(cells) :]) for row in rows):
        cells += [""] * (width - len(cells))
    return best._replace(cells=cells)


def _named(names: list[str], units: list[str]) -> list[Column]:
    columns = []
    for at, name in enumerate(names):
        name = name.strip(" \ufeff\u200b")
        unit = units[at].strip('"()[] -') if at < len(units) and not _TYPE.fullmatch(units[at]) else ""
        columns.append(Column(name or f"col{at + 1}", unit or split_unit(name)[1]))
    return columns


def _sextractor_columns(comments: list[str], width: int) -> list[Column]:
    """Columns from lines such as "#   2 X_IMAGE  Object position  [pixel]". A gap in the numbers is a vector."""
    matches = [match for line in comments if (match := _SEXTRACTOR.fullmatch(line.strip()))]
    numbers = [int(match[1]) for match in matches]
    if len(numbers) < 2 or numbers[0] != 1 or numbers != sorted(set(numbers)):
        return []
    columns = []
    for match, following in zip(matches, [*numbers[1:], max(width, numbers[-1]) + 1], strict=True):
        unit = match[3].rpartition("[")[2].strip(" ]") if match[3].endswith("]") else ""
        first = Column(match[2], unit)
        columns += [first, *(replace(first, name=f"{first.name}[{k}]") for k in range(1, following - int(match[1])))]
    return columns


def _commented_columns(comments: list[str], width: int, splitter: Splitter) -> list[Column]:
    """Columns from a comment with as many names as the rows have cells."""
    found: list[tuple[list[str], list[str]]] = []
    for line in filter(is_comment, comments):
        text = re.sub(r"^\s*(\"?)#+ *((?i:columns?|fields?) *[:=] *)?", r"\1", line, count=1)
        for cutter in (splitter, Splitter(","), Splitter()):
            cells = [cell.strip() for cell in cutter.split(text)]
            if _is_units(cells) and len(cells) <= width and found and 2 * _rank(cells)[1] < len(cells):
                found[-1][1][:] = cells
                break
            if len(cells := _attach_units(cells)) == width and not any(map(_is_number, cells)) and not is_rule(text):
                found.append((cells, []))
                break
    if not found:
        return []
    names, units = max(reversed(found), key=lambda candidate: _rank(candidate[0])[0])
    is_sentence = splitter == Splitter() and not _rank(names)[0] and all(map(_PROSE.fullmatch, names))
    return [] if is_sentence else _named(names, units)
