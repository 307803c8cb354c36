"""Ask a TAP service for one table, and try again when it fails in a way that may pass."""

import re
import time
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypeVar

from catalogs.base.errors import InputError, import_extra
from catalogs.tables.votable import VOTable

TIMEOUT_SECONDS = 600.0
MAX_RESPONSE_BYTES = 2 << 30
_LONGEST_WAIT_SECONDS = 120.0
_PASSING_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS)
_BLOCK_BYTES = 1 << 20
_ERROR_PAGE_BYTES = 1 << 14

Result = TypeVar("Result")


class _PassingFailure(Exception):
    """A request failed, and may succeed later."""

    def __init__(self, reason: str, wait_seconds: float = 0.0) -> None:
        super().__init__(reason)
        self.wait_seconds = wait_seconds


class TapClient:
    """A TAP service at `url`. The wait before each further try is twice as long as the one before."""

    def __init__(self, url: str, retries: int, first_wait_seconds: float) -> None:
        if not re.fullmatch(r"https?://\S+", url):
            raise InputError(f"{url!r} is not the address of a TAP service; give one that starts with https://")
        pyvo = import_extra("pyvo", "fetch", "Downloading a catalog")
        self._requests = requests = import_extra("requests", "fetch", "Downloading a catalog")
        self.url = url
        self._retries = retries
        self._first_wait_seconds = first_wait_seconds
        self._session = requests.Session()
        send = self._session.send
        # pyvo sets no timeout, so a silent server would hang it for ever.
        self._session.send = lambda request, **options: send(request, **options | {"timeout": TIMEOUT_SECONDS})
        self._service = pyvo.dal.TAPService(url, session=self._session)

    def close(self) -> None:
        self._session.close()

    def ask(self, adql: str, max_rows: int, scratch: Path, read: Callable[[VOTable], Result]) -> Result:
        """Save the answer to a query at `scratch`, and return what `read` makes of it."""
        for attempt in range(self._retries + 1):
            try:
                self._save(adql, max_rows, scratch)
                try:
                    return read(VOTable(scratch))
                except InputError as error:
                    raise _PassingFailure(str(error).replace(str(scratch), "the answer").rpartition(";")[0]) from error
            except _PassingFailure as failure:
                reason = str(failure)
                if attempt < self._retries:
                    wait = max(failure.wait_seconds, self._first_wait_seconds * 2**attempt)
                    time.sleep(min(wait, _LONGEST_WAIT_SECONDS))
        raise InputError(
            f"{self.url} failed {self._retries + 1} times ({reason}); run the same command later to resume, "
            "or choose a mirror with --url"
        )

    def _save(self, adql: str, max_rows: int, scratch: Path) -> None:
        try:
            with self._service.create_query(adql, maxrec=max_rows).submit(post=True) as response:
                self._check(response)
                with scratch.open("wb") as stream:
                    for block in response.iter_content(_BLOCK_BYTES):
                        stream.write(block)
                        if stream.tell() > MAX_RESPONSE_BYTES:
                            raise InputError(f"{self.url} sent over 2 GB for one piece; lower --max-rows")
        except self._requests.RequestException as error:
            raise _PassingFailure(f"{type(error).__name__}: {str(error)[-200:]}") from error

    def _check(self, response: Any) -> None:
        if (status := response.status_code) < HTTPStatus.BAD_REQUEST:
            return
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _PASSING_STATUSES:
            wait = response.headers.get("Retry-After", "")
            raise _PassingFailure(f"HTTP {status}", float(wait) if wait.isdecimal() else 0.0)
        body = next(response.iter_content(_ERROR_PAGE_BYTES), b"").decode(errors="replace")
        said = " ".join(re.sub(r"<[^<>]*>", " ", body).split())[:300]
        raise InputError(
            f"{self.url} refused the query (HTTP {status}: {said}); check --url, or correct the archive's table "
            "and columns in a copy of the survey's profile"
        )
