"""IPAC, CDS and DAOPHOT tables. astropy reads the header, and the rows are streamed by the places that it finds."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from catalogs.base.decoding import line_blocks
from catalogs.base.errors import InputError
from catalogs.tables.layout import Layout, Splitter, is_comment
from catalogs.tables.table import Column
from catalogs.tables.text import TextTable

_ASTROPY_ERRORS = (ValueError, TypeError, LookupError, AttributeError)
_IPAC_TYPES = ("double", "real", "float", "integer", "long", "char", "date")
_IPAC_HEADER_LINES = 4  # names, types, units and nulls
_CDS_TITLE = re.compile(r"Byte-by-byte Description", re.IGNORECASE)
_CDS_RULE = re.compile(r"(-{6,}|={7,})\s*")


def fixed_width_table(path: Path, lines: list[str]) -> TextTable | None:
    """The table whose first lines are `lines`, or None if it has no header in one of the three formats."""
    if header := _ipac_header(lines):
        try:
            return _ipac_table(path, lines, header)
        except _ASTROPY_ERRORS as error:
            raise InputError(f"{path} has a damaged IPAC header ({error})", "write or download it again") from error
    try:
        if {"#N ", "#U ", "#F "} <= {line[:3] for line in lines}:
            return _daophot_table(path, lines)
        return _cds_table(path, lines)
    except InputError:
        raise
    except _ASTROPY_ERRORS:
        return None  # for instance, the ReadMe describes other files


def _astropy_reader(format: str, header: list[str], table_name: str = "", **options: Any) -> Any:
    """One of astropy's readers, after it has read a header."""
    from astropy.io.ascii.core import FORMAT_CLASSES

    reader = FORMAT_CLASSES[format](**options)
    reader.data.table_name = table_name
    with warnings.catch_warnings(action="ignore"):  # about units that astropy does not know
        header = reader.inputter.process_lines(header)
        reader.header.update_meta(header, reader.meta)
        reader.header.get_cols(header)
    return reader


def _text(column: Any, attribute: str) -> str:
    return str(getattr(column, attribute, None) or "")


def _layout(reader: Any, skipped_lines: int) -> Layout:
    found = reader.header.cols
    columns = [Column(it.name, _text(it, "unit").strip("-"), description=_text(it, "description")) for it in found]
    spans = [(int(column.start), int(column.end)) for column in found]
    null_texts: dict[str, set[str]] = {column.name: set() for column in found}
    for text, _, *names in reader.data.fill_values:
        for name in names or null_texts:
            null_texts[name].add(text)
    nulls = tuple(null_texts[column.name] for column in found)
    return Layout(Splitter(spans=tuple(spans)), columns, skipped_lines, null_texts=nulls)


def _keywords(reader: Any) -> dict[str, object]:
    return {key: str(entry["value"]) for key, entry in reader.meta["table"].get("keywords", {}).items()}


def _ipac_header(lines: list[str]) -> list[int]:
    """Where the lines of names, types, units and nulls are. The list is empty if this is not an IPAC table."""
    found: list[int] = []
    for at, line in enumerate(lines):
        if line.startswith("|"):
            found.append(at)
        elif line.strip() and not line.startswith("\\"):
            break
    if not 0 < len(found) <= _IPAC_HEADER_LINES or lines[found[0]].count("|") < 2:
        return []
    if len(found) == 1:
        return [] if any("|" in line for line in lines[found[0] + 1 :]) else found
    # A type may be cut to any length. The rule of a Markdown table names none.
    types = [cell.strip(" -").lower() for cell in lines[found[1]].strip().strip("|").split("|")]
    return found if all(cell and any(name.startswith(cell) for name in _IPAC_TYPES) for cell in types) else []


def _ipac_table(path: Path, lines: list[str], header: list[int]) -> TextTable:
    names, *others = (lines[at] for at in header)
    keywords = [line for line in lines[: header[0]] if line.strip()]
    # astropy needs a bar after every cell of the header.
    closed = [names[: names.rindex("|") + 1], *(line + " |" * names.count("|") for line in others)]
    reader = _astropy_reader("ipac", keywords + closed, definition="right")
    layout = _layout(reader, skipped_lines=header[-1] + 1)
    *spans, (last_start, _) = layout.splitter.spans
    layout = replace(layout, splitter=Splitter(spans=(*spans, (last_start, None))))
    # Trailing blanks may have been trimmed, but a row reaches its last column unless a blank means null there.
    if any(layout.null_texts[-1]):
        layout = replace(layout, shortest_line=last_start + 1)
    meta = _keywords(reader)
    rows = re.fullmatch(r"\d{1,18}", str(meta.get("RowsRetrieved")))
    return TextTable(path, "IPAC", layout, lines, meta, declared_rows=int(rows[0]) if rows else None)


def _daophot_table(path: Path, lines: list[str]) -> TextTable:
    # The first row shows how many apertures there are. Every line of a row but the last ends in a backslash.
    start = next(at for at, line in enumerate([*lines, ""]) if not is_comment(line))
    reader = _astropy_reader("daophot", [line for line in lines if line.strip()])
    layout = replace(_layout(reader, skipped_lines=start), lines_per_row=len(reader.header.col_widths))
    return TextTable(path, "DAOPHOT", layout, lines, _keywords(reader))


def _cds_table(path: Path, lines: list[str]) -> TextTable | None:
    """A table that is described at its own start, as journals do (MRT), or by the ReadMe beside it, as CDS does."""
    readme = path.with_name("ReadMe")
    if any(map(_CDS_TITLE.match, lines)):
        lines = next(line_blocks(path))
        start = 1 + max(at for at, line in enumerate(lines) if _CDS_RULE.fullmatch(line))
        if "".join(lines[start:]).startswith("(End)"):
            raise InputError(f"{path} is the ReadMe of a CDS catalog", "give one of the files that it describes")
        reader = _astropy_reader("cds", lines[:start])
    elif readme.is_file() and any(map(_CDS_TITLE.match, description := next(line_blocks(readme), []))):
        start = 0
        # The ReadMe calls a file tyc2.dat even if it is compressed and comes in parts, such as tyc2.dat.07.gz.
        name = re.sub(r"(?:(?<=\.dat)\.\d+)?(\.gz|\.bz2|\.xz)?$", "", path.name)
        reader = _astropy_reader("cds", [], table_name=name, readme=description)
    else:
        return None
    return TextTable(path, "CDS", _layout(reader, skipped_lines=start), lines, {})
