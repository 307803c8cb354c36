"""Ask a TAP service for one table, and try again when it fails in a way that may pass."""

import re
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import TypeVar

import urllib3

from catalogs.base.errors import InputError
from catalogs.base.retrying import PassingFailure, retry_after_seconds, retrying
from catalogs.base.urls import public_url
from catalogs.base.wording import counted
from catalogs.fetching.failures import BadQuery, SlowQuery, require_success
from catalogs.remote.address import Address
from catalogs.remote.transport import BLOCK_BYTES, pool_for, reason_of
from catalogs.tables.votable import VOTable

# Services end a synchronous query after 10 to 60 s, so a longer silence is a query that will not finish.
TIMEOUT = urllib3.Timeout(connect=20, read=120)
MAX_RESPONSE_BYTES = 2 << 30
_STATUS_BYTES = 1 << 14  # an answer's status stands within this distance of its start or its end
# Many services answer with a redirect to the result. The library follows those, and repeats nothing itself.
_ONLY_REDIRECTS = urllib3.Retry(connect=False, read=False, other=0, redirect=5, respect_retry_after_header=False)

Result = TypeVar("Result")


class TapClient:
    """A TAP service at `url`. The wait before each further try is twice as long as the one before."""

    def __init__(self, url: str, retries: int, first_wait_seconds: float) -> None:
        if not re.fullmatch(r"https?://\S+", url):
            raise InputError(
                f"{public_url(url)!r} is not the address of a TAP service; give one that starts with https://"
            )
        self.address = Address.of(url)
        self._retries = retries
        self._first_wait_seconds = first_wait_seconds

    def ask(self, adql: str, max_rows: int, scratch: Path, read: Callable[[VOTable], Result]) -> Result:
        """Save the answer to a query at `scratch`, and return what `read` makes of it. May raise `SlowQuery`."""
        tries = 0

        def attempt() -> Result:
            nonlocal tries
            tries += 1
            self._save(adql, max_rows, scratch)
            try:
                return read(VOTable(scratch))
            except InputError as error:
                raise PassingFailure(str(error).replace(str(scratch), "the answer").rpartition(";")[0]) from error

        try:
            return retrying(attempt, self._retries, self._first_wait_seconds)
        except PassingFailure as failure:
            raise InputError(
                f"{self.address} failed {counted(tries, 'time')} ({failure}); run the same command later to resume, "
                "or choose a mirror with --url"
            ) from None
        except BadQuery as refusal:
            raise InputError(
                f"{self.address} refused the query ({refusal}); check --url, or correct the archive's table and "
                "columns in a copy of the survey's profile"
            ) from None

    def _save(self, adql: str, max_rows: int, scratch: Path) -> None:
        try:
            response = self._post({"REQUEST": "doQuery", "LANG": "ADQL", "MAXREC": str(max_rows), "QUERY": adql})
            try:
                ends = self._write(response, scratch)
            finally:
                response.close()
                response.release_conn()
        except urllib3.exceptions.ReadTimeoutError:
            raise SlowQuery(f"no answer in {TIMEOUT.read_timeout:g} s") from None
        except urllib3.exceptions.HTTPError as error:
            raise PassingFailure(reason_of(error)) from None
        wait_seconds = retry_after_seconds(response.headers.get("Retry-After"))
        require_success(response.status, ends.decode(errors="replace"), wait_seconds)

    def _post(self, form: dict[str, str]) -> urllib3.BaseHTTPResponse:
        url = self.address.request_url("" if self.address.name == "sync" else "/sync")
        return pool_for(url).request(
            "POST",
            url,
            fields=form,
            encode_multipart=False,
            headers=urllib3.make_headers(accept_encoding="gzip", user_agent="sky-indexer")
            | self.address.login_header(),
            preload_content=False,
            retries=_ONLY_REDIRECTS,
            timeout=TIMEOUT,
        )

    def _write(self, response: urllib3.BaseHTTPResponse, scratch: Path) -> bytes:
        """Save an answer, and return its start and its end."""
        start = response.read(_STATUS_BYTES)
        end = b""
        if response.status >= HTTPStatus.BAD_REQUEST:
            return start
        with scratch.open("wb") as stream:
            stream.write(start)
            for block in response.stream(BLOCK_BYTES):
                stream.write(block)
                end = (end + block)[-_STATUS_BYTES:]
                if stream.tell() > MAX_RESPONSE_BYTES:
                    raise InputError(f"{self.address} sent over 2 GB for one piece; lower --max-rows")
        return start + end
