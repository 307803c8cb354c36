"""Kernels that plain `njit` compiles, and that Numba keeps in its own cache.

Numba checks only a kernel's own file for changes, so it could serve a kernel with a stale callee inside. Here each
version of the project has a folder of its own, which is pruned like those of the store.
"""

import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from catalogs.base.files import cache_folder
from catalogs.base.kernels.digests import project_digest
from catalogs.base.kernels.store import CACHE_KIND, prune

_NOTICE = (
    "First run: compiling kernels with plain Numba {}, which can take some minutes and shows no progress. "
    "Later runs load them from a cache."
)


@functools.cache
def _folder() -> Path | None:
    """Where Numba may keep this version's kernels. None if it cannot write there: it would choose another place."""
    root = cache_folder(CACHE_KIND)
    folder = root / f"numba-{numba.__version__}" / f"project-{project_digest()}"
    try:
        is_new = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        os.utime(folder)  # marks it as used
    except OSError:
        return None
    if is_new:
        print(_NOTICE.format(numba.__version__), file=sys.stderr)
        prune(root)
    return folder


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
