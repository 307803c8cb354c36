"""Bring the footer and other bytes of one Parquet file into the cache."""

import io
import shutil
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from http import HTTPStatus
from typing import BinaryIO, NoReturn, TypeVar
from urllib.parse import urlsplit

from urllib3 import BaseHTTPResponse

from catalogs.base.budget import require_disk
from catalogs.base.errors import InputError
from catalogs.base.progress import Progress
from catalogs.base.retrying import PassingFailure
from catalogs.base.wording import counted, size_text
from catalogs.remote.address import Address
from catalogs.remote.spans import Span, merged
from catalogs.remote.store import DISK_REMEDY, Shelf
from catalogs.remote.transport import BLOCK_BYTES, Abandoned, Refusal, get
from catalogs.remote.version import MAGIC, TRAILER_BYTES, FileVersion, Stamp, answered_range, footer_span, is_encoded

CHANGE_NOTE = "changed"  # marks a file whose pieces may be of two versions
_FIRST_TAIL_BYTES = 8 << 10  # holds the footer of a narrow table; a longer one takes one more request
_MOST_DISK_SHARE = 0.5  # for whole files that wait until it is known which of their columns are needed
_GONE = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE, HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE)
_RANGE_REFUSALS = (HTTPStatus.BAD_REQUEST, HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE, HTTPStatus.NOT_IMPLEMENTED)

Result = TypeVar("Result")

_hosts_without_ranges: set[str] = set()


class NotParquet(InputError):
    """A URL leads to something else than a Parquet file."""


class _UselessRange(InputError):
    """An answer is neither the whole file nor the plain bytes that were asked for."""

    @classmethod
    def at(cls, address: Address) -> "_UselessRange":
        return cls(f"{address} sends other bytes than it is asked for; try a mirror, or download it first")


@dataclass(frozen=True)
class FileRequests:
    """The requests for the file at `address`, which is one of `files` to be read from `catalog`."""

    address: Address
    catalog: Address
    files: int = 1
    stop: threading.Event = field(default_factory=threading.Event)
    count: Callable[[int], None] = lambda size: None  # told of the bytes that arrive

    @property
    def shelf(self) -> Shelf:
        return Shelf(self.address)

    def first_look(self) -> FileVersion:
        """Learn the file's version, and cache its footer."""
        found = self._get(self._read_start, Span(0, len(MAGIC)))
        if isinstance(found, FileVersion):
            return found
        tail = self._bytes(found, Span(max(found.size - _FIRST_TAIL_BYTES, 0), found.size))
        span = footer_span(self.address, found.size, tail)
        tail = self._bytes(found, Span(span.start, found.size - len(tail))) + tail
        version = FileVersion.of(found, tail[-span.length :], serves_ranges=True)
        with self.shelf.scratch() as scratch:
            scratch.write(tail)
            self.shelf.keep(scratch, version.tag, Span(found.size - len(tail), found.size))
        return version

    def fetch(self, version: FileVersion, span: Span, keep: Sequence[Span] | None = None) -> None:
        """Cache a span. If the server sends the whole file instead, cache the spans to `keep`, or else all of it."""

        def read(asked: Span, response: BaseHTTPResponse) -> int:
            with self.shelf.scratch() as scratch:
                if response.status == HTTPStatus.OK:
                    self._require_same(version, self._save_whole(response, scratch))
                    self.keep_parts(scratch, version, keep)
                    return span.end
                given = self._save_range(response, version.stamp, asked, scratch)
                self.shelf.keep(scratch, version.tag, given)
                return given.end

        start = span.start
        while start < span.end:  # a server may send less than it is asked for
            rest = Span(start, span.end)
            try:
                start = self._get(partial(read, rest), rest if version.serves_ranges else None)
            except Refusal as refusal:
                if refusal.status in _GONE:
                    self._changed("it is gone")
                raise

    def keep_parts(self, whole: BinaryIO, version: FileVersion, spans: Sequence[Span] | None) -> None:
        """Cache some spans of a whole file, and its footer. With no spans, the scratch file itself is kept."""
        if spans is None:
            self.shelf.keep(whole, version.tag, version.whole)
            return
        for span in merged([*spans, version.footer]):
            whole.seek(span.start)
            with self.shelf.scratch() as scratch:
                for at in range(span.start, span.end, BLOCK_BYTES):
                    scratch.write(whole.read(min(BLOCK_BYTES, span.end - at)))
                self.shelf.keep(scratch, version.tag, span)

    def confirm(self, version: FileVersion) -> None:
        """Compare the footer again, if the server has no other way to show a change."""
        if version.serves_ranges and not (version.stamp.etag or version.stamp.modified):
            self._require_same(version, FileVersion.of(version.stamp, self._bytes(version.stamp, version.footer), True))

    def _get(self, read: Callable[[BaseHTTPResponse], Result], span: Span | None) -> Result:
        """Ask for a span, or for the whole file if the server cannot give it."""
        if span:
            try:
                return get(self.address, read, span, stop=self.stop)
            except _UselessRange:
                pass
            except Refusal as refusal:
                if refusal.status not in _RANGE_REFUSALS:
                    raise
        return get(self.address, read, stop=self.stop)

    def _read_start(self, response: BaseHTTPResponse) -> Stamp | FileVersion:
        if response.status == HTTPStatus.PARTIAL_CONTENT:
            answered = answered_range(response)
            if not answered or answered[0].start:
                raise _UselessRange.at(self.address)
            self._require_magic(response)
            return Stamp.of(response, answered[1])
        with self.shelf.scratch() as scratch:
            version = self._save_whole(response, scratch)
            has_room = self.files * version.stamp.size < _MOST_DISK_SHARE * shutil.disk_usage(self.shelf.folder).free
            self.keep_parts(scratch, version, None if has_room else [])
        return version

    def _require_magic(self, response: BaseHTTPResponse) -> None:
        start = response.read(len(MAGIC))
        if start != MAGIC and MAGIC.startswith(start) and response.length_remaining:
            raise PassingFailure("the answer was cut short")
        if start != MAGIC:
            raise NotParquet(
                f"{self.address} is not a Parquet file; a URL must lead to Parquet or HATS, so download a table "
                "of any other format and give its path"
            )

    def _bytes(self, stamp: Stamp, span: Span) -> bytes:
        def read(asked: Span, response: BaseHTTPResponse) -> bytes:
            stream = io.BytesIO()
            if response.status == HTTPStatus.OK:
                raise PassingFailure("it has stopped serving ranges")
            self._save_range(response, stamp, asked, stream)
            return stream.getvalue()

        content = b""
        while len(content) < span.length:
            rest = Span(span.start + len(content), span.end)
            try:
                content += get(self.address, partial(read, rest), rest, stop=self.stop)
            except Refusal as refusal:
                if refusal.status in _GONE:
                    self._changed("it is gone, or shorter")
                raise
        return content[: span.length]

    def _save_range(self, response: BaseHTTPResponse, stamp: Stamp, asked: Span, out: BinaryIO) -> Span:
        if (answered := answered_range(response)) is None:
            raise _UselessRange.at(self.address)
        span, size = answered
        if difference := stamp.difference(Stamp.of(response, size)):
            self._changed(difference)
        if span.start != asked.start:
            raise _UselessRange.at(self.address)
        if self._copy(response, out) != span.length:
            raise PassingFailure("the answer was cut short")
        return span

    def _save_whole(self, response: BaseHTTPResponse, out: BinaryIO) -> FileVersion:
        declared = None if is_encoded(response) else response.length_remaining
        self._require_magic(response)
        self._tell_of_whole_files(declared)
        require_cache_room(self.shelf, declared or 0, str(self.address))
        size = out.write(MAGIC) + self._copy(response, out)
        out.seek(max(size - TRAILER_BYTES, 0))
        ending = out.read()
        if declared is None and not ending.endswith(MAGIC):
            raise PassingFailure("the answer was cut short")
        out.seek(footer_span(self.address, size, ending).start)
        return FileVersion.of(Stamp.of(response, size), out.read(), serves_ranges=False)

    def _tell_of_whole_files(self, size: int | None) -> None:
        """This cannot wait for the job's own notice, since even a footer costs a whole file."""
        if (host := urlsplit(self.address.public).netloc) not in _hosts_without_ranges:
            _hosts_without_ranges.add(host)
            total = f", about {size_text(self.files * size)} going by the first" if size else ""
            Progress().notice(
                f"{host} ignores byte ranges, so it must send {counted(self.files, 'whole file')}{total}."
            )

    def _copy(self, response: BaseHTTPResponse, out: BinaryIO) -> int:
        copied = 0
        for block in response.stream(BLOCK_BYTES):
            if self.stop.is_set():
                raise Abandoned
            copied += out.write(block)
            self.count(len(block))
        return copied

    def _require_same(self, first: FileVersion, later: FileVersion) -> None:
        if difference := first.stamp.difference(later.stamp):
            self._changed(difference)
        if first.footer_sha256 != later.footer_sha256:
            self._changed("its footer is new")

    def _changed(self, how: str) -> NoReturn:
        self.shelf.save_note(CHANGE_NOTE, how)
        raise changed_error(self.address, how, self.catalog)


def changed_error(address: Address, how: str, catalog: Address) -> InputError:
    return InputError(
        f"{address} has changed on the server since it was first read ({how}); to start again from the new "
        f"version, run: indexer cache --clear {catalog}"
    )


def require_cache_room(shelf: Shelf, needed: int, what: str) -> None:
    try:
        require_disk(shelf.folder.parent, needed, what)
    except InputError as error:
        raise InputError(f"{str(error).rpartition(';')[0]}; {DISK_REMEDY}") from None
