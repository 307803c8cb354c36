"""A download on disk: a Parquet file for each piece, and a record of what was asked for."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import JsonValue

from catalogs.base.errors import InputError
from catalogs.base.files import replacing
from catalogs.base.held_files import remove_file
from catalogs.base.replacing import Claim, ResultOrigin, input_key
from catalogs.provenance import RECORD_NAME, FolderRecord
from catalogs.reading.catalog_place import recorded_files, require_no_tables
from catalogs.surveys.profile import SURVEY_KEY
from catalogs.tables import open_table

STORED = "piece-{}.parquet"
_EMPTY = "_empty-{}"


class DownloadRecord(FolderRecord, frozen=True):
    """What a folder was downloaded from. A download resumes only if its `request` is the same."""

    url: str
    request: dict[str, JsonValue]
    complete: bool
    rows: int | None = None  # once it is complete


def _claim(request: dict[str, JsonValue], force: bool) -> Claim:
    key = input_key(request)

    def origin_of(folder: Path) -> ResultOrigin | None:
        if record := DownloadRecord.read(folder):
            return ResultOrigin(input_key(record.request), "a download of another survey, region or depth")
        return None if folder.is_file() or any(folder.glob("[!.]*")) else ResultOrigin(key)

    return Claim(key, origin_of, force, foreign="holds something other than a download")


def _stored_files(out: Path) -> list[Path]:
    """All that we wrote in a folder, with its record last. That of an unfinished download does not list its pieces."""
    pieces = [*out.glob(STORED.format("*")), *out.glob(_EMPTY.format("*"))] if DownloadRecord.read(out) else []
    return list(dict.fromkeys([*pieces, *recorded_files(out)]))


def require_place(out: Path, request: dict[str, JsonValue], force: bool) -> None:
    """Raise `InputError` unless a download may go on in a folder, or may take the place of what is there."""
    claim, out = _claim(request, force), out.resolve()
    claim.require(out, folder=True)
    if out.is_dir() and not claim.owns(out):
        own = set(_stored_files(out))
        require_no_tables(out, (path for path in out.rglob("*") if not path.is_dir() and path not in own))


class DownloadFolder:
    """A piece is done once its file exists, or a marker that it was empty. Nothing changes before the first."""

    def __init__(self, out: Path, survey: str, url: str, request: dict[str, JsonValue], force: bool = False) -> None:
        self.out = out
        self._blank = DownloadRecord(kind="fetched", survey=survey, url=url, request=request, complete=False)
        require_place(out, request, force)
        self._is_taken = out.exists() and not _claim(request, force).owns(out.resolve())  # by what `force` replaces
        self.record = (None if self._is_taken else DownloadRecord.read(out)) or self._blank
        self._done = {path.stem.partition("-")[2] for path in (*self.files(), *self._matching(_EMPTY.format("*")))}
        self._split = {name[:end] for name in self._done for end in range(len(name))}

    @property
    def is_complete(self) -> bool:
        return self.record.complete and all((self.out / name).is_file() for name in self.record.files)

    def files(self) -> list[Path]:
        return self._matching(STORED.format("*"))

    def _matching(self, pattern: str) -> list[Path]:
        return [] if self._is_taken else sorted(self.out.glob(pattern))

    def is_done(self, piece: str) -> bool:
        return piece in self._done

    def was_split(self, piece: str) -> bool:
        """Whether an earlier run has fetched a part of a piece."""
        return piece in self._split

    def note(self, **facts: Any) -> None:
        """Change some fields of the record."""
        self.record = self.record.model_copy(update=facts)
        if self._done:
            self.record.write(self.out)

    def store(self, piece: str, columns: dict[str, np.ndarray], units: dict[str, str]) -> None:
        """Save the rows of a piece, which may be none."""
        if self._is_taken:  # only now, so that a service that fails costs nothing
            for path in _stored_files(self.out) if self.out.is_dir() else [self.out]:
                remove_file(path)
            self._is_taken = False
        if not self._done:
            self.out.mkdir(parents=True, exist_ok=True)
            self.record.write(self.out)
        if len(next(iter(columns.values()))):
            from catalogs.writing import write_parquet

            metadata = {SURVEY_KEY: str(self.record.survey)}
            with replacing(self.out / STORED.format(piece)) as part:
                write_parquet([columns], [part], metadata, units)
        else:
            (self.out / _EMPTY.format(piece)).touch()
        self._done.add(piece)

    def finish(self) -> int:
        """Mark the download as complete, and return its rows. Raises `InputError` if there are none."""
        rows = sum(open_table(path).declared_rows or 0 for path in self.files())
        if not rows:
            self.clear()
            raise InputError(f"{self.record.survey} has no rows there", "choose a region that the survey covers")
        if not self.is_complete:
            self.note(complete=True, rows=rows)
        return rows

    def clear(self) -> None:
        """Remove all that was downloaded. A folder that is half cleared is an unfinished download."""
        self.note(complete=False)
        for path in (*self.files(), *self.out.glob(_EMPTY.format("*")), self.out / RECORD_NAME):
            remove_file(path)
        self.record = self._blank
        self._done = set()
        self._split = set()

    def sweep(self) -> None:
        """Remove the files that a killed download has left half written."""
        for path in self.out.glob(".*.part.*") if self._done else ():
            remove_file(path)
