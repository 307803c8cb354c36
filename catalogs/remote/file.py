"""A Parquet file on a server, read through the cache."""

import io
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, cast

from catalogs.provenance import mark_of
from catalogs.remote.address import Address
from catalogs.remote.download import FileRequests
from catalogs.remote.reader import PieceReader
from catalogs.remote.spans import Span, as_requests
from catalogs.remote.store import Shelf, short_digest
from catalogs.remote.transport import Patience, Refusal
from catalogs.remote.version import MAGIC, FileVersion
from catalogs.remote.visit import Visit
from catalogs.tables.parquet import ParquetTable

VERSION_NOTE = "version"


class _UrlPath(PurePosixPath):
    """A URL in the place of a table's path, which would lose one of the scheme's two slashes."""

    def __str__(self) -> str:
        return super().__str__().replace(":/", "://", 1)


class _RemoteTable(ParquetTable):
    def __init__(self, file: "RemoteFile") -> None:
        super().__init__(cast(Path, _UrlPath(file.address.public)), file.footer)
        self._opener = file.stream


def _is_same_file(earlier: FileVersion, now: FileVersion) -> bool:
    return not earlier.difference(now)


class RemoteFile:
    """One of `files` files that are to be read in a visit. Cached bytes of its present version are not sent again."""

    def __init__(self, address: Address, visit: Visit, files: int = 1) -> None:
        self.address = address
        self.visit = visit
        self.files = files

    def __repr__(self) -> str:
        return self.address.public

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteFile) and self.address == other.address

    def __hash__(self) -> int:
        return hash(self.address)

    @property
    def name(self) -> str:
        return self.address.name

    @property
    def catalog(self) -> Address:
        return self.visit.catalog

    @property
    def shelf(self) -> Shelf:
        return Shelf(self.address)

    def download(self, **options: Any) -> FileRequests:
        return FileRequests(self.address, self.visit, self.files, **options)

    @cached_property
    def version(self) -> FileVersion:
        """It is pickled with the file, so a worker with another cache is held to the same version."""
        try:
            version = self.visit.recall(self.address, VERSION_NOTE, self._ask, self._restore, _is_same_file)
        except Refusal as refusal:
            if self.address == self.catalog:
                raise
            problem = f"{refusal.problem}, though the catalog lists it, and an index without it would have a hole"
            raise Refusal(problem, "tell the catalog's publisher", refusal.status) from None
        assert version
        return version

    @property
    def _query(self) -> str:
        """The query of a lone file may choose the file, and not only give a token."""
        return short_digest(self.address.query) if self.address == self.catalog else ""

    def _restore(self, saved: object) -> FileVersion:
        if (version := FileVersion.from_json(saved)).query != self._query:
            raise ValueError("the note may be of another file")
        return version

    def _ask(self, earlier: FileVersion | None, patience: Patience) -> FileVersion:
        download = self.download(patience=patience)
        if earlier and download.is_current(earlier):
            return earlier
        version = download.first_look()._replace(query=self._query)
        self.shelf.drop_pieces(but=version.tag)
        return version

    def pieces(self) -> dict[Span, Path]:
        return self.shelf.pieces(self.version.tag)

    def stream(self) -> BinaryIO:
        """The file's bytes. Those that are not in the cache are fetched when they are read."""
        return cast(BinaryIO, PieceReader(str(self), self.size(), self.pieces, self._fetch))

    def _fetch(self, span: Span) -> None:
        download = self.download()
        for request in as_requests([span]) if self.version.serves_ranges else [self.version.whole]:
            download.fetch(self.version, request)
        download.confirm(self.version)

    def footer(self) -> BinaryIO:
        """A Parquet file that holds only this one's footer. PyArrow would read 64 kB to find it in the real one."""
        with self.stream() as stream:
            stream.seek(self.version.footer.start)
            return io.BytesIO(MAGIC + stream.read(self.version.footer.length))

    def size(self) -> int:
        return self.version.stamp.size

    def open(self) -> ParquetTable:
        return _RemoteTable(self)

    def identity(self) -> list[object]:
        return [self.address.public, self.version.tag]

    def fingerprint(self) -> dict[str, Any]:
        """The checksum is that of the footer, which holds the size and the range of values of every column chunk."""
        stamp = self.version.stamp
        said = {"etag": stamp.etag, "last_modified": stamp.modified}
        facts = {"name": self.name, "url": str(self), "bytes": stamp.size, "sha256": self.version.footer_sha256}
        return facts | {key: value for key, value in said.items() if value}

    def is_simulated(self) -> bool:
        mark = mark_of(self.open())
        return bool(mark and mark.simulated)

    def is_parquet(self) -> bool:
        return True
