"""One pass over a catalog that refuses as little as it can: what would stop a build is reported instead."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message
from catalogs.base.progress import Progress
from catalogs.base.wording import counted
from catalogs.curation.assumed_units import motion_doubt, require_position_units, require_signs
from catalogs.curation.astrometry import SkyColumns
from catalogs.curation.plausibility import brightness_doubts
from catalogs.curation.positions import read_positions
from catalogs.curation.ranking import choose_ranking
from catalogs.curation.tally import DROP_BAD_ROWS, MOST_UNPLACED_PERCENT
from catalogs.describing.columns import ColumnSample, plain_columns
from catalogs.describing.description import Description
from catalogs.describing.sampling import column_sample, download, sky_sample
from catalogs.describing.sky import DepthTally, ExtentTally
from catalogs.expressions.evaluate import Formulas
from catalogs.expressions.values import BatchValues
from catalogs.reading.locate import locate
from catalogs.reading.scan import Catalog, find_catalog
from catalogs.settings import CatalogSettings
from catalogs.sky.footprint import HASH_MULTIPLIER
from catalogs.tables import Batch, Table

_FILES_TO_SAMPLE = 16
_BATCH_ROWS = 1_000_000
Found = TypeVar("Found")


def describe(settings: CatalogSettings, base: Path = Path(), progress: Progress | None = None) -> Description:
    """Summarise a catalog. Footprint and depth cover every row; the columns' nulls and ranges, a sample.

    Of a large remote catalog, everything is from a sample that is spread over its files.
    """
    catalog = find_catalog(settings, base)
    result = Description(
        path=catalog.label,
        format=catalog.first_table.format,
        files=len(catalog.files),
        survey=catalog.survey,
        simulated=catalog.simulated,
        epoch=catalog.epoch,
    )
    reading = _Reading(catalog, result)
    sample = _read_remote(reading, progress or Progress()) if catalog.url else _read_local(reading)
    result.sampled_rows = sample.rows
    result.columns = list(sample.summaries())
    result.warnings += sample.suspects(result.roles.get("id"))
    result.warnings = list(dict.fromkeys(result.warnings))
    return result


def _read_local(reading: "_Reading") -> ColumnSample:
    for table in reading.catalog.tables():
        reading.add(table)
    tables = list(reading.catalog.sampled_tables(_FILES_TO_SAMPLE))
    reading.judge_units(reading.catalog.tables, tables)
    reading.finish()
    return ColumnSample(tables, plain_columns(tables[0]))


def _read_remote(reading: "_Reading", progress: Progress) -> ColumnSample:
    catalog, result = reading.catalog, reading.result
    sample, is_whole = sky_sample(catalog.files, reading.names_in_use)
    names = plain_columns(sample[0].table)
    mean_bytes = sum(rows.file.size() for rows in sample) / len(sample)
    wide = column_sample(sample, names, mean_bytes * len(catalog.files))
    download(sample + wide, progress)
    for rows in sample:
        reading.add(rows.table)
    if not is_whole:
        result.sampled_files = len(sample)
        result.declared_rows = _declared_rows(catalog)
        result.warnings.append(
            f"to keep the download small, only a sample was read: {result.rows:,} rows from {len(sample):,} of "
            f"{counted(len(catalog.files), 'file')}. Every count is of the sample, and the true footprint is larger"
        )
    reading.judge_units(lambda: (rows.table for rows in sample), [])
    reading.finish()
    if left_out := len(names) - len(wide[0].names):
        result.warnings.append(f"to keep the download small, the last {counted(left_out, 'column')} had no sample")
    return ColumnSample([rows.table for rows in wide], wide[0].names)


def _declared_rows(catalog: Catalog) -> int | None:
    """The rows of a remote catalog, if it says so without every footer being read."""
    if len(catalog.files) == 1:
        return catalog.first_table.declared_rows
    declared = locate(catalog.settings.paths, Path()).properties.get("hats_nrows", "")[:30]
    return int(declared) if declared.isdecimal() else None


def _repeated_positions(ra: np.ndarray, dec: np.ndarray) -> int:
    """Counted by a hash of their bits, which sorts ten times as fast as pairs do."""
    hashes = np.sort(ra.view(np.uint64) * HASH_MULTIPLIER + dec.view(np.uint64).byteswap())
    return int(np.count_nonzero(hashes[1:] == hashes[:-1]))


class _Reading:
    def __init__(self, catalog: Catalog, result: Description) -> None:
        self.catalog = catalog
        self.result = result
        self.footprint = ExtentTally()
        self.depth = DepthTally()
        self.impossible_positions = self.missing_positions = self.repeated_positions = 0
        self._reported: set[str] = set()

    def _attempt(self, step: Callable[[], Found]) -> Found | None:
        try:
            return step()
        except InputError as error:
            if (kind := error.remedy or error.problem) not in self._reported:  # many files may share one fault
                self._reported.add(kind)
                self.result.warnings.append(error.message)
            return None

    def names_in_use(self, table: Table) -> list[str]:
        """The columns that `add` reads."""
        binding = self.catalog.binding(table)
        names: set[str] = set()
        if sky := self._attempt(lambda: SkyColumns(binding)):
            names.update(sky.names)
        if ranking := self._attempt(lambda: choose_ranking(binding)):
            names |= Formulas(ranking.magnitude, binding.cuts(ranking.band)).columns()
        return sorted(names)

    def add(self, table: Table) -> None:
        result = self.result
        binding = self.catalog.binding(table)
        sky = self._attempt(lambda: SkyColumns(binding))
        roles = {"ra": sky.ra.name, "dec": sky.dec.name} if sky else {}
        roles |= {role: name for role in ("id", "pmra", "pmdec") if (name := binding.role(role))}
        if ranking := self._attempt(lambda: choose_ranking(binding)):
            formulas = Formulas(ranking.magnitude, binding.cuts(ranking.band))
            measured = set(ranking.magnitude.columns())
            sentinels = binding.sentinels(formulas.columns(), measured)
            if measured:
                roles["mag"] = ", ".join(sorted(measured))
        result.roles = result.roles or roles
        for batch in table.batches(self.names_in_use(table), _BATCH_ROWS):
            batch.lenient = True
            result.rows += len(batch)
            if sky:
                self._add_positions(sky, batch)
            if ranking:
                values = BatchValues(batch, sentinels)
                result.warnings += brightness_doubts(binding, ranking.magnitude, values)
                mag, holds = formulas.evaluate(values)
                self.depth.add(mag)
                for name, rows in holds.items():
                    result.quality_cuts[name] = result.quality_cuts.get(name, 0) + int(rows.sum())
        if table.declared_rows is not None:
            result.declared_rows = (result.declared_rows or 0) + table.declared_rows
        result.warnings += [*table.notices, *binding.notices]

    def _add_positions(self, sky: SkyColumns, batch: Batch) -> None:
        positions = read_positions(batch, sky.ra, sky.dec)
        ra, dec, _ = sky.to_icrs(batch, positions.ra_deg, positions.dec_deg)
        good = positions.good
        ra = ra[good]
        dec = dec[good]
        self.impossible_positions += int(positions.impossible.sum())
        self.missing_positions += int(positions.missing.sum())
        self.repeated_positions += _repeated_positions(ra, dec)
        self.footprint.add(ra, dec)

    def judge_units(self, tables: Callable[[], Iterable[Table]], for_motions: list[Table]) -> None:
        """Warn of the units and signs that a build would refuse."""
        binding = self.catalog.binding
        self._attempt(lambda: require_position_units(map(binding, tables())))
        self._attempt(lambda: require_signs(map(binding, tables())))
        if doubt := self._attempt(lambda: motion_doubt(map(binding, for_motions))):
            self.result.warnings.append(doubt.message)

    def finish(self) -> None:
        result = self.result
        if not result.rows:
            raise InputError(f"{result.path} holds no rows", "check that it was saved or downloaded completely")
        result.footprint = self.footprint.result()
        if "mag" in result.roles:
            result.depth = self.depth.result(self.catalog.band)
        if result.sampled_files is None:
            result.warnings += self.catalog.notices(result.rows)
        if self.impossible_positions:
            result.warnings.append(
                Message(
                    "{:,} rows have an impossible position; a build stops at them unless it has {}",
                    self.impossible_positions,
                    DROP_BAD_ROWS,
                )
            )
        if self.missing_positions:
            result.warnings.append(
                Message(
                    "{:,} rows have no position; a build leaves them out, but stops if they are "
                    "over {}% of the table, unless it has {}",
                    self.missing_positions,
                    MOST_UNPLACED_PERCENT,
                    DROP_BAD_ROWS,
                )
            )
        if self.repeated_positions:
            result.warnings.append(
                f"at least {self.repeated_positions:,} rows repeat another's position; merge_radius_arcsec removes them"
            )
