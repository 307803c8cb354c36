"""The nulls and ranges of a table's columns, and the signs that a column is not what its name says."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.numbers import NULL_MAGNITUDE, NULL_NUMBERS, is_null
from catalogs.curation.naming import magnitude_columns, usual_column
from catalogs.tables import Batch, Table
from catalogs.tables.batch import EXACT_IN_FLOAT

MAX_COLUMNS = 500
SAMPLE_CELLS = 3_000_000
_ROWS_TO_JUDGE = 30
# A "motion" is a magnitude if it is hardly ever negative, and is correlated with a magnitude and close to it.
_MOST_NEGATIVE_SHARE = 0.02
_LEAST_CORRELATION = 0.6
_MOST_DIFFERENCE_MAG = 3
_LARGEST_TO_CORRELATE = 1e9
# An end of a range is a code for "missing" if it is this many times as common as each of the next few values,
# or if it is zero and the next value is fainter than any but the brightest stars.
_PILE_FACTOR = 10
_NEXT_VALUES = 5
_BRIGHT_STAR_MAG = 5
_IDS_TO_READ = 1000


@dataclass(frozen=True)
class ColumnSummary:
    """The nulls and the range of one column."""

    name: str
    unit: str
    kind: str  # "number" or "text"
    nulls: int  # blanks, NaN, and the usual sentinels
    least: float | None = None
    greatest: float | None = None


def plain_columns(table: Table) -> list[str]:
    """The names of the columns, without vectors and repeated names."""

    def is_plain(name: str) -> bool:
        try:
            return table.column(name).length == 1
        except InputError:
            return False

    return [column.name for column in table.columns[:MAX_COLUMNS] if is_plain(column.name)]


class ColumnSample:
    """The first rows of the named columns of some tables that share their columns."""

    def __init__(self, tables: list[Table], names: list[str]) -> None:
        self.table = first = tables[0]
        self._magnitudes = set(magnitude_columns(first))
        self.names = names
        share = max(1, SAMPLE_CELLS // (len(tables) * max(1, len(self.names))))
        self._batches: list[Batch] = []
        for table in tables:
            taken = 0
            for batch in table.batches(self.names, share) if table.columns == first.columns else ():
                self._batches.append(batch)
                if (taken := taken + len(batch)) >= share:
                    break
        self.rows = sum(map(len, self._batches))
        self.numbers = {name: values for name in self.names if (values := self._numbers(name)) is not None}

    def _numbers(self, name: str) -> np.ndarray | None:
        try:
            values = np.concatenate([np.zeros(0), *(batch.number(name) for batch in self._batches)])
        except InputError:
            return None
        null = np.isin(values, NULL_NUMBERS) | ~np.isfinite(values)
        return np.where(null | (name in self._magnitudes and np.abs(values) >= NULL_MAGNITUDE), np.nan, values)

    def summaries(self) -> Iterator[ColumnSummary]:
        """A summary of each column, in the table's order."""
        for name in self.names:
            unit = self.table.column(name).unit
            if (values := self.numbers.get(name)) is None:
                nulls = sum(is_null(cell) for batch in self._batches for cell in batch.strings(name))
                yield ColumnSummary(name, unit, "text", nulls)
            else:
                known = _known(values)
                ends = (float(known.min()), float(known.max())) if len(known) else ()
                yield ColumnSummary(name, unit, "number", len(values) - len(known), *ends)

    def suspects(self, id_column: str | None) -> Iterator[str]:
        """What looks wrong, in words."""
        yield from self._false_motions()
        for name in self.names:
            if name in self._magnitudes and name in self.numbers:
                yield from self._piled_up(name)
        if id_column in self.names and self.rows:
            yield from self._damaged_ids(str(id_column))

    def _false_motions(self) -> Iterator[str]:
        """Real motions take both signs, or in a cluster at least do not follow the magnitudes."""
        for name in filter(None, (usual_column(self.table, role) for role in ("pmra", "pmdec"))):
            motion = self.numbers.get(name, np.zeros(0))
            moving = np.abs(motion) > 0
            if len(motion) >= _ROWS_TO_JUDGE and not moving.any():
                yield f"{name} holds no motions: every value is zero or missing"
            if moving.sum() < _ROWS_TO_JUDGE or (motion[moving] < 0).mean() > _MOST_NEGATIVE_SHARE:
                continue
            for other in sorted(self._magnitudes & set(self.numbers)):
                if _follows(motion[moving], self.numbers[other][moving]):
                    yield (
                        f"{name} looks like a magnitude, not a proper motion: it is almost never negative, and it "
                        f"follows {other}; do not move stars by it"
                    )
                    break

    def _piled_up(self, name: str) -> Iterator[str]:
        """A value that is common and lies at an end of the range probably means "missing"."""
        values, counts = np.unique(_known(self.numbers[name]), return_counts=True)
        if len(values) == 1 and counts[0] >= _ROWS_TO_JUDGE:
            yield f"{name} is {values[0]:g} in every row, so it cannot rank stars"
        elif len(values) >= 2 * _NEXT_VALUES:
            for inward in (1, -1):
                value = values[::inward][0]
                count, *next_counts = counts[::inward][: 1 + _NEXT_VALUES]
                if count > _PILE_FACTOR * max(next_counts) or (value == 0 and values[1] > _BRIGHT_STAR_MAG):
                    yield (
                        f"{name} is exactly {value:g} in {count:,} rows, which looks like a code for "
                        f"'missing'; if so, add nulls: [{value:g}]"
                    )

    def _damaged_ids(self, name: str) -> Iterator[str]:
        first = self._batches[0]
        ids = [cell for batch in self._batches for cell in batch.text(name).tolist() if cell]
        if first.holds_text(name):
            if any("E+" in cell.upper() and cell[0].isdigit() for cell in ids[:_IDS_TO_READ]):
                yield f"{name} is written with exponents, as spreadsheets do, so its ids have lost their last digits"
        elif (first.integer(name)[1] & (np.abs(first.number(name)) >= EXACT_IN_FLOAT)).any():
            yield f"{name} is stored as floating point, so its ids have lost their last digits"
        if repeats := len(ids) - len(set(ids)):
            yield f"{name} repeats an earlier id in {repeats:,} rows; merge_radius_arcsec removes repeated stars"


def _known(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def _follows(motion: np.ndarray, mag: np.ndarray) -> bool:
    pairs = np.stack([motion, mag])[:, ~np.isnan(mag)]
    if pairs.shape[1] < _ROWS_TO_JUDGE or np.abs(pairs).max() > _LARGEST_TO_CORRELATE:
        return False
    is_correlated = np.ptp(pairs, axis=1).all() and np.corrcoef(pairs)[0, 1] > _LEAST_CORRELATION
    return bool(is_correlated and np.nanmedian(np.abs(motion - mag)) < _MOST_DIFFERENCE_MAG)
