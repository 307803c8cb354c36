"""What tells one version of a remote Parquet file from another."""

import hashlib
import re
from dataclasses import dataclass
from http import HTTPStatus
from typing import NamedTuple

from urllib3 import BaseHTTPResponse

from catalogs.base.errors import InputError
from catalogs.remote.address import Address
from catalogs.remote.spans import Span
from catalogs.remote.store import short_digest

MAGIC = b"PAR1"  # at both ends of a Parquet file
TRAILER_BYTES = 8  # the length of the footer, and the magic


class Stamp(NamedTuple):
    """What a server says about a file in each answer."""

    size: int
    etag: str
    modified: str

    @staticmethod
    def of(response: BaseHTTPResponse, size: int) -> "Stamp":
        # A server that compresses an answer marks its ETag, though the file is the same.
        etag = re.sub(r'^W/|"|-gzip', "", response.headers.get("ETag", ""))
        return Stamp(size, etag, response.headers.get("Last-Modified", ""))

    def difference(self, later: "Stamp") -> str | None:
        """In words; None if they may be of the same file."""
        if self.size != later.size:
            return f"its size went from {self.size:,} to {later.size:,} bytes"
        if self.etag and later.etag:
            return None if self.etag == later.etag else "its ETag is new"
        return "its date is new" if self.modified and later.modified not in ("", self.modified) else None


@dataclass(frozen=True)
class FileVersion:
    """A file as it was first seen. All later answers must agree with it."""

    stamp: Stamp
    footer: Span  # with the trailer
    footer_sha256: str
    serves_ranges: bool

    @staticmethod
    def of(stamp: Stamp, footer: bytes, serves_ranges: bool) -> "FileVersion":
        span = Span(stamp.size - len(footer), stamp.size)
        return FileVersion(stamp, span, hashlib.sha256(footer).hexdigest(), serves_ranges)

    @staticmethod
    def from_note(note: list | None) -> "FileVersion | None":
        """The reverse of `dataclasses.astuple`; None for anything else."""
        try:
            stamp, footer, digest, serves_ranges = note or []
            return FileVersion(Stamp(*stamp), Span(*footer), digest, serves_ranges)
        except (TypeError, ValueError):
            return None

    @property
    def tag(self) -> str:
        return short_digest(self.stamp, self.footer_sha256)

    @property
    def whole(self) -> Span:
        return Span(0, self.stamp.size)


def answered_range(response: BaseHTTPResponse) -> tuple[Span, int] | None:
    """The bytes that an answer holds, and the size of the file. None unless it is a plain range of the file."""
    found = re.fullmatch(r"bytes[ =](\d+)-(\d+)/(\d+)", response.headers.get("Content-Range", "").strip())
    if response.status != HTTPStatus.PARTIAL_CONTENT or not found or is_encoded(response):
        return None
    first, last, size = map(int, found.groups())
    return (Span(first, last + 1), size) if first <= last < size else None


def is_encoded(response: BaseHTTPResponse) -> bool:
    return response.headers.get("Content-Encoding", "").lower() not in ("", "identity")


def footer_span(address: Address, size: int, ending: bytes) -> Span:
    """Where the footer of a Parquet file is, going by its last bytes."""
    start = size - TRAILER_BYTES - int.from_bytes(ending[-TRAILER_BYTES : -len(MAGIC)], "little")
    if not ending.endswith(MAGIC) or start < len(MAGIC):
        raise InputError(
            f"{address} is a damaged or cut Parquet file on the server; try again later, or tell its publisher"
        )
    return Span(start, size)
