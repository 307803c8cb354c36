"""The columns of a FITS table: where each lies in a row, and how its bytes become values."""

import re
from dataclasses import dataclass

import numpy as np

from catalogs.fits.cards import card_number
from catalogs.fits.hdus import Hdu

# By the letter of TFORM. L is logical, X is bits, A is text, and P and Q point to arrays of varying length.
_TYPES = {"L": "S1", "X": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "A": "S1"}
_TYPES |= {"E": ">f4", "D": ">f8", "C": ">c8", "M": ">c16", "P": "V8", "Q": "V16"}
_BINARY_FORM = re.compile(r"(?P<repeat>\d{0,9})(?P<letter>[LXBIJKAEDCMPQ]).*")
_ASCII_FORM = re.compile(r"[AIFED](?P<repeat>\d{1,6})(\.\d+)?")
_SIGN_BIT = 2**63  # as TZERO, it marks unsigned 64-bit integers


@dataclass(frozen=True)
class FitsColumn:
    """One column. Every column of an ASCII table is text."""

    number: int  # from 1, as in its keywords
    name: str
    letter: str
    repeat: int
    offset: int  # bytes from the start of a row
    blank: object  # TNULL
    scale: float  # TSCAL
    zero: float  # TZERO

    @property
    def length(self) -> int:
        """How many values a row holds; 0 if they cannot be decoded."""
        if self.letter in "CMPQ":
            return 0
        return min(self.repeat, 1) if self.letter == "A" else self.repeat

    @property
    def end(self) -> int:
        if self.letter == "X":
            return self.offset + (self.repeat + 7) // 8
        return self.offset + self.repeat * np.dtype(_TYPES[self.letter]).itemsize

    @property
    def is_scaled(self) -> bool:
        return self.scale != 1 or self.zero != 0

    def decode(self, rows: np.ndarray, element: int = 0) -> tuple[np.ndarray, np.ndarray | None]:
        """One element of each row of a 2-D array of bytes, and which are null if the values cannot show it."""
        if self.letter == "X":
            byte, bit = divmod(element, 8)
            return (rows[:, self.offset + byte] >> (7 - bit)) & 1, None
        kind = np.dtype(f"S{self.repeat}" if self.letter == "A" else _TYPES[self.letter])
        start = self.offset + element * kind.itemsize
        values = rows[:, start : start + kind.itemsize].view(kind)[:, 0].astype(kind.newbyteorder("="))
        if self.letter == "L":
            return (values == b"T").astype(np.uint8), values == b""
        if self.letter == "A":
            if self.blank is not None:
                values[np.strings.strip(values) == str(self.blank).strip().encode()] = b""
            return values, None
        null = values == self.blank if isinstance(self.blank, int) and kind.kind != "f" else None
        return self.scaled(values), null

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """TZERO + TSCAL × values. Integers that are only shifted stay exact."""
        if not self.is_scaled:
            return values
        if values.dtype.kind != "f" and self.scale == 1 and self.zero.is_integer():
            if self.letter == "K" and self.zero == _SIGN_BIT:
                return values.view(np.uint64) ^ np.uint64(_SIGN_BIT)
            if abs(self.zero) < _SIGN_BIT / 2:
                return values.astype(np.int64) + int(self.zero)
        with np.errstate(all="ignore"):
            return values.astype(np.float64) * self.scale + self.zero


def table_columns(hdu: Hdu) -> list[FitsColumn]:
    """The columns of a binary or ASCII table, checked against the length of its rows."""
    is_ascii = hdu.cards.get("XTENSION") == "TABLE"
    row_bytes = hdu.count("NAXIS1")
    columns = []
    end = 0
    for number in hdu.numbers("TFIELDS"):
        text = str(hdu.cards.get(f"TFORM{number}", "")).strip().upper()
        if not (form := (_ASCII_FORM if is_ascii else _BINARY_FORM).fullmatch(text)):
            raise hdu.damaged(f"TFORM{number} gives the unknown format {text!r}")
        column = FitsColumn(
            number=number,
            name=str(hdu.cards.get(f"TTYPE{number}", "")).strip(),
            letter="A" if is_ascii else form["letter"],
            repeat=int(form["repeat"] or 1),
            offset=max(hdu.count(f"TBCOL{number}") - 1, 0) if is_ascii else end,
            blank=hdu.cards.get(f"TNULL{number}"),
            scale=card_number(hdu.cards.get(f"TSCAL{number}"), default=1.0),
            zero=card_number(hdu.cards.get(f"TZERO{number}"), default=0.0),
        )
        columns.append(column)
        end = column.end
        if end > row_bytes:
            raise hdu.damaged(f"column {number} lies outside rows of {row_bytes} bytes")
    if not is_ascii and end != row_bytes:
        raise hdu.damaged(f"its columns take {end:,} bytes, and its rows {row_bytes:,}")
    return columns
