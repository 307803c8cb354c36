"""Tell from a TAP service's answer whether a query was too slow, was wrong, or came at a bad moment."""

import html
import re
from http import HTTPStatus

from catalogs.base.retrying import PassingFailure, is_passing

_TIMEOUT_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.GATEWAY_TIMEOUT)
_MESSAGE_CHARS = 300
_ERROR_INFO = re.compile(
    r"""<(?:\w+:)?INFO\b(?=[^<>]*name=["']QUERY_STATUS["'])(?=[^<>]*value=["']ERROR["'])[^<>]*>"""
    r"\s*(?:<!\[CDATA\[(.*?)\]\]>|([^<]*))",
    re.DOTALL,
)
_SAYS_WRONG = re.compile(r"incorrect adql|syntax|unknown (column|table)|unresolved identifier", re.IGNORECASE)
_SAYS_SLOW = re.compile(r"\btimed?[ -]?out|time limit|execution time", re.IGNORECASE)
_SAYS_PASSING = re.compile(r"busy|try again|too many|unavailable|overload|maintenance|connection", re.IGNORECASE)


class SlowQuery(Exception):
    """A query ran out of time. It would do so again, but a smaller one may not."""


class BadQuery(Exception):
    """The service will never answer this query."""


def require_success(status: int, text: str, wait_seconds: float = 0.0) -> None:
    """Raise `SlowQuery`, `BadQuery` or `PassingFailure` if an answer with this HTTP status and `text` is an error."""
    info = _ERROR_INFO.search(text)
    if status < HTTPStatus.BAD_REQUEST and not info:
        return
    said = _shortened(info[1] or info[2] or "") if info else ""
    if _SAYS_WRONG.search(said):
        raise BadQuery(f"HTTP {status}: {said}")
    if status in _TIMEOUT_STATUSES or _SAYS_SLOW.search(said):
        raise SlowQuery(said or f"HTTP {status}")
    if is_passing(status):
        raise PassingFailure(f"HTTP {status}", wait_seconds)
    if status < HTTPStatus.BAD_REQUEST and _SAYS_PASSING.search(said):
        raise PassingFailure(said, wait_seconds)
    raise BadQuery(f"HTTP {status}: {said or _shortened(re.sub(r'<[^<>]*>', ' ', text))}")


def _shortened(text: str) -> str:
    return " ".join(html.unescape(text).split())[:_MESSAGE_CHARS]
