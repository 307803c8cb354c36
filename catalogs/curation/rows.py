"""Apply the row-wise steps of curation to one table, counting what each removes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Setting
from catalogs.curation.astrometry import SkyColumns
from catalogs.curation.binding import Binding
from catalogs.curation.motion import Motions, moved
from catalogs.curation.motion_columns import MotionColumns
from catalogs.curation.plausibility import brightness_doubts
from catalogs.curation.positions import Positions, read_positions
from catalogs.curation.pruning import reach_of, value_interval
from catalogs.curation.ranking import choose_ranking
from catalogs.curation.tally import (
    BAD_ROWS,
    CATALOG_FILTER,
    DROP_BAD_ROWS,
    FILTER,
    MAGNITUDE_RANGE,
    NO_MAGNITUDE,
    NO_MOTION,
    NO_POSITION,
    QUALITY_CUT,
    REGION,
    ScanTally,
    Survivors,
)
from catalogs.expressions.evaluate import Formulas
from catalogs.expressions.values import BatchValues
from catalogs.regions.reach import BoundingBox, RegionReach
from catalogs.settings import CurateSettings
from catalogs.stars import Stars
from catalogs.tables import Batch

# Fainter than any real star, and clear of the values that mean null.
LAST_MAGNITUDE = 50.0
_ROUNDING_MAG = 1e-3


class CuratedRows(NamedTuple):
    """Curated stars and, where they exist and are kept, their motions."""

    stars: Stars
    motions: Motions | None

    def with_stored_motions(self, epoch: float) -> "CuratedRows":
        """The stars at the one epoch of an index, with the motions that it stores."""
        stars, motions = self
        if motions is None or np.isnan(stored := motions.east_and_north()).all():
            return CuratedRows(stars, None)
        ra, dec = moved(stars.ra_deg, stars.dec_deg, motions, epoch)
        return CuratedRows(Stars(ra, dec, stars.mag, stars.ids, stored), None)


class RowCurator:
    """The steps of a recipe, bound to the columns of one table."""

    def __init__(self, binding: Binding, curate: CurateSettings, tally: ScanTally) -> None:
        self.binding = binding
        self.table = binding.table
        self.settings = settings = binding.settings
        self.curate = curate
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
        self.range = curate.magnitude if not settings.measures_offset else None

        uses_motions = curate.keep_motions is not False or curate.epoch is not None
        self._motions = MotionColumns(binding) if uses_motions and binding.motion_names() else None
        self.motion = self._motions.columns if self._motions else []
        self.epoch_column = self.sky.epoch.column if self.motion else None
        if self.motion and curate.epoch is not None and self.epoch is None and self.epoch_column is None:
            raise InputError(
                f"{self.table.path} has proper motions but no known epoch to move its stars from",
                Message("add the year of its positions to the catalog's settings, as in {}", Setting("epoch", 2016.0)),
            )
        if self.motion and self.sky.epoch_is_assumed:
            binding.notice(
                Message(
                    "nothing shows which release the catalog is from, so its positions are assumed to be at epoch "
                    "{:.1f}; if they are not, give the year, as in {}",
                    self.epoch,
                    Setting("epoch", 2015.5),
                )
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
            NO_POSITION: curate.bad_rows == "stop",
            REGION: curate.region,
            NO_MAGNITUDE: curate.missing_magnitude == "drop",
            **self.formulas.conditions,
            NO_MOTION: curate.needs_motions and curate.missing_motion == "drop",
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
            rows = self._curated(Survivors(batch, ledger))
            if len(rows.stars):
                yield rows
        if self.binding.uncalibrated and self.range:
            ledger.notice(
                Message(
                    "the fluxes have no known unit, so the magnitude range applies to 25 - 2.5 log10(flux); "
                    "give their unit, as in {}, or a flux_zero_point",
                    Setting("units", {"flux": "uJy"}),
                )
            )
        for text in (*self.binding.notices, *self.table.notices):
            ledger.notice(text)

    def wanted_groups(self) -> list[int]:
        """The groups of rows that must be read. The others are counted as removed."""
        groups = self.table.row_groups()
        reach = reach_of(self.curate, self.epoch, may_move=bool(self.motion)) if groups and self.sky.is_icrs else None
        wanted = []
        for group, rows in groups.items():
            if reach and self._lies_outside(reach, group):
                step = REGION
            elif self.range and self._is_out_of_range(group):
                step = MAGNITUDE_RANGE
            else:
                wanted.append(group)
                continue
            self.tally.ledger.rows_in += rows
            self.tally.ledger.remove(step, rows)
        return wanted

    def _lies_outside(self, reach: RegionReach, group: int) -> bool:
        ra = self.ra.range_deg(self.table, group)
        dec = self.dec.range_deg(self.table, group)
        if ra is None or dec is None:
            return False
        west, east = ra
        south, north = dec
        is_valid = -90 <= south <= north <= 90 and -360 <= west <= east <= 360
        return is_valid and not reach.touches_box(BoundingBox(west, east - west, south, north))

    def _is_out_of_range(self, group: int) -> bool:
        brightest, faintest = self.range or (None, None)
        low, high = value_interval(self.formulas.magnitude, self.table, group)
        if self.curate.missing_magnitude != "drop":
            return False
        offset = float(self.settings.magnitude_offset)
        too_bright = brightest is not None and high + offset < brightest - _ROUNDING_MAG
        return too_bright or (faintest is not None and low + offset > faintest + _ROUNDING_MAG)

    def _curated(self, alive: Survivors) -> CuratedRows:
        batch = alive.batch
        values = BatchValues(batch, self.sentinels)
        positions = read_positions(batch, self.ra, self.dec)
        self._without_unplaced(alive, positions)
        if not self._judged:
            self._judged = True
            for text in brightness_doubts(self.binding, self.formulas.magnitude, values):
                self.binding.notice(text)
        ra, dec, motions = self._at_epoch(values, positions)
        mag, holds = self.formulas.evaluate(values, ra=ra, dec=dec)
        self._refuse(alive, np.isinf(mag), partial(self._brightness_cell, batch), "brightness")

        if self.curate.region:
            alive.remove(REGION, ~self.curate.region.contains(ra, dec))
        mag = self._without_missing(alive, mag)
        for step, rows in holds.items():
            alive.remove(step, rows if step in self.cuts else ~rows)
        self._without_motion(alive, motions)
        mag = self._in_range(alive, mag)

        kept = alive.rows()
        stars = Stars(ra, dec, mag, batch.ids(self.id) if self.id else None).take(kept)
        if stars.ids is not None and stars.ids.dtype.kind == "S":
            self.tally.blank_ids += int(np.count_nonzero(stars.ids == b""))
        if motions and self.curate.keep_motions is not False:
            return CuratedRows(stars, Motions(*(values[kept] for values in motions)))
        return CuratedRows(stars, None)

    def _at_epoch(self, values: BatchValues, positions: Positions) -> tuple[np.ndarray, np.ndarray, Motions | None]:
        """RA, Dec and any motions in the ICRS, at the recipe's epoch if it has one."""
        epoch = self.curate.epoch
        motions = None
        if self._motions:
            motions = self._motions.read(values, self.sky, positions.dec_deg, self.curate.needs_motions)
        ra, dec, motions = self.sky.to_icrs(values.batch, positions.ra_deg, positions.dec_deg, motions)
        if motions is None or epoch is None:
            return ra, dec, motions
        ra, dec = moved(ra, dec, motions, epoch)
        east, north = np.where(np.isnan(motions.epoch), np.nan, motions[:2])
        return ra, dec, Motions(east, north, np.full(len(ra), epoch))

    def _without_unplaced(self, alive: Survivors, positions: Positions) -> None:
        """Deal with the rows whose position is impossible or missing."""
        batch = alive.batch
        if self.curate.bad_rows == "drop":
            alive.remove(BAD_ROWS, ~positions.good)
            return
        if not positions.impossible.any() and not positions.missing.any():
            return
        ra_cell = partial(self.ra.cell, batch)
        dec_cell = partial(self.dec.cell, batch)
        self._refuse(alive, positions.impossible_ra, ra_cell, "right ascension (0 to 360°, or 0 to 24 h)")
        self._refuse(alive, positions.impossible_dec, dec_cell, "declination (-90 to 90°)")
        alive.remove(NO_POSITION, positions.missing)
        if not self.tally.first_unplaced:
            row = int(positions.missing.argmax())
            self.tally.first_unplaced = f"{batch.where(row)}: {(ra_cell if positions.no_ra[row] else dec_cell)(row)}"

    def _brightness_cell(self, batch: Batch, row: int) -> str:
        name = [*self.formulas.magnitude.columns(), self.ra.name][0]
        return f"column {name} holds {batch.text(name)[row]}"

    def _refuse(self, alive: Survivors, rows: np.ndarray, cell: Callable[[int], str], what: str) -> None:
        """Stop at the first of some bad rows, or drop them all. `cell` says what a row holds."""
        if self.curate.bad_rows == "drop":
            alive.remove(BAD_ROWS, rows)
        elif rows.any():
            row = int(rows.argmax())
            raise InputError(
                f"{alive.batch.where(row)}: {cell(row)}, which is no {what}",
                Message("correct it, check the columns and their units, or skip such rows with {}", DROP_BAD_ROWS),
            )

    def _without_missing(self, alive: Survivors, mag: np.ndarray) -> np.ndarray:
        """Deal with the rows that have no magnitude, and return magnitudes that are all finite."""
        if (finite := np.isfinite(mag)).all():
            return mag
        missing = alive.mask & ~finite
        if self.curate.missing_magnitude == "drop":
            alive.remove(NO_MAGNITUDE, missing)
        elif self.curate.missing_magnitude == "stop" and missing.any():
            names = ", ".join(sorted(set(self.formulas.magnitude.columns())))
            raise InputError(
                f"{alive.batch.where(int(missing.argmax()))} has no value in {names}",
                Message("correct it, or set {} or last", Setting("curate", {"missing_magnitude": "drop"})),
            )
        elif missing.any():
            alive.ledger.notice(f"stars with no magnitude are ranked last, as magnitude {LAST_MAGNITUDE:g}")
        return np.where(finite, mag, LAST_MAGNITUDE)

    def _without_motion(self, alive: Survivors, motions: Motions | None) -> None:
        """Count the stars that have a motion, and deal with the others if the recipe asks for motions."""
        unknown = np.isnan(sum(motions)) if motions else alive.mask
        moving = int(np.count_nonzero(alive.mask & ~unknown))
        self.tally.moving += moving
        if self.curate.epoch is not None:
            alive.ledger.moved += moving
        if self.curate.needs_motions and self.curate.missing_motion == "drop":
            alive.remove(NO_MOTION, unknown)
        elif self.curate.epoch is not None:
            self.tally.unmoved += int(np.count_nonzero(alive.mask & unknown))

    def _in_range(self, alive: Survivors, mag: np.ndarray) -> np.ndarray:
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
