"""A file's bytes and text, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

from catalogs.base.errors import InputError

# Real tables compress 2 to 10 times. Below the floor, any ratio is harmless.
MAX_EXPANSION = 200
EXPANSION_FLOOR_BYTES = 128 << 20
MAX_LINE_CHARS = 1 << 20
BLOCK_CHARS = 1 << 20

_DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("sky-indexer-cp1252", _as_windows_text)


class _Capped(io.RawIOBase):
    """Decompressed bytes, refused past a limit."""

    def __init__(self, inner: BinaryIO, path: Path) -> None:
        self._inner, self._path = inner, path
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
        if position > self._limit:
            raise InputError(
                f"{self._path} expands to over {self._limit >> 20:,} MB, more than {MAX_EXPANSION} times its size; "
                "if it really is a table, decompress it first"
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
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise InputError(f"{path} cannot be read: {error.strerror}; check the path and its permissions") from error
        raise InputError(f"{path} is cut short or damaged ({error}); download or copy it again") from error


def text_encoding(start: bytes) -> str:
    """The encoding that the first bytes of a text show."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2], start[1:400:2]
    if odd.count(0) > 0.8 * len(odd) and 0 not in even:
        return "utf-16-le"
    if even.count(0) > 0.8 * len(even) and 0 not in odd:
        return "utf-16-be"
    return "utf-8-sig"


@contextmanager
def open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    """A file as text with any line ends. Bytes that are not UTF-8 are taken as Windows-1252."""
    with open_bytes(path) as stream:
        encoding = text_encoding(stream.read(400))
        stream.seek(0)
        errors = "sky-indexer-cp1252" if encoding == "utf-8-sig" else "replace"
        with io.TextIOWrapper(stream, encoding=encoding, errors=errors) as text:
            yield text


def line_blocks(path: Path, block_chars: int = BLOCK_CHARS) -> Iterator[list[str]]:
    """The lines of a file without their ends, in lists of bounded size."""
    with open_text(path) as text:
        rest = ""
        while block := text.read(block_chars):
            *lines, rest = (rest + block).split("\n")
            if len(rest) > MAX_LINE_CHARS:
                raise InputError(f"{path} has a line of over {MAX_LINE_CHARS:,} characters; save it with a row a line")
            yield lines
        if rest := rest.rstrip("\x1a"):
            yield [rest]
