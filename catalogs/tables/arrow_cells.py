"""Arrow arrays as the cells of a batch. PyArrow's own conversions to NumPy are avoided, since they import pandas."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from catalogs.base.numbers import NULL_TEXTS

_NULL_PATTERN = "(?i)^(" + "|".join(rf"\Q{text}\E" for text in NULL_TEXTS) + ")$"


def numpy_values(array: pa.Array) -> tuple[np.ndarray, np.ndarray | None]:
    """An array of integers or floats without a copy, and a mask of its nulls if it has any."""
    letter = "f" if pa.types.is_floating(array.type) else "i" if pa.types.is_signed_integer(array.type) else "u"
    values = np.frombuffer(array.buffers()[1], f"{letter}{array.type.bit_width // 8}", array.offset + len(array))
    return values[array.offset :], _null_mask(array)


def _null_mask(array: pa.Array) -> np.ndarray | None:
    if not array.null_count:
        return None
    valid = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return valid[array.offset : array.offset + len(array)] == 0


class ArrowText(Sequence[str]):
    """A column of text that stays in Arrow unless its cells are asked for. A null cell is an empty string."""

    def __init__(self, array: pa.Array) -> None:
        self._array = array

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, at: Any) -> Any:
        return ArrowText(self._array[at]) if isinstance(at, slice) else self._array[int(at)].as_py() or ""

    def __iter__(self) -> Iterator[str]:
        return iter([cell or "" for cell in self._array.to_pylist()])

    def plain_numbers(self, decimal_comma: bool) -> np.ndarray | None:
        """The cells as float64, with NaN for null. The result is None unless each is null or an ordinary number."""
        text = self._array
        if decimal_comma:
            if pc.any(pc.match_substring(text, ".")).as_py():
                return None
            text = pc.replace_substring(text, ",", ".")
        numbers = _cast(text, pa.float64())
        if numbers is None:
            text = pc.ascii_trim_whitespace(text)
            is_null = pc.match_substring_regex(text, _NULL_PATTERN)
            text = pc.if_else(is_null, pa.nulls(len(text), text.type), text)
            numbers = _cast(text, pa.float64())
        if numbers is None and (truths := _cast(text, pa.bool_())) is not None:
            numbers = truths.cast(pa.float64())
        if numbers is None:
            return None
        values, null = numpy_values(numbers)
        return values if null is None else np.where(null, np.nan, values)

    def plain_integers(self) -> np.ndarray | None:
        """The cells as int64. The result is None if that would lose anything, even a leading zero."""
        numbers = None if self._array.null_count else _cast(self._array, pa.int64())
        if numbers is None or not numbers.cast(self._array.type).equals(self._array):
            return None
        return numpy_values(numbers)[0]

    def plain_text(self, max_chars: int) -> np.ndarray | None:
        """The cells as stripped strings. The result is None unless each is short, printable ASCII."""
        text = pc.ascii_trim_whitespace(self._array)
        width = pc.max(pc.binary_length(text)).as_py()
        if not width or width > max_chars or not pc.all(pc.ascii_is_printable(text)).as_py():
            return None
        padded = pc.ascii_rpad(text, width, "\0")  # a null takes no bytes
        codes = np.zeros((len(text), width), np.uint32)
        null = _null_mask(text)
        cells = np.frombuffer(padded.buffers()[2], np.uint8, width * (len(text) - text.null_count))
        codes[slice(None) if null is None else ~null] = cells.reshape(-1, width)
        return codes.view(f"U{width}").ravel()


def _cast(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        text[:16].cast(kind)  # Arrow goes on after a cell fails, so a column of words is best found out early
        return text.cast(kind)
    except pa.ArrowInvalid:
        return None
