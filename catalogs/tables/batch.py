"""Some rows of a table, and the conversion of their cells to numbers, text and exact ids."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.numbers import is_null, parse_number, parse_sexagesimal, plain_numbers

# A longer cell is no id and no flag, and would multiply the size of a fixed-width array.
MAX_TEXT_CHARS = 256
EXACT_IN_FLOAT = 2**53

Cells = np.ndarray | list[str]


@dataclass
class Batch:
    """The wanted columns of consecutive rows, by the names they were asked for."""

    path: Path
    places: Sequence[int]  # where each row is in the file, counted from 1
    cells: dict[str, Cells]
    nulls: dict[str, np.ndarray] = field(default_factory=dict)  # masks, for arrays that cannot hold NaN
    place_name: str = "row"
    decimal_comma: bool = False
    lenient: bool = False  # read what is not a number as null, instead of refusing it

    def __len__(self) -> int:
        return len(self.places)

    def where(self, row: int) -> str:
        """The file and the line or row, for a message."""
        return f"{self.path} {self.place_name} {self.places[row]}"

    def holds_text(self, name: str) -> bool:
        """Whether the cells of a column are text that is still to be parsed, rather than stored numbers."""
        cells = self.cells[name]
        return not isinstance(cells, np.ndarray) or cells.dtype.kind == "S"

    def number(self, name: str) -> np.ndarray:
        """A column as float64, with NaN for null."""
        with np.errstate(invalid="ignore"):
            return self.floats(name).astype(np.float64, copy=False)

    def floats(self, name: str) -> np.ndarray:
        """As `number`, but a float32 column stays float32. The result may be read-only."""
        cells = self.cells[name]
        if isinstance(cells, list) or cells.dtype.kind == "S":
            values = self._parsed(name, sexagesimal=None)
        else:
            values = cells if cells.dtype in (np.float32, np.float64) else cells.astype(np.float64)
        return np.where(self.nulls[name], np.nan, values) if name in self.nulls else values

    def angle(self, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        """A column of angles as written, and which of them were sexagesimal (None if none were).

        The second array holds "h" or "d" where the text names its unit, ":" where it does not, "" for a decimal.
        """
        cells = self.cells[name]
        if not isinstance(cells, list) and cells.dtype.kind != "S":
            return self.number(name), None
        marks = np.zeros(len(self), dtype="U1")
        values = self._parsed(name, marks)
        return values, marks if (marks != "").any() else None

    def text(self, name: str) -> np.ndarray:
        """A column as stripped strings, empty for null."""
        cells = self.cells[name]
        if isinstance(cells, list) or cells.dtype.kind == "S":
            stripped = [cell.strip() for cell in self.strings(name)]
            if stripped and len(longest := max(stripped, key=len)) > MAX_TEXT_CHARS:
                raise InputError(
                    f"{self.where(stripped.index(longest))}: column {name} holds {len(longest):,} characters, "
                    f"past the limit of {MAX_TEXT_CHARS}; name another column"
                )
            values = np.array(stripped, dtype=str)
            values[np.isin(values, ["null", "NULL", "\\N"])] = ""
        else:
            values = cells.astype(str)
            if cells.dtype.kind == "f":
                values[np.isnan(cells)] = ""
        if name in self.nulls:
            values[self.nulls[name]] = ""
        return values

    def integer(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column as exact int64, and where it is null or not whole. Unsigned 64-bit values keep their bits."""
        cells = self.cells[name]
        if not isinstance(cells, list) and cells.dtype.kind in "iub":
            return cells.astype(np.int64, copy=False), self.nulls.get(name, np.zeros(len(self), dtype=bool))
        values = self.number(name)
        exact, null = whole_numbers(values)
        if isinstance(cells, list) or cells.dtype.kind == "S":
            strings = self.strings(name)
            for row in np.flatnonzero((np.abs(values) >= EXACT_IN_FLOAT) & (np.abs(values) <= 2.0**64)):
                if (digits := strings[row].strip()).lstrip("+-").isdecimal():
                    exact[row], null[row] = (int(digits) + 2**63) % 2**64 - 2**63, False
        return exact, null

    def ids(self, name: str) -> np.ndarray:
        """A column as int64 if that loses nothing, not even a leading zero; otherwise as UTF-8 bytes."""
        cells = self.cells[name]
        if isinstance(cells, list) or cells.dtype.kind == "S":
            text = self.text(name)
        elif cells.dtype.kind == "f":
            exact, inexact = self.integer(name)
            if not inexact.any():
                return exact
            text = np.where(inexact, self.text(name), exact.astype(str))
        elif name in self.nulls or (cells.dtype == np.uint64 and (cells >= 2**63).any()):
            text = self.text(name)
        else:
            return cells.astype(np.int64, copy=False)
        try:
            encoded = text.astype(f"S{np.strings.str_len(text).max(initial=1)}")
        except UnicodeEncodeError:
            return np.strings.encode(text, "utf-8", "replace")
        try:
            numbers = encoded.astype(np.int64)
        except (ValueError, OverflowError):
            return encoded
        return numbers if (numbers.astype("S20") == encoded).all() else encoded

    def strings(self, name: str) -> list[str]:
        """The cells of a text column as they are written."""
        cells = self.cells[name]
        if isinstance(cells, list):
            return cells
        return [cell.partition(b"\0")[0].decode("utf-8", "replace") for cell in cells.tolist()]

    def _parsed(self, name: str, sexagesimal: np.ndarray | None) -> np.ndarray:
        strings = self.strings(name)
        if (values := plain_numbers(strings, self.decimal_comma)) is not None:
            return values
        values = np.full(len(strings), np.nan)
        for row, cell in enumerate(strings):
            if is_null(cell):
                continue
            if (number := parse_number(cell, self.decimal_comma)) is not None:
                values[row] = number
            elif sexagesimal is not None and (angle := parse_sexagesimal(cell)):
                values[row], sexagesimal[row] = angle
            elif not self.lenient:
                raise InputError(f"{self.where(row)}: column {name} holds {cell.strip()[:60]!r}, {_why_not(cell)}")
        return values


def whole_numbers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Floats as int64, and a mask of those that are not exactly a whole number."""
    inexact = ~((np.abs(values) < EXACT_IN_FLOAT) & (values == np.rint(values)))
    return np.where(inexact, 0, values).astype(np.int64), inexact


def _why_not(cell: str) -> str:
    if parse_number(cell, decimal_comma=True) is not None or parse_number(cell, decimal_comma=False) is not None:
        return "whose mark could be a decimal or a thousands separator; save the file without thousands separators"
    return "which is not a number; correct it, or name another column"


def vector_element(cells: list[str], element: int) -> list[str]:
    """One element of vectors written as text, such as "1 2 3" or "[1, 2, 3]"; empty where a vector is too short."""
    vectors = (cell.strip(" []()").replace(",", " ").split() for cell in cells)
    return [vector[element] if element < len(vector) else "" for vector in vectors]
