"""Download a region piece by piece into a folder that a recipe can name. A stopped download resumes."""

import contextlib
import functools
import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import JsonValue

from catalogs.base.errors import InputError
from catalogs.base.files import cache_folder, replacing
from catalogs.base.progress import Progress
from catalogs.base.publishing import writing_to
from catalogs.base.urls import is_url, public_url
from catalogs.base.utf8 import utf8_bytes
from catalogs.fetching.adql import ArchiveQuery
from catalogs.fetching.failures import SlowQuery
from catalogs.fetching.pieces import Piece, RegionPieces
from catalogs.fetching.service import TapClient
from catalogs.fetching.sources import choose_origin, is_whole_survey, whole_survey_objection
from catalogs.provenance import RECORD_NAME, FolderRecord
from catalogs.regions.region import Region
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.stars import joined_ids
from catalogs.surveys.profile import Profile, named_profile
from catalogs.tables import Batch, open_table
from catalogs.tables.votable import VOTable
from catalogs.writing import write_parquet

MAX_ROWS = 200_000
SMALLEST_PIECE_DEG = 1 / 3600
# Services that cut a result without saying so cut it at a round number. Splitting a whole one does no harm.
_ROUND_ROWS = 1000
# After this many halvings in a row a piece of 4 deg2 is 8 arcmin wide. A service that is too slow for that is down.
MOST_TIMEOUTS = 8
CACHE_KIND = "tap"
_DIGEST_CHARS = 12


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
        profile = named_profile(settings.survey, base)
        if profile is None or profile.archive is None or settings.path is None or is_url(settings.path):
            continue
        if any(mark in settings.path for mark in "*?") or Path(settings.path).suffix in (".parquet", ".csv", ".fits"):
            raise InputError(f"a download is a folder, but the recipe's path is {settings.path}; name a folder there")
        downloads.append(_needed(profile, settings, curate, base, base / Path(settings.path).expanduser()))
    if not downloads:
        raise InputError("the recipe has no catalog to download; give one a survey that has an archive, and a path")
    return downloads


def cached_download(
    profile: Profile, settings: CatalogSettings, curate: CurateSettings, base: Path, url: str
) -> Download:
    """The download that one catalog of a recipe needs. Each service, region and depth has its folder in the cache."""
    download = _needed(profile, settings, curate, base, Path())
    identity = json.dumps([public_url(url).rstrip("/"), _request(download)])
    digest = hashlib.sha256(identity.encode()).hexdigest()[:_DIGEST_CHARS]
    name = re.sub(r"\W", "_", profile.name)
    return replace(download, out=cache_folder(CACHE_KIND).absolute() / f"{name}-{digest}")


def _needed(profile: Profile, settings: CatalogSettings, curate: CurateSettings, base: Path, out: Path) -> Download:
    region = curate.region.anchored(base) if curate.region else None
    return Download(profile, out, region, settings.band, _faintest_needed(settings, curate))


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

    `url` replaces the service that the environment or the profile names.
    """
    service = TapClient(choose_origin(download.profile, url, ("tap",)).url, retries, first_wait_seconds)
    query = _query(download)
    sky = RegionPieces(download.region)
    waiting = sky.pieces()[::-1]
    read = functools.partial(_read, download=download, max_rows=max_rows)
    with writing_to(download.out, "free some space, then run the same command"):
        folder = _DownloadFolder(download, service.address.public)
        done = 0
        while waiting and not folder.complete:
            piece = waiting.pop()
            if folder.state(piece) is None:
                with folder.scratch() as scratch:
                    try:
                        folder.store(piece, service.ask(query.adql(piece), max_rows, scratch, read))
                    except SlowQuery as timeout:
                        folder.note_timeout(piece, str(timeout))
            if folder.state(piece) == "split":
                waiting += sky.split(piece)
            else:
                done += 1
            if progress:
                progress.update("Downloading", done, done + len(waiting))
        return folder.finish()


def fetch_all(
    downloads: Sequence[Download], all_sky: bool, url: str | None, progress: Progress, **options: Any
) -> list[int]:
    """Fetch downloads of one region, with the `options` of `fetch`, and return the rows of each."""
    if downloads[0].region is None and not all_sky:
        raise InputError(
            "a whole survey takes days to download; give --cone, --box or --moc, or confirm with --all-sky"
        )
    for download in downloads:
        origin = choose_origin(download.profile, url, ("tap",))
        if origin.regions_only and is_whole_survey(download.region):
            progress.notice(f"warning: {whole_survey_objection(download.profile, origin)}")
    return [fetch(download, url, progress=progress, **options) for download in downloads]


def _query(download: Download) -> ArchiveQuery:
    profile = download.profile
    return ArchiveQuery(profile, profile.band_named(download.band or profile.default_band), download.faintest_mag)


def _read(table: VOTable, download: Download, max_rows: int) -> _Answer:
    """The rows of an answer that lie in the region."""
    names = [column.name for column in table.columns]
    ra, dec, id_column = (download.profile.find(table, field) for field in ("ra", "dec", "id"))
    if ra is None or dec is None:
        raise InputError(f"the answer has no positions among {table.column_list()}; check the service")

    def values(batch: Batch, name: str) -> np.ndarray:
        if name == id_column:
            return batch.ids(name)
        return utf8_bytes(batch.text(name)) if table.is_text(name) else batch.number(name)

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


def _request(download: Download) -> dict[str, JsonValue]:
    """What a download is recognised by."""
    first_query = _query(download).adql(RegionPieces(download.region).pieces()[0])
    return {"region": _identity(download.region), "first_query": first_query}


def _unquoted(request: dict[str, JsonValue]) -> dict[str, JsonValue]:
    """Queries that differ only in which names they quote ask for the same rows."""
    return request | {"first_query": str(request.get("first_query")).replace('"', "")}


class _DownloadFolder:
    """A download on disk. A piece is done once its file exists, or a marker that it was empty or was split."""

    def __init__(self, download: Download, url: str) -> None:
        self.survey = download.profile.name
        self.out = download.out
        self.url = url
        self.request = _request(download)
        self._timed_out: list[Piece] = []  # since the last answer
        record = DownloadRecord.read(self.out)
        if record and _unquoted(record.request) != _unquoted(self.request):
            raise InputError(f"{self.out} holds a download of another survey, region or depth; choose another folder")
        if not record and (self.out.is_file() or any(self.out.glob("[!.]*"))):
            raise InputError(f"{self.out} holds something other than a download; choose another folder")
        self.complete = record and record.complete and all((self.out / name).is_file() for name in record.files)

    def _path(self, piece: Piece, state: str) -> Path:
        return self.out / (f"piece-{piece.name}.parquet" if state == "stored" else f"_{state}-{piece.name}")

    def state(self, piece: Piece) -> str | None:
        if piece in self._timed_out:
            return "split"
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

    def note_timeout(self, piece: Piece, reason: str) -> None:
        """Count a piece as split. That is saved with the next answer, so a service that is down leaves no trace."""
        if len(self._timed_out) >= MOST_TIMEOUTS or max(piece.size_deg) < SMALLEST_PIECE_DEG:
            raise InputError(
                f"{self.url} times out even for a piece {60 * max(piece.size_deg):.2g} arcmin wide ({reason}); "
                "run the same command later to resume, or choose a mirror with --url"
            )
        self._timed_out.append(piece)

    def store(self, piece: Piece, answer: _Answer) -> None:
        if answer.truncated and max(piece.size_deg) < SMALLEST_PIECE_DEG:
            raise InputError(f"{self.url} truncates even a piece one arcsecond wide; raise --max-rows, or use a mirror")
        if not (self.out / RECORD_NAME).exists():
            self._record(rows=None)
        while self._timed_out:
            self._path(self._timed_out.pop(0), "split").touch()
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
