"""Download a region piece by piece into a folder that a recipe can name. A stopped download resumes."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.files import replacing
from catalogs.fetching.pieces import Piece, Query, Tiling
from catalogs.fetching.service import Service
from catalogs.provenance import RECORD_NAME, Mark, read_record, write_record
from catalogs.regions.region import Region
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.stars import joined_ids
from catalogs.surveys.profile import Profile, load_profile
from catalogs.tables import Batch, open_table
from catalogs.tables.votable import VOTable
from catalogs.writing import StarWriter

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
        faintest, offset = curate.magnitude[1] if curate.magnitude else None, settings.magnitude_offset
        ranked_by_band = not (settings.columns.mag or settings.columns.flux) and curate.missing_magnitude == "drop"
        faintest = faintest - offset if faintest is not None and offset != "auto" and ranked_by_band else None
        region = curate.region.anchored(base) if curate.region else None
        downloads.append(Download(profile, base / Path(settings.path).expanduser(), region, settings.band, faintest))
    if not downloads:
        raise InputError("the recipe has no catalog to download; give one a survey that has an archive, and a path")
    return downloads


def fetch(
    download: Download,
    url: str | None = None,
    max_rows: int = MAX_ROWS,
    retries: int = 4,
    first_wait_seconds: float = 1.0,
    progress: Callable[[int, int], None] | None = None,
) -> int:
    """Fetch what is still missing of a download, and return its number of rows.

    `url` replaces the profile's service. `progress` is told the numbers of pieces done and known so far.
    """
    profile, out = download.profile, download.out
    if profile.archive is None:
        raise InputError(f"survey {profile.name} has no archive to download from; use it as it is, or choose another")
    band = profile.band_named(download.band or profile.default_band)
    query = Query(profile, profile.archive, band, download.faintest_mag)
    tiling = Tiling(download.region)
    waiting = tiling.pieces()[::-1]
    try:
        folder = _Folder(download, query.adql(waiting[-1]), url or profile.archive.url)
        with contextlib.closing(Service(folder.url, retries, first_wait_seconds)) as service:
            done = 0
            while waiting and not folder.complete:
                piece = waiting.pop()
                if folder.state(piece) is None:
                    with folder.scratch() as scratch:
                        answer = service.ask(
                            query.adql(piece), max_rows, scratch, lambda it: _read(it, download, max_rows)
                        )
                        folder.store(piece, answer)
                if folder.state(piece) == "split":
                    waiting += tiling.split(piece)
                else:
                    done += 1
                if progress:
                    progress(done, done + len(waiting))
        return folder.finish()
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error}; free some space, then run the same command") from error


def _read(table: VOTable, download: Download, max_rows: int) -> _Answer:
    """The rows of an answer that lie in the region."""
    profile, names = download.profile, [column.name for column in table.columns]
    ra, dec, id_column = (profile.find(table, field) for field in ("ra", "dec", "id"))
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


class _Folder:
    """A download on disk. A piece is done once its file exists, or a marker that it was empty or was split."""

    def __init__(self, download: Download, first_query: str, url: str) -> None:
        self.download, self.out, self.url = download, download.out, url
        region = download.region
        moc = hashlib.sha256(region.moc_file.read_bytes()).hexdigest() if region and region.moc_file else None
        self.request = {"region": moc or (region and region.model_dump(mode="json")), "first_query": first_query}
        record = read_record(self.out)
        ours = record.get("kind") == "fetched"
        if ours and record.get("request") != self.request:
            raise InputError(f"{self.out} holds a download of another survey, region or depth; choose another folder")
        if not ours and self.out.exists() and (not self.out.is_dir() or any(self._visible())):
            raise InputError(f"{self.out} holds something other than a download; choose another folder")
        self.complete = bool(record.get("complete")) and all((self.out / it).is_file() for it in record["files"])

    def _visible(self) -> Iterator[Path]:
        return (path for path in self.out.iterdir() if not path.name.startswith("."))

    def _path(self, piece: Piece, state: str) -> Path:
        return self.out / (f"piece-{piece.name}.parquet" if state == "stored" else f"_{state}-{piece.name}")

    def state(self, piece: Piece) -> str | None:
        return next((state for state in ("stored", "empty", "split") if self._path(piece, state).exists()), None)

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        """A path for an answer. If the very first one fails, no folder is left behind."""
        self.out.mkdir(parents=True, exist_ok=True)
        try:
            yield self.out / ".answer.xml"
        finally:
            (self.out / ".answer.xml").unlink(missing_ok=True)
            if not any(self.out.iterdir()):
                self.out.rmdir()

    def store(self, piece: Piece, answer: _Answer) -> None:
        if answer.truncated and max(piece.size_deg) < SMALLEST_PIECE_DEG:
            raise InputError(f"{self.url} truncates even a piece one arcsecond wide; raise --max-rows, or use a mirror")
        if not (self.out / RECORD_NAME).exists():
            self._record(complete=False)
        if not answer.columns:
            self._path(piece, "split" if answer.truncated else "empty").touch()
            return
        metadata = {"sky_indexer_survey": self.download.profile.name}
        with replacing(self._path(piece, "stored")) as part, StarWriter(iter([part]), metadata, answer.units) as writer:
            writer.write(answer.columns)

    def finish(self) -> int:
        rows = sum(open_table(path).declared_rows or 0 for path in self.out.glob("piece-*.parquet"))
        if not rows:
            for path in [*self.out.glob("_empty-*"), *self.out.glob("_split-*"), self.out / RECORD_NAME]:
                path.unlink()
            raise InputError(f"{self.download.profile.name} has no rows there; choose a region that the survey covers")
        if not self.complete:
            self._record(complete=True, rows=rows)
        return rows

    def _record(self, **details: object) -> None:
        mark = Mark(kind="fetched", survey=self.download.profile.name)
        write_record(self.out, mark, url=self.url, request=self.request, **details)
