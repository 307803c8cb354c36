"""What tells one version of a remote Parquet file from another."""

import hashlib
import re
import time
import uuid
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from typing import Any, NamedTuple

from urllib3 import BaseHTTPResponse

from catalogs.base.errors import InputError
from catalogs.remote.address import Address
from catalogs.remote.spans import Span
from catalogs.remote.store import short_digest

MAGIC = b"PAR1"  # at both ends of a Parquet file
TRAILER_BYTES = 8  # the length of the footer, and the magic
_SAMPLE_BYTES = 16 << 10  # of a footer: the schema, and the sizes and ranges of values of about 150 column chunks
_DATE_STEP_SECONDS = 2  # dates are in whole seconds, and some file systems count in twos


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

    def is_confirmed_by(self, later: "Stamp") -> bool:
        """Whether a later answer shows the same file. One with no ETag or date to compare does not."""
        is_comparable = (self.etag and later.etag) or (self.modified and later.modified)
        return bool(is_comparable) and not self.difference(later)

    def difference(self, later: "Stamp") -> str | None:
        """In words; None if they may be of the same file."""
        if self.size != later.size:
            return f"its size went from {self.size:,} to {later.size:,} bytes"
        if self.etag and later.etag:
            return None if self.etag == later.etag else "its ETag is new"
        return "its date is new" if self.modified and later.modified not in ("", self.modified) else None


class FileVersion(NamedTuple):
    """A file as it was first seen. All later answers must agree with it."""

    stamp: Stamp
    footer: Span  # with the trailer
    footer_sha256: str
    sample_sha256: str
    serves_ranges: bool
    doubt: str  # empty if a change is sure to show in the stamp; otherwise random, so that no later command reuses it
    query: str  # a digest of the query, if that may have chosen the file

    @staticmethod
    def of(stamp: Stamp, footer: bytes, serves_ranges: bool, is_conclusive: bool) -> "FileVersion":
        span = Span(stamp.size - len(footer), stamp.size)
        doubt = "" if is_conclusive else uuid.uuid4().hex
        return FileVersion(stamp, span, sha256(footer), sha256(footer[:_SAMPLE_BYTES]), serves_ranges, doubt, "")

    @staticmethod
    def from_json(values: Any) -> "FileVersion":
        stamp, footer, *others = values
        return FileVersion(Stamp(*stamp), Span(*footer), *others)

    def difference(self, later: "FileVersion") -> str | None:
        """In words; None if they may be of the same file."""
        is_new_footer = self.footer_sha256 != later.footer_sha256
        return self.stamp.difference(later.stamp) or ("its footer is new" if is_new_footer else None)

    @property
    def tag(self) -> str:
        return short_digest(self.stamp, self.footer_sha256 + self.doubt)

    @property
    def sample(self) -> Span:
        """The start of the footer. It shows most changes that a copy which keeps dates and sizes would hide."""
        return Span(self.footer.start, min(self.footer.start + _SAMPLE_BYTES, self.footer.end))

    @property
    def whole(self) -> Span:
        return Span(0, self.stamp.size)


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def has_conclusive_stamp(response: BaseHTTPResponse) -> bool:
    """Whether any later change of the file will show in its ETag or date.

    A file that was written just now can be written again within the same second. Many ETags are made from the date.
    """
    if (modified := parsedate_tz(response.headers.get("Last-Modified", ""))) is None:
        return "ETag" in response.headers
    answered = parsedate_tz(response.headers.get("Date", ""))
    now = mktime_tz(answered) if answered else time.time()
    return abs(now - mktime_tz(modified)) >= _DATE_STEP_SECONDS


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
            f"{address} is a damaged or cut Parquet file on the server", "try again later, or tell its publisher"
        )
    return Span(start, size)
