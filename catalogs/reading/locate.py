"""From a path in a recipe to the files that hold the stars: one file, a folder, a glob, HATS or a URL."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from catalogs.base.errors import InputError
from catalogs.base.urls import is_url
from catalogs.catalog_file import LocalFile, Located
from catalogs.hats import LOCAL_ORIGIN, NOT_DATA, parse_properties, primary_table, table_properties
from catalogs.provenance import FolderRecord
from catalogs.regions.reach import RegionReach

TABLE_SUFFIX = re.compile(
    r"parquet|parq|pq|[ctp]sv|txt|dat|cat|asc|ascii|fits|fit|fts|ldac|vot|votable|xml|tbl|ipac|ecsv|tab"
    r"|json|jsonl|gz|bz2|xz|\d*"
)
_HATS_COMPANIONS = ("margin", "index", "association", "map")
_MAX_PROPERTIES_CHARS = 1 << 20


class MissingCatalog(InputError):
    """The path of a catalog does not exist, or matches no file."""


@dataclass
class _LocalSearch:
    files: list[Path] = field(default_factory=list)
    properties: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)


def locate(patterns: Sequence[str], base: Path, reach: RegionReach | None = None) -> Located:
    """The data files of a catalog, sorted, each once. A path that exists is never taken for a glob.

    Of a remote catalog, the files that are out of `reach` are left out.
    """
    if any(map(is_url, patterns)):
        return _locate_urls(patterns, reach)
    found = _LocalSearch()
    for pattern in patterns:
        _add_matches(pattern, base, found)
    paths = sorted({path.resolve(): path for path in found.files}.values())
    return Located(list(map(LocalFile, paths)), found.properties, found.notices)


def _locate_urls(urls: Sequence[str], reach: RegionReach | None) -> Located:
    from catalogs.remote.locating import locate_remote  # loads PyArrow

    if not all(map(is_url, urls)):
        raise InputError("one catalog cannot have both URLs and paths", "list them as two catalogs of a recipe")
    first, *others = (locate_remote(url, reach) for url in urls)
    for other in others:
        first.files += other.files
        first.pruned |= other.pruned
    first.files = list(dict.fromkeys(first.files))
    return first


def _add_matches(pattern: str, base: Path, found: _LocalSearch) -> None:
    pattern = os.path.expanduser(pattern)  # noqa: PTH111 - Path.expanduser raises on an unknown user
    path = base / pattern
    files_before = len(found.files)
    try:
        if path.exists():
            matches = [path]
        else:
            named = glob.glob(pattern, root_dir=base, recursive=True)  # noqa: PTH207 - Path.glob refuses absolute ones
            matches = [base / name for name in named if not NOT_DATA.fullmatch(Path(name).name)]
        for match in matches:
            if not match.is_dir():
                found.files.append(match)
            elif "**" not in pattern or match == path:
                _add_folder(match, found, set() if len(matches) == 1 else {match.resolve().parent})
    except (OSError, ValueError) as error:
        raise InputError(f"{str(path)[:300]} cannot be read ({error})", "check the path and its permissions") from error
    if len(found.files) == files_before:
        why = "holds no table" if matches else "matches no file" if glob.has_magic(pattern) else "does not exist"
        raise MissingCatalog(f"the catalog {path} {why}", "check the path, or download it with indexer catalog fetch")


def _add_folder(folder: Path, found: _LocalSearch, above: set[Path]) -> None:
    if (real := folder.resolve()) in above:
        return
    above = above | {real}

    def entries_at(path: PurePosixPath) -> dict[str, str]:
        return _properties(folder / path)

    # The margin tables beside a collection's primary one repeat its rows.
    table = primary_table(str(folder), LOCAL_ORIGIN, entries_at) or PurePosixPath()
    if properties := table_properties(table, entries_at):
        kind = properties.get("dataproduct_type")
        if kind in _HATS_COMPANIONS and (len(above) > 1 or table.parts):
            found.notices.append(f"the HATS {kind} table {(folder / table).name} was not read, since it adds no stars")
        else:
            found.properties = properties
            _add_hats(folder / table, found)
        return
    _require_whole(folder)
    for path in sorted(folder.iterdir()):
        if NOT_DATA.fullmatch(path.name):
            continue
        if path.is_dir():
            _add_folder(path, found, above)
        elif TABLE_SUFFIX.fullmatch(path.suffix[1:].lower()):
            found.files.append(path)
        else:
            found.notices.append(f"files ending in {path.suffix} were not read; to read them, name them with a glob")


def _require_whole(folder: Path) -> None:
    """A folder that this project wrote lists its files."""
    if (record := FolderRecord.read(folder)) is None:
        return
    if not record.complete:
        raise InputError(f"{folder} is an unfinished download", "run the same indexer catalog fetch again to finish it")
    for name in record.files:
        if not (folder / name).is_file():
            raise InputError(f"{folder} has lost its file {name}", "make it again, or use a glob to read what is left")


def _add_hats(folder: Path, found: _LocalSearch) -> None:
    """A leaf is a file Npix=N.parquet, or a folder Npix=N of files."""
    for leaf in [*folder.glob("dataset/Norder=*/Dir=*/Npix=*"), *folder.glob("Norder=*/Dir=*/Npix=*")]:
        members = leaf.iterdir() if leaf.is_dir() else [leaf]
        found.files += [path for path in members if not NOT_DATA.fullmatch(path.name)]


def _properties(path: Path) -> dict[str, str]:
    """The entries of a Java properties file; empty if there is none."""
    if not path.is_file():
        return {}
    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        return parse_properties(stream.read(_MAX_PROPERTIES_CHARS))
