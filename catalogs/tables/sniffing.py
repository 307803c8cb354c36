"""Work out from its first lines how a text table is laid out: delimiter, header, units and first row."""

import itertools
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from catalogs.base.errors import InputError
from catalogs.base.numbers import is_null, parse_number, parse_sexagesimal
from catalogs.tables.layout import Layout, Splitter, is_blank, is_comment, is_rule
from catalogs.tables.table import Column, loose, split_unit

MAX_COLUMNS = 10_000
_LINES_TO_SCORE = 12
_WHITE_SPACE = Splitter()

_SEXTRACTOR = re.compile(r"#\s*(\d{1,4})\s+(\S+)(.*)")
_COMMENT_START = re.compile(r'^\s*("?)#+ *((?i:columns?|fields?) *[:=] *)?')
_DECIMAL = re.compile(r"-?[0-9]{1,30}(\.[0-9]{0,30})?")
_KEYWORD = re.compile(r"#+\s*([A-Za-z][\w-]*)\s*[=:]\s*(\S.*)")
_VIZIER_COLUMN = re.compile(r"#Column\s+(\S+)\s+\(\S+\)\s+(.*)")
_UNIT = re.compile(
    r"[(\[].*[)\]]|(deg(ree)?s?|rad(ian)?s?|h(ou)?rs?)( .*)?|°|hourangle|h|h:m:s|d:m:s|hms|dms|mag(nitude)?s?"
    r"|pix(el)?s?|px|(mas|arcsec|arcmin)([/. ].*)?|yr|[nuµm]?jy|adu|counts?|units?|-+",
    re.IGNORECASE,
)
_TYPE = re.compile(r"double|(float|real|int|integer|long)\d*|char|string", re.IGNORECASE)
_PROSE = re.compile(r"(?!(mag|flux|id)\b)[a-z]{2,}[.:,]?", re.IGNORECASE)
_POSITION_NAME = re.compile(r"_?(ra|dec?|alpha|delta|x|y)(?![a-z])|_?(ra|dec?)(j2000|deg|mean)|[xy](win|cent)")


class _Line(NamedTuple):
    position: int
    text: str
    cells: list[str]


def comment_keywords(lines: list[str]) -> dict[str, object]:
    """The settings in comments such as "# IMAGEW = 2048"."""
    found: dict[str, object] = {}
    for match in filter(None, map(_KEYWORD.fullmatch, lines)):
        value = match[2].strip()
        number = parse_number(value, decimal_comma=False)
        found[match[1]] = value if number is None else int(number) if number.is_integer() else number
    return found


def with_descriptions(layout: Layout, lines: list[str]) -> Layout:
    """Add what VizieR says about each column in its comments."""
    texts = {match[1]: match[2] for match in map(_VIZIER_COLUMN.match, lines) if match}
    return replace(layout, columns=[replace(it, description=texts.get(it.name, "")) for it in layout.columns])


def detect_layout(path: Path, lines: list[str]) -> Layout:
    """The layout of delimited text, with or without titles, a header, a units row and rules."""
    body = [(at, line) for at, line in enumerate(lines) if not (is_comment(line) or is_blank(line) or is_rule(line))]
    if not body:
        raise InputError(f"{path} holds no rows", "check that it was saved or downloaded completely")
    splitter = _choose_splitter([line for _, line in body], lines)
    split = [_Line(at, line, [cell.strip() for cell in splitter.split(line)]) for at, line in body]
    width = _usual_width([line.cells for line in split])
    if width > MAX_COLUMNS:
        raise InputError(f"{path} has {width:,} columns, past the limit of {MAX_COLUMNS:,}", "save the ones you need")
    first = _first_row(split, width)
    rows = [line.cells for line in split[first:]]
    comma = _has_decimal_commas(rows)
    start = split[first].position if rows else len(lines)
    if (header := _header(split[:first], width, splitter, rows)) is None:
        if not rows:
            raise InputError(f"{path} is not a table: no line of it holds columns of numbers", "check the file's name")
        start = next((line.position for line in split[:first] if _is_damaged_row(line.cells, width)), start)
        columns = _sextractor_columns(lines[:start], width) or _commented_columns(lines[:start], width, splitter)
        return Layout(splitter, columns or _named([""] * width, []), skipped_lines=start, decimal_comma=comma)
    # Whatever else follows the header is a damaged row, which the reader will name.
    below = (line for line in split[:first] if line.position > header.position)
    units = list(itertools.takewhile(lambda line: _is_units(line.cells), below))
    columns = _named(header.cells, units[0].cells if units else [])
    return Layout(
        splitter, columns, skipped_lines=[header, *units][-1].position + 1, decimal_comma=comma, header_line=header.text
    )


def _is_number(cell: str) -> bool:
    return (
        _DECIMAL.fullmatch(cell) is not None  # the usual case, and the quickest to check
        or parse_number(cell, False) is not None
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
    sample = body[-_LINES_TO_SCORE:]

    def score(splitter: Splitter) -> tuple[int, float]:
        rows = [splitter.split(line)[: MAX_COLUMNS + 1] for line in sample]
        width = _usual_width(rows)
        cells = [cell for row in rows if len(row) == width > 1 for cell in row if cell.strip()]
        numbers = [cell for cell in cells if _is_number(cell)]
        return sum(len(cell.split()) for cell in numbers), len(numbers) / max(1, len(cells))

    present = [Splitter(mark) for mark in "\t;|," if 2 * sum(mark in line for line in sample) >= len(sample)]
    scores = {splitter: score(splitter) for splitter in [*present, _WHITE_SPACE]}
    if present:
        best = max(present, key=lambda splitter: scores[splitter][0])
        # White space wins only where it does better on both counts: it also cuts names and sexagesimal angles.
        is_worse = all(spaced > other for spaced, other in zip(scores[_WHITE_SPACE], scores[best], strict=True))
        if not is_worse or _separates_all_values(best, body):
            return best
    for rule in filter(is_rule, lines):
        starts = [dashes.start() for dashes in re.finditer(r"[-=]+", rule)]
        if len(starts) > 1 and all(not line[at - 1 : at].strip() for line in sample for at in starts[1:]):
            return Splitter(spans=tuple(zip([0, *starts[1:]], [*starts[1:], None], strict=True)))
    return _WHITE_SPACE


def _separates_all_values(splitter: Splitter, body: list[str]) -> bool:
    """Whether the spaces that a delimiter leaves are only those of names, such as "HD 12345".

    That is so if a header has as many cells as the rows, or if hardly any cell is left with several numbers.
    """
    rows = [splitter.split(line)[: MAX_COLUMNS + 1] for line in body]
    width = _usual_width(rows)
    if any(len(cells) == width and _names_a_position(cells) for cells in rows):
        return width > 1
    sample = rows[-_LINES_TO_SCORE:]
    crowded = [any(sum(map(_is_number, cell.split())) > 1 and not _is_number(cell) for cell in it) for it in sample]
    return width > 2 and all(len(cells) == width for cells in sample) and 2 * sum(crowded) < len(sample)


def _first_row(lines: list[_Line], width: int) -> int:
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
    if not any("," in cell for cells in rows for cell in cells):
        return False
    marked = [cell for cells in rows for cell in cells if ("," in cell) != ("." in cell) and _is_number(cell)]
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
        and not _names_a_position(cells)
    )


def _names(cells: list[str]) -> set[str]:
    """The different cells of a line that could be names of columns."""
    return {loose(cell) for cell in cells if cell and not _UNIT.fullmatch(cell) and not _is_number(cell)}


def _names_a_position(cells: list[str]) -> bool:
    """Two names such as RA and Dec, or x and y, are the surest sign of a header."""
    return sum(_POSITION_NAME.match(name) is not None for name in _names(cells)) > 1


def _attach_units(cells: list[str]) -> list[str]:
    """Rejoin "RA (deg)" after a cut at white space."""
    joined: list[str] = []
    for cell in cells:
        if joined and cell[:1] in ("(", "[") and joined[-1][:1] not in ("(", "["):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _header(above: list[_Line], width: int, splitter: Splitter, rows: list[list[str]]) -> _Line | None:
    """The line of names among those above the rows. The others are titles or units."""
    if splitter == _WHITE_SPACE:
        above = [line._replace(cells=_attach_units(line.cells)) for line in above]
    elif splitter.delimiter == "\t":  # a header typed with spaces above rows pasted with tabs
        above = [line._replace(cells=line.text.split()) if len(line.cells) == 1 else line for line in above]
    above = [line for line in above if not _is_damaged_row(line.cells, width)]
    candidates = [line for line in reversed(above) if len(line.cells) == width or _names_a_position(line.cells)]
    if not candidates and splitter.delimiter not in (None, "\t"):
        candidates = [line for line in above[-1:] if len(line.cells) > 1]

    def likelihood(line: _Line) -> tuple[bool, bool, int]:
        return _names_a_position(line.cells), len(line.cells) == width, len(_names(line.cells))

    best = max(candidates, key=likelihood, default=None)
    if best is None or not _names(best.cells):
        return None
    if not (rows or splitter.delimiter or _names_a_position(best.cells)):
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
    candidates: list[list[str]] = []
    units: dict[int, list[str]] = {}  # by the number of the candidate that they stand below
    for line in filter(is_comment, comments):
        text = _COMMENT_START.sub(r"\1", line, count=1)
        for cutter in (splitter, Splitter(","), _WHITE_SPACE):
            cells = [cell.strip() for cell in cutter.split(text)]
            if candidates and _is_units(cells) and 2 * len(_names(cells)) < len(cells) <= width:
                units[len(candidates) - 1] = cells
                break
            cells = _attach_units(cells)
            if len(cells) == width and not any(map(_is_number, cells)) and not is_rule(text):
                candidates.append(cells)
                break
    if not candidates:
        return []
    best = max(range(len(candidates)), key=lambda at: (_names_a_position(candidates[at]), at))
    names = candidates[best]
    is_sentence = splitter == _WHITE_SPACE and not _names_a_position(names) and all(map(_PROSE.fullmatch, names))
    return [] if is_sentence else _named(names, units.get(best, []))
