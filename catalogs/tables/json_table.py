"""JSON tables: a list of objects, one object per line, or the "metadata" and "data" of a TAP service."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from catalogs.base.errors import InputError
from catalogs.base.streams import open_text
from catalogs.tables.batch import Batch
from catalogs.tables.table import Column, Selection, Table

# JSON cannot be streamed, and takes about ten times its size in memory.
MAX_JSON_CHARS = 64 << 20


def _parse(text: str) -> Any:
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # ids keep all their digits
    value, end = decoder.raw_decode(text)
    return [decoder.decode(line) for line in text.split("\n") if line.strip()] if text[end:].strip() else value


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
            raise InputError(f"{path} is over the {MAX_JSON_CHARS >> 20} MB limit for JSON; save it as CSV or Parquet")
        try:
            content = _parse(text.strip())
            if isinstance(content, dict) and "metadata" in content:
                columns = [Column(str(it["name"]), str(it.get("unit") or "")) for it in content["metadata"]]
                names = [column.name for column in columns]
                self._rows = [dict(zip(names, row, strict=True)) for row in content["data"]]
            else:
                self._rows = content.get("data", [content]) if isinstance(content, dict) else content
                names = list(dict.fromkeys(key for row in self._rows for key, _ in row.items()))
                columns = [Column(name) for name in names]
        except (ValueError, RecursionError, TypeError, LookupError, AttributeError) as error:
            raise InputError(f"{path} is not a JSON table ({error}); give a list with one object per star") from error
        super().__init__(path, columns, {}, len(self._rows))

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        for start in range(0, len(self._rows), rows):
            part = self._rows[start : start + rows]
            cells = {
                name: [_cell(row.get(self.columns[at].name), element) for row in part]
                for name, (at, element) in wanted.items()
            }
            yield Batch(self.path, range(start + 1, start + len(part) + 1), cells, place_name="record")
