"""The span of one command, within which a server is asked about each file only once."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

VISITS: ContextVar[dict[Any, Any] | None] = ContextVar("visits", default=None)  # each `Visit`, by its address


@contextmanager
def asking_once() -> Iterator[None]:
    """Make every opening of a remote catalog in a block, or in a decorated function, see the same version of it.

    Outside such a block, each opening asks the server anew. This module is light, so any command may import it.
    """
    outer = VISITS.get()
    token = VISITS.set({} if outer is None else outer)
    try:
        yield
    finally:
        VISITS.reset(token)
