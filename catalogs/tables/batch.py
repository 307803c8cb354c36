"""Some rows of a table, and the conversion of their cells to numbers, text and exact ids."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.numbers import TRUTHS, is_null, parse_number, parse_sexagesimal, plain_numbers
from catalogs.base.utf8 import utf8_bytes

# A longer cell is no id and no flag, and would multiply the size of a fixed-width array.
MAX_TEXT_CHARS = 256
EXACT_IN_FLOAT = 2**53

# Text is an array of bytes, a list of strings, or an `ArrowText`, which converts its cells without Python's help.
Cells = np.ndarray | Sequence[str]


@dataclass
class Batch:
    """The wanted columns of consecutive rows, by the names they were asked for.

    A method that meets a cell which it cannot convert raises `InputError`, with the file and the line or row.
    """

    path: Path
    places: Sequence[int]  # where each row is in the file, counted from 1
    cells: dict[str, Any]  # each value is `Cells`
    nulls: dict[str, np.ndarray] = field(default_factory=dict)  # masks, for arrays that cannot hold NaN
    place_name: str = "row"
    decimal_comma: bool = False
    lenient: bool = False  # read what is not a number as null, instead of refusing it

    def __len__(self) -> int:
        return len(self.places)

    def put(self, name: str, cells: Cells, null: np.ndarray | None = None) -> None:
        """Add a column, and the mask of its nulls if its cells cannot show them."""
        self.cells[name] = cells
        if null is not None and null.any():
            self.nulls[name] = null

    def where(self, row: int) -> str:
        """The file and the line or row, for a message."""
        return f"{self.path} {self.place_name} {self.places[row]}"

    def holds_text(self, name: str) -> bool:
        """Whether the cells of a column are text that is still to be parsed, rather than stored numbers."""
        cells = self.cells[name]
        return not isinstance(cells, np.ndarray) or cells.dtype.kind == "S"

    def number(self, name: str) -> np.ndarray:
        """A column as float64, with NaN for null. The result may be read-only."""
        with np.errstate(invalid="ignore"):
            return self.floats(name).astype(np.float64, copy=False)

    def floats(self, name: str) -> np.ndarray:
        """As `number`, but a float32 column stays float32."""
        values = self._parsed(name, marks=None) if self.holds_text(name) else self.cells[name]
        if values.dtype not in (np.float32, np.float64):
            values = values.astype(np.float64)
        return np.where(self.nulls[name], np.nan, values) if name in self.nulls else values

    def angle(self, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        """A column of angles as written, and which of them were sexagesimal (None if none were).

        The second array holds "h" or "d" where the text names its unit, ":" where it does not, "" for a decimal.
        """
        if not self.holds_text(name):
            return self.number(name), None
        marks = np.zeros(len(self), dtype="U1")
        values = np.where(self.nulls.get(name, False), np.nan, self._parsed(name, marks))
        return values, marks if (marks != "").any() else None

    def text(self, name: str) -> np.ndarray:
        """A column as stripped strings, empty for null."""
        if self.holds_text(name):
            values = self._stripped(name)
            values[np.isin(values, ["null", "NULL", "\\N"])] = ""
        else:
            values = self.cells[name].astype(str)
            values[np.isnan(self.cells[name])] = ""
        if name in self.nulls:
            values[self.nulls[name]] = ""
        return values

    def integer(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column as exact int64, and where it is null or not whole. Unsigned 64-bit values keep their bits."""
        if (exact := self._plain_integers(name)) is not None:
            return exact.astype(np.int64, copy=False), self.nulls.get(name, np.zeros(len(self), dtype=bool))
        values = self.number(name)
        exact, null = whole_numbers(values)
        rounded = np.flatnonzero((np.abs(values) >= EXACT_IN_FLOAT) & (np.abs(values) <= 2.0**64))
        if self.holds_text(name) and len(rounded):
            strings = list(self.strings(name))
            for row in rounded:
                if (digits := strings[row].strip()).lstrip("+-").isdecimal():
                    exact[row] = (int(digits) + 2**63) % 2**64 - 2**63
                    null[row] = False
        return exact, null

    def ids(self, name: str) -> np.ndarray:
        """A column as int64 if that loses nothing, not even a leading zero; otherwise as UTF-8 bytes."""
        exact = self._plain_integers(name)
        if exact is not None and name not in self.nulls and (exact.dtype != np.uint64 or (exact < 2**63).all()):
            return exact.astype(np.int64, copy=False)
        if self.holds_text(name) or exact is not None:
            return _text_ids(self.text(name))
        exact, inexact = self.integer(name)
        return _text_ids(np.where(inexact, self.text(name), exact.astype(str))) if inexact.any() else exact

    def strings(self, name: str) -> Sequence[str]:
        """The cells of a text column as they are written."""
        cells = self.cells[name]
        if isinstance(cells, np.ndarray):
            return [cell.partition(b"\0")[0].decode("utf-8", "replace") for cell in cells.tolist()]
        return cells

    def _stripped(self, name: str) -> np.ndarray:
        strings: Any = self.strings(name)
        if not isinstance(strings, list) and (values := strings.plain_text(MAX_TEXT_CHARS)) is not None:
            return values
        stripped = [cell.strip() for cell in strings]
        if len(longest := max(stripped, key=len, default="")) > MAX_TEXT_CHARS:
            raise InputError(
                f"{self.where(stripped.index(longest))}: column {name} holds {len(longest):,} characters, "
                f"past the limit of {MAX_TEXT_CHARS}",
                "name another column",
            )
        return np.array(stripped, dtype=str)

    def _plain_integers(self, name: str) -> np.ndarray | None:
        """A column that is stored as integers, or that Arrow can turn into them exactly."""
        cells = self.cells[name]
        if isinstance(cells, np.ndarray):
            return cells if cells.dtype.kind in "iub" else None
        return None if isinstance(cells, list) else cells.plain_integers()

    def _parsed(self, name: str, marks: np.ndarray | None) -> np.ndarray:
        """Text as float64. Sexagesimal angles are read only if there are `marks` in which to note them."""
        strings: Any = self.strings(name)
        if isinstance(strings, list):
            values = plain_numbers(strings, self.decimal_comma)
        else:
            values = strings.plain_numbers(self.decimal_comma)
        if values is not None:
            return values
        values = np.full(len(strings), np.nan)
        for row, cell in enumerate(strings):
            if is_null(cell):
                continue
            if (number := parse_number(cell, self.decimal_comma)) is not None:
                values[row] = number
            elif (truth := TRUTHS.get(cell.strip().lower())) is not None:
                values[row] = truth
            elif marks is not None and (angle := parse_sexagesimal(cell)):
                values[row], marks[row] = angle
            elif not self.lenient:
                raise InputError(f"{self.where(row)}: column {name} holds {cell.strip()[:60]!r}, {_why_not(cell)}")
        return values


def whole_numbers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Floats as int64, and a mask of those that are not exactly a whole number."""
    inexact = ~((np.abs(values) < EXACT_IN_FLOAT) & (values == np.rint(values)))
    return np.where(inexact, 0, values).astype(np.int64), inexact


def vector_element(cells: Sequence[str], element: int) -> list[str]:
    """One element of vectors written as text, such as "1 2 3" or "[1, 2, 3]"; empty where a vector is too short."""
    vectors = (cell.strip(" []()").replace(",", " ").split() for cell in cells)
    return [vector[element] if element < len(vector) else "" for vector in vectors]


def _text_ids(text: np.ndarray) -> np.ndarray:
    encoded = utf8_bytes(text)
    try:
        numbers = encoded.astype(np.int64)
    except (ValueError, OverflowError):
        return encoded
    return numbers if (numbers.astype("S20") == encoded).all() else encoded


def _why_not(cell: str) -> str:
    if parse_number(cell, decimal_comma=True) is not None or parse_number(cell, decimal_comma=False) is not None:
        return "whose mark could be a decimal or a thousands separator; save the file without thousands separators"
    return "which is not a number; correct it, or name another column"
