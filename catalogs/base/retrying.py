"""Try a request again when it fails in a way that may pass."""

import time
from collections.abc import Callable
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import TypeVar

LONGEST_BACKOFF_SECONDS = 120.0
LONGEST_ASKED_WAIT_SECONDS = 900.0  # if a server asks for more, the user is better served by an error
_PASSING_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS)

Result = TypeVar("Result")


class PassingFailure(Exception):
    """A request failed, and may succeed later. `wait_seconds` is how long the server asked to be left alone."""

    def __init__(self, reason: str, wait_seconds: float = 0.0) -> None:
        super().__init__(reason)
        self.wait_seconds = wait_seconds


def is_passing(status: int) -> bool:
    """Whether an HTTP status blames the moment, not the request."""
    return status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _PASSING_STATUSES


def retry_after_seconds(header: str | None) -> float:
    """The wait that a Retry-After header asks for, as seconds or as a date. Zero if it is absent or unreadable."""
    text = (header or "").strip()
    if text.isdecimal():
        return float(text)
    try:
        date = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return 0.0
    return max((date.replace(tzinfo=date.tzinfo or UTC) - datetime.now(UTC)).total_seconds(), 0.0)


def retrying(
    attempt: Callable[[], Result],
    retries: int,
    first_wait_seconds: float,
    wait: Callable[[float], object] | None = None,
) -> Result:
    """Call `attempt` until it raises no `PassingFailure`, and raise the last one if it fails `retries` more times.

    Each wait is twice as long as the one before, and at least what the server asked for. `wait` replaces sleeping.
    """
    for tried in range(retries):
        try:
            return attempt()
        except PassingFailure as failure:
            if failure.wait_seconds > LONGEST_ASKED_WAIT_SECONDS:
                raise PassingFailure(f"{failure}, with a request to wait {failure.wait_seconds:,.0f} s") from failure
            backoff = min(first_wait_seconds * 2**tried, LONGEST_BACKOFF_SECONDS)
            (wait or time.sleep)(max(backoff, failure.wait_seconds))
    return attempt()
