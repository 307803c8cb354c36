"""Kernels that plain `njit` compiles, and that Numba keeps in its own cache.

Numba checks only a kernel's own file for changes, so it could serve a kernel with a stale callee inside. Here each
version of the project has a folder of its own, which is pruned like those of the store.

Numba opens its files by their paths, without asking who wrote them, and only in a folder that it can write. So the
whole folder is judged first, and the kernels of a read-only cache are copied to one that can be written.
"""

import functools
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from catalogs.base.cache import PRIVATE_MODE, own_files, own_folders
from catalogs.base.kernels.digests import project_digest
from catalogs.base.kernels.store import CACHE_KIND, FILE_MODE, NUMBA_FILE, NUMBA_FOLDER, prune
from catalogs.base.kernels.trust import (
    cannot_be_swapped,
    is_private,
    kernel_roots,
    read_private,
    say_not_private,
    takes_code,
)

_NOTICE = (
    "First run: compiling kernels with plain Numba {}, which can take some minutes and shows no progress. "
    "Later runs load them from a cache."
)


def _numba_files(folder: Path) -> list[Path]:
    return [file for inner in own_folders(folder, NUMBA_FOLDER) for file in own_files(inner, NUMBA_FILE)]


def _stored_files(root: Path, name: Path) -> dict[Path, bytes]:
    """All the files of a version in a cache, or none: each kernel has several that belong together."""
    with suppress(OSError):
        paths = _numba_files(root / name)
        files = {path.relative_to(root / name): read_private(root, path.relative_to(root)) for path in paths}
        if None not in files.values():
            return {path: content for path, content in files.items() if content}
    return {}


def _start_folder(folder: Path, files: dict[Path, bytes]) -> None:
    """Make a folder with all its files at once, unless another process does so first."""
    draft = Path(tempfile.mkdtemp(prefix=".", dir=folder.parent))
    try:
        for name, content in files.items():
            (draft / name.parent).mkdir(PRIVATE_MODE, exist_ok=True)
            (draft / name).touch(FILE_MODE)
            (draft / name).write_bytes(content)
        with suppress(OSError):
            draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _is_safe(folder: Path) -> bool:
    """Whether no other user can have written in a folder, or can write in what Numba adds to it."""
    is_closed = sys.platform != "win32" and not folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    inside = [] if is_closed else list(folder.rglob("*"))
    if not all(is_private(path) and not path.is_symlink() for path in (folder, *inside)):
        say_not_private(folder)
        return False
    return all(os.access(path, os.W_OK) for path in (folder, *folder.glob("*/")))


def _mode_for_umask() -> int:
    """Numba's files get the permissions that the umask leaves. If those let others write, the folder keeps them out."""
    umask = os.umask(stat.S_IRWXG | stat.S_IRWXO)
    os.umask(umask)
    return PRIVATE_MODE & ~umask if umask & stat.S_IWGRP and umask & stat.S_IWOTH else stat.S_IRWXU


@functools.cache
def _folder() -> Path | None:
    """Where Numba may keep this version's kernels. None if there is no such place: it would choose another."""
    name = Path(CACHE_KIND, f"numba-{numba.__version__}", f"project-{project_digest()}")
    passed: list[Path] = []
    for root in kernel_roots():
        with suppress(OSError):
            if takes_code(root, name.parent) and cannot_be_swapped(folder := (root / name).resolve()):
                if not folder.exists():
                    files = next(filter(None, (_stored_files(other, name) for other in passed)), {})
                    _start_folder(folder, files)
                    if not files:
                        print(_NOTICE.format(numba.__version__), file=sys.stderr)
                    folder.chmod(_mode_for_umask())
                    prune(root / CACHE_KIND)
                if _is_safe(folder):
                    if _mode_for_umask() == stat.S_IRWXU:
                        folder.chmod(stat.S_IRWXU)
                    os.utime(folder)  # marks it as used
                    return folder
        passed.append(root)
    return None


def plain_kernel(function: Callable[..., Any], allocates: bool, inlined: bool, **local_types: Any) -> Any:
    """Every kernel keeps reference counts, whether it `allocates` or not: only a private option turns them off."""
    folder = _folder()
    config: Any = numba.config
    users_folder = config.CACHE_DIR
    config.CACHE_DIR = str(folder)  # Numba reads it while it decorates, so the user's own functions keep their place
    try:
        return numba.njit(
            function, cache=bool(folder), error_model="numpy", nogil=True, forceinline=inlined, locals=local_types
        )
    finally:
        config.CACHE_DIR = users_folder
