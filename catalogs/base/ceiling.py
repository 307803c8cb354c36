"""Limits on reading a file that are tighter than the usual ones, for a thread that reads other people's files."""

import math
from contextvars import ContextVar
from typing import NamedTuple


class Ceiling(NamedTuple):
    """The most that one file may hold, however small it is on disk."""

    pixels: float = math.inf
    unpacked_bytes: float = math.inf


_NO_CEILING = Ceiling()
CEILING = ContextVar("ceiling", default=_NO_CEILING)
