"""Bring the footer and other bytes of one Parquet file into the cache."""

import io
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from http import HTTPStatus
from itertools import chain
from typing import BinaryIO, NoReturn, TypeVar
from urllib.parse import urlsplit

from urllib3 import BaseHTTPResponse

from catalogs.base.errors import InputError
from catalogs.base.progress import Progress
from catalogs.base.retrying import PassingFailure
from catalogs.base.wording import counted, size_text
from catalogs.remote.address import Address
from catalogs.remote.spans import Span, merged
from catalogs.remote.store import Shelf
from catalogs.remote.transport import BLOCK_BYTES, PATIENT, Abandoned, Patience, Refusal, blocks_of, get
from catalogs.remote.version import (
    MAGIC,
    TRAILER_BYTES,
    FileVersion,
    Stamp,
    answered_range,
    footer_span,
    has_conclusive_stamp,
    is_encoded,
    sha256,
)
from catalogs.remote.visit import Visit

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
    def sent_by(cls, address: Address) -> "_UselessRange":
        return cls(f"{address} sends other bytes than it is asked for", "try a mirror, or download it first")


@dataclass(frozen=True)
class FileRequests:
    """The requests for the file at `address`, which is one of `files` to be read in a visit."""

    address: Address
    visit: Visit
    files: int = 1
    stop: threading.Event = field(default_factory=threading.Event)
    count: Callable[[int], None] = lambda size: None  # told of the bytes that arrive
    patience: Patience = PATIENT

    @property
    def shelf(self) -> Shelf:
        return Shelf(self.address)

    def first_look(self) -> FileVersion:
        """Learn the file's version, and cache its footer."""
        found = self._get(self._read_start, Span(0, len(MAGIC)))
        if isinstance(found, FileVersion):
            return found
        stamp, is_conclusive = found
        tail = self._bytes(stamp, Span(max(stamp.size - _FIRST_TAIL_BYTES, 0), stamp.size))
        span = footer_span(self.address, stamp.size, tail)
        tail = self._bytes(stamp, Span(span.start, stamp.size - len(tail))) + tail
        version = FileVersion.of(stamp, tail[-span.length :], True, is_conclusive)
        with self.shelf.scratch() as scratch:
            scratch.write(tail)
            self.shelf.keep(scratch, version.tag, Span(stamp.size - len(tail), stamp.size))
        return version

    def is_current(self, version: FileVersion) -> bool:
        """Whether the server is sure to have this version still. It takes one small request."""

        def read(response: BaseHTTPResponse) -> bool:
            if response.status == HTTPStatus.OK:  # the body is not read
                size = None if is_encoded(response) else response.headers.get("Content-Length")
                stamp = Stamp.of(response, int(size) if size and size.isdecimal() else version.stamp.size)
                return version.stamp.is_confirmed_by(stamp)
            if (answered := answered_range(response)) is None:
                return False
            sample = io.BytesIO()
            self._copy(blocks_of(response), sample)
            is_same_sample = sha256(sample.getvalue()) == version.sample_sha256
            return is_same_sample and version.stamp.is_confirmed_by(Stamp.of(response, answered[1]))

        if version.doubt:
            return False
        if version.serves_ranges:
            return self._get(read, version.sample)
        try:
            # Not If-Modified-Since, which passes a file that was replaced by an older one.
            return self._request(read, method="HEAD")
        except Refusal:  # not every server knows HEAD
            return self._request(read)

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
        """After a download, compare the footer again, if a change may not have shown in the stamp."""
        if version.serves_ranges and version.doubt:
            footer = self._bytes(version.stamp, version.footer)
            if sha256(footer) != version.footer_sha256:
                self._changed("its footer is new")

    def require_current(self, version: FileVersion) -> None:
        """Ask again about a file of which nothing has been downloaded since the visit began."""
        if not version.doubt and not self.is_current(version):
            self._changed("it was replaced")

    def _request(
        self, read: Callable[[BaseHTTPResponse], Result], span: Span | None = None, method: str = "GET"
    ) -> Result:
        self.visit.require_server()
        return get(self.address, read, span, stop=self.stop, patience=self.patience, method=method)

    def _get(self, read: Callable[[BaseHTTPResponse], Result], span: Span | None) -> Result:
        """Ask for a span, or for the whole file if the server cannot give it."""
        if span:
            try:
                return self._request(read, span)
            except _UselessRange:
                pass
            except Refusal as refusal:
                if refusal.status not in _RANGE_REFUSALS:
                    raise
        return self._request(read)

    def _read_start(self, response: BaseHTTPResponse) -> tuple[Stamp, bool] | FileVersion:
        """The stamp and whether it is conclusive; or the version, if the answer is the whole file."""
        if response.status == HTTPStatus.PARTIAL_CONTENT:
            answered = answered_range(response)
            if not answered or answered[0].start:
                raise _UselessRange.sent_by(self.address)
            self._copy(self._parquet_blocks(response), io.BytesIO())
            return Stamp.of(response, answered[1]), has_conclusive_stamp(response)
        with self.shelf.scratch() as scratch:
            version = self._save_whole(response, scratch)
            has_room = self.files * version.stamp.size < _MOST_DISK_SHARE * shutil.disk_usage(self.shelf.folder).free
            self.keep_parts(scratch, version, None if has_room else [])
        return version

    def _parquet_blocks(self, response: BaseHTTPResponse) -> Iterator[bytes]:
        """The body of an answer, once it is seen to start as Parquet does."""
        blocks = blocks_of(response)
        start = b""
        while len(start) < len(MAGIC) and (block := next(blocks, None)) is not None:
            start += block
        if not start.startswith(MAGIC):
            raise NotParquet(
                f"{self.address} is not a Parquet file",
                "a URL must lead to Parquet or HATS, so download a table of any other format and give its path",
            )
        return chain([start], blocks)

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
                content += self._request(partial(read, rest), rest)
            except Refusal as refusal:
                if refusal.status in _GONE:
                    self._changed("it is gone, or shorter")
                raise
        return content[: span.length]

    def _save_range(self, response: BaseHTTPResponse, stamp: Stamp, asked: Span, out: BinaryIO) -> Span:
        if (answered := answered_range(response)) is None:
            raise _UselessRange.sent_by(self.address)
        span, size = answered
        if difference := stamp.difference(Stamp.of(response, size)):
            self._changed(difference)
        if span.start != asked.start:
            raise _UselessRange.sent_by(self.address)
        if self._copy(blocks_of(response), out) != span.length:
            raise PassingFailure("the answer was cut short")
        return span

    def _save_whole(self, response: BaseHTTPResponse, out: BinaryIO) -> FileVersion:
        declared = None if is_encoded(response) else response.length_remaining
        blocks = self._parquet_blocks(response)
        self._tell_of_whole_files(declared)
        self.shelf.require_room(declared or 0, str(self.address))
        size = self._copy(blocks, out)
        out.seek(max(size - TRAILER_BYTES, 0))
        ending = out.read()
        shows_its_end = response.chunked or "Content-Length" in response.headers
        if not shows_its_end and not ending.endswith(MAGIC):
            raise PassingFailure("the answer was cut short")
        out.seek(footer_span(self.address, size, ending).start)
        return FileVersion.of(Stamp.of(response, size), out.read(), False, has_conclusive_stamp(response))

    def _tell_of_whole_files(self, size: int | None) -> None:
        """This cannot wait for the job's own notice, since even a footer costs a whole file."""
        if (host := urlsplit(self.address.public).netloc) not in _hosts_without_ranges:
            _hosts_without_ranges.add(host)
            total = f", about {size_text(self.files * size)} going by the first" if size else ""
            Progress().notice(
                f"{host} ignores byte ranges, so it must send {counted(self.files, 'whole file')}{total}."
            )

    def _copy(self, blocks: Iterator[bytes], out: BinaryIO) -> int:
        copied = 0
        for block in blocks:
            if self.stop.is_set():
                raise Abandoned
            copied += out.write(block)
            self.count(len(block))
        return copied

    def _require_same(self, first: FileVersion, later: FileVersion) -> None:
        if difference := first.difference(later):
            self._changed(difference)

    def _changed(self, how: str) -> NoReturn:
        raise changed_meanwhile(self.visit, self.address, how)


def changed_meanwhile(visit: Visit, address: Address, how: str) -> InputError:
    """Record that a part of a catalog changed in the middle of a visit, and return the error to raise."""
    visit.record_change(time.time())
    return InputError(
        f"{address} changed on the server while it was being read ({how})",
        "run the same command again to read the new version",
    )
