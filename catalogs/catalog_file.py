"""The files of a catalog, wherever they are."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from catalogs.astrometry_net.reading import AstrometryNetFile, is_astrometry_net_file
from catalogs.provenance import mark_of
from catalogs.tables import Table, open_table

_WHOLE_HASH_BYTES = 16 << 20
_END_BYTES = 1 << 20


class CatalogFile(Protocol):
    """It can be pickled, and holds nothing open."""

    @property
    def name(self) -> str: ...

    def size(self) -> int:
        """In bytes."""

    def open(self) -> Table: ...

    def identity(self) -> object:
        """JSON data that change whenever the content may have changed."""

    def fingerprint(self) -> dict[str, Any]:
        """What the manifest records: a `name`, the `bytes` and a `sha256`."""

    def is_parquet(self) -> bool: ...

    def is_simulated(self) -> bool: ...


@dataclass(frozen=True)
class LocalFile:
    path: Path

    @property
    def name(self) -> str:
        return self.path.name

    def size(self) -> int:
        return self.path.stat().st_size

    def open(self) -> Table:
        return open_table(self.path)

    def identity(self) -> object:
        stat = self.path.stat()
        return str(self.path.resolve()), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns

    def fingerprint(self) -> dict[str, Any]:
        """Of a large file only the two ends are read. Parquet's index is at the end."""
        size = self.size()
        digest = hashlib.sha256()
        with self.path.open("rb") as file:
            digest.update(file.read(_END_BYTES if size > _WHOLE_HASH_BYTES else size))
            file.seek(max(size - _END_BYTES, file.tell()))
            digest.update(file.read())
        return {"name": self.name, "bytes": size, "sha256": digest.hexdigest()}

    def is_parquet(self) -> bool:
        try:
            with self.path.open("rb") as stream:
                return stream.read(4) == b"PAR1"
        except OSError:
            return False  # the scan will say why

    def is_simulated(self) -> bool:
        """The project writes simulated stars in two formats, and marks them in both."""
        if self.is_parquet():
            return bool((mark := mark_of(self.open())) and mark.simulated)
        return is_astrometry_net_file(self.path) and AstrometryNetFile(self.path).simulated


@dataclass
class Located:
    """The files of a catalog, and what was learned in finding them."""

    files: list[CatalogFile] = field(default_factory=list)
    properties: dict[str, str] = field(default_factory=dict)  # of a HATS catalog
    notices: list[str] = field(default_factory=list)
    url: str | None = None  # of a remote catalog, without any credentials
    pruned: bool = False  # whether files that lie outside a region were left out
