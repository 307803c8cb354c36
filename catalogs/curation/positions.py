"""Read a table's angles as degrees, and notice when they are not in the unit assumed."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from catalogs.base.errors import InputError
from catalogs.curation.units import DEGREES_PER
from catalogs.tables import Batch

HOURS_PER_TURN = 24
_HOUR_DEG = DEGREES_PER["hourangle"]
# Hours read as degrees make a round field 15 times as tall as wide, and the whole sky 7.5 times.
_HOURS_ASPECT = 5.0
_ROWS_TO_JUDGE = 20
# A catalog that is wider and taller than these goes right round the sky.
_SKY_WIDTH_RAD = 6
_SKY_HEIGHT_RAD = 1
_SKY_WIDTH_HOURS = 23
_SKY_HEIGHT_DEG = 45


class AngleColumn(NamedTuple):
    """A column of right ascensions or declinations."""

    name: str
    unit_deg: float | None  # None where nothing states a unit
    sexagesimal_deg: float  # the unit of text such as 12:30:00, which names none

    def degrees(self, batch: Batch) -> tuple[np.ndarray, bool]:
        """The angles, with NaN for null, and whether they are decimals that were only assumed to be degrees."""
        values, marks = batch.angle(self.name)
        unit = self.unit_deg or 1.0
        assumed = self.unit_deg is None and (marks is None or not marks[0])
        with np.errstate(over="ignore"):
            if marks is None:
                return values if unit == 1 else values * unit, assumed
            kinds = [marks == "h", marks == "d", marks == ":"]
            return values * np.select(kinds, [_HOUR_DEG, 1.0, self.sexagesimal_deg], unit), assumed


class Positions(NamedTuple):
    """Degrees, with RA in [0, 360). A row whose RA or Dec is missing or impossible is placed at (0, 0)."""

    ra_deg: np.ndarray
    dec_deg: np.ndarray
    bad_ra: np.ndarray
    bad_dec: np.ndarray


@dataclass
class PositionReader:
    """Reads the positions of one catalog, and keeps the range of those that were only assumed to be in degrees."""

    assumed_rows: int = 0
    west: float = math.inf
    east: float = -math.inf
    south: float = math.inf
    north: float = -math.inf

    def read(self, batch: Batch, ra_column: AngleColumn, dec_column: AngleColumn) -> Positions:
        """The positions of a batch."""
        ra, assumed = ra_column.degrees(batch)
        dec, _ = dec_column.degrees(batch)
        west = ra.min()
        east = ra.max()
        bad_ra = bad_dec = np.zeros(len(ra), dtype=bool)
        good: np.ndarray | slice = slice(None)
        if not (west >= -360 and east <= 360 and dec.min() >= -90 and dec.max() <= 90):
            bad_ra = ~(np.abs(ra) <= 360)
            bad_dec = ~(np.abs(dec) <= 90)
            good = ~(bad_ra | bad_dec)
            ra = np.where(good, ra, 0)
            dec = np.where(good, dec, 0)
        if assumed and self.east <= HOURS_PER_TURN:  # beyond that, they can only be degrees
            self.include(ra[good], dec[good], len(ra[good]))
        if not (west >= 0 and east < 360):
            ra = ra % 360 % 360  # the first can round up to 360
        return Positions(ra, dec, bad_ra, bad_dec)

    def include(self, ra: ArrayLike, dec: ArrayLike, rows: int) -> None:
        """Take in the positions of some rows, or only the extremes among them."""
        if rows:
            self.assumed_rows += rows
            self.west = float(np.min(ra, initial=self.west))
            self.east = float(np.max(ra, initial=self.east))
            self.south = float(np.min(dec, initial=self.south))
            self.north = float(np.max(dec, initial=self.north))

    def doubt(self, path: object) -> str | None:
        """Raise `InputError` if the positions read so far look like hours or radians.

        Returns a notice if they merely could be radians.
        """
        width = self.east - self.west
        height = self.north - self.south
        if self.assumed_rows < _ROWS_TO_JUDGE or self.west < -math.pi or self.east > HOURS_PER_TURN or not width:
            return None
        seen = (
            f"{path} declares no unit; RA runs from {self.west:.4g} to {self.east:.4g} "
            f"and Dec from {self.south:.4g} to {self.north:.4g}"
        )
        if self.east <= 2 * math.pi and max(-self.south, self.north) <= math.pi / 2:
            remedy = "say which with units: {ra: rad, dec: rad} or {ra: deg, dec: deg} (--ra-unit, --dec-unit)"
            if width > _SKY_WIDTH_RAD and height > _SKY_HEIGHT_RAD:
                raise InputError(f"{seen}, which looks like radians rather than degrees; {remedy}")
            return f"{seen}: read as degrees, but they could be radians; {remedy}"
        is_narrow = height > _HOURS_ASPECT * width * math.cos(math.radians(self.south + self.north) / 2)
        if self.west >= 0 and (is_narrow or (width > _SKY_WIDTH_HOURS and height > _SKY_HEIGHT_DEG)):
            raise InputError(
                f"{seen}, which looks like RA in hours rather than degrees; "
                "say which with units: {ra: hour} or {ra: deg} (--ra-unit)"
            )
        return None
