"""The parts of a scan: shares of a catalog's files, which any thread or machine can read on its own."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from catalogs.base.errors import InputError
from catalogs.catalog_file import CatalogFile
from catalogs.curation.binding import Binding
from catalogs.curation.rows import CuratedRows, RowCurator
from catalogs.curation.tally import ScanTally
from catalogs.provenance import Mark, mark_of
from catalogs.settings import CatalogSettings, Columns, CurateSettings
from catalogs.surveys.profile import Profile, detect_profile
from catalogs.tables import Table

# A catalog is split into about this many parts, within these limits. Smaller parts would make more runs to merge, and
# larger ones would leave threads idle at the end. None of it depends on the machine, so that any scan can resume.
_PARTS = 64
_LEAST_PART_ROWS = 250_000
_MOST_PART_ROWS = 2_000_000
_MOST_PART_BYTES = 256 << 20  # for compressed text, whose rows are underestimated


@dataclass
class StarReader:
    """Opens the files of one catalog, and binds each of their tables to its settings."""

    settings: CatalogSettings
    profile: Profile | None
    chosen: dict[str, str | None]  # the columns that all the tables use if they can
    shown: str | None = None  # the survey that the first table shows
    opened: dict[CatalogFile, Table] = field(default_factory=dict)  # not to be opened again, nor pickled

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"opened": {}}

    def open(self, file: CatalogFile) -> Table:
        return self.opened.get(file) or self.prepared(file.open())

    def prepared(self, table: Table) -> Table:
        """A table with the names that its survey gives to the columns of files without a header."""
        if self.profile and self.profile.bulk and self.profile.bulk.fits(table):
            table.name_columns(self.profile.bulk.columns)
        return table

    def binding(self, table: Table) -> Binding:
        """How stars are read from one of the catalog's tables."""
        if (mark := mark_of(table)) is None:
            self._require_same_survey(table)
            epoch = self.profile.epoch if self.profile else None
            return Binding(table, self.settings, self.profile, epoch, self.chosen)
        if mark.kind == "ingested" and mark.survey and not mark.simulated:
            self._require_same_band(table, mark)
        # A file of ours has its own columns and units, and has been through the survey's cuts already.
        columns = self.settings.columns
        if not all(map(table.find, columns.model_dump(exclude_none=True).values())):
            columns = Columns()
        kept = self.settings.model_dump(include={"epoch", "filter", "magnitude_offset"})
        settings = CatalogSettings(path=table.path.name, columns=columns, **kept)
        return Binding(table, settings, None, mark.epoch, is_ours=True)

    def _require_same_survey(self, table: Table) -> None:
        """The profile that suits the first file of a folder would misread a file of another survey."""
        if not self.profile or self.profile.is_shown_by(table):
            return
        if (shown := detect_profile(table)) and shown.name != self.shown:
            raise InputError(
                f"{table.path} is a table of {shown.name}, among files that are read as {self.profile.name}",
                "give each survey as a catalog of its own",
            )

    def _require_same_band(self, table: Table, mark: Mark) -> None:
        if self.profile and self.profile.name != mark.survey:
            raise InputError(f"{table.path} was ingested from {mark.survey}, not {self.profile.name}", "correct survey")
        if (band := self.settings.band) and band.lower() != str(mark.band).lower():
            raise InputError(
                f"{table.path} was ingested in band {mark.band}, not {band}",
                "ingest it again in that band, or leave the band out",
            )


class FileShare(NamedTuple):
    """A whole file, or some of its groups of rows."""

    file: CatalogFile
    groups: list[int] | None = None


@dataclass(frozen=True)
class ScanPart:
    """Shares of files, and the steps that their rows go through. It can be pickled."""

    reader: StarReader
    curate: CurateSettings
    shares: list[FileShare]
    index_epoch: float | None = None  # given, the stars carry their motions from it, as an index stores them

    def rows(self, tally: ScanTally, batch_rows: int, threads: int = 1) -> Iterator[CuratedRows]:
        """Stream the stars that pass every row-wise step, counting the others. The arrays may be read-only."""
        for file, groups in self.shares:
            whole = self.reader.open(file)
            for table in whole.parts() if groups is None else [whole.only(groups)]:
                table.threads = threads
                for rows in RowCurator(self.reader.binding(table), self.curate, tally).scan(batch_rows):
                    yield rows if self.index_epoch is None else rows.with_stored_motions(self.index_epoch)


def _shares(reader: StarReader, file: CatalogFile, part_bytes: float) -> Iterator[tuple[FileShare, float]]:
    """A file or, if it is large, its groups; each with its bytes."""
    size = file.size()
    groups = reader.open(file).row_groups() if size > part_bytes and file.is_parquet() else {}
    if not (total := sum(groups.values())):
        yield FileShare(file), size
    else:
        yield from ((FileShare(file, [group]), size * rows / total) for group, rows in groups.items())


def split_files(reader: StarReader, files: Iterable[CatalogFile], rows: int, size: int) -> list[list[FileShare]]:
    """The shares of each part, in the order of the files, for a catalog of about so many `rows` in `size` bytes."""
    part_rows = min(max(rows / _PARTS, _LEAST_PART_ROWS), _MOST_PART_ROWS)
    part_bytes = min(size * part_rows / max(rows, 1), _MOST_PART_BYTES)
    parts: list[list[FileShare]] = []
    held_bytes = part_bytes
    for file in files:
        for share, share_bytes in _shares(reader, file, part_bytes):
            if not parts or held_bytes + share_bytes / 2 > part_bytes:
                parts.append([])
                held_bytes = 0
            held_bytes += share_bytes
            if share.groups and parts[-1] and parts[-1][-1].file is file:
                share = FileShare(file, (parts[-1].pop().groups or []) + share.groups)
            parts[-1].append(share)
    return parts
