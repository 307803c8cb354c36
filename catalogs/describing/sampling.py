"""Choose the rows of a remote catalog that a description reads, so that it never downloads a whole survey."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

from catalogs.base.progress import Progress
from catalogs.base.threads import on_threads
from catalogs.catalog_file import CatalogFile

MOST_SKY_BYTES = 100 * 10**6  # of the columns that a build would use: a few million rows
MOST_COLUMN_BYTES = 30 * 10**6  # of all the other columns
_COLUMN_SHARE = 0.02  # of the catalog, once there is one group of rows with every column
_FREE_BYTES = 10**6  # too little to be worth saving
_FILES_TO_MEASURE = 16
_MOST_SAMPLED_FILES = 64
_MOST_FILES = 1000  # each costs a few requests, however small it is
_USEFUL_ROWS = 1000
_OPENING_THREADS = 4

Item = TypeVar("Item")


class RemoteRows(NamedTuple):
    """Some columns of some groups of rows of a remote Parquet file."""

    file: CatalogFile
    table: Any  # a ParquetTable
    names: list[str]

    @property
    def groups(self) -> list[int]:
        return list(self.table.row_groups())

    def only(self, groups: Sequence[int]) -> "RemoteRows":
        return self._replace(table=self.table.only(groups))

    def byte_ranges(self) -> list[tuple[int, int]]:
        return self.table.byte_ranges(self.names, self.groups)

    def size(self) -> int:
        return sum(length for _, length in self.byte_ranges())


def spread(items: Sequence[Item], count: int) -> list[Item]:
    """Evenly spaced items: `count` of them, but at least one and at most all."""
    count = min(max(count, 1), len(items))
    return [items[(2 * at + 1) * len(items) // (2 * count)] for at in range(count)]


def sky_sample(files: Sequence[CatalogFile], names_of: Callable[[Any], list[str]]) -> tuple[list[RemoteRows], bool]:
    """The rows for the footprint and the depth, and whether they are the whole catalog."""

    def opened(count: int) -> list[RemoteRows]:
        chosen = spread(files, count)
        tables = on_threads(lambda file: file.open(), zip(chosen), _OPENING_THREADS)
        return [RemoteRows(file, table, names_of(table)) for file, table in zip(chosen, tables, strict=True)]

    measured = opened(_FILES_TO_MEASURE)
    measured_bytes = sum(rows.size() for rows in measured)
    if len(files) <= _MOST_FILES and measured_bytes * len(files) / len(measured) <= MOST_SKY_BYTES:
        return opened(len(files)), True
    group_bytes = max(measured_bytes / max(sum(len(rows.groups) for rows in measured), 1), 1)
    groups = int(MOST_SKY_BYTES / group_bytes)
    chosen = opened(min(groups, _MOST_SAMPLED_FILES))
    sample = [rows.only(spread(rows.groups, groups // len(chosen))) for rows in chosen]
    return sample, len(sample) == len(files) and [it.groups for it in sample] == [it.groups for it in chosen]


def column_sample(sample: list[RemoteRows], names: list[str], catalog_bytes: float) -> list[RemoteRows]:
    """A few small groups of rows with all the named columns; or one with as many as fit, those of the sample first."""
    alike = [rows for rows in sample if rows.table.columns == sample[0].table.columns]
    single = [rows._replace(names=names).only([group]) for rows in alike for group in rows.groups]
    single = spread(single, _MOST_SAMPLED_FILES)
    single.sort(key=lambda rows: (rows.table.declared_rows < _USEFUL_ROWS, rows.size()))
    allowed = min(max(_COLUMN_SHARE * catalog_bytes, _FREE_BYTES), MOST_COLUMN_BYTES)
    if chosen := _while_within(single, [rows.size() for rows in single], allowed):
        return chosen
    smallest = single[0] if single else sample[0]
    used = [name for name in names if name in sample[0].names]
    others = [name for name in names if name not in used]
    sizes = [smallest._replace(names=[name]).size() for name in others]
    kept = {*used, *_while_within(others, sizes, MOST_COLUMN_BYTES)}
    return [smallest._replace(names=[name for name in names if name in kept])]


def download(sample: list[RemoteRows], progress: Progress) -> None:
    from catalogs.remote.prefetching import prefetch

    prefetch([(rows.file, rows.byte_ranges()) for rows in sample], progress)


def _while_within(items: list[Item], sizes: list[int], most: float) -> list[Item]:
    return [item for item, total in zip(items, accumulate(sizes), strict=True) if total <= most]
