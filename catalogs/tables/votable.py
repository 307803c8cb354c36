"""VOTables in TABLEDATA, BINARY and BINARY2 form, streamed. External entities and links are never followed.

astropy's reader is not used: it holds the whole table in memory, is several times slower on binary rows, rounds text
to the declared type, and reads a cell that is not a number as null.
"""

import base64
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.streams import open_text
from catalogs.tables.batch import Batch, Cells, vector_element
from catalogs.tables.table import Column, Selection, SkySystem, Table

MAX_ROW_BYTES = 16 << 20
MAX_DEPTH = 100
_TYPES = {"boolean": "S1", "bit": "u1", "unsignedByte": "u1", "short": ">i2", "int": ">i4", "long": ">i8"}
_TYPES |= {"char": "S1", "unicodeChar": "S2", "float": ">f4", "double": ">f8"}
_TYPES |= {"floatComplex": "V8", "doubleComplex": "V16"}
_ENCODINGS = {"char": "utf-8", "unicodeChar": "utf-16-be"}
_COUNT_BYTES = 4
_VIZIER_FRAMES = {"eq_FK5": ""}
_TRUTH = {"t": "1", "true": "1", "1": "1", "f": "0", "false": "0", "0": "0"}


class _VOField:
    """What a FIELD element declares."""

    def __init__(self, attributes: dict[str, str], number: int) -> None:
        self.datatype = attributes["datatype"] if attributes.get("datatype") in _TYPES else "char"
        self.dtype = np.dtype(_TYPES[self.datatype])
        self.is_text = self.datatype in _ENCODINGS
        self.null: str | None = None
        self.id = attributes.get("ID")
        self.ref = attributes.get("ref")
        *fixed, last = (attributes.get("arraysize") or "1").split("x")
        self.step = math.prod(map(int, fixed))  # elements per unit of a varying count
        count = 0 if last.endswith("*") else self.step * int(last)
        if not (0 < self.step <= MAX_ROW_BYTES and 0 <= count <= MAX_ROW_BYTES):
            raise ValueError(f"arraysize is {attributes['arraysize']}")
        self.size = None if last.endswith("*") else self.bytes_for(count)  # None if each row gives its own count
        name = (attributes.get("name") or attributes.get("ID") or f"col{number}").strip()
        self.column = Column(name, attributes.get("unit", ""), attributes.get("ucd", ""), 1 if self.is_text else count)

    def bytes_for(self, count: int) -> int:
        return math.ceil(count / 8) if self.datatype == "bit" else count * self.dtype.itemsize

    def from_text(self, cells: list[str], element: int | None) -> tuple[Cells, None]:
        if element is not None:
            cells = vector_element(cells, element)
        if self.datatype == "boolean":
            return [_TRUTH.get(cell.strip().lower(), "") for cell in cells], None
        return cells if self.null is None else ["" if cell.strip() == self.null else cell for cell in cells], None

    def from_bytes(self, cells: list[bytes], element: int | None) -> tuple[Cells, np.ndarray | None]:
        if self.is_text:
            return [cell.decode(_ENCODINGS[self.datatype], "replace").partition("\0")[0] for cell in cells], None
        byte, bit = divmod(element or 0, 8)
        start = byte if self.datatype == "bit" else self.bytes_for(element or 0)
        cells = [cell[start : start + self.dtype.itemsize] for cell in cells]
        if self.dtype.kind in "SV":
            return [_TRUTH.get(cell.decode("latin-1").lower(), "") for cell in cells], None
        null = np.array([not cell for cell in cells])
        values = np.frombuffer(b"".join(cell or bytes(self.dtype.itemsize) for cell in cells), self.dtype)
        if self.datatype == "bit":
            values = (values >> (7 - bit)) & 1
        if self.null is not None and self.dtype.kind != "f":
            null |= values.astype(str) == self.null.strip()
        return values.astype(self.dtype.newbyteorder("=")), null


class _XmlReader:
    """The state of a parse. Only the first table that has data is read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.fields: list[_VOField] = []
        self.meta: dict[str, object] = {}
        self.declared_rows: int | None = None
        self.form: str | None = None
        self.finished = self.overflow = self.more_tables = False
        self._rows: list[list[str]] = []
        self.binary = bytearray()
        self._open: list[str] = []
        self._row: list[str] = []
        self._text = ""
        self._base64 = ""
        self._error: str | None = None
        self._systems: dict[str | None, SkySystem] = {}  # by the ID of their COOSYS
        self._group_refs: dict[str | None, str | None] = {}  # what a field, by its ID, refers to through its group
        self._group_ref: str | None = None
        self._from_vizier = False

    def feed(self, block_chars: int) -> Iterator[None]:
        """Parse the file, pausing after each block."""
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.buffer_size = block_chars
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._characters
        parser.EntityDeclHandler = self._entity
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
        except (expat.ExpatError, ValueError) as error:
            raise self.damaged(str(error)) from error

    def columns(self) -> list[Column]:
        """The fields with the COOSYS that each refers to. One that nothing refers to goes into `meta`."""
        systems = self._systems
        if self._from_vizier:  # which calls the ICRS by this name
            systems = {key: it._replace(frame=_VIZIER_FRAMES.get(it.frame, it.frame)) for key, it in systems.items()}
        refs = [field.ref if field.ref in systems else self._group_refs.get(field.id) for field in self.fields]
        if len(systems) == 1 and not systems.keys() & set(filter(None, refs)):
            self.meta |= dict(zip(("COOSYS", "EQUINOX", "REF_EPOCH"), *systems.values(), strict=True))
        return [
            replace(field.column, system=systems[ref]) if ref and ref in systems else field.column
            for field, ref in zip(self.fields, refs, strict=True)
        ]

    def take_rows(self) -> list[list[Any]]:
        """The complete rows that have been parsed since the last call, as the text or the bytes of each cell."""
        rows = self._rows or self._binary_rows()
        self._rows = []
        return rows

    def _binary_rows(self) -> list[list[bytes]]:
        """In BINARY2, a row starts with one bit per cell that says whether it is null. Such a cell is left empty."""
        data = bytes(self.binary)
        flag_bytes = math.ceil(len(self.fields) / 8) if self.form == "BINARY2" else 0
        bits = [(1 << (8 * flag_bytes)) >> (at + 1) for at in range(len(self.fields))]
        rows = []
        start = 0
        while start < len(data):
            end = start + flag_bytes
            nulls = int.from_bytes(data[start:end])
            row = []
            for field, bit in zip(self.fields, bits, strict=True):
                if (size := field.size) is None:
                    size = field.bytes_for(int.from_bytes(data[end : end + _COUNT_BYTES]) * field.step)
                    end += _COUNT_BYTES
                row.append(b"" if nulls & bit else data[end : end + size])
                end += size
            if not 0 < end - start <= MAX_ROW_BYTES:
                raise self.damaged(f"a row claims {end - start:,} bytes")
            if end > len(data):
                break
            rows.append(row)
            start = end
        del self.binary[:start]
        return rows

    def damaged(self, reason: str) -> InputError:
        return InputError(f"{self.path} is a damaged or cut VOTable ({reason}); download it again")

    def _entity(self, *_: object) -> None:
        raise InputError(f"{self.path} declares XML entities, which no VOTable needs; remove its DOCTYPE")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        self._open.append(tag)
        self._text = ""
        if len(self._open) > MAX_DEPTH:
            raise ValueError("its elements are nested too deeply")
        if tag == "TD":
            return
        if tag in ("INFO", "PARAM"):
            name = attributes.get("name", "")
            value = attributes.get("value", "")
            self.meta.setdefault(name, value)
            self.overflow |= (name == "QUERY_STATUS" and value == "OVERFLOW") or "truncated result" in value
            self._error = value if name == "QUERY_STATUS" and value == "ERROR" else None
        elif self.finished:
            self.more_tables |= tag == "DATA"
        elif tag == "COOSYS":
            words = (attributes.get(key, "") for key in ("system", "equinox", "epoch"))
            self._systems[attributes.get("ID")] = SkySystem(*words)
        elif tag == "GROUP":
            self._group_ref = attributes.get("ref")
        elif tag == "FIELDref" and "ref" in attributes and self._group_ref:
            self._group_refs[attributes["ref"]] = self._group_ref
        elif tag == "TABLE" and self.form is None:
            self.fields = []
            self.declared_rows = int(attributes["nrows"]) if attributes.get("nrows") else None
        elif tag == "FIELD" and self.form is None:
            self.fields.append(_VOField(attributes, len(self.fields) + 1))
        elif tag == "VALUES" and self.fields and self._open[-2:-1] == ["FIELD"]:
            self.fields[-1].null = attributes.get("null")
        elif tag in ("TABLEDATA", "BINARY", "BINARY2"):
            self.form = tag
        elif tag in ("FITS", "PARQUET") or (tag == "STREAM" and "href" in attributes):
            raise InputError(f"{self.path} keeps its rows in a linked or embedded file; give that file instead")

    def _characters(self, text: str) -> None:
        if self._open[-1] == "STREAM" and self.form != "TABLEDATA" and not self.finished:
            self._base64 += "".join(text.split())
            whole = len(self._base64) // 4 * 4
            self.binary += base64.b64decode(self._base64[:whole], validate=True)
            self._base64 = self._base64[whole:]
        elif self._open[-1] in ("TD", "INFO", "DESCRIPTION"):
            self._text += text
            if len(self._text) > MAX_ROW_BYTES:
                raise ValueError("a cell is too long")

    def _end(self, _: str) -> None:
        tag = self._open.pop()
        if tag == "INFO" and self._error:
            message = " ".join(self._text.split())[:300]
            raise InputError(f"{self.path} holds a server's error, not a table: {message}; run the query again")
        if self.finished:
            return
        if tag == "TD":
            self._row.append(self._text)
            if len(self._row) > len(self.fields):
                raise ValueError(f"a row has more cells than the table's {len(self.fields)} columns")
        elif tag == "TR" and self.form == "TABLEDATA":
            if len(self._row) < len(self.fields):
                raise ValueError(f"a row has {len(self._row)} cells for {len(self.fields)} columns")
            self._rows.append(self._row)
            self._row = []
        elif tag == "DESCRIPTION" and self._open[-1:] == ["FIELD"] and self.form is None:
            self.fields[-1].column = replace(self.fields[-1].column, description=" ".join(self._text.split()))
        elif tag == "DESCRIPTION":
            self._from_vizier |= "vizier" in self._text.lower()
        elif tag == "DATA":
            self.finished = True


class VOTable(Table):
    """The first table of a VOTable file that has data."""

    format = "VOTable"

    def __init__(self, path: Path) -> None:
        document = _XmlReader(path)
        for _ in document.feed(1 << 14):
            if document.form:
                break
        if not document.fields:
            raise InputError(f"{path} is XML with no VOTable table in it; check that the download succeeded")
        self._fields = document.fields
        self.overflowed = False  # known once the rows have been read
        super().__init__(path, document.columns(), document.meta, document.declared_rows)

    def is_text(self, name: str) -> bool:
        """Whether a column is declared as characters."""
        return self._fields[self._required(name).position].is_text

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        document = _XmlReader(self.path)
        done = 0
        for _ in document.feed(1 << 21):
            parsed = document.take_rows()
            convert = _VOField.from_text if document.form == "TABLEDATA" else _VOField.from_bytes
            for start in range(0, len(parsed), rows):
                part = parsed[start : start + rows]
                batch = Batch(self.path, range(done + 1, done + len(part) + 1), {})
                for name, (at, element) in wanted.items():
                    batch.put(name, *convert(self._fields[at], [row[at] for row in part], element))
                done += len(part)
                yield batch
        if document.binary:
            raise document.damaged(f"its data end inside row {done + 1:,}")
        self.overflowed = document.overflow
        if document.overflow:
            self.notice(f"was truncated by the server at {done:,} rows; download it in smaller pieces")
        if document.more_tables:
            self.notice("has further tables, which were not read")
