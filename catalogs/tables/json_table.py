"""JSON tables, as archives and pandas write them: rows as objects, rows as lists with their columns, or columns."""

import json
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any

from catalogs.base.errors import InputError
from catalogs.base.streams import open_text
from catalogs.tables.batch import Batch
from catalogs.tables.table import Column, Selection, Table

# JSON cannot be streamed, and takes about ten times its size in memory.
MAX_JSON_CHARS = 64 << 20
_COLUMN_KEYS = ("metadata", "info", "fields", "columns")  # TAP, MAST twice, and pandas
_ROW_KEYS = ("data", "Rows", "rows", "results")


def _parse(text: str) -> Any:
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # ids keep all their digits
    value, end = decoder.raw_decode(text)
    return [decoder.decode(line) for line in text.split("\n") if line.strip()] if text[end:].strip() else value


def _all_are(values: object, kind: Any) -> bool:
    return isinstance(values, list) and all(isinstance(value, kind) for value in values)


def _declared(content: dict[str, Any]) -> list[Column]:
    """The columns that are listed beside the rows, each as a name or as an object."""
    listed: list[Any] = next((content[key] for key in _COLUMN_KEYS if _all_are(content.get(key), str | dict)), [])
    entries = ({"name": entry} if isinstance(entry, str) else entry for entry in listed)
    keys = ("name", "unit", "ucd", "description")
    return [Column(**{key: str(it.get(key) or "") for key in keys}) for it in entries]  # type: ignore[arg-type]


def _table_in(content: Any) -> tuple[list[Column], list[dict[str, Any]]] | None:
    """The columns and the rows, if the content has any of the usual shapes."""
    if _all_are(content, dict) and content and "Rows" in content[0]:  # SkyServer sends a list of tables
        content = content[0]
    declared: list[Column] = []
    rows = content
    if isinstance(content, dict):
        declared = _declared(content)
        rows = next((content[key] for key in _ROW_KEYS if isinstance(content.get(key), list)), None)
    if rows is None and _all_are(list(content.values()) if content else None, list | dict):
        vectors = [list(it.values()) if isinstance(it, dict) else it for it in content.values()]
        rows = [dict(zip(content, cells, strict=True)) for cells in zip_longest(*vectors)]
    elif rows is None:
        rows = [content]
    if rows and _all_are(rows, list):
        declared = declared or [Column(f"col{at + 1}") for at in range(len(rows[0]))]
        if any(len(row) != len(declared) for row in rows):
            return None
        rows = [{column.name: cell for column, cell in zip(declared, row, strict=True)} for row in rows]
    if not _all_are(rows, dict):
        return None
    by_name = {key: Column(key) for row in rows for key in row} | {column.name: column for column in declared}
    return list(by_name.values()), rows


def _cell(value: object, element: int | None) -> str:
    if element is not None:
        value = value[element] if isinstance(value, list) and element < len(value) else None
    if isinstance(value, list | dict):
        return "[...]"
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)


class JsonTable(Table):
    """A JSON table, held in memory whole."""

    format = "JSON"
    vectors_in_text = True

    def __init__(self, path: Path) -> None:
        with open_text(path) as stream:
            text = stream.read(MAX_JSON_CHARS + 1)
        if len(text) > MAX_JSON_CHARS:
            raise InputError(
                f"{path} is over the {MAX_JSON_CHARS >> 20} MB limit for JSON", "save it as CSV or Parquet"
            )
        try:
            content = _parse(text.strip())
        except (ValueError, RecursionError) as error:
            reason = (
                f"line {error.lineno}: {error.msg}" if isinstance(error, json.JSONDecodeError) else "nested too deep"
            )
            raise InputError(f"{path} is not valid JSON ({reason})", "correct it, or download it again") from error
        if (found := _table_in(content)) is None:
            raise InputError(f"{path} is JSON, but not a JSON table", "give a list with one object per star")
        columns, self._rows = found
        super().__init__(path, columns, {}, len(self._rows))

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        for start in range(0, len(self._rows), rows):
            part = self._rows[start : start + rows]
            cells = {
                name: [_cell(row.get(self.columns[at].name), element) for row in part]
                for name, (at, element) in wanted.items()
            }
            yield Batch(self.path, range(start + 1, start + len(part) + 1), cells, place_name="record")
