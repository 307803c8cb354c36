"""Read a table's proper motions in mas/yr, with the epoch of each row."""

from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Setting
from catalogs.curation.astrometry import SkyColumns
from catalogs.curation.binding import Binding
from catalogs.curation.motion import FASTEST_MAS_YR, Motions
from catalogs.curation.pruning import USUAL_EPOCH
from catalogs.curation.units import mas_per_year, mas_per_year_of_time
from catalogs.expressions.values import BatchValues

# A greater motion is a sentinel.
_MAX_MOTION_MAS_YR = 10 * FASTEST_MAS_YR
_NULL_CODES = (99.99, 99.999, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999)
_EPOCH_LIMIT_YEARS = 1000  # how far from the usual epoch that of a row can be


class MotionColumn(NamedTuple):
    """One component of the proper motion."""

    name: str
    unit_mas_yr: float


def is_null_code(east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """Which rows hold the same code, such as -999, in both components."""
    found = (east == north) & (np.abs(east) >= 99)
    found[found] = np.isclose(np.abs(east[found, None]), (99, *_NULL_CODES), rtol=1e-6).any(axis=1)
    return found


class MotionColumns:
    """The eastward and the northward motion of a table. `columns` is empty unless it has both.

    Making one raises `InputError` if a declared unit is not that of a motion.
    """

    def __init__(self, binding: Binding) -> None:
        self.binding = binding
        self.names = binding.motion_names()
        chosen = binding.settings.units.motion
        stated = [chosen or binding.table.column(name).unit for name in self.names]
        # A motion in RA that is given in seconds of time is one of the coordinate, beside a Dec in seconds of arc.
        in_time = any(map(mas_per_year_of_time, stated[:1]))
        units = [unit or ("arcsec/yr" if in_time else max(stated) or "mas/yr") for unit in stated]
        if chosen == "s/yr":
            units[1:] = ["arcsec/yr"] * len(units[1:])
        self.columns = list(map(self._column, self.names, units))
        self.includes_cos_dec = binding.settings.pmra_includes_cos_dec and not in_time
        self.has_stated_unit = any(stated) or binding.has_known_unit("pmra")

    def _column(self, name: str, unit: str) -> MotionColumn:
        if (size := mas_per_year(unit) or mas_per_year_of_time(unit)) is None:
            raise InputError(
                f"{self.binding.table.path}: column {name} is in {unit!r}, which is not an angle per year",
                Message("say what it holds with {}", Setting("units", {"motion": "mas/yr"})),
            )
        return MotionColumn(name, size)

    def read(self, values: BatchValues, sky: SkyColumns, dec_deg: np.ndarray, needs_epochs: bool) -> Motions:
        """The motions of a batch. An epoch that is no year is an error if it is needed, and else unknown."""
        east, north = (values.numbers(name).astype(np.float64) for name in self.names)
        known = ~is_null_code(east, north)
        with np.errstate(over="ignore"):
            east *= self.columns[0].unit_mas_yr
            north *= self.columns[1].unit_mas_yr
        if not self.includes_cos_dec:
            east *= np.cos(np.radians(dec_deg))
        known &= np.maximum(np.abs(east), np.abs(north)) < _MAX_MOTION_MAS_YR
        epoch = self._epochs(values, sky, needs_epochs)
        return Motions(np.where(known, east, np.nan), np.where(known, north, np.nan), epoch)

    def _epochs(self, values: BatchValues, sky: SkyColumns, needs_epochs: bool) -> np.ndarray:
        name, year = sky.epoch
        if name is None:
            return np.full(len(values.batch), year or np.nan)
        own = _years(values, name, sky)
        if (wrong := np.abs(own - USUAL_EPOCH) > _EPOCH_LIMIT_YEARS).any():
            remedy = Message("give the catalog's epoch instead, as in {}", Setting("epoch", 2016.0))
            if needs_epochs:
                where = values.batch.where(int(wrong.argmax()))
                raise InputError(f"{where}: column {name} holds {own[wrong][0]:g}, which is not a year", remedy)
            self.binding.notice(Message("the motions of rows whose {} is not a year cannot be used; {}", name, remedy))
        return np.where(wrong, np.nan, np.where(np.isnan(own), year or np.nan, own))


def _years(values: BatchValues, name: str, sky: SkyColumns) -> np.ndarray:
    """A column of years, which may be written as J2016.0 or be those of the releases in designations."""
    batch = values.batch
    if batch.holds_text(name) and any(cell.strip()[:1].isalpha() for cell in batch.strings(name)[:100]):
        texts, rows = np.unique(batch.text(name), return_inverse=True)
        return np.array([sky.year_in(text) or np.nan for text in texts.tolist()])[rows]
    return values.numbers(name)
