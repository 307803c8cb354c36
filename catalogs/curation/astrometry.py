"""Bind a table's positions to their frames and epochs: the recipe's word first, then the file's, then the profile's."""

import statistics
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Setting
from catalogs.curation import frames
from catalogs.curation.binding import Binding
from catalogs.curation.frames import ICRS, Frame
from catalogs.curation.motion import Motions
from catalogs.curation.naming import is_equatorial_name
from catalogs.curation.positions import AngleColumn
from catalogs.curation.split_angles import split_angle_of
from catalogs.curation.units import DEGREES_PER, degrees_per, degrees_per_name
from catalogs.tables import Batch

_FK5_J2000 = Frame("fk5", "J2000")


class EpochSource(NamedTuple):
    """Where the Julian year of a table's positions comes from. `year` serves the rows that have none in `column`."""

    column: str | None
    year: float | None


class SkyColumns:
    """The columns of a table that place its stars. Making one raises `InputError` if they are absent or ambiguous."""

    def __init__(self, binding: Binding) -> None:
        self.binding = binding
        self.table = binding.table
        self._frame_columns: dict[str, str] = {}  # by role, if rows have frames of their own
        ra_name = binding.required_role("ra")
        try:
            self.frame = self._frame(ra_name)
        except InputError as error:
            raise error.at(self.table.path) from None
        self.ra = self._angle("ra", ra_name)
        self.dec = self._angle("dec", binding.required_role("dec"))
        if DEGREES_PER["rad"] in (self.ra.unit_deg, self.dec.unit_deg):  # which is never the unit of only one
            self.ra, self.dec = (it._replace(unit_deg=it.unit_deg or DEGREES_PER["rad"]) for it in (self.ra, self.dec))
        self.epoch_is_assumed = False  # for a survey of several releases, where nothing shows which this is
        self.epoch = self._epoch(ra_name)
        self.names = [*self.ra.names, *self.dec.names, *self._frame_columns.values()]

    @property
    def is_icrs(self) -> bool:
        """Whether every row is in the ICRS as it stands."""
        return self.frame == ICRS and not self._frame_columns

    def to_icrs(
        self, batch: Batch, lon_deg: np.ndarray, lat_deg: np.ndarray, motions: Motions | None = None
    ) -> tuple[np.ndarray, np.ndarray, Motions | None]:
        """RA, Dec and any motions in the ICRS. Motions beside galactic or ecliptic positions are in it already."""
        if self.is_icrs:
            return lon_deg, lat_deg, motions
        ra, dec = np.empty((2, len(batch)))
        motions = motions and Motions(*map(np.copy, motions))
        for frame, rows in self._frames_of(batch):
            if frame != ICRS:
                self.binding.notice(
                    f"the positions in {self.ra.name} and {self.dec.name} were converted from {frame} to ICRS"
                )
            ra[rows], dec[rows] = frame.to_icrs(lon_deg[rows], lat_deg[rows], self.epoch.year)
            if motions and frame.is_equatorial and frame != ICRS:
                own = Motions(*(values[rows] for values in motions))
                east, north, _ = frame.motions_to_icrs(lon_deg[rows], lat_deg[rows], own, self.epoch.year)
                motions.east_mas_yr[rows] = east
                motions.north_mas_yr[rows] = north
        return ra, dec, motions

    def common_epoch(self) -> float | None:
        """The epoch of all the rows, going by the first of them; None if it is unknown or they differ."""
        if self.epoch.column is None:
            return self.epoch.year
        years = {self.year_in(cell) or self.epoch.year for cell in set(self.table.first_cells(self.epoch.column))}
        return years.pop() if len(years) == 1 else None

    def typical_epoch(self) -> float | None:
        """The median epoch of the first rows; None if none has one."""
        if self.epoch.column is None:
            return self.epoch.year
        cells = self.table.first_cells(self.epoch.column).tolist() or [""]
        years = list(filter(None, (self.year_in(cell) if cell else self.epoch.year for cell in cells)))
        return statistics.median_low(years) if years else None

    def year_in(self, cell: str) -> float | None:
        """The epoch that a cell gives, as a year or as a release of the survey."""
        profile = self.binding.profile
        return frames.year_in(cell) or (profile.epoch_of_release(cell) if profile else None)

    def _frames_of(self, batch: Batch) -> Iterator[tuple[Frame, np.ndarray]]:
        """Each frame of a batch, with its rows."""
        if not self._frame_columns:
            yield self.frame, np.arange(len(batch))
            return
        blank = np.full(len(batch), "")
        words = [
            batch.text(self._frame_columns[it]) if it in self._frame_columns else blank for it in ("frame", "equinox")
        ]
        kinds, kind_of_row = np.unique(np.column_stack(words), axis=0, return_inverse=True)
        for number, (name, equinox) in enumerate(kinds.tolist()):
            rows = np.flatnonzero(kind_of_row.ravel() == number)
            try:
                if equinox and not frames.year_in(equinox):
                    raise InputError(f"the equinox {equinox!r} is not a year", "correct it")
                yield frames.frame_named(name, equinox) or self.frame, rows
            except InputError as error:
                raise error.at(batch.where(rows[0])) from None

    def _frame(self, name: str) -> Frame:
        binding = self.binding
        settings = binding.settings
        if chosen := frames.frame_named(settings.frame or "", settings.equinox or ""):
            return chosen
        frame = frames.column_frame(self.table.column(name))
        if frame is None:
            for role, is_valid in (("frame", frames.is_frame), ("equinox", frames.year_in)):
                if (column := binding.column_if(role, is_valid)) is not None:
                    self._frame_columns[role] = column
            frame = frames.header_frame(self.table) or ICRS
            if not frame.is_equatorial and is_equatorial_name(name):
                frame = ICRS
        # The surveys are tied to the ICRS, whatever an archive's export calls it.
        return ICRS if frame == _FK5_J2000 and binding.profile_column("ra") == name else frame

    def _angle(self, role: str, name: str) -> AngleColumn:
        if split := split_angle_of(self.table, name):
            part_deg = DEGREES_PER["hourangle" if split.hours else "deg"]
            return AngleColumn(str(split.lead), part_deg, part_deg, split)
        chosen = getattr(self.binding.settings.units, role)
        declared = self.table.column(name).unit
        unit_deg = degrees_per(chosen or declared) or degrees_per_name(name)
        if unit_deg is None and declared.strip("- ") and ":" not in declared:
            self.binding.notice(f"the unit {declared[:40]!r} of {name} is no angle, so it was read as degrees")
        if unit_deg is None and self.binding.has_known_unit(role):
            unit_deg = 1.0
        in_hours = role == "ra" and chosen != "deg" and self.frame.is_equatorial
        return AngleColumn(name, unit_deg, sexagesimal_deg=DEGREES_PER["hourangle" if in_hours else "deg"])

    def _epoch(self, name: str) -> EpochSource:
        binding = self.binding
        settings = binding.settings
        usual = binding.usual_epoch
        if settings.columns.epoch or settings.epoch:
            return EpochSource(binding.role("epoch") if settings.columns.epoch else None, settings.epoch or usual)
        column = self.table.column(name)
        in_header = frames.header_epoch(self.table, has_motions=binding.role("pmra") is not None)
        if year := frames.epoch_in_name(column) or (binding.profile and binding.profile.epoch_of(name)):
            source = EpochSource(None, year)
        elif per_row := binding.role("epoch"):
            source = EpochSource(per_row, frames.column_epoch(column) or in_header or usual)
        elif year := frames.column_epoch(column):
            source = EpochSource(None, year)
        elif of_release := self._release_epoch():
            return of_release
        else:
            source = EpochSource(self._plain_epoch_column(name), in_header or usual)
            has_releases = bool(binding.profile and binding.profile.releases)
            self.epoch_is_assumed = has_releases and not (source.column or in_header)
        if usual and source.year != usual and source.column is None:
            binding.notice(f"the positions in {name} are at epoch {source.year:g}, and not at the survey's {usual:g}")
        return source

    def _release_epoch(self) -> EpochSource | None:
        """The epoch of the release that the first rows name, or their column if they name several."""
        if (name := self.binding.profile_column("release")) is None:
            return None
        years = set(filter(None, map(self.year_in, self.table.first_cells(name).tolist())))
        return EpochSource(name if len(years) > 1 else None, max(years)) if years else None

    def _plain_epoch_column(self, ra_name: str) -> str | None:
        """Beside positions for J2000 and in some surveys, such a column is only the mean date of the observations."""
        profile = self.binding.profile
        if profile.columns.get("epoch") == () if profile else "2000" in ra_name:
            return None
        if (name := self.binding.column_if("plain_epoch", frames.year_in)) is not None:
            text = f"the column {name} is taken as the epoch of the positions"
            years = set(map(frames.year_in, self.table.first_cells(name)))
            if self.is_icrs and years & set(frames.OLD_EQUINOXES):
                equinox = Setting("equinox", "B1950")
                text = Message("{}; if it is their equinox, say so with {}, or rename it", text, equinox)
            self.binding.notice(text)
        return name
