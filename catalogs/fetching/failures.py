"""Tell from a TAP service's error whether a query was too slow, was wrong, or came at a bad moment."""

import re
from collections.abc import Iterator
from http import HTTPStatus

import requests
import urllib3
from pyvo.dal import DALQueryError

from catalogs.base.retrying import PassingFailure, is_passing, retry_after_seconds

_TIMEOUT_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.GATEWAY_TIMEOUT)
_MESSAGE_CHARS = 300
# TAP has one status for every error, so only the service's own words tell them apart.
_SAYS_WRONG = re.compile(r"incorrect adql|syntax|could not parse|unknown (column|table)|unresolved identifier", re.I)
_SAYS_SLOW = re.compile(r"\btimed?[ -]?out|time limit|execution time|too long|aborted|no useful error", re.I)
_SAYS_PASSING = re.compile(r"busy|try again|too many|unavailable|overload|maintenance|connection", re.I)


class SlowQuery(Exception):
    """A query ran out of time. It would do so again, but a smaller one may not."""


class BadQuery(Exception):
    """The service will never answer this query."""


def failure_of(error: BaseException, response: requests.Response | None) -> Exception:
    """What an error of pyvo means, given the response, if any, to the request that caused it.

    The libraries' own messages are not passed on, since they may quote a URL with its token.
    """
    if any(isinstance(cause, urllib3.exceptions.ReadTimeoutError) for cause in _causes(error)):
        return SlowQuery("it fell silent")
    if response is None:
        return PassingFailure("no connection could be made, or it broke")
    status = response.status_code
    said = " ".join(str(error.reason).split())[:_MESSAGE_CHARS] if isinstance(error, DALQueryError) else ""
    wait_seconds = retry_after_seconds(response.headers.get("Retry-After"))
    if _SAYS_WRONG.search(said):
        return BadQuery(said)
    if status in _TIMEOUT_STATUSES or _SAYS_SLOW.search(said):
        return SlowQuery(said or f"HTTP {status}")
    if is_passing(status):
        return PassingFailure(f"HTTP {status}", wait_seconds)
    if not response.ok:
        return BadQuery(f"HTTP {status}: {said}" if said else f"HTTP {status}")
    if said and not _SAYS_PASSING.search(said):
        return BadQuery(said)
    return PassingFailure(said or "the answer was cut short, or is no table", wait_seconds)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
