"""Have astropy parse the rows of a VOTable, with each field declared so that no value is altered.

Cells in text form are declared as text of any length, and `Batch` converts them later. astropy would round them to
the declared type, cut them to the declared size, and read a word as null.
"""

import base64
import io
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io.votable import parse_single_table

from catalogs.base.errors import InputError
from catalogs.tables.batch import Cells, vector_element
from catalogs.tables.votable_outline import Outline, damaged

MAX_ROW_BYTES = 16 << 20
MAX_BINARY_ROWS = 6_000_000  # about a minute's work, which a small file of very short rows could otherwise exceed
ELEMENT_BYTES = {"boolean": 1, "bit": 1 / 8, "unsignedByte": 1, "short": 2, "int": 4, "long": 8, "float": 4}
ELEMENT_BYTES |= {"double": 8, "floatComplex": 8, "doubleComplex": 16, "char": 1, "unicodeChar": 2}
_ENCODINGS = {"char": "utf-8", "unicodeChar": "utf-16-be"}
_CODE_TYPES = {"char": "unsignedByte", "unicodeChar": "short"}
_COUNT_BYTES = 4
_TRUTH = {"t": "1", "true": "1", "1": "1", "f": "0", "false": "0", "0": "0"}


class FieldType(NamedTuple):
    """How the cells of a FIELD are stored."""

    datatype: str
    elements: int  # in a cell or, if their number varies, in each step of it
    varies: bool
    null: str | None

    @property
    def is_text(self) -> bool:
        return self.datatype in _ENCODINGS

    @property
    def least_bytes(self) -> int:
        """Of a cell in binary form."""
        return _COUNT_BYTES if self.varies else math.ceil(self.elements * ELEMENT_BYTES[self.datatype])


def parse_rows(path: Path, outline: Outline, types: list[FieldType]) -> list[np.ndarray]:
    """An array for each field, from which `cells_of` takes the values."""
    try:
        if outline.form == "TABLEDATA":
            return _text_columns(outline.rows, len(types))
        return _binary_columns(path, outline, types)
    except InputError:
        raise
    except ValueError as error:
        raise damaged(path, error) from error


def cells_of(column: np.ndarray, kind: FieldType, element: int | None) -> tuple[Cells, np.ndarray | None]:
    """Some rows of a parsed column, or of one element of its vectors, and their nulls if the cells cannot show them."""
    if isinstance(column.dtype, np.dtypes.StringDType):
        cells = column.tolist() if element is None else vector_element(column.tolist(), element)
        if kind.datatype == "boolean":
            return [_TRUTH.get(cell.lower(), "") for cell in cells], None
        return cells if kind.null is None else ["" if cell == kind.null else cell for cell in cells], None
    if kind.datatype.endswith("Complex"):
        return [""] * len(column), None
    picked = _element(column, element or 0)
    values = np.ma.getdata(picked)
    values = values.astype(np.uint8) if values.dtype == bool else values.copy()
    null = np.ma.getmaskarray(picked)
    if kind.null is not None and values.dtype.kind != "f":
        null = null | (values.astype(str) == kind.null.strip())
    return values, null


def _element(column: np.ndarray, element: int) -> np.ndarray:
    if column.dtype != object:
        return column.reshape(len(column), -1)[:, element]
    vectors = [np.ma.ravel(vector) for vector in np.ma.getdata(column)]
    absent = np.ma.getmaskarray(column) | [vector.size <= element for vector in vectors]
    present = [
        vector[element : element + 1] for vector, is_absent in zip(vectors, absent, strict=True) if not is_absent
    ]
    picked = np.ma.masked_all(len(column), present[0].dtype if present else float)
    picked.data[:] = 0
    if present:
        picked[~absent] = np.ma.concatenate(present)
    return picked


def _parsed(declarations: list[tuple[str, str]], data: list[bytes], first_rows: int) -> list[np.ndarray]:
    """The columns of a table with some datatypes and array sizes. astropy begins with room for `first_rows`."""
    fields = (
        f'<FIELD name="c{at}" datatype="{datatype}"' + (f' arraysize="{size}"/>' if size else "/>")
        for at, (datatype, size) in enumerate(declarations)
    )
    head = f'<VOTABLE version="1.4"><RESOURCE><TABLE nrows="{first_rows}">{"".join(fields)}<DATA>'
    document = io.BytesIO(b"".join([head.encode(), *data, b"</DATA></TABLE></RESOURCE></VOTABLE>"]))
    array = parse_single_table(document.read, verify="ignore").array
    return [array[name] for name in array.dtype.names]


def _text_columns(rows: bytes, fields: int) -> list[np.ndarray]:
    columns = _parsed([("unicodeChar", "*")] * fields, [b"<TABLEDATA>", rows, b"</TABLEDATA>"], 0)
    return [np.ma.getdata(column).astype(np.dtypes.StringDType()) for column in columns]


def _binary_columns(path: Path, outline: Outline, types: list[FieldType]) -> list[np.ndarray]:
    stream_bytes = len(base64.b64decode(outline.rows, validate=True))
    null_flag_bytes = math.ceil(len(types) / 8) if outline.form == "BINARY2" else 0
    least_row_bytes = null_flag_bytes + sum(kind.least_bytes for kind in types)
    most_rows = stream_bytes // least_row_bytes
    _require_readable(path, types, least_row_bytes, most_rows)
    data = [
        f'<{outline.form}><STREAM encoding="base64">'.encode(),
        outline.rows,
        f"</STREAM></{outline.form}>".encode(),
    ]
    try:
        columns = _parsed([_binary_declaration(kind, as_codes=False) for kind in types], data, most_rows + 1)
    except UnicodeDecodeError:  # astropy takes only ASCII, but servers send UTF-8; codes are several times slower
        columns = _parsed([_binary_declaration(kind, as_codes=True) for kind in types], data, most_rows + 1)
    # astropy drops a last row that is cut short, without a word.
    rows = len(columns[0])
    varying_bytes = sum(_varying_bytes(column, kind) for column, kind in zip(columns, types, strict=True))
    if rows * least_row_bytes + varying_bytes != stream_bytes:
        raise damaged(path, f"its data end inside row {rows + 1:,}")
    return [_strings(column, kind) if kind.is_text else column for column, kind in zip(columns, types, strict=True)]


def _require_readable(path: Path, types: list[FieldType], least_row_bytes: int, most_rows: int) -> None:
    if least_row_bytes > MAX_ROW_BYTES:
        raise damaged(path, f"a row claims {least_row_bytes:,} bytes")
    varying = [kind for kind in types if kind.varies and not kind.is_text]
    if any(kind.datatype == "bit" for kind in varying):  # astropy would take a whole byte for each bit
        raise InputError(f"{path} has a column with a varying number of bits", "save it as TABLEDATA, or without that")
    if most_rows * max(len(varying), 1) > MAX_BINARY_ROWS:
        raise InputError(
            f"{path} has room for over {MAX_BINARY_ROWS:,} rows or arrays, the limit for a VOTable",
            "save it as Parquet, FITS or CSV, or split it into several files",
        )


def _binary_declaration(kind: FieldType, as_codes: bool) -> tuple[str, str]:
    """Text of a fixed length is read as character codes, since astropy ignores its null flags."""
    if kind.varies and kind.elements == 1:
        size = "*"
    elif kind.varies:
        size = f"{kind.elements}x*"
    elif kind.elements > 1 or kind.is_text or kind.datatype == "bit":  # astropy reads a lone bit from the wrong place
        size = str(kind.elements)
    else:
        size = ""
    is_coded = kind.is_text and (as_codes or size != "*")
    return _CODE_TYPES[kind.datatype] if is_coded else kind.datatype, size


def _varying_bytes(column: np.ndarray, kind: FieldType) -> int:
    if not kind.varies:
        return 0
    cells = np.ma.getdata(column)
    if kind.is_text:
        return sum(len(_encoded(cell, kind)) for cell in cells)
    return int(sum(cell.size for cell in cells) * ELEMENT_BYTES[kind.datatype])


def _encoded(cell: str | np.ndarray, kind: FieldType) -> bytes:
    """The bytes of a cell of text, as the file has them."""
    if isinstance(cell, str):
        return cell.encode(_ENCODINGS[kind.datatype])
    return np.ma.getdata(cell).astype(f">u{ELEMENT_BYTES[kind.datatype]}").tobytes()


def _strings(column: np.ndarray, kind: FieldType) -> np.ndarray:
    decoded = (_encoded(cell, kind).decode(_ENCODINGS[kind.datatype], "replace") for cell in np.ma.getdata(column))
    strings = np.array([text.partition("\0")[0] for text in decoded], np.dtypes.StringDType())
    null = np.ma.getmaskarray(column)
    strings[null if null.ndim == 1 else null.all(axis=1)] = ""
    return strings
