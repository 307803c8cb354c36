"""FITS binary and ASCII tables, streamed with NumPy alone: importing astropy would take longer than most solves."""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.streams import open_bytes
from catalogs.fits.cards import BLOCK, card_values, ends_header
from catalogs.tables.batch import Batch, Cells
from catalogs.tables.table import Column, Selection, Table

MAX_HEADER_BLOCKS = 3000
MAX_EXTENSIONS = 5000
MAX_ROW_BYTES = 16 << 20
READ_BYTES = 32 << 20

_TYPES = {"L": "S1", "X": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "A": "S1", "E": ">f4", "D": ">f8"}
_TYPES |= {"C": ">c8", "M": ">c16", "P": "V8", "Q": "V16"}
_BINARY_FORM = re.compile(r"(\d{0,9})([LXBIJKAEDCMPQ]).*")
_ASCII_FORM = re.compile(r"[AIFED](\d{1,6})(\.\d+)?")
_POSITION_NAME = re.compile(r"_?(ra|alpha|x|coord_ra)(?![a-z])|_?ra(j2000|deg|mean)|x(win|cent)", re.IGNORECASE)

Header = dict[str, object]


class _Extension(NamedTuple):
    header: Header
    data_start: int
    end: int


class _Field(NamedTuple):
    code: str
    repeat: int
    offset: int


def _damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is a damaged or cut FITS file: {reason}; download or write it again")


def _count(path: Path, header: Header, key: str, default: int | None = None) -> int:
    value = header.get(key, default)
    if not isinstance(value, int) or not 0 <= value < 2**48:
        raise _damaged(path, f"{key} is {value!r}")
    return value


def _read_header(path: Path, stream: BinaryIO) -> Header | None:
    """The next header, or None at the end of the file."""
    blocks = []
    for _ in range(MAX_HEADER_BLOCKS):
        blocks.append(block := stream.read(BLOCK))
        if not blocks[0].startswith((b"SIMPLE", b"XTENSION")):
            return None
        if ends_header(block):
            return card_values(b"".join(blocks))
        if len(block) < BLOCK:
            break
    raise _damaged(path, "a header has no end")


def _extensions(path: Path, start: int = 0) -> Iterator[_Extension]:
    with open_bytes(path) as stream:
        for _ in range(MAX_EXTENSIONS):
            stream.seek(start)
            if (header := _read_header(path, stream)) is None:
                return
            axes = [_count(path, header, f"NAXIS{axis + 1}") for axis in range(min(999, _count(path, header, "NAXIS")))]
            bits = header.get("BITPIX")
            if bits not in (8, 16, 32, 64, -32, -64) or not isinstance(bits, int):
                raise _damaged(path, f"BITPIX is {bits!r}")
            size = abs(bits) // 8 * (math.prod(axes) + _count(path, header, "PCOUNT", 0)) if axes else 0
            if size >= 2**50:
                raise _damaged(path, "a header declares more data than any disk holds")
            data_start = start + -(-(stream.tell() - start) // BLOCK) * BLOCK
            start = data_start + -(-size // BLOCK) * BLOCK
            yield _Extension(header, data_start, start)


def _holds_rows(header: Header) -> bool:
    """Whether an extension is a table of objects, not a compressed image or the image header of an LDAC file."""
    is_table = header.get("XTENSION") in ("BINTABLE", "A3DTABLE", "TABLE")
    return is_table and header.get("ZIMAGE") is not True and header.get("EXTNAME") != "LDAC_IMHEAD"


def fits_table(path: Path) -> "FitsTable":
    """The first table of a FITS file that has positions, or else its first table."""
    primary: Header = {}
    first = None
    for extension in _extensions(path):
        primary = primary or extension.header
        if _holds_rows(extension.header):
            table = FitsTable(path, primary, extension)
            if any(_POSITION_NAME.match(column.name) for column in table.columns):
                return table
            first = first or table
    if first is None:
        raise InputError(f"{path} is a FITS file with no table in it: an image, or cut short; give a table of stars")
    return first


class FitsTable(Table):
    format = "FITS"

    def __init__(self, path: Path, primary: Header, extension: _Extension) -> None:
        header = extension.header
        super().__init__(path, [], primary | header, _count(path, header, "NAXIS2"))
        self._primary, self._extension = primary, extension
        self._row_bytes = _count(path, header, "NAXIS1")
        self._ascii = header["XTENSION"] == "TABLE"
        self._fields: list[_Field] = []
        offset = 0
        for number in range(1, min(999, _count(path, header, "TFIELDS")) + 1):
            form = str(header.get(f"TFORM{number}", "")).strip().upper()
            if not (match := (_ASCII_FORM if self._ascii else _BINARY_FORM).fullmatch(form)):
                raise _damaged(path, f"TFORM{number} is {form!r}")
            code, repeat = "A" if self._ascii else match[2], int(match[1] or 1)
            if self._ascii:
                offset = max(0, _count(path, header, f"TBCOL{number}") - 1)
            self._fields.append(_Field(code, repeat, offset))
            offset += -(-repeat // 8) if code == "X" else repeat * np.dtype(_TYPES[code]).itemsize
            if offset > self._row_bytes:
                raise _damaged(path, f"column {number} lies outside rows of {self._row_bytes} bytes")
            name, unit, ucd = (str(header.get(f"{key}{number}", "")).strip() for key in ("TTYPE", "TUNIT", "TUCD"))
            length = 0 if code in "CMPQ" else 1 if code == "A" else repeat
            self.columns.append(Column(name or f"col{number}", unit, ucd, length))
        if not 0 < self._row_bytes <= MAX_ROW_BYTES or (not self._ascii and offset != self._row_bytes):
            raise _damaged(path, f"its columns take {offset:,} bytes, and its rows {self._row_bytes:,}")

    def parts(self) -> Iterator[Table]:
        """A catalog from a mosaic camera has one table for each detector."""
        yield self
        for extension in _extensions(self.path, self._extension.end):
            if _holds_rows(extension.header):
                other = FitsTable(self.path, self._primary, extension)
                if other.columns == self.columns:
                    yield other
                else:
                    self.notice("has further tables with other columns, which were not read")

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        total = self.declared_rows or 0
        rows = min(rows, READ_BYTES // self._row_bytes)
        with open_bytes(self.path) as stream:
            stream.seek(self._extension.data_start)
            for start in range(0, total, rows):
                count = min(rows, total - start)
                data = stream.read(count * self._row_bytes)
                if len(data) < count * self._row_bytes:
                    held = start + len(data) // self._row_bytes
                    raise _damaged(self.path, f"it holds {held:,} rows, but its header declares {total:,}")
                batch = Batch(self.path, range(start + 1, start + count + 1), {})
                for name, selection in wanted.items():
                    batch.cells[name], null = self._decode(data, count, selection)
                    if null is not None and null.any():
                        batch.nulls[name] = null
                yield batch

    def _decode(self, data: bytes, count: int, selection: Selection) -> tuple[Cells, np.ndarray | None]:
        code, repeat, offset = self._fields[selection.position]
        element, number, header = selection.element or 0, selection.position + 1, self._extension.header
        if code in "CMPQ" or repeat == 0:
            raise InputError(
                f"{self.path}: column {self.columns[selection.position].name} is empty, complex or of varying length; "
                "name another column"
            )
        kind = np.dtype(f"S{repeat}" if code == "A" else _TYPES[code])
        offset += element // 8 if code == "X" else element * kind.itemsize
        values = np.ndarray(count, kind, data, offset, (self._row_bytes,)).astype(kind.newbyteorder("="))
        blank, scale, zero = (header.get(f"{key}{number}") for key in ("TNULL", "TSCAL", "TZERO"))
        scale, zero = (value if isinstance(value, int | float) else unset for value, unset in ((scale, 1), (zero, 0)))
        if code == "L":
            return (values == b"T").astype(np.uint8), values == b""
        if code == "X":
            return values >> (7 - element % 8) & 1, None
        if code == "A":
            if blank is not None:
                values[np.strings.strip(values) == str(blank).strip().encode()] = b""
            if not self._ascii or (scale == 1 and zero == 0):
                return values, None
            values = Batch(self.path, range(1, count + 1), {f"{number}": values}).number(f"{number}")
        null = values == blank if isinstance(blank, int) and code in "BIJK" else None
        if scale == 1 and zero == 0:
            return values, null
        if scale == 1 and zero == 2**63 and code == "K":
            return values.view(np.uint64) ^ np.uint64(2**63), null
        if scale == 1 and code in "BIJ" and abs(zero) <= 2**31 and zero == int(zero):
            return values.astype(np.int64) + int(zero), null
        with np.errstate(all="ignore"):
            return values.astype(np.float64) * float(scale) + float(zero), null
