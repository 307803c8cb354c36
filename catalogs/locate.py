"""From a path in a recipe to the files that hold the stars: one file, a folder, a glob or a HATS catalog."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.provenance import FolderRecord

_TABLE_SUFFIX = re.compile(
    r"parquet|parq|pq|[ctp]sv|txt|dat|cat|asc|ascii|fits|fit|fts|ldac|vot|votable|xml|tbl|ipac|ecsv|tab"
    r"|json|jsonl|gz|bz2|xz|\d*"
)
_NOT_DATA = re.compile(r"[._].*|(readme|licen[cs]e|md5sum|sha\d*sum|checksum|notes?\.).*|data_thumbnail\.parquet", re.I)
_HATS_COMPANIONS = ("margin", "index", "association", "map")
_MAX_PROPERTIES_CHARS = 1 << 20


class MissingCatalog(InputError):
    """The path of a catalog does not exist, or matches no file."""


@dataclass
class Located:
    """The files of a catalog, and what was learned in finding them."""

    files: list[Path] = field(default_factory=list)
    properties: dict[str, str] = field(default_factory=dict)  # of a HATS catalog
    notices: list[str] = field(default_factory=list)


def locate(patterns: Sequence[str], base: Path) -> Located:
    """The data files of a catalog, sorted, each once. A path that exists is never taken for a glob."""
    found = Located()
    for pattern in patterns:
        _add_matches(pattern, base, found)
    found.files = sorted({path.resolve(): path for path in found.files}.values())
    return found


def _add_matches(pattern: str, base: Path, found: Located) -> None:
    if re.match(r"[a-z][a-z0-9]+://", pattern):
        raise InputError(f"{pattern} is a URL; download the catalog, or use indexer catalog fetch, and give its path")
    pattern = os.path.expanduser(pattern)  # noqa: PTH111 - Path.expanduser raises on an unknown user
    path = base / pattern
    files_before = len(found.files)
    try:
        if path.exists():
            matches = [path]
        else:
            named = glob.glob(pattern, root_dir=base, recursive=True)  # noqa: PTH207 - Path.glob refuses absolute ones
            matches = [base / name for name in named if not _NOT_DATA.fullmatch(Path(name).name)]
        for match in matches:
            if not match.is_dir():
                found.files.append(match)
            elif "**" not in pattern or match == path:
                _add_folder(match, found, set() if len(matches) == 1 else {match.resolve().parent})
    except (OSError, ValueError) as error:
        raise InputError(f"{str(path)[:300]} cannot be read ({error}); check the path and its permissions") from error
    if len(found.files) == files_before:
        why = "holds no table" if matches else "matches no file" if glob.has_magic(pattern) else "does not exist"
        raise MissingCatalog(f"the catalog {path} {why}; check the path, or download it with indexer catalog fetch")


def _add_folder(folder: Path, found: Located, above: set[Path]) -> None:
    if (real := folder.resolve()) in above:
        return
    above = above | {real}
    if primary := _properties(folder / "collection.properties").get("hats_primary_table_url"):
        # The margin tables beside the primary one repeat its rows.
        _add_folder(folder / Path(primary).name, found, above)
        return
    if properties := _properties(folder / "hats.properties") or _properties(folder / "properties"):
        kind = properties.get("dataproduct_type")
        if kind in _HATS_COMPANIONS and len(above) > 1:
            found.notices.append(f"the HATS {kind} table {folder.name} was not read, since it adds no stars")
        else:
            found.properties = properties
            _add_hats(folder, found)
        return
    _require_whole(folder)
    for path in sorted(folder.iterdir()):
        if _NOT_DATA.fullmatch(path.name):
            continue
        if path.is_dir():
            _add_folder(path, found, above)
        elif _TABLE_SUFFIX.fullmatch(path.suffix[1:].lower()):
            found.files.append(path)
        else:
            found.notices.append(f"files ending in {path.suffix} were not read; to read them, name them with a glob")


def _require_whole(folder: Path) -> None:
    """A folder that this project wrote lists its files."""
    if (record := FolderRecord.read(folder)) is None:
        return
    if not record.complete:
        raise InputError(f"{folder} is an unfinished download; run the same indexer catalog fetch again to finish it")
    for name in record.files:
        if not (folder / name).is_file():
            raise InputError(f"{folder} has lost its file {name}; make it again, or use a glob to read what is left")


def _add_hats(folder: Path, found: Located) -> None:
    """A leaf is a file Npix=N.parquet, or a folder Npix=N of files."""
    for leaf in [*folder.glob("dataset/Norder=*/Dir=*/Npix=*"), *folder.glob("Norder=*/Dir=*/Npix=*")]:
        members = leaf.iterdir() if leaf.is_dir() else [leaf]
        found.files += [path for path in members if not _NOT_DATA.fullmatch(path.name)]


def _properties(path: Path) -> dict[str, str]:
    """The entries of a Java properties file; empty if there is none."""
    if not path.is_file():
        return {}
    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        entries = re.findall(r"(?m)^[ \t]*(\w+)[ \t]*[=:](.*)$", stream.read(_MAX_PROPERTIES_CHARS))
    return {key: re.sub(r"\\(.)", r"\1", value.strip()) for key, value in entries}
