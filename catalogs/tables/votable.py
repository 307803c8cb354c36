"""VOTables in TABLEDATA, BINARY and BINARY2 form. astropy parses the rows, and holds them all in memory."""

import hashlib
import math
import threading
from collections.abc import Iterator, Mapping
from itertools import takewhile
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from charset_normalizer.utils import any_specified_encoding

from catalogs.base.ceiling import CEILING
from catalogs.base.decoding import Notice, decoded_blocks
from catalogs.base.errors import InputError
from catalogs.base.wording import size_text
from catalogs.tables.batch import Batch
from catalogs.tables.sniffing import MAX_COLUMNS
from catalogs.tables.table import Column, Selection, SkySystem, Table
from catalogs.tables.votable_outline import damaged, outline_of
from catalogs.tables.votable_rows import ELEMENT_BYTES, FieldType, cells_of, parse_rows

MAX_BYTES = 200_000_000  # once decompressed; see "Limits" in docs/catalogs.md for the time and memory that this takes
_MEMORY_PER_BYTE = 12  # of XML, at most
_VIZIER_FRAMES = {"eq_FK5": ""}  # VizieR calls the ICRS by this name
_MOST_ERROR_CHARS = 300

_LOCK = threading.Lock()  # parsing holds the interpreter anyway, so threads would only multiply its memory
_recent: dict[bytes, "_Document"] = {}  # by a digest of the content, oldest first, up to `MAX_BYTES` in all


class _Document:
    """What a file declares, and its rows, which are parsed when they are first wanted."""

    def __init__(self, path: Path, xml: bytes) -> None:
        self.size = len(xml)
        self._outline = outline_of(path, xml)
        self._arrays: list[np.ndarray] | None = None
        root = self._outline.root
        _refuse_server_error(path, root)
        header = list(takewhile(lambda element: element.tag != "DATA", root.iter()))
        table = next((element for element in reversed(header) if element.tag == "TABLE"), Element("TABLE"))
        fields = table.findall("FIELD")
        if not fields:
            raise InputError(f"{path} is XML with no VOTable table in it", "check that the download succeeded")
        if len(fields) > MAX_COLUMNS:
            raise InputError(f"{path} has {len(fields):,} columns, past the limit of {MAX_COLUMNS:,}", "save fewer")
        try:
            self.types = list(map(_field_type, fields))
            self.declared_rows = int(rows) if (rows := table.get("nrows")) else None
        except ValueError as error:
            raise damaged(path, error) from error
        systems, self.meta = _systems_and_keywords(header, fields)
        self.columns = list(map(_column, range(1, len(fields) + 1), fields, self.types, systems))
        self.overflowed = any(map(_is_overflow, root.iter()))
        self.has_more_tables = len(list(root.iter("DATA"))) > 1

    def arrays(self, path: Path) -> list[np.ndarray]:
        """An array for each column; none if there are no rows."""
        with _LOCK:
            if self._arrays is None:
                self._arrays = parse_rows(path, self._outline, self.types) if self._outline.rows else []
                self._outline = self._outline._replace(rows=b"")
            return self._arrays


class VOTable(Table):
    """The first table of a VOTable file that has data. `start` holds the file's first bytes."""

    format = "VOTable"

    def __init__(self, path: Path, start: bytes) -> None:
        guesses: list[str] = []
        declared = any_specified_encoding(start.partition(b">")[0])
        self._document = document = _document_at(path, declared, guesses.append)
        super().__init__(path, list(document.columns), document.meta, document.declared_rows)
        for guess in guesses:
            self.notice(guess)

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        document = self._document
        arrays = document.arrays(self.path)
        count = len(arrays[0]) if arrays else 0
        for start in range(0, count, rows):
            end = min(start + rows, count)
            batch = Batch(self.path, range(start + 1, end + 1), {})
            for name, (at, element) in wanted.items():
                batch.put(name, *cells_of(arrays[at][start:end], document.types[at], element))
            yield batch
        if document.overflowed:
            self.notice(f"was truncated by the server at {count:,} rows; download it in smaller pieces")
        if document.has_more_tables:
            self.notice("has further tables, which were not read")


def _document_at(path: Path, encoding: str | None, notice: Notice) -> _Document:
    """A command opens a file several times, so the latest documents are kept."""
    with _LOCK:
        xml = _as_utf8(path, encoding, notice)
        digest = hashlib.sha256(xml).digest()
        document = _recent.pop(digest, None) or _Document(path, xml)
        _recent[digest] = document
        while sum(kept.size for kept in _recent.values()) > _most_bytes():
            del _recent[next(iter(_recent))]
        return document


def _most_bytes() -> float:
    """Under a ceiling, it is the parsed table that must fit."""
    return min(MAX_BYTES, CEILING.get().unpacked_bytes / _MEMORY_PER_BYTE)


def _as_utf8(path: Path, encoding: str | None, notice: Notice) -> bytes:
    blocks = []
    size = 0
    for text in decoded_blocks(path, notice=notice, declared=encoding):
        blocks.append(text.encode())
        size += len(blocks[-1])
        if size > _most_bytes():
            raise InputError(
                f"{path} holds over {size_text(_most_bytes())} of XML, the limit for a VOTable",
                "save it as Parquet, FITS or CSV, or split it into several files",
            )
    return b"".join(blocks).lstrip()


def _words(element: Element | None) -> str:
    return "" if element is None else " ".join("".join(element.itertext()).split())


def _refuse_server_error(path: Path, root: Element) -> None:
    for info in root.iter("INFO"):
        if (info.get("name"), info.get("value")) == ("QUERY_STATUS", "ERROR"):
            message = _words(info)[:_MOST_ERROR_CHARS]
            raise InputError(f"{path} holds a server's error, not a table: {message}", "run the query again")


def _is_overflow(element: Element) -> bool:
    """TAP services say so in the first way, and VizieR in the second."""
    value = element.get("value", "") if element.tag in ("INFO", "PARAM") else ""
    return (element.get("name"), value) == ("QUERY_STATUS", "OVERFLOW") or "truncated result" in value


def _field_type(field: Element) -> FieldType:
    datatype = field.get("datatype", "")
    size = field.get("arraysize") or "1"
    *fixed, last = size.split("x")
    varies = last.endswith("*")
    count = math.prod(map(int, fixed if varies else [*fixed, last]))
    if not 0 <= count <= MAX_BYTES or (varies and not count):
        raise ValueError(f"arraysize is {size[:40]}")
    values = field.find("VALUES")
    null = None if values is None else values.get("null")
    return FieldType(datatype if datatype in ELEMENT_BYTES else "char", count, varies, null)


def _column(number: int, field: Element, kind: FieldType, system: SkySystem) -> Column:
    name = (field.get("name") or field.get("ID") or f"col{number}").strip()
    length = 1 if kind.is_text else 0 if kind.varies else kind.elements
    return Column(name, field.get("unit", ""), field.get("ucd", ""), length, _words(field.find("DESCRIPTION")), system)


def _systems_and_keywords(header: list[Element], fields: list[Element]) -> tuple[list[SkySystem], dict[str, str]]:
    """The COOSYS that each field refers to, and the keywords. A lone COOSYS that none refers to joins those."""
    own_descriptions = {field.find("DESCRIPTION") for field in fields}
    descriptions = (it for it in header if it.tag == "DESCRIPTION" and it not in own_descriptions)
    renamed = _VIZIER_FRAMES if any("vizier" in _words(it).lower() for it in descriptions) else {}
    keywords: dict[str, str] = {}
    systems = {}
    group_refs: dict[str, str | None] = {}  # what a field, by its ID, refers to through its group
    for element in header:
        if element.tag in ("INFO", "PARAM"):
            keywords.setdefault(element.get("name", ""), element.get("value", ""))
        elif element.tag == "COOSYS":
            frame, equinox, epoch = (element.get(key, "") for key in ("system", "equinox", "epoch"))
            systems[element.get("ID")] = SkySystem(renamed.get(frame, frame), equinox, epoch)
        elif element.tag == "GROUP" and element.get("ref"):
            group_refs |= {member.get("ref", ""): element.get("ref") for member in element.iter("FIELDref")}
    named = {key: system for key, system in systems.items() if key}
    refs = [it.get("ref") if it.get("ref") in named else group_refs.get(it.get("ID", "")) for it in fields]
    if len(systems) == 1 and not named.keys() & set(refs):
        keywords |= dict(zip(("COOSYS", "EQUINOX", "REF_EPOCH"), *systems.values(), strict=True))
    return [named.get(ref or "", SkySystem()) for ref in refs], keywords
