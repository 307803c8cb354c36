"""Open whatever a user gives as an index."""

from pathlib import Path

from catalogs.base.files import PathLike
from solver.index.manifest import MANIFEST
from solver.index.reader import Index


def open_index(path: PathLike) -> Index:
    """Open an index folder, an Astrometry.net index file, or a folder of those."""
    if isinstance(path, Index):
        return path
    if not (Path(path) / MANIFEST).exists():
        from solver.astrometry_net.cache import converted, index_files

        if files := index_files(Path(path)):
            return Index(converted(files, Path(path).resolve().name.removesuffix(".fits")))
    return Index(path)
