"""Download a region piece by piece into a folder that a recipe can name. A stopped download resumes."""

import contextlib
import functools
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import JsonValue

from catalogs.base.errors import InputError
from catalogs.base.files import replacing
from catalogs.base.progress import Progress
from catalogs.base.publishing import writing_to
from catalogs.fetching.adql import ArchiveQuery
from catalogs.fetching.pieces import Piece, RegionPieces
from catalogs.fetching.service import TapClient
from catalogs.provenance import RECORD_NAME, FolderRecord
from catalogs.regions.region import Region
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.stars import joined_ids
from catalogs.surveys.profile import Profile, load_profile
from catalogs.tables import Batch, open_table
from catalogs.tables.votable import VOTable
from catalogs.writing import write_parquet

MAX_ROWS = 200_000
SMALLEST_PIECE_DEG = 1 / 3600
# Services that cut a result without saying so cut it at a round number. Splitting a whole one does no harm.
_ROUND_ROWS = 1000


@dataclass(frozen=True)
class Download:
    """What to fetch, and where to put it."""

    profile: Profile
    out: Path
    region: Region | None  # None: the whole sky
    band: str | None = None
    faintest_mag: float | None = None


class DownloadRecord(FolderRecord, frozen=True):
    """What a folder was downloaded from. A download resumes only if its `request` is the same."""

    url: str
    request: dict[str, JsonValue]
    complete: bool
    rows: int | None = None  # once it is complete


class _Answer(NamedTuple):
    columns: dict[str, np.ndarray]
    units: dict[str, str]
    truncated: bool = False


def plan_downloads(catalogs: Sequence[CatalogSettings], curate: CurateSettings, base: Path) -> list[Download]:
    """The downloads that a recipe needs: one for each catalog of a survey that has an archive."""
    downloads = []
    for settings in catalogs:
        profile = load_profile(str(settings.survey), base) if settings.survey not in (None, "none") else None
        if profile is None or profile.archive is None or settings.path is None:
            continue
        if any(mark in settings.path for mark in "*?") or Path(settings.path).suffix in (".parquet", ".csv", ".fits"):
            raise InputError(f"a download is a folder, but the recipe's path is {settings.path}; name a folder there")
        faintest = _faintest_needed(settings, curate)
        region = curate.region.anchored(base) if curate.region else None
        downloads.append(Download(profile, base / Path(settings.path).expanduser(), region, settings.band, faintest))
    if not downloads:
        raise InputError("the recipe has no catalog to download; give one a survey that has an archive, and a path")
    return downloads


def _faintest_needed(settings: CatalogSettings, curate: CurateSettings) -> float | None:
    """The magnitude in the survey's band beyond which the recipe can use no star, if there is one."""
    _, faintest = curate.magnitude or (None, None)
    ranked_by_band = not (settings.columns.mag or settings.columns.flux) and curate.missing_magnitude == "drop"
    if faintest is None or settings.magnitude_offset == "auto" or not ranked_by_band:
        return None
    return faintest - settings.magnitude_offset


def fetch(
    download: Download,
    url: str | None = None,
    max_rows: int = MAX_ROWS,
    retries: int = 4,
    first_wait_seconds: float = 1.0,
    progress: Progress | None = None,
) -> int:
    """Fetch what is still missing of a download, and return its number of rows.

    `url` replaces the profile's service.
    """
    profile = download.profile
    if profile.archive is None:
        raise InputError(f"survey {profile.name} has no archive to download from; use it as it is, or choose another")
    band = profile.band_named(download.band or profile.default_band)
    query = ArchiveQuery(profile, profile.archive, band, download.faintest_mag)
    sky = RegionPieces(download.region)
    waiting = sky.pieces()[::-1]
    read = functools.partial(_read, download=download, max_rows=max_rows)
    with writing_to(download.out, "free some space, then run the same command"):
        folder = _DownloadFolder(download, query.adql(waiting[-1]), url or profile.archive.url)
        with contextlib.closing(TapClient(folder.url, retries, first_wait_seconds)) as service:
            done = 0
            while waiting and not folder.complete:
                piece = waiting.pop()
                if folder.state(piece) is None:
                    with folder.scratch() as scratch:
                        folder.store(piece, service.ask(query.adql(piece), max_rows, scratch, read))
                if folder.state(piece) == "split":
                    waiting += sky.split(piece)
                else:
                    done += 1
                if progress:
                    progress.update("Downloading", done, done + len(waiting))
        return folder.finish()


def _read(table: VOTable, download: Download, max_rows: int) -> _Answer:
    """The rows of an answer that lie in the region."""
    names = [column.name for column in table.columns]
    ra, dec, id_column = (download.profile.find(table, field) for field in ("ra", "dec", "id"))
    if ra is None or dec is None:
        raise InputError(f"the answer has no positions among {table.column_list()}; check the service")

    def values(batch: Batch, name: str) -> np.ndarray:
        if name == id_column:
            return batch.ids(name)
        return np.strings.encode(batch.text(name), "utf-8") if table.is_text(name) else batch.number(name)

    parts = [{name: values(batch, name) for name in names} for batch in table.batches(names)]
    rows = sum(len(part[ra]) for part in parts)
    if rows < (table.declared_rows or 0) and not table.overflowed:
        raise InputError(f"the answer holds {rows:,} of its {table.declared_rows:,} rows; ask again")
    if table.overflowed or rows >= max_rows or (rows and rows % _ROUND_ROWS == 0):
        return _Answer({}, {}, truncated=True)
    columns = {name: joined_ids([part[name] for part in parts]) for name in names} if parts else {}
    if columns and download.region:
        inside = download.region.contains(columns[ra], columns[dec])
        columns = {name: column[inside] for name, column in columns.items()} if inside.any() else {}
    return _Answer(columns, {column.name: column.unit for column in table.columns})


def _identity(region: Region | None) -> JsonValue:
    """What a region is recognised by: its settings, or the checksum of its file."""
    if region and region.moc_file:
        return hashlib.sha256(region.moc_file.read_bytes()).hexdigest()
    return region.model_dump(mode="json") if region else None


class _DownloadFolder:
    """A download on disk. A piece is done once its file exists, or a marker that it was empty or was split."""

    def __init__(self, download: Download, first_query: str, url: str) -> None:
        self.survey = download.profile.name
        self.out = download.out
        self.url = url
        self.request = {"region": _identity(download.region), "first_query": first_query}
        record = DownloadRecord.read(self.out)
        if record and record.request != self.request:
            raise InputError(f"{self.out} holds a download of another survey, region or depth; choose another folder")
        if not record and (self.out.is_file() or any(self.out.glob("[!.]*"))):
            raise InputError(f"{self.out} holds something other than a download; choose another folder")
        self.complete = record and record.complete and all((self.out / name).is_file() for name in record.files)

    def _path(self, piece: Piece, state: str) -> Path:
        return self.out / (f"piece-{piece.name}.parquet" if state == "stored" else f"_{state}-{piece.name}")

    def state(self, piece: Piece) -> str | None:
        return next((state for state in ("stored", "empty", "split") if self._path(piece, state).exists()), None)

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        """A path for an answer. If the very first one fails, no folder is left behind."""
        self.out.mkdir(parents=True, exist_ok=True)
        path = self.out / ".answer.xml"
        try:
            yield path
        finally:
            path.unlink(missing_ok=True)
            if not any(self.out.iterdir()):
                self.out.rmdir()

    def store(self, piece: Piece, answer: _Answer) -> None:
        if answer.truncated and max(piece.size_deg) < SMALLEST_PIECE_DEG:
            raise InputError(f"{self.url} truncates even a piece one arcsecond wide; raise --max-rows, or use a mirror")
        if not (self.out / RECORD_NAME).exists():
            self._record(rows=None)
        if not answer.columns:
            self._path(piece, "split" if answer.truncated else "empty").touch()
            return
        with replacing(self._path(piece, "stored")) as part:
            write_parquet([answer.columns], [part], {"sky_indexer_survey": self.survey}, answer.units)

    def finish(self) -> int:
        rows = sum(open_table(path).declared_rows or 0 for path in self.out.glob("piece-*.parquet"))
        if not rows:
            for path in [*self.out.glob("_empty-*"), *self.out.glob("_split-*"), self.out / RECORD_NAME]:
                path.unlink()
            raise InputError(f"{self.survey} has no rows there; choose a region that the survey covers")
        if not self.complete:
            self._record(rows)
        return rows

    def _record(self, rows: int | None) -> None:
        record = DownloadRecord(
            kind="fetched", survey=self.survey, url=self.url, request=self.request, complete=bool(rows), rows=rows
        )
        record.write(self.out)
