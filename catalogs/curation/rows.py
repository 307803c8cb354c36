"""Apply the row-wise steps of curation to one table, counting what each removes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from catalogs.base.errors import InputError
from catalogs.curation.binding import Binding
from catalogs.curation.motion import moved
from catalogs.curation.positions import Extent, degrees, is_assumed_degrees
from catalogs.curation.units import DEGREES_PER
from catalogs.expressions.evaluate import Evaluator
from catalogs.expressions.syntax import column
from catalogs.settings import CurateSettings
from catalogs.sky.sphere import separation_rad, unit_vectors
from catalogs.stars import Ledger, Stars
from catalogs.tables import Batch

BAD_ROWS = "bad rows"
REGION = "region"
NO_MAGNITUDE = "no magnitude"
CATALOG_FILTER = "catalog filter"
FILTER = "filter"
NO_MOTION = "no proper motion"
MAGNITUDE_RANGE = "magnitude range"

# Fainter than any real source, and clear of the values that mean null.
LAST_MAGNITUDE = 50.0
# Barnard's star, the fastest, moves 10.4" a year.
FASTEST_DEG_YR = 11 / 3600


@dataclass(frozen=True)
class Rows:
    """Curated stars and, where they were asked for and exist, their motions."""

    stars: Stars
    east_mas_yr: np.ndarray | None = None  # includes cos(dec); NaN where unknown
    north_mas_yr: np.ndarray | None = None
    epoch: np.ndarray | None = None  # NaN where unknown


class _Survivors:
    """The rows of a batch that no step has removed. No mask is made until one does."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.mask: np.ndarray | None = None

    def among(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.mask is None else rows & self.mask

    def remove(self, step: str, rows: np.ndarray) -> None:
        rows = self.among(rows)
        if count := np.count_nonzero(rows):
            self.ledger.remove(step, int(count))
            self.mask = self.among(~rows)

    def of(self, values: np.ndarray) -> np.ndarray:
        return values if self.mask is None else values[self.mask]


class RowCurator:
    """The steps of a recipe, bound to the columns of one table."""

    def __init__(self, binding: Binding, curate: CurateSettings, epoch: float | None, keep_motions: bool) -> None:
        self.table, self.settings, self.curate, self.binding = binding.table, binding.settings, curate, binding
        self.ra, self.dec, self.id = binding.angle("ra"), binding.angle("dec"), binding.role("id")
        self.magnitude, band = binding.magnitude()
        self.cuts = {f"quality cut: {name}": tree for name, tree in binding.cuts(band)}
        texts = {CATALOG_FILTER: self.settings.filter, FILTER: curate.filter}
        self.filters = {step: binding.expression(text) for step, text in texts.items() if text}
        self.keep_motions, self.epoch = keep_motions, epoch
        self.motion = binding.motion() if keep_motions or curate.epoch is not None else None
        overridden = self.settings.epoch is not None and self.settings.columns.epoch is None
        self.epoch_column = binding.role("epoch") if self.motion and not overridden else None
        if self.motion and curate.epoch is not None and epoch is None and self.epoch_column is None:
            raise InputError(
                f"{self.table.path} has proper motions but no known epoch to move its stars from; "
                "add the year of its positions to the catalog's settings, as in epoch: 2016.0"
            )
        self.range = curate.magnitude if self.settings.magnitude_offset != "auto" else None
        measured = {*self.magnitude.columns(), *([self.motion.east, self.motion.north] if self.motion else [])}
        tested = {name for tree in (*self.cuts.values(), *self.filters.values()) for name in tree.columns()}
        self.names = sorted(
            measured | tested | {self.ra.column, self.dec.column, self.id or "", self.epoch_column or ""}
        )
        self.names = [name for name in self.names if name]
        self.nulls = binding.nulls(measured | tested, measured)
        self.unmoved = 0  # stars left at their old positions for want of a motion

    def steps(self) -> list[str]:
        """The steps that apply, in their order."""
        curate = self.curate
        optional = {BAD_ROWS: curate.bad_rows == "drop", REGION: curate.region is not None}
        optional |= {NO_MAGNITUDE: curate.missing_magnitude == "drop"} | dict.fromkeys(
            [*self.cuts, *self.filters], True
        )
        optional |= {NO_MOTION: curate.epoch is not None and curate.missing_motion == "drop"}
        optional |= {MAGNITUDE_RANGE: self.range is not None}
        return [step for step, applies in optional.items() if applies]

    def scan(self, ledger: Ledger, extent: Extent, batch_rows: int) -> Iterator[Rows]:
        for step in self.steps():
            ledger.remove(step, 0)
        if self._lies_outside_region():
            ledger.rows_in += self.table.declared_rows or 0
            ledger.remove(REGION, self.table.declared_rows or 0)
        else:
            for batch in self.table.batches(self.names, batch_rows):
                ledger.rows_in += len(batch)
                batch.lenient = self.curate.bad_rows == "drop"
                if len((rows := self._curated(batch, _Survivors(ledger), extent)).stars):
                    yield rows
        if self.binding.uncalibrated and self.range:
            ledger.notice(
                "the fluxes have no known unit, so the magnitude range applies to 25 - 2.5 log10(flux); "
                "set units: {flux: ...} or flux_zero_point"
            )
        for text in (*self.binding.notices, *self.table.notices):
            ledger.notice(text)

    def _lies_outside_region(self) -> bool:
        """Whether a Parquet footer shows that no row can be in the region, so that none need be read."""
        if self.curate.region is None or self.ra.unit is None or self.dec.unit is None:
            return False
        ra_range, dec_range = self.table.value_range(self.ra.column), self.table.value_range(self.dec.column)
        if ra_range is None or dec_range is None:
            return False
        west, east = (value * DEGREES_PER[self.ra.unit] for value in ra_range)
        south, north = (value * DEGREES_PER[self.dec.unit] for value in dec_range)
        if not (-90 <= south <= north <= 90 and -360 <= west <= east <= 360):
            return False
        ra, dec, radius = self.curate.region.bounding_cone()
        if self.motion and self.curate.epoch is not None:
            radius += FASTEST_DEG_YR * (abs(self.curate.epoch - (self.epoch or 2000)) + 100)
        if south > dec + radius or north < dec - radius:
            return True
        centre = unit_vectors((west + east) / 2, (south + north) / 2)
        reach = separation_rad(centre, unit_vectors(west, [south, north])).max()
        return east - west <= 180 and np.degrees(separation_rad(centre, unit_vectors(ra, dec)) - reach) > radius + 1e-6

    def _curated(self, batch: Batch, alive: _Survivors, extent: Extent) -> Rows:
        ra, dec = self._positions(batch, alive, extent)
        values = Evaluator(batch, self.nulls)
        mag = values.values(self.magnitude)
        complete = bool(np.isfinite(mag.min()) and np.isfinite(mag.max()))
        if not complete:
            self._refuse(batch, alive, np.isinf(mag), next(self.magnitude.columns(), self.ra.column), "brightness")
        motion = self._motion(values, dec)
        if motion and self.curate.epoch is not None:
            ra, dec = moved(ra, dec, motion[0], motion[1], self.curate.epoch - motion[2])
        if self.curate.region:
            alive.remove(REGION, ~self.curate.region.contains(ra, dec))
        if not complete:
            mag = self._without_missing(batch, alive, mag)
        values.star = {"ra": ra, "dec": dec, "mag": mag}
        for step, tree in self.cuts.items():
            alive.remove(step, values.holds(tree))
        for step, tree in self.filters.items():
            alive.remove(step, ~values.holds(tree))
        if self.curate.epoch is not None:
            self._without_motion(alive, np.isnan(sum(motion)) if motion else np.ones(len(batch), dtype=bool))
        mag = mag.astype(np.float32, copy=False)
        if isinstance(offset := self.settings.magnitude_offset, float) and offset:
            mag = mag + np.float32(offset)
        if self.range:
            low, high = (np.float32(end) for end in np.nan_to_num(np.array(self.range, float), nan=np.inf))
            alive.remove(MAGNITUDE_RANGE, (mag > high) | (self.range[0] is not None and mag < low))
        stars = Stars(alive.of(ra), alive.of(dec), alive.of(mag), alive.of(batch.ids(self.id)) if self.id else None)
        return Rows(stars, *map(alive.of, motion)) if motion and self.keep_motions else Rows(stars)

    def _positions(self, batch: Batch, alive: _Survivors, extent: Extent) -> tuple[np.ndarray, np.ndarray]:
        """Valid degrees for every row; a bad row is removed, and parked at (0, 0)."""
        ra, dec = degrees(batch, self.ra, is_ra=True), degrees(batch, self.dec, is_ra=False)
        ra_range, dec_range, rows = (ra.min(), ra.max()), (dec.min(), dec.max()), len(ra)
        if not (ra_range[0] >= -360 and ra_range[1] <= 360 and dec_range[0] >= -90 and dec_range[1] <= 90):
            bad_ra, bad_dec = ~(np.abs(ra) <= 360), ~(np.abs(dec) <= 90)
            self._refuse(batch, alive, bad_ra, self.ra.column, "right ascension (0 to 360°, or 0 to 24 h)")
            self._refuse(batch, alive, bad_dec, self.dec.column, "declination (-90 to 90°)")
            good = ~(bad_ra | bad_dec)
            ra, dec, rows = np.where(good, ra, 0), np.where(good, dec, 0), int(good.sum())
            ra_range, dec_range = (
                (it.min(where=good, initial=360), it.max(where=good, initial=-360)) for it in (ra, dec)
            )
        if rows and is_assumed_degrees(batch, self.ra):
            extent.include(rows, ra_range, dec_range)
        if ra_range[0] < 0 or ra_range[1] >= 360:
            ra = ra % 360 % 360  # the first can round up to 360
        return ra, dec

    def _refuse(self, batch: Batch, alive: _Survivors, rows: np.ndarray, name: str, what: str) -> None:
        if self.curate.bad_rows == "stop" and rows.any():
            row = int(rows.argmax())
            value = batch.text(name)[row] or "no value"
            raise InputError(
                f"{batch.where(row)}: column {name} holds {value}, which is no {what}; correct it, check the columns "
                "and their units, or skip such rows with curate: {bad_rows: drop} (--drop-bad-rows)"
            )
        alive.remove(BAD_ROWS, rows)

    def _without_missing(self, batch: Batch, alive: _Survivors, mag: np.ndarray) -> np.ndarray:
        missing = alive.among(np.isnan(mag))
        if self.curate.missing_magnitude == "drop":
            alive.remove(NO_MAGNITUDE, missing)
        elif self.curate.missing_magnitude == "stop" and missing.any():
            names = ", ".join(sorted(set(self.magnitude.columns())))
            raise InputError(
                f"{batch.where(int(missing.argmax()))} has no value in {names}; "
                "correct it, or set curate: {missing_magnitude: drop} or last"
            )
        elif missing.any():
            alive.ledger.notice(f"stars with no magnitude are ranked last, as magnitude {LAST_MAGNITUDE:g}")
        return np.where(np.isfinite(mag), mag, LAST_MAGNITUDE)

    def _motion(self, values: Evaluator, dec_deg: np.ndarray) -> tuple[np.ndarray, ...]:
        """The eastward and northward motions and the epoch of each row; empty if the table has none."""
        if self.motion is None:
            return ()
        with np.errstate(over="ignore"):
            east = values.values(column(self.motion.east)).astype(np.float64) * self.motion.east_mas_yr
            north = values.values(column(self.motion.north)).astype(np.float64) * self.motion.north_mas_yr
        if not self.settings.pmra_includes_cos_dec:
            east *= np.cos(np.radians(dec_deg))
        # Anything ten times as fast as the fastest star is a sentinel.
        known = np.maximum(np.abs(east), np.abs(north)) < 10 * FASTEST_DEG_YR / DEGREES_PER["mas"]
        epoch = np.full(len(east), np.nan if self.epoch is None else self.epoch)
        if self.epoch_column:
            own = values.values(column(self.epoch_column))
            if (wrong := np.abs(own - 2000) > 1000).any():
                raise InputError(
                    f"{values.batch.where(int(wrong.argmax()))}: column {self.epoch_column} holds {own[wrong][0]:g}, "
                    "which is not a year; give the catalog's epoch instead, as in epoch: 2016.0"
                )
            epoch = np.where(np.isnan(own), epoch, own)
        return np.where(known, east, np.nan), np.where(known, north, np.nan), epoch

    def _without_motion(self, alive: _Survivors, unknown: np.ndarray) -> None:
        if self.curate.missing_motion == "drop":
            alive.remove(NO_MOTION, unknown)
        else:
            self.unmoved += int(np.count_nonzero(alive.among(unknown)))
