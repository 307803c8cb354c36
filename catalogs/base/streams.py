"""A file's bytes and text, whatever its compression and encoding."""

import bz2
import codecs
import io
import lzma
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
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
MAX_LINE_CHARS = 1 << 20
BLOCK_CHARS = 1 << 20
UTF_8 = "utf-8-sig"  # with or without a byte-order mark
END_OF_FILE = "\x1a"  # some Windows programs write it after the last line

_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""")
_DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b\x08": igzip.open,  # ISA-L inflates about twice as fast as zlib
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


_guesses = threading.local()


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    if not hasattr(_guesses, "words"):
        around = bytes(error.object[max(error.start - 10, 0) : error.start + 20]).decode("cp1252", "replace")
        _guesses.words = max(around.splitlines(), key=lambda line: not line.isascii())
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


def guessed_text() -> str | None:
    """The first words that this thread has read as Windows-1252 since the last call, if any."""
    return vars(_guesses).pop("words", None)


codecs.register_error("sky-indexer-cp1252", _as_windows_text)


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


def text_encoding(start: bytes) -> str:
    """The encoding that the first bytes of a text show."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if (declared := _XML_ENCODING.match(start)) and not declared[1].lower().startswith(b"utf"):
        with suppress(LookupError, UnicodeError):
            if b"<".decode(declared[1].decode()) == "<":
                return declared[1].decode()
    even = start[0:400:2]
    odd = start[1:400:2]
    if odd.count(0) > 0.8 * len(odd) and 0 not in even:
        return "utf-16-le"
    if even.count(0) > 0.8 * len(even) and 0 not in odd:
        return "utf-16-be"
    return UTF_8


def as_text(stream: BinaryIO, encoding: str) -> io.TextIOWrapper:
    """Bytes as text with any line ends. Bytes that should be UTF-8 and are not are taken as Windows-1252."""
    return io.TextIOWrapper(stream, encoding=encoding, errors="sky-indexer-cp1252" if encoding == UTF_8 else "replace")


@contextmanager
def open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    """A file as text, in the encoding that its first bytes show."""
    with open_bytes(path) as stream:
        encoding = text_encoding(stream.read(400))
        stream.seek(0)
        with as_text(stream, encoding) as text:
            yield text


def line_blocks(path: Path, block_chars: int = BLOCK_CHARS) -> Iterator[list[str]]:
    """The lines of a file without their ends, in lists of bounded size."""
    with open_text(path) as text:
        yield from split_lines(text, path, block_chars)


def split_lines(text: io.TextIOWrapper, path: Path, block_chars: int = BLOCK_CHARS) -> Iterator[list[str]]:
    """As `line_blocks`, for text that has been opened from `path`."""
    rest = ""
    while block := text.read(block_chars):
        *lines, rest = (rest + block).split("\n")
        require_short_line(len(rest), path)
        yield lines
    if rest := rest.rstrip(END_OF_FILE):
        yield [rest]


def require_short_line(chars: int, path: Path) -> None:
    """Refuse a line that would take unbounded memory."""
    if chars > MAX_LINE_CHARS:
        raise InputError(f"{path} has a line of over {MAX_LINE_CHARS:,} characters", "save it with one row per line")
