"""The cache of compiled kernels: a folder for each kind of machine, in it one for each version of a module, and in
that a file for each kernel and the types of its arguments.

A file is written whole and never changed, so any number of processes may share the cache. A kernel that
a read-only or a shared cache lacks goes to the next of the `kernel_roots`.
"""

import functools
import hashlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from catalogs.base.cache import SCRATCH_NAME, own_folders, remove_own
from catalogs.base.files import replacing
from catalogs.base.kernels.digests import digest
from catalogs.base.kernels.trust import kernel_roots, read_private, takes_code

CACHE_KIND = "kernels"
_DAY_S = 86_400
_UNUSED_DAYS = 30  # a folder that nobody has read for so long is removed
_KEPT_VERSIONS = 3  # of one module on one kind of machine, besides those that were used in the last day
_WAITING_EVERY_S = 0.5
_SUM_BYTES = hashlib.sha256().digest_size
FILE_MODE = 0o644  # only its owner writes a kernel, whatever the umask allows
# The names of what is stored here, and of what plain Numba stores in a folder for each of the project's own.
_VERSIONED = r"[\w.+-]*-[0-9a-f]{16}"
_MACHINE = rf"{_VERSIONED}|numba-\d[\w.+]*"
_KERNEL_FILE = rf"{_VERSIONED}\.(kernel|lock)|{SCRATCH_NAME}"
NUMBA_FOLDER = r".*_[0-9a-f]{40}"
NUMBA_FILE = r".+-\d+\.py\d+\w*(\.nbi|\.\d+\.nbc)(\.tmp\.\w+)?"


def machine_name(processor: str, details: object) -> str:
    """The name of a kind of machine. `details` has all else that machine code depends on, apart from Python."""
    return f"{processor}-{digest([repr((sys.implementation.cache_tag, details)).encode()])}"


class StoredKernel:
    """The place of one compiled kernel. `module` is a `versioned_name`."""

    def __init__(self, machine: str, module: str, name: str, signature: str) -> None:
        self._name = Path(CACHE_KIND, machine, module, f"{name}-{digest([signature.encode()])}.kernel")

    @functools.cached_property
    def _place(self) -> Path | None:
        """Where the kernel can be written, if anywhere."""
        return next((root / self._name for root in kernel_roots() if takes_code(root, self._name.parent)), None)

    def _checksum(self, code: bytes) -> bytes:
        """It covers the name too, so that a folder which has been renamed serves no kernel of another version."""
        return hashlib.sha256(self._name.as_posix().encode() + code).digest()

    def read(self) -> bytes | None:
        """None if the kernel is not there, or is damaged: running such code could give a wrong answer."""
        for root in kernel_roots():
            stored = read_private(root, self._name) or b""
            if self._checksum(code := stored[_SUM_BYTES:]) == stored[:_SUM_BYTES]:
                _mark_used(root / self._name.parent)
                return code
            if takes_code(root, self._name.parent):
                break
        return None

    def write(self, code: bytes) -> None:
        """A full disk only means that the next run compiles again."""
        if self._place:
            with suppress(OSError), replacing(self._place) as scratch:
                scratch.touch(FILE_MODE)
                scratch.write_bytes(self._checksum(code) + code)
            _prune_once(self._place.parents[2])

    @contextmanager
    def claimed(self, waiting: Callable[[], None]) -> Iterator[None]:
        """Keep other processes from compiling this kernel too. While one is doing so, call `waiting` now and then."""
        from filelock import FileLock, Timeout

        with ExitStack() as held:
            with suppress(OSError):  # where files cannot be locked, each process compiles for itself
                lock = self._place and FileLock(self._place.with_suffix(".lock"), timeout=_WAITING_EVERY_S)
                while lock and not lock.is_locked:
                    try:
                        held.enter_context(lock)
                    except Timeout:
                        waiting()
            yield


@functools.cache
def _mark_used(folder: Path) -> None:
    with suppress(OSError):
        os.utime(folder)


def _unused_days(folder: Path) -> float:
    return (time.time() - folder.stat().st_mtime) / _DAY_S


def prune(root: Path) -> None:
    """Remove the kernels that have long been unused, and those of the older versions of each module."""
    for machine in own_folders(root, _MACHINE):
        with suppress(OSError):  # another process may be pruning too
            versions: dict[str, int] = {}
            for folder in sorted(own_folders(machine, _VERSIONED), key=_unused_days):
                module = folder.name.rpartition("-")[0]
                versions[module] = versions.get(module, 0) + 1
                if _unused_days(folder) > (_UNUSED_DAYS if versions[module] <= _KEPT_VERSIONS else 1):
                    for inner in own_folders(folder, NUMBA_FOLDER):
                        remove_own(inner, NUMBA_FILE)
                    remove_own(folder, _KERNEL_FILE)
            machine.rmdir()  # if it is empty


@functools.cache
def _prune_once(root: Path) -> None:
    with suppress(OSError):
        prune(root)
