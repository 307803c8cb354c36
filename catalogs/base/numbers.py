"""Numbers as people, spreadsheets and archives write them."""

import re

import numpy as np

# Pipelines write 99 or -99 for a magnitude that was not measured. One that is this far from zero is null.
NULL_MAGNITUDE = 90.0
NULL_NUMBERS = (-99.0, -999.0, -9999.0, -99999.0)  # the same, in any column

NULL_TEXTS = {"", "null", "nan", "-nan", "na", "n/a", "#n/a", "none", "\\n", "-", "--", "---", "...", "indef"}
TRUTHS = {"true": 1, "false": 0}
_DIGITS = r"(?:\d+(?:\.\d*)?|\.\d+)"
_PLAIN = re.compile(rf"[+-]?(?:{_DIGITS}(?:[ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_POINT_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d+)?", re.ASCII)
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?", re.ASCII)
_SEXAGESIMAL = re.compile(
    r"([+-]?)\s*(\d{1,3})(?:\s*([hd°:])\s*|\s+)(\d{1,2}(?:\.\d*)?)"
    r"(?:(?:\s*[m'′’:]\s*|\s+)(\d{1,2}(?:\.\d*)?)\s*(?:s|\"|″|”|'')?|\s*[m'′’])?",
    re.IGNORECASE,
)
_LONGEST_NUMBER = 400


def is_null(cell: str) -> bool:
    """Whether a cell is one of the usual spellings of "no value"."""
    return cell.strip().lower() in NULL_TEXTS


def parse_number(cell: str, decimal_comma: bool) -> float | None:
    """The number in a cell, or None if there is none, or if a mark in it could mean thousands as well as decimals."""
    cell = cell.strip().replace("−", "-").replace("\u202f", "").replace("\xa0", "")
    if len(cell) > _LONGEST_NUMBER:
        return None
    if "," in cell or decimal_comma:
        marks = cell.count(",") + cell.count(".")
        if marks > 1 and _COMMA_GROUPS.fullmatch(cell):
            cell = cell.replace(",", "")
        elif marks > 1 and _POINT_GROUPS.fullmatch(cell):
            cell = cell.replace(".", "")
        elif (_POINT_GROUPS if decimal_comma else _COMMA_GROUPS).fullmatch(cell) and ("," in cell) != decimal_comma:
            return None
        cell = cell.replace(",", ".")
    return float(cell.lower().replace("d", "e")) if _PLAIN.fullmatch(cell) else None


def plain_numbers(cells: list[str], decimal_comma: bool) -> np.ndarray | None:
    """Convert a whole column at once, if each cell is blank or an ordinary number; otherwise None."""
    joined = "\0".join(cells)
    if "_" in joined or not joined.isascii():  # float() would take 1_000, and the digits of other scripts
        return None
    if decimal_comma:
        if "." in joined or joined.count("\0") != len(cells) - 1:
            return None
        cells = joined.replace(",", ".").split("\0")
    try:
        return np.fromiter(map(float, cells), dtype=np.float64, count=len(cells))
    except ValueError:
        pass
    try:
        return np.array([np.nan if cell.strip() in ("", "null") else float(cell) for cell in cells])
    except ValueError:
        return None


def parse_sexagesimal(cell: str) -> tuple[float, str] | None:
    """The value of 12:30:45.6, 12 30 45.6, 12h30m45.6s or -12°30'45", and its unit: "h", "d", or ":" if unstated."""
    cell = cell.strip().replace("−", "-").replace(",", ".")
    if len(cell) > 60 or not (match := _SEXAGESIMAL.fullmatch(cell)):
        return None
    sign, whole, mark, minutes, seconds = match.groups()
    # Rounding leaves an occasional 60.0 in archive tables.
    if float(minutes) > 60 or float(seconds or 0) > 60 or (seconds and "." in minutes):
        return None
    value = int(whole) + float(minutes) / 60 + float(seconds or 0) / 3600
    return -value if sign == "-" else value, {"h": "h", "d": "d", "°": "d"}.get((mark or "").lower(), ":")
