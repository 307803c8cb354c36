"""Put an index in a folder, or remove one, and keep every file there that is not the index's own."""

import itertools
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from catalogs.base.cache import own_files
from catalogs.base.errors import InputError
from catalogs.base.publishing import Staging
from solver.index.manifest import DENSITY, MANIFEST, is_index, listed_files, read_manifest

_TIER_FILE = r"tier-\d\d\.(stars|patterns)"


def _files_of(folder: Path) -> list[Path]:
    """The manifest of an index, last, and the files that it lists. If it is damaged, their usual names must do."""
    try:
        names = [entry["name"] for entry in listed_files(read_manifest(folder))]
    except InputError:
        names = [DENSITY, *(path.name for path in own_files(folder, _TIER_FILE))]
    paths = (folder / name for name in (*names, MANIFEST))
    return [path for path in paths if path.parent == folder and path.is_file()]


def remove_index(folder: Path) -> None:
    """Remove the files of an index from a folder that was made for it, and then the folder if it is empty."""
    for path in _files_of(folder):
        path.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


def install_index(staging: Staging, also_own: Collection[Path] = ()) -> list[Path]:
    """Make the draft the index. Besides its listed files, the earlier index has the files `also_own`.

    Anything else stays where it is, unless the new index needs its name. Returns the new paths of those.
    """
    out = staging.out
    own = [*also_own, *_files_of(out)] if is_index(out) else []
    own_folders = {path.parent for path in own} - {out}
    if out.is_dir():
        known = {*own, *own_folders}
        has_others = any(path not in known for folder in (out, *own_folders) for path in folder.iterdir())
        if has_others or _is_current(out):
            return _install_among_others(staging, own)
        shutil.copymode(out, staging.draft)
    renamed = [_set_aside(out)] if out.exists() and not out.is_dir() else []
    staging.publish()
    return renamed


def _is_current(folder: Path) -> bool:
    """A shell that is in a folder would be left in the one that was removed."""
    return folder.samefile(".")


def _install_among_others(staging: Staging, own: list[Path]) -> list[Path]:
    """Rename file after file into the folder, which may be large, or in use, or have other disks mounted below it."""
    names = {path.name for path in staging.draft.iterdir()}
    renamed = [_set_aside(path) for path in sorted(staging.out.iterdir()) if path.name in names and path not in own]
    Staging(staging.out / MANIFEST, staging.folder).publish_beside(earlier=own)
    for folder in {path.parent for path in own}:
        with suppress(OSError):
            folder.rmdir()  # if it is empty
    return renamed


def _set_aside(path: Path) -> Path:
    others = (path.with_stem(f"{path.stem}.kept-{number}") for number in itertools.count(1))
    return path.rename(next(other for other in others if not (other.exists() or other.is_symlink())))
