"""A file's text, in pieces of bounded size. charset-normalizer finds its encoding."""

import codecs
import contextvars
import io
import itertools
import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import BinaryIO

from catalogs.base.errors import InputError
from catalogs.base.streams import open_bytes
from catalogs.base.threads import on_threads

MAX_LINE_CHARS = 1 << 20
BLOCK_BYTES = 1 << 20
END_OF_FILE = "\x1a"  # some Windows programs write it after the last line

# The encodings that are read, and their ranks: the lowest that fits is taken. The library's own order is meant for
# prose, and takes some short tables in UTF-8 for another encoding.
_NARROW = {"ascii": 1, "utf_8": 1, "latin_1": 3}
_WIDE = {"utf_16": 0, "utf_32": 0, "utf_16_le": 4, "utf_16_be": 4}  # the first two have a byte-order mark
_DECLARED_RANK = 2
# Latin-1 fits any byte. As in a web browser, it is read as Windows-1252, which has more printable characters.
_CODECS = {"utf_8": "utf_8_sig", "latin_1": "cp1252"}
_JUDGED_BYTES = 512

Notice = Callable[[str], None]


def _encoding_of(block: bytes, ranks: dict[str, int]) -> str:
    """The best encoding that fits a block. One that gives null characters comes last, since no text has them."""
    from charset_normalizer import from_bytes

    matches = from_bytes(
        block,
        steps=1,
        chunk_size=_JUDGED_BYTES,
        threshold=math.inf,  # however unlike prose it looks
        cp_isolation=list(ranks),
        preemptive_behaviour=False,
        language_threshold=1.0,
    )
    fitting = (name for match in matches for name in match.could_be_from_charset)
    return min(fitting, key=lambda name: ("\0" in block[:_JUDGED_BYTES].decode(name, "ignore"), ranks[name]))


def _whole_characters(stream: BinaryIO, size: int) -> bytes:
    """At least `size` bytes, a multiple of four, that do not stop inside a character of any Unicode encoding."""
    parts = [stream.read(size + -size % 4)]
    while not parts[-1][-2:].isascii() and len(parts) < MAX_LINE_CHARS:
        parts.append(stream.read(4))
    return b"".join(parts)


def _byte_blocks(path: Path, size: int) -> Generator[bytes, None, None]:
    """Decompression is the slowest step of reading, so another thread reads ahead, under this thread's limits."""
    context = contextvars.copy_context()
    with open_bytes(path) as stream:
        jobs = itertools.repeat((_whole_characters, stream, size))
        with closing(on_threads(context.run, jobs, 1)) as ahead:
            yield from itertools.takewhile(len, ahead)


def decoded_blocks(
    path: Path, block_bytes: int = BLOCK_BYTES, notice: Notice | None = None, declared: str | None = None
) -> Generator[str, None, None]:
    """The text of a file in Unicode, in Windows-1252 or in a `declared` encoding. Every line end is a line feed.

    `notice` is told once if some of it was read as Windows-1252. Each block is judged by itself, since the first
    letter outside ASCII may come late. Only UTF-16 and UTF-32 show at the start, and hold for the whole file.
    """
    narrow = ({declared: _DECLARED_RANK} if declared else {}) | _NARROW
    encoding = ""
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    with closing(_byte_blocks(path, block_bytes)) as blocks:
        for block in blocks:
            if encoding not in _WIDE:
                encoding = _encoding_of(block, narrow if encoding else narrow | _WIDE)
                decoder = codecs.getincrementaldecoder(_CODECS.get(encoding, encoding))("replace")
            text = line_ends.decode(decoder.decode(block))
            if notice and encoding == "latin_1" and encoding != declared and not text.isascii():
                notice(_western_notice(text))
                notice = None
            yield text
    yield line_ends.decode("", final=True)


def _western_notice(text: str) -> str:
    line = next(line for line in text.split("\n") if not line.isascii())
    first = next(at for at, character in enumerate(line) if not character.isascii())
    words = line[max(first - 10, 0) : first + 20]
    return f"is not Unicode, so it was read as Windows-1252; if {words!r} is garbled, save it as UTF-8"


def first_text(path: Path, chars: int, notice: Notice | None = None) -> str:
    """The text of a file, or its first `chars` characters if it has more."""
    parts = []
    with closing(decoded_blocks(path, min(chars, BLOCK_BYTES), notice)) as blocks:
        for text in blocks:
            parts.append(text[:chars])
            if (chars := chars - len(text)) <= 0:
                break
    return "".join(parts)


def whole_lines(path: Path, block_bytes: int = BLOCK_BYTES, notice: Notice | None = None) -> Iterator[str]:
    """The text of a file in blocks of bounded size, each of which ends with a line feed."""
    rest = ""
    for text in decoded_blocks(path, block_bytes, notice):
        if end := text.rfind("\n") + 1:
            yield rest + text[:end]
            rest = ""
        rest += text[end:]
        if len(rest) > MAX_LINE_CHARS:
            raise InputError(
                f"{path} has a line of over {MAX_LINE_CHARS:,} characters", "save it with one row per line"
            )
    if rest := rest.rstrip(END_OF_FILE):
        yield rest + "\n"


def lines_of(block: str) -> list[str]:
    """The lines of a block from `whole_lines`, without their ends."""
    return block.split("\n")[:-1]


def line_blocks(path: Path, block_bytes: int = BLOCK_BYTES) -> Iterator[list[str]]:
    """The lines of a file without their ends, in lists of bounded size."""
    return map(lines_of, whole_lines(path, block_bytes))
