"""Apply the row-wise steps of curation to one table, counting what each removes."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.curation.astrometry import SkyColumns
from catalogs.curation.binding import Binding
from catalogs.curation.frames import year_in
from catalogs.curation.motion import FASTEST_MAS_YR, Motions, moved
from catalogs.curation.plausibility import brightness_doubts, motion_doubts
from catalogs.curation.positions import PositionReader
from catalogs.curation.pruning import USUAL_EPOCH, reach_of, value_interval
from catalogs.curation.ranking import choose_ranking
from catalogs.expressions.evaluate import Formulas
from catalogs.expressions.values import BatchValues
from catalogs.regions.reach import BoundingBox, RegionReach
from catalogs.settings import CurateSettings
from catalogs.stars import Ledger, Stars
from catalogs.tables import Batch

BAD_ROWS = "bad rows"
REGION = "region"
NO_MAGNITUDE = "no magnitude"
QUALITY_CUT = "quality cut"
CATALOG_FILTER = "catalog filter"
FILTER = "filter"
NO_MOTION = "no proper motion"
MAGNITUDE_RANGE = "magnitude range"

# Fainter than any real star, and clear of the values that mean null.
LAST_MAGNITUDE = 50.0
# A greater motion is a sentinel.
_MAX_MOTION_MAS_YR = 10 * FASTEST_MAS_YR
_EPOCH_LIMIT_YEARS = 1000  # how far from the usual epoch that of a row can be
_ROUNDING_MAG = 1e-3


class CuratedRows(NamedTuple):
    """Curated stars and, where they were asked for and exist, their motions."""

    stars: Stars
    motions: Motions | None


@dataclass
class ScanTally:
    """What has been learned from the rows of a catalog, or of a part of it."""

    ledger: Ledger = field(default_factory=Ledger)
    positions: PositionReader = field(default_factory=PositionReader)
    unmoved: int = 0  # stars left at their old positions because they have no motion
    blank_ids: int = 0

    def add(self, other: "ScanTally") -> None:
        self.ledger.add(other.ledger)
        seen = other.positions
        self.positions.include([seen.west, seen.east], [seen.south, seen.north], seen.assumed_rows)
        self.unmoved += other.unmoved
        self.blank_ids += other.blank_ids


class _Survivors:
    """The rows of a batch that no step has removed."""

    def __init__(self, batch: Batch, ledger: Ledger) -> None:
        self.batch = batch
        self.ledger = ledger
        self.mask = np.ones(len(batch), dtype=bool)

    def remove(self, step: str, rows: np.ndarray) -> None:
        self.ledger.remove(step, int(np.count_nonzero(rows & self.mask)))
        self.mask &= ~rows

    def rows(self) -> np.ndarray | slice:
        """An index that copies nothing if every row survives. Row numbers select much faster than a mask does."""
        return slice(None) if self.mask.all() else np.flatnonzero(self.mask)


def _years(values: BatchValues, name: str) -> np.ndarray:
    """A column of years, which may be written as J2016.0."""
    if values.batch.holds_text(name) and any(
        cell.strip()[:1] in ("J", "B") for cell in values.batch.strings(name)[:100]
    ):
        texts, rows = np.unique(values.batch.text(name), return_inverse=True)
        return np.array([year_in(text) or np.nan for text in texts.tolist()])[rows]
    return values.numbers(name)


class RowCurator:
    """The steps of a recipe, bound to the columns of one table."""

    def __init__(self, binding: Binding, curate: CurateSettings, tally: ScanTally, keep_motions: bool) -> None:
        self.binding = binding
        self.table = binding.table
        self.settings = settings = binding.settings
        self.curate = curate
        self.keep_motions = keep_motions
        self.tally = tally
        self._judged = False
        self.sky = SkyColumns(binding)
        self.ra = self.sky.ra
        self.dec = self.sky.dec
        self.epoch = self.sky.epoch.year
        self.id = binding.role("id")
        magnitude, band = choose_ranking(binding)
        self.cuts = {f"{QUALITY_CUT}: {name}": cut for name, cut in binding.cuts(band).items()}
        texts = {CATALOG_FILTER: settings.filter, FILTER: curate.filter}
        filters = {step: binding.expression(text) for step, text in texts.items() if text}
        self.formulas = Formulas(magnitude, self.cuts | filters, missing_mag=LAST_MAGNITUDE)
        self.range = curate.magnitude if settings.magnitude_offset != "auto" else None

        self.motion = binding.motion() if keep_motions or curate.epoch is not None else []
        self.epoch_column = self.sky.epoch.column if self.motion else None
        if self.motion and curate.epoch is not None and self.epoch is None and self.epoch_column is None:
            raise InputError(
                f"{self.table.path} has proper motions but no known epoch to move its stars from; "
                "add the year of its positions to the catalog's settings, as in epoch: 2016.0"
            )

        measured = {*magnitude.columns(), *(column.name for column in self.motion)}
        self.sentinels = binding.sentinels(self.formulas.columns(), measured)
        others = filter(None, [*self.sky.names, self.id, self.epoch_column])
        self.names = sorted({*measured, *self.formulas.columns(), *others})

    def steps(self) -> list[str]:
        """The steps that apply, in their order."""
        curate = self.curate
        applies = {
            BAD_ROWS: curate.bad_rows == "drop",
            REGION: curate.region,
            NO_MAGNITUDE: curate.missing_magnitude == "drop",
            **self.formulas.conditions,
            NO_MOTION: curate.epoch is not None and curate.missing_motion == "drop",
            MAGNITUDE_RANGE: self.range,
        }
        return [step for step in applies if applies[step]]

    def scan(self, batch_rows: int) -> Iterator[CuratedRows]:
        """Stream the rows that pass every step, and count the others."""
        ledger = self.tally.ledger
        for step in self.steps():
            ledger.remove(step, 0)
        for batch in self.table.only(self.wanted_groups()).batches(self.names, batch_rows):
            ledger.rows_in += len(batch)
            batch.lenient = self.curate.bad_rows == "drop"
            rows = self._curated(_Survivors(batch, ledger))
            if len(rows.stars):
                yield rows
        if self.binding.uncalibrated and self.range:
            ledger.notice(
                "the fluxes have no known unit, so the magnitude range applies to 25 - 2.5 log10(flux); "
                "set units: {flux: ...} or flux_zero_point"
            )
        for text in (*self.binding.notices, *self.table.notices):
            ledger.notice(text)

    def wanted_groups(self) -> list[int]:
        """The groups of rows that must be read. The others are counted as removed."""
        groups = self.table.row_groups()
        reach = reach_of(self.curate, self.epoch, may_move=bool(self.motion)) if groups and self.sky.is_icrs else None
        wanted = []
        for group, rows in groups.items():
            if reach and self._lies_outside(reach, group, rows):
                step = REGION
            elif self.range and self._is_out_of_range(group):
                step = MAGNITUDE_RANGE
            else:
                wanted.append(group)
                continue
            self.tally.ledger.rows_in += rows
            self.tally.ledger.remove(step, rows)
        return wanted

    def _lies_outside(self, reach: RegionReach, group: int, rows: int) -> bool:
        ra, dec = (self.table.value_range(column.name, group) for column in (self.ra, self.dec))
        if ra is None or dec is None:
            return False
        west, east = (end * (self.ra.unit_deg or 1) for end in ra)
        south, north = (end * (self.dec.unit_deg or 1) for end in dec)
        is_valid = -90 <= south <= north <= 90 and -360 <= west <= east <= 360
        if not is_valid or reach.touches_box(BoundingBox(west, east - west, south, north)):
            return False
        if self.ra.unit_deg is None:
            self.tally.positions.include(ra, (south, north), rows)
        return True

    def _is_out_of_range(self, group: int) -> bool:
        brightest, faintest = self.range or (None, None)
        low, high = value_interval(self.formulas.magnitude, self.table, group)
        if self.curate.missing_magnitude != "drop":
            return False
        offset = float(self.settings.magnitude_offset)
        too_bright = brightest is not None and high + offset < brightest - _ROUNDING_MAG
        return too_bright or (faintest is not None and low + offset > faintest + _ROUNDING_MAG)

    def _curated(self, alive: _Survivors) -> CuratedRows:
        batch = alive.batch
        values = BatchValues(batch, self.sentinels)
        ra, dec, bad_ra, bad_dec = self.tally.positions.read(batch, self.ra, self.dec)
        self._refuse(alive, bad_ra, self.ra.name, "right ascension (0 to 360°, or 0 to 24 h)")
        self._refuse(alive, bad_dec, self.dec.name, "declination (-90 to 90°)")
        motions = self._motions(values, dec) if self.motion else None
        if not self._judged:
            self._judge(values, motions)
        ra, dec, motions = self.sky.to_icrs(batch, ra, dec, motions)
        if motions and self.curate.epoch is not None:
            ra, dec = moved(ra, dec, motions, self.curate.epoch)
        mag, holds = self.formulas.evaluate(values, ra=ra, dec=dec)
        self._refuse(alive, np.isinf(mag), [*self.formulas.magnitude.columns(), self.ra.name][0], "brightness")

        if self.curate.region:
            alive.remove(REGION, ~self.curate.region.contains(ra, dec))
        mag = self._without_missing(alive, mag)
        for step, rows in holds.items():
            alive.remove(step, rows if step in self.cuts else ~rows)
        if self.curate.epoch is not None:
            self._without_motion(alive, motions)
        mag = self._in_range(alive, mag)

        kept = alive.rows()
        stored = motions.east_and_north() if motions and self.curate.keep_motions else None
        stars = Stars(ra, dec, mag, batch.ids(self.id) if self.id else None, stored).take(kept)
        if stars.ids is not None and stars.ids.dtype.kind == "S":
            self.tally.blank_ids += int(np.count_nonzero(stars.ids == b""))
        if motions and self.keep_motions:
            return CuratedRows(stars, Motions(*(values[kept] for values in motions)))
        return CuratedRows(stars, None)

    def _judge(self, values: BatchValues, motions: Motions | None) -> None:
        """Look at the first rows for values that do not suit their assumed units."""
        self._judged = True
        doubts = [*brightness_doubts(self.binding, self.formulas.magnitude, values)]
        doubts += motion_doubts(self.binding, motions) if motions else ()
        for text in doubts:
            self.binding.notice(text)

    def _refuse(self, alive: _Survivors, rows: np.ndarray, name: str, what: str) -> None:
        """Stop at the first of some bad rows, or drop them all."""
        if self.curate.bad_rows == "drop":
            alive.remove(BAD_ROWS, rows)
        elif rows.any():
            row = int(rows.argmax())
            value = alive.batch.text(name)[row] or "no value"
            raise InputError(
                f"{alive.batch.where(row)}: column {name} holds {value}, which is no {what}; correct it, check the "
                "columns and their units, or skip such rows with curate: {bad_rows: drop} (--drop-bad-rows)"
            )

    def _motions(self, values: BatchValues, dec_deg: np.ndarray) -> Motions:
        with np.errstate(over="ignore"):
            east, north = (values.numbers(name).astype(np.float64) * unit for name, unit in self.motion)
        if not self.settings.pmra_includes_cos_dec:
            east *= np.cos(np.radians(dec_deg))
        known = np.maximum(np.abs(east), np.abs(north)) < _MAX_MOTION_MAS_YR
        epoch = np.full(len(east), self.epoch or np.nan)
        if self.epoch_column:
            own = _years(values, self.epoch_column)
            if (wrong := np.abs(own - USUAL_EPOCH) > _EPOCH_LIMIT_YEARS).any():
                raise InputError(
                    f"{values.batch.where(int(wrong.argmax()))}: column {self.epoch_column} holds {own[wrong][0]:g}, "
                    "which is not a year; give the catalog's epoch instead, as in epoch: 2016.0"
                )
            epoch = np.where(np.isnan(own), epoch, own)
        return Motions(np.where(known, east, np.nan), np.where(known, north, np.nan), epoch)

    def _without_missing(self, alive: _Survivors, mag: np.ndarray) -> np.ndarray:
        """Deal with the rows that have no magnitude, and return magnitudes that are all finite."""
        if (finite := np.isfinite(mag)).all():
            return mag
        missing = alive.mask & ~finite
        if self.curate.missing_magnitude == "drop":
            alive.remove(NO_MAGNITUDE, missing)
        elif self.curate.missing_magnitude == "stop" and missing.any():
            names = ", ".join(sorted(set(self.formulas.magnitude.columns())))
            raise InputError(
                f"{alive.batch.where(int(missing.argmax()))} has no value in {names}; "
                "correct it, or set curate: {missing_magnitude: drop} or last"
            )
        elif missing.any():
            alive.ledger.notice(f"stars with no magnitude are ranked last, as magnitude {LAST_MAGNITUDE:g}")
        return np.where(finite, mag, LAST_MAGNITUDE)

    def _without_motion(self, alive: _Survivors, motions: Motions | None) -> None:
        unknown = np.isnan(sum(motions)) if motions else alive.mask
        alive.ledger.moved += int(np.count_nonzero(alive.mask & ~unknown))
        if self.curate.missing_motion == "drop":
            alive.remove(NO_MOTION, unknown)
        else:
            self.tally.unmoved += int(np.count_nonzero(alive.mask & unknown))

    def _in_range(self, alive: _Survivors, mag: np.ndarray) -> np.ndarray:
        """Return the magnitudes as float32 with their offset, and remove the rows outside the range."""
        mag = mag.astype(np.float32, copy=False)
        if isinstance(offset := self.settings.magnitude_offset, float) and offset:
            mag = mag + np.float32(offset)
        brightest, faintest = self.range or (None, None)
        if brightest is not None:
            alive.remove(MAGNITUDE_RANGE, mag < np.float32(brightest))
        if faintest is not None:
            alive.remove(MAGNITUDE_RANGE, mag > np.float32(faintest))
        return mag
