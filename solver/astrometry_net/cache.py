"""Find Astrometry.net index files, and keep their conversion to the native format in the cache."""

import contextlib
import shutil
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from catalogs.astrometry_net.reading import AstrometryNetFile, is_astrometry_net_file
from catalogs.base.errors import InputError
from catalogs.base.files import cache_folder
from solver.astrometry_net.conversion import CONVERSION_VERSION, convert
from solver.index.manifest import FORMAT_VERSION, digest_of, is_index, mark_verified, read_manifest, require_whole

_SCRATCH_PREFIX = ".converting-"
_ABANDONED_AFTER_S = 86_400


def index_files(path: Path) -> list[Path]:
    """The index files that a path names: itself, or those directly in it."""
    if path.is_file() and not is_astrometry_net_file(path):
        raise InputError(f"{path} is not an index; give a folder that `indexer build` wrote, or Astrometry.net files")
    if not path.is_dir():
        return [path] if path.is_file() else []
    files = [file for file in sorted(path.iterdir()) if not file.name.startswith(".")]
    found = list(filter(is_astrometry_net_file, files))
    for file in files:
        if file.match("index-*.fits") and file not in found:
            raise InputError(f"{file} is not a whole Astrometry.net index; download it again, or remove it")
    return found


def converted(files: Sequence[Path], name: str) -> Path:
    """The folder of the native index that holds these files' stars and patterns."""
    source = digest_of([str(files[0].parent.resolve()), name, len(files) == 1])[:12]
    identity = [(str(file.resolve()), (stat := file.stat()).st_size, stat.st_mtime_ns, stat.st_ino) for file in files]
    folder = cache_folder("converted") / f"{source}-{digest_of([FORMAT_VERSION, CONVERSION_VERSION, identity])[:12]}"
    if folder.exists():
        try:
            require_whole(folder, read_manifest(folder))
        except InputError:
            print(f"The cached conversion in {folder} is damaged, so it is made again.", file=sys.stderr)
            shutil.rmtree(folder, ignore_errors=True)
        else:
            return folder
    opened = [AstrometryNetFile(file) for file in files]
    print(f"Converting {len(files)} Astrometry.net index file(s), once, into {folder}", file=sys.stderr)
    _remove_leftovers(folder, source)
    try:
        _convert_into(folder, opened, name)
    except OSError as error:
        raise InputError(
            f"cannot convert {name} into {folder.parent}: {error.strerror or error}; free some disk, or set "
            "SKY_INDEXER_CACHE to a folder with room"
        ) from error
    return folder


def _convert_into(folder: Path, files: list[AstrometryNetFile], name: str) -> None:
    with tempfile.TemporaryDirectory(prefix=_SCRATCH_PREFIX, dir=folder.parent) as scratch:
        draft = Path(scratch) / "index"
        draft.mkdir()
        manifest = convert(files, name, draft)
        try:
            draft.rename(folder)
        except OSError:
            if not is_index(folder):  # or else another process got there first
                raise
        else:
            mark_verified(folder, manifest)


def _remove_leftovers(folder: Path, source: str) -> None:
    """Remove the conversions of the same files before they changed, and what killed conversions left behind."""
    for other in folder.parent.iterdir():
        with contextlib.suppress(OSError):  # another process may be removing it too
            superseded = other.name.startswith(f"{source}-") and other != folder
            old = time.time() - other.stat().st_mtime > _ABANDONED_AFTER_S
            if superseded or (old and other.name.startswith(_SCRATCH_PREFIX)):
                shutil.rmtree(other)
