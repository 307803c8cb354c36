"""What the work of a build depends on. Work is reused only if its key, which is a digest of all that, is the same."""

import platform
import sys
from functools import cache
from importlib.metadata import version
from pathlib import Path

from catalogs.base.files import file_digest
from catalogs.base.kernels.digests import project_digest
from catalogs.base.urls import public_url
from catalogs.base.version import __version__
from catalogs.catalog_file import CatalogFile, LocalFile
from catalogs.reading.catalog_place import region_facts
from catalogs.reading.scan import Catalog
from indexer.recipe.inputs import RecipeInputs
from indexer.recipe.places import with_paths
from solver.index.manifest import digest_of
from solver.index.watch import FileStamp, stamp_of

_LIBRARIES = ("astropy", "duckdb", "matplotlib", "numba", "numpy", "pyarrow", "scipy")
# Reading this much takes a fifth of a second. Of a larger catalog a build may need only a few columns of a few files.
_MOST_HASHED_BYTES = 256 << 20
_AFTER_THE_SCAN = ("merge_radius_arcsec", "overlap_radius_arcsec", "remove_lines")
_DESCRIPTION = "ReadMe"  # gives the columns of the fixed-width tables beside it

FileDigests = dict[tuple[Path, FileStamp | None], str]


@cache
def program_key() -> str:
    """The key of this program, with the libraries and the kind of machine that could round a result differently."""
    return digest_of([__version__, project_digest(), list(map(version, _LIBRARIES)), sys.platform, platform.machine()])


def _content_digest(path: Path, digests: FileDigests) -> str:
    """A file is read again only if it has been touched since. Windows cannot tell that."""
    key = (path, stamp_of(path))
    if key not in digests or sys.platform == "win32":
        digests[key] = file_digest(path)
    return digests[key]


def _file_facts(file: CatalogFile, by_content: bool, digests: FileDigests) -> object:
    if not isinstance(file, LocalFile):
        return file.identity()
    if by_content:
        return str(file.path.resolve()), _content_digest(file.path, digests)
    return file.identity(), file.path.stat().st_ino


def _catalog_facts(catalog: Catalog, digests: FileDigests) -> list[object]:
    """A large catalog counts by its files' times of change, which no program can set back. Windows has no such time."""
    paths = [file.path for file in catalog.files if isinstance(file, LocalFile)]
    by_content = sys.platform == "win32" or sum(path.stat().st_size for path in paths) <= _MOST_HASHED_BYTES
    descriptions = dict.fromkeys(path.with_name(_DESCRIPTION) for path in paths)
    side_files = [*catalog.side_files, *(LocalFile(path) for path in descriptions if path.is_file())]
    return [
        [_file_facts(file, by_content, digests) for file in catalog.files],
        [_file_facts(file, by_content=True, digests=digests) for file in side_files],
        catalog.resolved.columns.model_dump(),
        catalog.notices(rows_read=0),
    ]


def scan_key(inputs: RecipeInputs, digests: FileDigests) -> str:
    """The key of the scanned rows and of their ledger. It adds to the `digests` that this build has made."""
    recipe = inputs.recipe
    settings = with_paths(recipe, public_url).as_json()
    row_wise = {key: value for key, value in settings["curate"].items() if key not in _AFTER_THE_SCAN}
    regions = [region_facts(it.region, recipe.base) for it in (recipe.curate, recipe.stand_in) if it]
    stars = [_catalog_facts(catalog, digests) for catalog in inputs.catalogs] or settings["stand_in"]
    return digest_of([program_key(), stars, settings["catalog"], row_wise, regions, recipe.notices])
