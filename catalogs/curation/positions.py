"""Read a table's angles as degrees."""

from typing import NamedTuple

import numpy as np

from catalogs.curation.split_angles import SplitAngle
from catalogs.curation.units import DEGREES_PER
from catalogs.tables import Batch, Table

_HOUR_DEG = DEGREES_PER["hourangle"]


class AngleColumn(NamedTuple):
    """A column of right ascensions or declinations, or the first of the columns that they are split into."""

    name: str
    unit_deg: float | None  # None where nothing states a unit
    sexagesimal_deg: float  # the unit of text such as 12:30:00, which names none
    split: SplitAngle | None = None

    @property
    def names(self) -> list[str]:
        return self.split.names if self.split else [self.name]

    def degrees(self, batch: Batch) -> np.ndarray:
        """The angles, with NaN for null. Decimals of no stated unit are taken as degrees."""
        values, marks = (self.split.values(batch), None) if self.split else batch.angle(self.name)
        unit = self.unit_deg or 1.0
        with np.errstate(over="ignore"):
            if marks is None:
                return values if unit == 1 else values * unit
            kinds = [marks == "h", marks == "d", marks == ":"]
            return values * np.select(kinds, [_HOUR_DEG, 1.0, self.sexagesimal_deg], unit)

    def range_deg(self, table: Table, group: int) -> tuple[float, float] | None:
        """The least and the greatest angle in a group of rows, if the table records them."""
        ends = None if self.split else table.value_range(self.name, group)
        return ends and (ends[0] * (self.unit_deg or 1), ends[1] * (self.unit_deg or 1))

    def cell(self, batch: Batch, row: int) -> str:
        """What a row holds, for a message."""
        cells = " ".join(batch.text(name)[row] for name in self.names).strip() or "no value"
        return f"columns {', '.join(self.names)} hold {cells}" if self.split else f"column {self.name} holds {cells}"


class Positions(NamedTuple):
    """Degrees, with RA in [0, 360). A row whose RA or Dec is missing or impossible is placed at (0, 0)."""

    ra_deg: np.ndarray
    dec_deg: np.ndarray
    impossible_ra: np.ndarray
    impossible_dec: np.ndarray
    no_ra: np.ndarray
    no_dec: np.ndarray

    @property
    def impossible(self) -> np.ndarray:
        return self.impossible_ra | self.impossible_dec

    @property
    def missing(self) -> np.ndarray:
        return self.no_ra | self.no_dec

    @property
    def good(self) -> np.ndarray:
        return ~(self.impossible | self.missing)


def read_positions(batch: Batch, ra_column: AngleColumn, dec_column: AngleColumn) -> Positions:
    """The positions of a batch."""
    ra = ra_column.degrees(batch)
    dec = dec_column.degrees(batch)
    west = ra.min()
    east = ra.max()
    found = Positions(ra, dec, *np.zeros((4, len(ra)), dtype=bool))
    if not (west >= -360 and east <= 360 and dec.min() >= -90 and dec.max() <= 90):
        found = Positions(ra, dec, np.abs(ra) > 360, np.abs(dec) > 90, np.isnan(ra), np.isnan(dec))
        ra, dec = np.where(found.good, [ra, dec], 0)
    if not (west >= 0 and east < 360):
        ra = ra % 360 % 360  # the first can round up to 360
    return found._replace(ra_deg=ra, dec_deg=dec)
