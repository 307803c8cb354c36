"""Ask a TAP service for one table, through pyvo, and try again when it fails in a way that may pass."""

import re
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from http import HTTPStatus
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

import requests
from astropy.table import Table
from pyvo.dal import TAPService

from catalogs.base.errors import InputError, ServerDown
from catalogs.base.messages import Message, Option
from catalogs.base.retrying import PassingFailure, retrying
from catalogs.base.urls import public_url
from catalogs.base.wording import counted
from catalogs.fetching.failures import BadQuery, SlowQuery, failure_of
from catalogs.remote.address import Address

RETRIES = 4
FIRST_WAIT_SECONDS = 1.0
RESUME_REMEDY = Message("run the same command later to resume, or choose a mirror with {}", Option("url"))
# To connect, and between two bytes. Services end a synchronous query after about a minute.
TIMEOUT_SECONDS = (20, 120)
LONGEST_JOB_SECONDS = 7200  # ESA allows a job 90 minutes, and it may wait in a queue first
_FIRST_POLL_SECONDS = 0.5
_LONGEST_POLL_SECONDS = 30
_POLL_GROWTH = 1.3
_ENDED_PHASES = ("COMPLETED", "ERROR", "ABORTED")
_NO_JOBS = (HTTPStatus.NOT_FOUND, HTTPStatus.METHOD_NOT_ALLOWED, HTTPStatus.NOT_IMPLEMENTED)
# Services that cut an answer without saying so cut it at a round number. Splitting a whole one does no harm.
_ROUND_ROWS = 1000

Result = TypeVar("Result")


class TapAnswer(NamedTuple):
    """The rows that a query gave, and whether the service left others out."""

    table: Table
    truncated: bool


class _TapSession(requests.Session):
    """Gives every request a time limit, sends credentials to their own host only, and keeps the last response."""

    def __init__(self, address: Address) -> None:
        super().__init__()
        self.headers["User-Agent"] = "sky-indexer"
        self.last: requests.Response | None = None
        self._open: list[requests.Response] = []
        self._address = address

    def request(self, method: Any, url: Any, *args: Any, **options: Any) -> requests.Response:
        self.last = None
        if urlsplit(url)[:2] == urlsplit(self._address.public)[:2]:
            options["headers"] = self._address.login_header()
            url += f"?{self._address.query}" * bool(self._address.query and "?" not in url)
        options["timeout"] = TIMEOUT_SECONDS
        self.last = super().request(method, url, *args, **options)
        self._open.append(self.last)
        return self.last

    def close_responses(self) -> None:
        """pyvo leaves some unread."""
        while self._open:
            self._open.pop().close()


class TapClient:
    """A TAP service at `url`, which is asked one thing at a time. Each wait is twice as long as the one before."""

    def __init__(self, url: str, retries: int = RETRIES) -> None:
        if not re.fullmatch(r"https?://\S+", url):
            raise InputError(
                f"{public_url(url)!r} is not the address of a TAP service", "give one that starts with https://"
            )
        self.address = Address.of(url)
        self.retries = retries
        self.has_jobs = True  # until the service shows otherwise
        self._needs_jobs = False  # once a synchronous query has been too slow
        self._session = _TapSession(self.address)
        self._service = TAPService(self.address.public.removesuffix("/sync"), session=self._session)

    def close(self) -> None:
        self._session.close()

    @cached_property
    def row_limit(self) -> float:
        """The most rows that the service says an answer can have; infinite if it does not say."""
        with suppress(PassingFailure, BadQuery, SlowQuery, TypeError, ValueError):
            return int(self._call(lambda: self._service.hardlimit)) or float("inf")
        return float("inf")

    def ask(self, adql: str, max_rows: int, as_job: bool = False) -> TapAnswer:
        """The answer to a query. A synchronous one that is too slow, or is cut short, is sent again as a job.

        Raises `SlowQuery` if a job is too slow too, `BadQuery` if the query is refused, and `ServerDown`.
        """
        if (as_job or self._needs_jobs) and (answer := self._ask_as_job(adql, max_rows)):
            return answer
        try:
            answer = self._patiently(lambda: self._run_sync(adql, max_rows))
        except SlowQuery:
            self._needs_jobs = True
            if answer := self._ask_as_job(adql, max_rows):
                return answer
            raise
        if answer.truncated and len(answer.table) < max_rows:
            return self._ask_as_job(adql, max_rows) or answer
        return answer

    def _ask_as_job(self, adql: str, max_rows: int) -> TapAnswer | None:
        return self._patiently(lambda: self._run_job(adql, max_rows)) if self.has_jobs else None

    def _run_sync(self, adql: str, max_rows: int) -> TapAnswer:
        return self._answer(lambda: self._service.run_sync(adql, maxrec=max_rows), max_rows, is_final=not self.has_jobs)

    def _run_job(self, adql: str, max_rows: int) -> TapAnswer | None:
        """Run a job, and remove it from the service afterwards. None if the service has no jobs."""
        try:
            job = self._call(lambda: self._service.submit_job(adql, maxrec=max_rows))
        except (BadQuery, PassingFailure):
            if self._session.last is None or self._session.last.status_code not in _NO_JOBS:
                raise
            self.has_jobs = False
            return None
        try:
            self._call(job.run)
            self._wait_for(job)
            self._call(job.raise_if_error)
            return self._patiently(lambda: self._answer(job.fetch_result, max_rows, is_final=True))
        except BadQuery:
            if self._session.last is not None and self._session.last.status_code == HTTPStatus.NOT_FOUND:
                raise PassingFailure("it lost the job") from None
            raise
        finally:
            with suppress(PassingFailure, BadQuery, SlowQuery):
                self._call(job.delete)

    def _wait_for(self, job: Any) -> None:
        """pyvo's own wait would go on asking a service that is down."""
        deadline = time.monotonic() + LONGEST_JOB_SECONDS
        pause = _FIRST_POLL_SECONDS
        while self._patiently(lambda: self._call(lambda: job.phase)) not in _ENDED_PHASES:
            if time.monotonic() > deadline:
                raise SlowQuery(f"a job had not ended after {LONGEST_JOB_SECONDS / 3600:g} hours")
            time.sleep(pause)
            pause = min(pause * _POLL_GROWTH, _LONGEST_POLL_SECONDS)

    def _answer(self, run: Callable[[], Any], max_rows: int, is_final: bool) -> TapAnswer:
        """`is_final` means that there is no way to ask for more rows, so an overflow shows the service's limit."""
        results = self._call(run)
        table = self._call(results.to_table)
        rows = len(table)
        overflowed = results.status[0].upper() == "OVERFLOW"
        if overflowed and is_final and 0 < rows < max_rows:
            self.row_limit = rows
        return TapAnswer(table, truncated=overflowed or rows == max_rows or (rows > 0 and rows % _ROUND_ROWS == 0))

    def _call(self, action: Callable[[], Result]) -> Result:
        """Do something with pyvo, and turn its errors into `SlowQuery`, `BadQuery` and `PassingFailure`."""
        try:
            with warnings.catch_warnings(action="ignore"):  # of small departures from the standards
                return action()
        except (MemoryError, InputError):
            raise
        except Exception as error:  # pyvo lets those of its XML parsers and of urllib3 through
            raise failure_of(error, self._session.last) from None
        finally:
            self._session.close_responses()

    def _patiently(self, attempt: Callable[[], Result]) -> Result:
        try:
            return retrying(attempt, self.retries, FIRST_WAIT_SECONDS)
        except PassingFailure as failure:
            raise ServerDown(
                f"{self.address} failed {counted(self.retries + 1, 'time')} ({failure})",
                RESUME_REMEDY,
            ) from None
