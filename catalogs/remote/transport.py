"""Requests over a few shared connections, with redirects and retries. No message shows a credential."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from http import HTTPStatus
from typing import NamedTuple, TypeVar
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3 import BaseHTTPResponse

from catalogs.base.errors import InputError, ServerDown
from catalogs.base.retrying import LONGEST_ASKED_WAIT_SECONDS, PassingFailure, is_passing, retry_after_seconds, retrying
from catalogs.base.wording import counted
from catalogs.remote.address import Address
from catalogs.remote.s3 import learned_regions, named_region

CONNECTIONS = 4  # per host and process: enough to hide latency, and polite to an archive
FIRST_WAIT_SECONDS = 0.5  # and each later wait is twice as long
BLOCK_BYTES = 1 << 20
_RETRIES_OF_SILENT_HOST = 2  # a host that has never answered is more likely misspelt than busy
_LONGEST_BRIEF_WAIT_SECONDS = 5
_MOST_REDIRECTS = 10
_MOST_DOCUMENT_BYTES = 64 << 20
_MOST_SKIPPED_BYTES = 1 << 14
_REASONS = {
    urllib3.exceptions.NameResolutionError: "the host is unknown",
    urllib3.exceptions.NewConnectionError: "no connection could be made",
    urllib3.exceptions.TimeoutError: "it timed out",
    urllib3.exceptions.SSLError: "TLS failed, or the certificate is not trusted",
    urllib3.exceptions.ProxyError: "the proxy failed",
    urllib3.exceptions.DecodeError: "the answer could not be decompressed",
}

Result = TypeVar("Result")

_POOLS_LOCK = threading.Lock()
_answering_hosts: set[str] = set()
_quiet_until: dict[str, float] = {}  # by host, so that one Retry-After holds back every thread


class Patience(NamedTuple):
    """How long a request is kept up."""

    retries: int
    timeout: urllib3.Timeout
    sits_out_delays: bool  # whether it goes on after a timeout, or when the server asks for a long wait


# The waits add up to about a minute. Some archives make a file only when it is asked for.
PATIENT = Patience(7, urllib3.Timeout(connect=20, read=180), sits_out_delays=True)
# For the first request about a catalog that the cache can serve.
BRIEF = Patience(3, urllib3.Timeout(connect=10, read=45), sits_out_delays=False)


class Refusal(InputError):
    """The server answered that it does not have a file, or will not give it."""

    def __init__(self, problem: str, remedy: str, status: int) -> None:
        super().__init__(problem, remedy)
        self.status = status


class NoAnswer(ServerDown):
    """The server gave no usable answer, for a `reason` of a few words."""

    def __init__(self, problem: str, reason: str, remedy: str) -> None:
        super().__init__(f"{problem} ({reason})", remedy)
        self.reason = reason


class Abandoned(Exception):
    """The caller no longer wants the answer."""


def get(
    address: Address,
    read: Callable[[BaseHTTPResponse], Result],
    byte_range: tuple[int, int] | None = None,
    url_of: Callable[[Address], str] = Address.request_url,
    stop: threading.Event | None = None,
    patience: Patience = PATIENT,
    method: str = "GET",
) -> Result:
    """What `read` makes of a successful answer. It is called again if it raises `PassingFailure`, or the line fails.

    `byte_range` is a start and an exclusive end. `url_of` gives the URL to ask for. Setting `stop` ends any wait.
    """
    host = urlsplit(url_of(address)).netloc
    stop = stop or threading.Event()
    tries = 0

    def wait(seconds: float) -> None:
        if stop.wait(max(seconds, 0)):
            raise Abandoned

    def unreached(reason: str) -> NoAnswer:
        return NoAnswer(f"{address} cannot be reached", reason, "check the URL and the network")

    def attempt() -> Result:
        nonlocal tries
        tries += 1
        wait(_quiet_until.get(host, 0) - time.monotonic())
        try:
            with _answer(address, url_of, byte_range, method, patience.timeout) as response:
                _answering_hosts.add(host)
                _require_success(address, response)
                return read(response)
        except PassingFailure as failure:
            if failure.wait_seconds > _LONGEST_BRIEF_WAIT_SECONDS and not patience.sits_out_delays:
                raise NoAnswer(f"{address} is busy", str(failure), "run the same command later") from None
            if 0 < failure.wait_seconds <= LONGEST_ASKED_WAIT_SECONDS:
                _quiet_until[host] = time.monotonic() + failure.wait_seconds
            raise
        except urllib3.exceptions.HTTPError as error:
            reason = reason_of(error)
            is_unreached = isinstance(error, urllib3.exceptions.ConnectTimeoutError | urllib3.exceptions.SSLError)
            if is_unreached and host not in _answering_hosts and tries > _RETRIES_OF_SILENT_HOST:
                raise unreached(reason) from None
            if _has_timed_out(error) and not patience.sits_out_delays:
                raise unreached(reason) from None
            raise PassingFailure(reason) from None

    try:
        return retrying(attempt, patience.retries, FIRST_WAIT_SECONDS, wait)
    except PassingFailure as failure:
        remedy = "run the same command later, and it will continue from what has been downloaded"
        raise NoAnswer(f"{address} failed {counted(tries, 'time')}", str(failure), remedy) from None


def _has_timed_out(error: Exception) -> bool:
    """urllib3 counts a refused connection among the timeouts."""
    is_refused = isinstance(error, urllib3.exceptions.NewConnectionError)
    return isinstance(error, urllib3.exceptions.TimeoutError) and not is_refused


def document(
    address: Address, url_of: Callable[[Address], str] = Address.request_url, patience: Patience = PATIENT
) -> str | None:
    """The text of a small file; None if it is not there. S3 says "forbidden" of a missing key, so that counts too."""

    def read(response: BaseHTTPResponse) -> str:
        content = bytearray()
        for block in blocks_of(response):
            content += block
            if len(content) > _MOST_DOCUMENT_BYTES:
                raise InputError(f"{address} is too large to be a part of a HATS catalog's layout", "check the URL")
        return content.decode("utf-8-sig", errors="replace")

    try:
        return get(address, read, url_of=url_of, patience=patience)
    except Refusal as refusal:
        if refusal.status == HTTPStatus.UNAUTHORIZED:
            raise
        return None


def blocks_of(response: BaseHTTPResponse) -> Iterator[bytes]:
    """The body of an answer, decompressed. Read it in no other way: urllib3 would lose its place among HTTP chunks."""
    return response.stream(BLOCK_BYTES, decode_content=True)  # which is not the default for chunks


@contextmanager
def _answer(
    address: Address,
    url_of: Callable[[Address], str],
    byte_range: tuple[int, int] | None,
    method: str,
    timeout: urllib3.Timeout,
) -> Iterator[BaseHTTPResponse]:
    """The answer at the end of any redirects. The password goes only to the host that it was given for."""
    url = url_of(address)
    home = urlsplit(url)
    for _ in range(_MOST_REDIRECTS):
        headers = {"User-Agent": "sky-indexer", "Accept-Encoding": "identity"}
        if byte_range:
            headers["Range"] = f"bytes={byte_range[0]}-{byte_range[1] - 1}"
        here = urlsplit(url)
        if here.netloc == home.netloc and here.scheme in (home.scheme, "https"):
            headers |= address.login_header()
        response = pool_for(url).request(
            method, url, headers=headers, preload_content=False, redirect=False, retries=False, timeout=timeout
        )
        try:
            if address.is_s3 and not address.endpoint and (region := named_region(response)):
                learned_regions[address.s3_bucket] = region
                if url_of(address) != url:
                    url = url_of(address)
                    continue
            if not (location := response.get_redirect_location()):
                yield response
                return
        finally:
            _release(response)
        url = urljoin(url, location)
        if urlsplit(url).scheme not in ("http", "https"):
            break
    raise InputError(
        f"{address} redirects in a circle, or away from the web", "give the address that it should lead to"
    )


def _release(response: BaseHTTPResponse) -> None:
    """Give the connection back, open if the rest of the answer is short enough to skip."""
    if response.length_remaining is not None and response.length_remaining < _MOST_SKIPPED_BYTES:
        response.drain_conn()
    else:
        response.close()
    response.release_conn()


def _require_success(address: Address, response: BaseHTTPResponse) -> None:
    status = response.status
    if status in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
        return
    if is_passing(status) and status != HTTPStatus.NOT_IMPLEMENTED:
        raise PassingFailure(f"HTTP {status}", retry_after_seconds(response.headers.get("Retry-After")))
    if address.endpoint and (region := named_region(response)) not in (None, address.region):
        raise InputError(
            f"{address.endpoint} says that {address} is in the region {region}",
            "set AWS_ENDPOINT_URL to that region's endpoint, or unset it",
        )
    remedy = "check the URL"
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        remedy += ", and that the bucket is public" if address.is_s3 else " and its credentials"
    verb = "does not exist" if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE) else "was refused"
    raise Refusal(f"{address} {verb} (HTTP {status})", remedy, status)


def reason_of(error: Exception) -> str:
    """In words of our own, since the library's may quote the URL."""
    return next((words for kind, words in _REASONS.items() if isinstance(error, kind)), "the connection broke")


def pool_for(url: str) -> urllib3.PoolManager:
    parts = urlsplit(url)
    proxy = None if proxy_bypass(parts.netloc) else getproxies().get(parts.scheme)
    with _POOLS_LOCK:
        return _pool(proxy, os.getpid())


@cache
def _pool(proxy: str | None, process: int) -> urllib3.PoolManager:
    """A forked process must not share its parent's connections."""
    if proxy is None:
        return urllib3.PoolManager(maxsize=CONNECTIONS, block=True)
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    login = unquote(urlsplit(proxy).netloc.rpartition("@")[0])
    headers = urllib3.make_headers(proxy_basic_auth=login or None)
    return urllib3.ProxyManager(proxy, proxy_headers=headers, maxsize=CONNECTIONS, block=True)
