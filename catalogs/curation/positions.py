"""Turn a table's angles into degrees, and notice when they are not in the unit assumed."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.numbers import parse_sexagesimal
from catalogs.curation.binding import Angle
from catalogs.curation.units import DEGREES_PER
from catalogs.tables import Batch

# Hours read as degrees make a round field 15 times as tall as wide, and the whole sky 7.5 times.
_HOURS_ASPECT = 5.0
_ROWS_TO_JUDGE = 20


def degrees(batch: Batch, angle: Angle, is_ra: bool) -> np.ndarray:
    """A column of angles in degrees, with NaN for null."""
    values, marks = batch.angle(angle.column)
    scale = DEGREES_PER[angle.unit or "deg"]
    with np.errstate(over="ignore"):
        if marks is None:
            return values if scale == 1 else values * scale
        unmarked = scale if angle.chosen and angle.unit != "rad" else 15.0 if is_ra else 1.0
        return values * np.select([marks == "h", marks == "d", marks == ":"], [15.0, 1.0, unmarked], scale)


def is_assumed_degrees(batch: Batch, angle: Angle) -> bool:
    """Whether a column holds decimals whose unit nothing states."""
    first = batch.cells[angle.column][0]
    text = first.decode("latin-1") if isinstance(first, bytes) else str(first)
    return angle.unit is None and parse_sexagesimal(text) is None


@dataclass
class Extent:
    """The range of the decimal positions whose unit was only assumed to be degrees."""

    rows: int = 0
    ra: tuple[float, float] = (math.inf, -math.inf)
    dec: tuple[float, float] = (math.inf, -math.inf)

    def include(self, rows: int, ra: tuple[float, float], dec: tuple[float, float]) -> None:
        self.rows += rows
        self.ra = min(self.ra[0], ra[0]), max(self.ra[1], ra[1])
        self.dec = min(self.dec[0], dec[0]), max(self.dec[1], dec[1])

    def doubt(self, path: Path) -> str | None:
        """Refuse positions that look like hours or radians; return a notice if they merely could be."""
        (west, east), (south, north) = self.ra, self.dec
        if self.rows < _ROWS_TO_JUDGE or west < -math.pi or east > 24 or west == east:
            return None
        seen = f"{path} declares no unit; RA runs from {west:.4g} to {east:.4g} and Dec from {south:.4g} to {north:.4g}"
        if east <= 2 * math.pi and max(-south, north) <= math.pi / 2:
            remedy = "say which with units: {ra: rad, dec: rad} or {ra: deg, dec: deg} (--ra-unit, --dec-unit)"
            if east - west > 6 and north - south > 1:
                raise InputError(f"{seen}, which looks like radians rather than degrees; {remedy}")
            return f"{seen}: read as degrees, but they could be radians; {remedy}"
        width = (east - west) * math.cos(math.radians(south + north) / 2)
        if west >= 0 and (north - south > _HOURS_ASPECT * width or (east - west > 23 and north - south > 45)):
            raise InputError(
                f"{seen}, which looks like RA in hours rather than degrees; "
                "say which with units: {ra: hour} or {ra: deg} (--ra-unit)"
            )
        return None
