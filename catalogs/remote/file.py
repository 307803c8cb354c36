"""A Parquet file on a server, read through the cache."""

import io
from dataclasses import astuple
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, cast

from catalogs.base.errors import InputError
from catalogs.provenance import mark_of
from catalogs.remote.address import Address
from catalogs.remote.download import CHANGE_NOTE, FileRequests, changed_error
from catalogs.remote.reader import PieceReader
from catalogs.remote.spans import Span, as_requests
from catalogs.remote.store import Shelf, short_digest
from catalogs.remote.transport import Refusal
from catalogs.remote.version import MAGIC, FileVersion
from catalogs.tables.parquet import ParquetTable

VERSION_NOTE, _QUERY_NOTE = "version", "query"


class _UrlPath(PurePosixPath):
    """A URL in the place of a table's path, which would lose one of the scheme's two slashes."""

    def __str__(self) -> str:
        return super().__str__().replace(":/", "://", 1)


class _RemoteTable(ParquetTable):
    def __init__(self, file: "RemoteFile") -> None:
        super().__init__(cast(Path, _UrlPath(file.address.public)), file.footer)
        self._opener = file.stream


class RemoteFile:
    """One of `files` files that are to be read from `catalog`. What is in the cache is never asked for again."""

    def __init__(self, address: Address, catalog: Address, files: int = 1) -> None:
        self.address = address
        self.catalog = catalog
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
    def shelf(self) -> Shelf:
        return Shelf(self.address)

    def download(self, **options: Any) -> FileRequests:
        return FileRequests(self.address, self.catalog, self.files, **options)

    @cached_property
    def version(self) -> FileVersion:
        """It is pickled with the file, so a worker with another cache is held to the same version."""
        shelf = self.shelf
        if how := shelf.note(CHANGE_NOTE):
            raise changed_error(self.address, how, self.catalog)
        # The query of a lone file may choose the file, and not only give a token. So a new one is looked into.
        query = short_digest(self.address.query) if self.address.query and self.address == self.catalog else None
        version = FileVersion.from_note(shelf.note(VERSION_NOTE))
        if version is None or query not in (None, shelf.note(_QUERY_NOTE)):
            version = self._first_look()
            shelf.save_note(VERSION_NOTE, astuple(version))
            if query:
                shelf.save_note(_QUERY_NOTE, query)
        return version

    def _first_look(self) -> FileVersion:
        try:
            return self.download().first_look()
        except Refusal as refusal:
            if self.address == self.catalog:
                raise
            raise InputError(
                f"{str(refusal).rpartition(';')[0]}, though the catalog lists it, and an index without it would have a "
                "hole; tell the publisher or, if the catalog has been replaced, run: "
                f"indexer cache --clear {self.catalog}"
            ) from None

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
