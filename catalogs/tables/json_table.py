"""JSON tables. This module finds the table in an archive's answer, and pandas lays out its rows and columns.

The readers of pandas and PyArrow are not used on the text, since they round long ids or refuse rows of mixed types.
"""

import json
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from catalogs.base.decoding import first_text
from catalogs.base.errors import InputError
from catalogs.base.ranges import row_slices
from catalogs.tables.batch import Batch
from catalogs.tables.table import Column, Selection, Table

# JSON cannot be streamed, and takes about ten times its size in memory.
MAX_JSON_CHARS = 64 << 20
# Every cell takes memory, even one that a row leaves out. A full table of the largest size has no more than these.
_MAX_CELLS = MAX_JSON_CHARS // 2
_COLUMN_KEYS = ("metadata", "info", "fields", "columns")  # TAP, MAST twice, and pandas
_ROW_KEYS = ("data", "Rows", "rows", "results", "StarList")  # the last is that of N.I.N.A.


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


def _rows_in(content: Any) -> tuple[Any, list[Column]]:
    """The rows without what an archive puts around them, and the columns that it declares."""
    if _all_are(content, dict) and content and "Rows" in content[0]:  # SkyServer sends a list of tables
        content = content[0]
    if not isinstance(content, dict):
        return content, []
    return next((content[key] for key in _ROW_KEYS if isinstance(content.get(key), list)), content), _declared(content)


def _with_members(row: dict[str, Any]) -> dict[str, Any]:
    """A row in which each member of a nested object is a column too, with a name such as Position.X."""
    nested = ((key, value) for key, value in row.items() if isinstance(value, dict))
    members = {f"{key}.{name}": member for key, value in nested for name, member in value.items()}
    return row | members if members else row


def _keywords(content: Any, rows: Any) -> dict[str, str]:
    """The numbers and texts that stand beside the rows."""
    if content is rows or not isinstance(content, dict):
        return {}
    return {key: value for key, value in content.items() if isinstance(value, str)}


def _frame(rows: Any, names: list[str]) -> pd.DataFrame | None:
    """Rows as objects or as lists, one object of columns, or one row. The result is None for any other shape."""
    if isinstance(rows, dict) and _all_are(list(rows.values()), list | dict):
        if len(rows) * max(map(len, rows.values()), default=0) > _MAX_CELLS:
            return None
        columns = {name: pd.Series(cells, dtype=object).reset_index(drop=True) for name, cells in rows.items()}
        return pd.DataFrame(columns)
    if isinstance(rows, dict):
        rows = [rows]
    if _all_are(rows, dict):
        rows = list(map(_with_members, rows))
        names = list(dict.fromkeys([*chain.from_iterable(rows), *names]))
    elif _all_are(rows, list):
        names = names or [f"col{at + 1}" for at in range(len(rows[0]))]
        if any(len(row) != len(names) for row in rows):
            return None
    else:
        return None
    return pd.DataFrame(rows, columns=names, dtype=object) if len(rows) * len(names) <= _MAX_CELLS else None


def _cell(value: object, element: int | None) -> str:
    if element is not None:
        value = value[element] if isinstance(value, list) and element < len(value) else None
    if isinstance(value, list | dict):
        return "[...]"
    if isinstance(value, bool):
        return str(int(value))
    return value if isinstance(value, str) else ""  # numbers are still text, so anything else is a null


class JsonTable(Table):
    """A JSON table, held in memory whole."""

    format = "JSON"
    vectors_in_text = True

    def __init__(self, path: Path) -> None:
        guesses: list[str] = []
        text = first_text(path, MAX_JSON_CHARS + 1, guesses.append)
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
        rows, declared = _rows_in(content)
        if (frame := _frame(rows, [column.name for column in declared])) is None:
            raise InputError(f"{path} is JSON, but not a JSON table", "give a list with one object per star")
        self._frame = frame.loc[:, ~frame.columns.duplicated(keep="last")]  # as in an object that repeats a key
        by_name = {column.name: column for column in declared}
        columns = [by_name.get(name, Column(name)) for name in self._frame.columns]
        super().__init__(path, columns, _keywords(content, rows), len(frame))
        for guess in guesses:
            self.notice(guess)

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        for part in row_slices(len(self._frame), rows):
            cells = {
                name: [_cell(value, element) for value in self._frame.iloc[part, at].tolist()]
                for name, (at, element) in wanted.items()
            }
            yield Batch(self.path, range(1, len(self._frame) + 1)[part], cells, place_name="record")
