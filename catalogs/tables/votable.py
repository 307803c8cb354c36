"""VOTables in TABLEDATA, BINARY and BINARY2 form, streamed. External entities and links are never followed."""

import base64
import binascii
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.parsers import expat

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.streams import open_text
from catalogs.tables.batch import Batch, Cells, vector_element
from catalogs.tables.table import Column, Selection, Table

MAX_ROW_BYTES = 16 << 20
MAX_DEPTH = 100
_TYPES = {"boolean": "S1", "bit": "u1", "unsignedByte": "u1", "short": ">i2", "int": ">i4", "long": ">i8"}
_TYPES |= {"char": "S1", "unicodeChar": "S2", "float": ">f4", "double": ">f8"}
_TYPES |= {"floatComplex": "V8", "doubleComplex": "V16"}
_TRUTH = {"t": "1", "true": "1", "1": "1", "f": "0", "false": "0", "0": "0"}


@dataclass
class _Field:
    column: Column
    datatype: str
    count: int | None  # None: each row gives its own
    inner: int  # elements in each step of a varying count
    null: str | None = None

    def bytes_for(self, count: int) -> int:
        return -(-count // 8) if self.datatype == "bit" else count * np.dtype(_TYPES[self.datatype]).itemsize


def _field(attributes: dict[str, str], number: int) -> _Field:
    datatype = attributes.get("datatype", "char")
    datatype = datatype if datatype in _TYPES else "char"
    *fixed, last = (attributes.get("arraysize") or "1").split("x")
    inner = math.prod(int(size) for size in fixed)
    count = None if last.endswith("*") else inner * int(last)
    if not 0 < inner <= MAX_ROW_BYTES or not 0 <= (count or 0) <= MAX_ROW_BYTES:
        raise ValueError(f"arraysize is {attributes['arraysize']}")
    name = (attributes.get("name") or attributes.get("ID") or f"col{number}").strip()
    length = 1 if datatype in ("char", "unicodeChar") else count or 0
    return _Field(Column(name, attributes.get("unit", ""), attributes.get("ucd", ""), length), datatype, count, inner)


class _Document:
    """The state of a parse. Only the first table that has data is read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.fields: list[_Field] = []
        self.meta: dict[str, object] = {}
        self.declared_rows: int | None = None
        self.form: str | None = None
        self.finished = self.overflow = self.more_tables = False
        self.rows: list[list[str]] = []
        self.binary = bytearray()
        self._open: list[str] = []
        self._row: list[str] = []
        self._text: list[str] = []
        self._text_chars = 0
        self._base64 = ""
        self._error: str | None = None

    def feed(self, block_chars: int) -> Iterator[None]:
        """Parse the file, pausing after each block."""
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.EntityDeclHandler = self._characters, self._entity
        try:
            with open_text(self.path) as stream:
                block = stream.read(block_chars).lstrip()
                while block:
                    parser.Parse(block)
                    yield
                    block = stream.read(block_chars)
            parser.Parse("", True)
            yield
        except InputError:
            raise
        except (expat.ExpatError, ValueError, binascii.Error) as error:
            raise self.damaged(str(error)) from error

    def damaged(self, reason: str) -> InputError:
        return InputError(f"{self.path} is a damaged or cut VOTable ({reason}); download it again")

    def _entity(self, *_: object) -> None:
        raise InputError(f"{self.path} declares XML entities, which no VOTable needs; remove its DOCTYPE")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        self._open.append(tag)
        self._text, self._text_chars = [], 0
        if len(self._open) > MAX_DEPTH:
            raise ValueError("its elements are nested too deeply")
        if tag == "TD":
            return
        if tag in ("INFO", "PARAM"):
            name, value = attributes.get("name", ""), attributes.get("value", "")
            self.meta.setdefault(name, value)
            self.overflow |= (name == "QUERY_STATUS" and value == "OVERFLOW") or "truncated result" in value
            self._error = value if name == "QUERY_STATUS" and value == "ERROR" else None
        elif self.finished:
            self.more_tables |= tag == "DATA"
        elif tag == "TABLE" and self.form is None:
            self.fields = []
            self.declared_rows = int(attributes["nrows"]) if attributes.get("nrows") else None
        elif tag == "FIELD" and self.form is None:
            self.fields.append(_field(attributes, len(self.fields) + 1))
        elif tag == "VALUES" and self.fields and self._open[-2:-1] == ["FIELD"]:
            self.fields[-1].null = attributes.get("null")
        elif tag in ("TABLEDATA", "BINARY", "BINARY2"):
            self.form = tag
        elif tag in ("FITS", "PARQUET") or (tag == "STREAM" and "href" in attributes):
            raise InputError(f"{self.path} keeps its rows in a linked or embedded file; give that file instead")

    def _characters(self, text: str) -> None:
        if self._open[-1] == "STREAM" and not self.finished:
            self._base64 += "".join(text.split())
            whole = len(self._base64) // 4 * 4
            self.binary += base64.b64decode(self._base64[:whole], validate=True)
            self._base64 = self._base64[whole:]
        elif self._open[-1] in ("TD", "INFO"):
            self._text.append(text)
            self._text_chars += len(text)
            if self._text_chars > MAX_ROW_BYTES:
                raise ValueError("a cell is too long")

    def _end(self, _: str) -> None:
        tag = self._open.pop()
        if tag == "INFO" and self._error:
            message = " ".join("".join(self._text).split())[:300]
            raise InputError(f"{self.path} holds a server's error, not a table: {message}; run the query again")
        if self.finished:
            return
        if tag == "TD":
            self._row.append("".join(self._text))
            if len(self._row) > len(self.fields):
                raise ValueError(f"a row has more cells than the table's {len(self.fields)} columns")
        elif tag == "TR":
            if len(self._row) < len(self.fields):
                raise ValueError(f"a row has {len(self._row)} cells for {len(self.fields)} columns")
            self.rows.append(self._row)
            self._row = []
        elif tag == "DATA":
            self.finished = True


class VOTable(Table):
    format = "VOTable"

    def __init__(self, path: Path) -> None:
        document = _Document(path)
        for _ in document.feed(1 << 14):
            if document.form:
                break
        if not document.fields:
            raise InputError(f"{path} is XML with no VOTable table in it; check that the download succeeded")
        self._fields = document.fields
        self.overflowed = False  # known once the rows have been read
        super().__init__(path, [field.column for field in self._fields], document.meta, document.declared_rows)

    def is_text(self, name: str) -> bool:
        """Whether a column is declared as characters."""
        return self._fields[self._required(name).position].datatype in ("char", "unicodeChar")

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        document = _Document(self.path)
        done = 0
        for _ in document.feed(1 << 21):
            texts, document.rows = document.rows, []
            records = self._binary_rows(document)
            count = len(texts or records)
            for start in range(0, count, rows):
                batch = Batch(self.path, range(done + start + 1, done + min(count, start + rows) + 1), {})
                for name, (at, element) in wanted.items():
                    if texts:
                        batch.cells[name] = _text_cells(
                            self._fields[at], [row[at] for row in texts[start : start + rows]], element
                        )
                    else:
                        batch.cells[name], null = _binary_cells(
                            self._fields[at], [row[at] for row in records[start : start + rows]], element
                        )
                        if null.any():
                            batch.nulls[name] = null
                yield batch
            done += count
        if document.binary:
            raise document.damaged(f"its data end inside row {done + 1:,}")
        self.overflowed = document.overflow
        if document.overflow:
            self.notice(f"was truncated by the server at {done:,} rows; download it in smaller pieces")
        if document.more_tables:
            self.notice("has further tables, which were not read")

    def _binary_rows(self, document: _Document) -> list[list[bytes]]:
        """Take the complete rows from the decoded stream, as the bytes of each cell; a null cell has none."""
        data, rows = bytes(document.binary), []
        flag_bytes = -(-len(self._fields) // 8) if document.form == "BINARY2" else 0
        sizes = [None if field.count is None else field.bytes_for(field.count) for field in self._fields]
        start = 0
        while start < len(data):
            nulls, end, row = int.from_bytes(data[start : start + flag_bytes]), start + flag_bytes, []
            for at, size in enumerate(sizes):
                if size is None:
                    field = self._fields[at]
                    size, end = field.bytes_for(int.from_bytes(data[end : end + 4]) * field.inner), end + 4
                row.append(b"" if nulls and nulls >> (8 * flag_bytes - 1 - at) & 1 else data[end : end + size])
                end += size
            if not 0 < end - start <= MAX_ROW_BYTES:
                raise document.damaged(f"a row claims {end - start:,} bytes")
            if end > len(data):
                break
            rows.append(row)
            start = end
        del document.binary[:start]
        return rows


def _text_cells(field: _Field, cells: list[str], element: int | None) -> Cells:
    if element is not None:
        cells = vector_element(cells, element)
    if field.datatype == "boolean":
        return [_TRUTH.get(cell.strip().lower(), "") for cell in cells]
    return cells if field.null is None else ["" if cell.strip() == field.null else cell for cell in cells]


def _binary_cells(field: _Field, cells: list[bytes], element: int | None) -> tuple[Cells, np.ndarray]:
    kind, element = np.dtype(_TYPES[field.datatype]), element or 0
    if field.datatype in ("char", "unicodeChar"):
        encoding = "utf-8" if field.datatype == "char" else "utf-16-be"
        return [cell.decode(encoding, "replace").partition("\0")[0] for cell in cells], np.zeros(0, dtype=bool)
    start = element // 8 if field.datatype == "bit" else element * kind.itemsize
    cells = [cell[start : start + kind.itemsize] for cell in cells]
    if kind.kind in "SV":
        return [_TRUTH.get(cell.decode("latin-1").lower(), "") for cell in cells], np.zeros(0, dtype=bool)
    null = np.array([not cell for cell in cells])
    values = np.frombuffer(b"".join(cell or bytes(kind.itemsize) for cell in cells), kind)
    if field.datatype == "bit":
        values = values >> (7 - element % 8) & 1
    if field.null is not None and kind.kind != "f":
        null |= values.astype(str) == field.null.strip()
    return values.astype(kind.newbyteorder("=")), null
