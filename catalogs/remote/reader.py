"""A seekable file over the cached pieces of a remote one."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from catalogs.base.errors import InputError
from catalogs.remote.spans import Span, without

_MOST_TRIES = 4  # another process may replace or clear a piece between finding and opening it


class PieceReader(io.RawIOBase):
    """Reads from the files that `pieces` lists, and calls `fetch` for bytes that none holds. No read is short."""

    def __init__(
        self, name: str, size: int, pieces: Callable[[], dict[Span, Path]], fetch: Callable[[Span], None]
    ) -> None:
        self._name = name
        self._size = size
        self._list_pieces = pieces
        self._fetch = fetch
        self._pieces = pieces()
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        wanted = Span(self._position, max(min(self._position + len(view), self._size), self._position))
        for _ in range(_MOST_TRIES):
            if self._fill(view, wanted):
                self._position = wanted.end
                return wanted.length
            self._pieces = self._list_pieces()
            if missing := list(without([wanted], self._pieces)):
                self._fetch(Span(missing[0].start, missing[-1].end))
                self._pieces = self._list_pieces()
        raise InputError(f"the cached parts of {self._name} keep vanishing", "do not clear the cache during a build")

    def _fill(self, view: memoryview, wanted: Span) -> bool:
        at = wanted.start
        while at < wanted.end:
            if (piece := next((span for span in self._pieces if span.start <= at < span.end), None)) is None:
                return False
            end = min(piece.end, wanted.end)
            try:
                with self._pieces[piece].open("rb") as stream:
                    stream.seek(at - piece.start)
                    if stream.readinto(view[at - wanted.start : end - wanted.start]) != end - at:
                        return False
            except FileNotFoundError:
                return False
            at = end
        return True
