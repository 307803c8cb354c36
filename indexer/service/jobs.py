"""Uploads and their results, of which a bounded number is kept. Only the event loop's thread uses the store."""

import secrets
import shutil
import threading
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from http import HTTPStatus
from pathlib import Path
from typing import BinaryIO

from catalogs.base.errors import InputError
from catalogs.base.messages import Terms, worded
from catalogs.base.wording import counted
from indexer.service.answers import RefusedRequest
from indexer.service.limits import ServiceLimits
from solver.inputs.signatures import PICTURE_SUFFIXES
from solver.options import SolveOptions
from solver.outcomes import FileOutcome
from solver.results import Solution

# KStars reads ids as 32-bit integers. They are random because astroquery keeps each WCS in a cache under its address,
# and would show an old one if a restarted service counted from 1 again.
_ID_LIMIT = 2**31
_MAX_NAME_CHARS = 255
_UNPRINTABLE = ("Cc", "Cf", "Cs", "Zl", "Zp")  # Unicode's categories of controls, surrogates and line breaks


@dataclass(eq=False)
class UploadJob:
    """One upload. Its `name` is the client's text, and is never a part of a path."""

    number: int
    name: str
    path: Path  # alone in its folder, so that no reader finds a file beside it
    options: SolveOptions = field(default_factory=SolveOptions)
    cancel: threading.Event = field(default_factory=threading.Event)
    is_queued: bool = False
    started: datetime | None = None
    finished: datetime | None = None
    outcomes: list[FileOutcome] = field(default_factory=list)  # one for each detector, once it has finished
    is_photo: bool = False  # a JPEG or a PNG; known once it is solved
    is_broken: bool = False  # by a fault of the service, and not of the upload
    stored_bytes: int = 0
    readers: int = 0

    @property
    def outcome(self) -> FileOutcome | None:
        """That of the first detector, which is the only one unless the options ask for all."""
        return self.outcomes[0] if self.outcomes else None

    @property
    def solution(self) -> Solution | None:
        return (self.outcome.result or None) if self.outcome else None

    def for_client(self, text: str, terms: Terms) -> str:
        """A message in the client's terms. The server's paths, which any decoder may have named, are hidden."""
        hidden = (
            worded(text, terms).replace(str(self.path), "\0").replace(str(self.path.parent), "the service's folder")
        )
        return hidden.replace("\0", self.name)


def _shown_name(given: str) -> str:
    printable = (" " if unicodedata.category(char) in _UNPRINTABLE else char for char in given[-_MAX_NAME_CHARS:])
    return "".join(printable).strip() or "upload"


class JobStore:
    """The jobs that are arriving, waiting or running, and the latest that have finished."""

    def __init__(self, folder: Path, limits: ServiceLimits) -> None:
        self._folder = folder
        self._limits = limits
        self.active: dict[int, UploadJob] = {}
        self._done: dict[int, UploadJob] = {}  # the oldest first

    def admit(self, name: str) -> UploadJob:
        """Give an upload a place in the queue and a folder."""
        if len(self.active) >= self._limits.threads + self._limits.queue:
            reason = f"the service is busy with {counted(len(self.active), 'job')}; try again in a moment"
            raise RefusedRequest(HTTPStatus.SERVICE_UNAVAILABLE, reason)
        number = 0
        while not number or number in self.active or number in self._done:
            number = secrets.randbelow(_ID_LIMIT)
        # A known ending lets the reader say that a damaged picture is one.
        suffix = next((it for it in PICTURE_SUFFIXES if name.lower().endswith(it)), "")
        job = UploadJob(number, _shown_name(name), self._folder / str(number) / f"upload{suffix}")
        job.path.parent.mkdir()
        self.active[number] = job
        return job

    def drop(self, job: UploadJob) -> None:
        self.active.pop(job.number, None)
        self._done.pop(job.number, None)
        shutil.rmtree(job.path.parent, ignore_errors=True)

    def finish(self, job: UploadJob) -> None:
        self._done[job.number] = self.active.pop(job.number)
        self._make_room(job)

    def find(self, number: str) -> UploadJob:
        key = int(number) if number.isascii() and number.isdigit() and len(number) <= len(str(_ID_LIMIT)) else 0
        job = self.active.get(key) or self._done.get(key)
        if job is None or not job.is_queued:
            reason = "there is no such job; the service keeps only its latest results, so upload the file again"
            raise RefusedRequest(HTTPStatus.NOT_FOUND, reason)
        return job

    @contextmanager
    def reading(self, job: UploadJob) -> Iterator[None]:
        """Keep a job's files while they are used, and then count any that were added."""
        job.readers += 1
        try:
            yield
        finally:
            job.readers -= 1
            self._make_room(job)

    def _make_room(self, changed: UploadJob) -> None:
        if changed.number not in self._done:
            return
        changed.stored_bytes = sum(path.stat().st_size for path in changed.path.parent.glob("upload*"))
        stored_bytes = sum(job.stored_bytes for job in self._done.values())
        for job in list(self._done.values())[:-1]:
            if len(self._done) <= self._limits.results and stored_bytes <= self._limits.stored_bytes:
                return
            if not job.readers:
                stored_bytes -= job.stored_bytes
                self.drop(job)


class Arrival:
    """A context in which one upload may arrive. Unless its job is queued by the end, its place and file are freed."""

    def __init__(self, store: JobStore) -> None:
        self._store = store
        self._job: UploadJob | None = None

    def __enter__(self) -> "Arrival":
        return self

    def __exit__(self, *_: object) -> None:
        if self._job and not self._job.is_queued:
            self._store.drop(self._job)

    @property
    def has_file(self) -> bool:
        return self._job is not None

    @property
    def job(self) -> UploadJob:
        if self._job is None:
            raise InputError(
                "the request has no file", "send multipart/form-data, with the picture in the field 'file'"
            )
        return self._job

    def open(self, name: str) -> BinaryIO:
        self._job = self._store.admit(name)
        return self._job.path.open("wb")
