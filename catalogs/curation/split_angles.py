"""Positions whose hours or degrees, minutes, seconds and sign have a column each."""

import functools
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.numbers import is_null
from catalogs.base.wording import listed
from catalogs.tables import Batch, Table
from catalogs.tables.table import loose, split_unit

_PART_WORDS = {
    "hours": "hh?|hrs?|hours?",
    "degrees": "dd?|degs?|degrees?|°",
    "minutes": "mm?|mn|am|(?:arc)?_?(?:mins?|minutes?)|['′]",
    "seconds": "ss?|as|(?:arc)?_?(?:secs?|seconds?)|''|[\"″]",
    "sign": r"-|\+/?-|±|sign?|sgn|sn",
}
_PART = "|".join(f"(?P<{part}>{words})" for part, words in _PART_WORDS.items())
_AXIS = r"(?:(?P<ra>r\.?a\.?|alpha|right_?ascension)|de(?:cl?|lta|clination)?\.?)"
_BEFORE = r"(?P<before>(?:.*[_.])?)"
_EQUINOX = r"(?P<equinox>(?:_?[bj]?(?:19|20)\d\d)?)"
_AFTER = r"(?P<after>(?:[_.].+|[bj]?\d{1,4})?)"
_NAMES = (
    re.compile(rf"{_BEFORE}{_AXIS}{_EQUINOX}[_.-]?(?:{_PART}){_AFTER}"),  # RAh, dec_sign, RA2000_m, DEs1950
    re.compile(rf"{_BEFORE}(?:{_PART})_{_AXIS}{_EQUINOX}{_AFTER}"),  # h_ra, sign_dec
)
_WITHOUT_PART = re.compile(rf"{_BEFORE}{_AXIS}{_EQUINOX}{_AFTER}")  # ra, beside ra_m and ra_s
_SIGNS = {**dict.fromkeys(["", "+", "n", "1", "+1", "1.0"], 1.0), **dict.fromkeys(["-", "−", "s", "-1", "-1.0"], -1.0)}
_ROWS_TO_JUDGE = 20
_LONGEST_NAME = 100


class SplitAngle(NamedTuple):
    """The columns of one angle. Those that the table lacks are None."""

    role: str  # "ra" or "dec"
    hours: str | None = None
    degrees: str | None = None
    minutes: str | None = None
    seconds: str | None = None
    sign: str | None = None

    @property
    def lead(self) -> str | None:
        """The column of whole hours or degrees, by which the angle is known."""
        return self.hours or self.degrees

    @property
    def names(self) -> list[str]:
        return list(filter(None, (self.sign, self.lead, self.minutes, self.seconds)))

    @property
    def lacking(self) -> str | None:
        """The part without which the others cannot be joined."""
        if not self.lead:
            return "hours" if self.role == "ra" else "degrees"
        return "minutes" if not self.minutes and (self.seconds or not self.sign) else None

    def incomplete(self, table: Table) -> InputError:
        """The error for an angle that is `lacking` a part."""
        example = "ra_h, ra_m and ra_s" if self.role == "ra" else "dec_sign, dec_d, dec_m and dec_s"
        return InputError(
            f"{table.path}: the position is split into parts, and beside {listed(self.names)} there is no column "
            f"of {self.lacking}",
            f"add it, or name the parts {example}",
        )

    def values(self, batch: Batch) -> np.ndarray:
        """The angles in hours or degrees: NaN if a part is blank, and infinite if the parts make no angle."""
        blank = np.full(len(batch), np.nan)
        lead, _ = batch.angle(str(self.lead))  # which may be whole but for its sign
        parts = np.array([lead, *(batch.number(name) if name else blank for name in (self.minutes, self.seconds))])
        known = ~np.isnan(parts)
        whole, minutes, seconds = np.abs(np.where(known, parts, 0))
        sign = np.where((np.signbit(parts) & known).any(axis=0), -1.0, self._signs(batch))
        is_valid = ~np.isnan(sign) & (minutes <= 60) & (seconds <= 60)  # rounding leaves an occasional 60.0
        is_valid &= ((whole == np.floor(whole)) | (minutes == 0)) & ((minutes == np.floor(minutes)) | (seconds == 0))
        angles = np.where(is_valid, sign * (whole + minutes / 60 + seconds / 3600), np.inf)
        has_minutes = known[1] | (self.minutes is None)
        has_seconds = known[2] | (self.seconds is None) | (minutes != np.floor(minutes))
        return np.where(known[0] & has_minutes & has_seconds, angles, np.nan)

    def _signs(self, batch: Batch) -> np.ndarray:
        """1 or -1, and NaN for a cell that is no sign."""
        if self.sign is None:
            return np.ones(len(batch))
        cells, rows = np.unique(batch.text(self.sign), return_inverse=True)
        return np.array([_SIGNS.get(cell.lower(), 1.0 if is_null(cell) else np.nan) for cell in cells.tolist()])[rows]


def _part_named(name: str) -> re.Match[str] | None:
    """A heading such as "RA (min)" has its part in the place of a unit."""
    stem, unit = map(loose, split_unit(name))
    matches = (pattern.fullmatch(key) for key in (stem, f"{stem}_{unit}") for pattern in _NAMES)
    return next(filter(None, matches), None)


@functools.lru_cache(maxsize=64)
def _named_angles(names: tuple[str, ...]) -> list[SplitAngle]:
    """The groups of columns whose names differ only in the part."""
    groups: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    lowered = set(map(str.lower, names))
    for name in names:
        is_bound = "min" in name.lower() and name.lower().replace("min", "max") in lowered
        if not is_bound and (match := _part_named(name)):
            groups[_group_of(match)].setdefault(next(part for part in _PART_WORDS if match[part]), name)
    for name in names:
        if not (match := _WITHOUT_PART.fullmatch(loose(name))):
            continue
        parts = groups.get(_group_of(match), {})
        if parts.keys() & {"minutes", "sign"} and not parts.keys() & {"hours", "degrees"}:
            parts["hours" if match["ra"] else "degrees"] = name
    return [SplitAngle(role, **parts) for (role, *_), parts in groups.items()]


def _group_of(match: re.Match[str]) -> tuple[str, ...]:
    return "ra" if match["ra"] else "dec", match["before"], match["equinox"], match["after"]


def _named_in(table: Table) -> list[SplitAngle]:
    names = (column.name for column in table.columns if column.length == 1 and len(column.name) < _LONGEST_NAME)
    return _named_angles(tuple(names))


def _fractions(table: Table, name: str) -> list[bool]:
    """For each of the first cells of a column that has a value, whether it is anything but a whole number."""
    return [not re.fullmatch(r"[-+−]?\s*\d+([.,]0*)?", cell) for cell in table.first_cells(name).tolist() if cell]


def _is_split(table: Table, angle: SplitAngle) -> bool:
    """Decimal degrees beside a column such as ra_min are a whole angle, and so are decimal hours alone."""
    if angle.lead is None:
        return True
    if angle.names == [angle.lead]:
        fractions = _fractions(table, angle.lead) if angle.hours else []
        return len(fractions) >= _ROWS_TO_JUDGE and not any(fractions)
    if not (angle.minutes or angle.seconds):
        return angle.role == "dec"
    fractions = _fractions(table, angle.lead)
    return 2 * sum(fractions) <= len(fractions)


def split_angles(table: Table) -> list[SplitAngle]:
    """The angles that a table gives in parts, whether or not it has all of them."""
    return [angle for angle in _named_in(table) if _is_split(table, angle)]


def split_angle_of(table: Table, name: str) -> SplitAngle | None:
    """The angle of which a column is a part. Raises `InputError` if its other parts are not enough."""
    for angle in _named_in(table):
        if name in angle.names and _is_split(table, angle):
            if not angle.lacking:
                return angle
            if angle.lead or len(angle.names) > 1:  # or else whoever named the column knows it to be whole
                raise angle.incomplete(table)
    return None


def lead_called(table: Table, name: str) -> str | None:
    """The leading column of the split angle that is called RA or DE, as CDS calls them."""
    role = {"ra": "ra", "de": "dec", "dec": "dec"}.get(name.lower())
    return next((angle.lead for angle in split_angles(table) if angle.role == role and not angle.lacking), None)
