"""One pass over a catalog that refuses as little as it can: what would stop a build is reported instead."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from catalogs.base.errors import InputError
from catalogs.curation.positions import Extent, degrees, is_assumed_degrees
from catalogs.describing.columns import ColumnSummary, Sample
from catalogs.describing.sky import Depth, DepthTally, Footprint, FootprintTally
from catalogs.expressions.evaluate import Evaluator
from catalogs.scan import Catalog, find_catalog
from catalogs.settings import CatalogSettings
from catalogs.tables import Table, open_table

_FILES_TO_SAMPLE = 16
Found = TypeVar("Found")


@dataclass
class Description:
    path: str
    format: str
    files: int
    survey: str | None
    simulated: bool
    epoch: float | None
    rows: int = 0
    declared_rows: int | None = None
    roles: dict[str, str] = field(default_factory=dict)  # the columns that a build would use
    footprint: Footprint | None = None
    depth: Depth | None = None
    quality_cuts: dict[str, int] = field(default_factory=dict)  # rows that each default cut matches
    sampled_rows: int = 0  # the rows behind `columns`
    columns: list[ColumnSummary] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def describe(settings: CatalogSettings, base: Path = Path()) -> Description:
    """Summarise a catalog. Footprint and depth cover every row; the columns' nulls and ranges, a sample."""
    catalog = find_catalog(settings, base)
    name = settings.path or str(settings.survey)
    result = Description(
        name, catalog.first_table.format, len(catalog.files), catalog.survey, catalog.simulated, catalog.epoch
    )
    reading = _Reading(catalog, result)
    for table in catalog.tables():
        reading.add(table)
    if not result.rows:
        raise InputError(f"{name} holds no rows; check that it was saved or downloaded completely")
    reading.finish()
    sample = Sample([open_table(path) for path in catalog.files[:: -(-len(catalog.files) // _FILES_TO_SAMPLE)]])
    result.sampled_rows, result.columns = sample.rows, list(sample.summaries())
    result.warnings = list(dict.fromkeys([*result.warnings, *sample.suspects(result.roles.get("id"))]))
    return result


def _distinct_positions(ra: np.ndarray, dec: np.ndarray) -> int:
    """Counted by a hash of their bits, which sorts ten times as fast as pairs do."""
    hashes = np.sort(ra.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + dec.view(np.uint64).byteswap())
    return int(np.count_nonzero(hashes[1:] != hashes[:-1])) + bool(len(hashes))


class _Reading:
    def __init__(self, catalog: Catalog, result: Description) -> None:
        self.catalog, self.result = catalog, result
        self.footprint, self.depth, self.extent = FootprintTally(), DepthTally(), Extent()
        self.bad_positions = self.repeated_positions = 0

    def _attempt(self, table: Table, step: Callable[[], Found]) -> Found | None:
        try:
            return step()
        except InputError as error:
            self.result.warnings.append(str(error).replace(str(table.path), "the catalog"))
            return None

    def add(self, table: Table) -> None:
        result, binding = self.result, self.catalog.binding(table)
        angles = self._attempt(table, lambda: (binding.angle("ra"), binding.angle("dec")))
        magnitude, band = self._attempt(table, binding.magnitude) or (None, "")
        cuts = dict(binding.cuts(band)) if magnitude else {}
        measured = set(magnitude.columns()) if magnitude else set()
        names = measured | {name for tree in cuts.values() for name in tree.columns()}
        nulls = binding.nulls(names, measured)
        roles = {"ra": angles[0].column, "dec": angles[1].column} if angles else {}
        names |= set(roles.values())
        roles |= {role: name for role in ("id", "pmra", "pmdec") if (name := binding.role(role))}
        result.roles = result.roles or roles | ({"mag": ", ".join(sorted(measured))} if measured else {})
        for batch in table.batches(sorted(names), 1_000_000):
            result.rows += len(batch)
            batch.lenient = True
            if angles:
                ra, dec = degrees(batch, angles[0], is_ra=True), degrees(batch, angles[1], is_ra=False)
                self._add_positions(ra, dec, assumed=is_assumed_degrees(batch, angles[0]))
            if magnitude:
                values = Evaluator(batch, nulls)
                values.star["mag"] = values.values(magnitude)
                self.depth.add(values.star["mag"])
                for name, tree in cuts.items():
                    result.quality_cuts[name] = result.quality_cuts.get(name, 0) + int(values.holds(tree).sum())
        if table.declared_rows is not None:
            result.declared_rows = (result.declared_rows or 0) + table.declared_rows
        result.warnings += [*table.notices, *binding.notices]

    def _add_positions(self, ra: np.ndarray, dec: np.ndarray, assumed: bool) -> None:
        good = (np.abs(ra) <= 360) & (np.abs(dec) <= 90)
        ra, dec = ra[good], dec[good]
        self.bad_positions += len(good) - len(ra)
        self.repeated_positions += len(ra) - _distinct_positions(ra, dec)
        self.footprint.add(ra, dec)
        if assumed and len(ra):
            self.extent.include(len(ra), (ra.min(), ra.max()), (dec.min(), dec.max()))

    def finish(self) -> None:
        result, first = self.result, self.catalog.first_table
        result.footprint = self.footprint.result()
        if "mag" in result.roles:
            result.depth = self.depth.result(self.catalog.band)
        result.warnings += self.catalog.notices(result.rows)
        if doubt := self._attempt(first, lambda: self.extent.doubt(first.path)):
            result.warnings.append(doubt)
        if self.bad_positions:
            result.warnings.append(
                f"{self.bad_positions:,} rows have a missing or impossible position; "
                "a build stops at them unless the recipe says curate: {bad_rows: drop}"
            )
        if self.repeated_positions:
            result.warnings.append(
                f"at least {self.repeated_positions:,} rows repeat another's position; merge_radius_arcsec removes them"
            )
