"""A file's bytes, whatever its compression."""

import bz2
import io
import lzma
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

from isal import igzip
from isal.igzip_lib import IsalError

from catalogs.base.ceiling import CEILING
from catalogs.base.errors import InputError
from catalogs.base.wording import size_text

# Real tables compress 2 to 10 times. Below the floor, any ratio is harmless.
MAX_EXPANSION = 200
EXPANSION_FLOOR_BYTES = 128 << 20

_DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b\x08": igzip.open,  # ISA-L inflates about twice as fast as zlib
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def check_unpacked(size_bytes: float, name: object) -> None:
    """Refuse data that unpack to more than this thread's `CEILING`."""
    if size_bytes > (most := CEILING.get().unpacked_bytes):
        raise InputError(f"{name} unpacks to more than the limit of {size_text(most)}", "send a smaller part of it")


class _Capped(io.RawIOBase):
    """Decompressed bytes, refused past a limit."""

    def __init__(self, inner: BinaryIO, path: Path) -> None:
        self._inner = inner
        self._path = path
        self._limit = max(EXPANSION_FLOOR_BYTES, MAX_EXPANSION * path.stat().st_size)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._inner.read(min(len(buffer), 1 << 24))
        self._check(self._inner.tell())
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._check(offset)
        return self._inner.seek(offset, whence)

    def _check(self, position: int) -> None:
        check_unpacked(position, self._path)
        if position > self._limit:
            raise InputError(
                f"{self._path} expands to over {self._limit >> 20:,} MB, more than {MAX_EXPANSION} times its size",
                "if it really is a table, decompress it first",
            )


@contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
    """The content of a plain, gzip, bzip2 or xz file."""
    try:
        with path.open("rb") as plain:
            start = plain.peek(6)
            opener = next((opener for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic)), None)
            if opener is None:
                yield plain
            else:
                with opener(path) as inner:
                    yield cast(BinaryIO, io.BufferedReader(_Capped(inner, path)))
    except (EOFError, IsalError, lzma.LZMAError, OSError) as error:  # type: ignore[misc]  # ISA-L's stub is wrong
        if isinstance(error, OSError) and error.errno is not None:
            raise InputError(
                f"{path} cannot be read: {error.strerror}", "check the path and its permissions"
            ) from error
        raise InputError(f"{path} is cut short or damaged ({error})", "download or copy it again") from error
