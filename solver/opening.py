"""Open whatever a user gives as an index."""

from pathlib import Path

from catalogs.base.files import PathLike
from solver.index.manifest import MANIFEST
from solver.index.reader import Index


def open_index(path: PathLike) -> Index:
    """Open an index of either format, and return it as an `Index`.

    - `path`: a folder that `indexer build` wrote, an Astrometry.net index file, a folder of such files, or an `Index`.

    Astrometry.net files are converted to the native format the first time, with a notice on stderr, and the result is
    kept in the cache. Raises `InputError` if the path is not an index, a file is damaged, or the cache is full.
    """
    if isinstance(path, Index):
        return path
    if not (Path(path) / MANIFEST).exists():
        from solver.astrometry_net.cache import converted, index_files

        if files := index_files(Path(path)):
            return Index(converted(files, Path(path).resolve().name.removesuffix(".fits")))
    return Index(path)
