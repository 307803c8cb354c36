"""The cache of compiled kernels: a folder for each kind of machine, in it one for each version of a module, and in
that a file for each kernel and the types of its arguments.

A file is written whole and never changed, so any number of processes may share the cache.
"""

import functools
import hashlib
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from catalogs.base.files import cache_folder, replacing
from catalogs.base.kernels.digests import digest

CACHE_KIND = "kernels"
_DAY_S = 86_400
_UNUSED_DAYS = 30  # a folder that nobody has read for so long is removed
_KEPT_VERSIONS = 3  # of one module on one kind of machine, besides those that were used in the last day
_WAITING_EVERY_S = 0.5
_SUM_BYTES = hashlib.sha256().digest_size


def machine_name(processor: str, details: object) -> str:
    """The name of a kind of machine. `details` has all else that machine code depends on, apart from Python."""
    return f"{processor}-{digest([repr((sys.implementation.cache_tag, details)).encode()])}"


class StoredKernel:
    """The place of one compiled kernel. `module` is a `versioned_name`."""

    def __init__(self, machine: str, module: str, name: str, signature: str) -> None:
        self.path = cache_folder(CACHE_KIND) / machine / module / f"{name}-{digest([signature.encode()])}.kernel"

    def read(self) -> bytes | None:
        """None if the kernel is not there, or is damaged: running such code could give a wrong answer."""
        try:
            stored = self.path.read_bytes()
        except OSError:
            return None
        _mark_used(self.path.parent)
        code = stored[_SUM_BYTES:]
        return code if hashlib.sha256(code).digest() == stored[:_SUM_BYTES] else None

    def write(self, code: bytes) -> None:
        """A full disk only means that the next run compiles again."""
        with suppress(OSError), replacing(self.path) as scratch:
            scratch.write_bytes(hashlib.sha256(code).digest() + code)
        _prune_once(self.path.parents[2])

    @contextmanager
    def claimed(self, waiting: Callable[[], None]) -> Iterator[None]:
        """Keep other processes from compiling this kernel too. While one is doing so, call `waiting` now and then."""
        from filelock import FileLock, Timeout

        lock = FileLock(self.path.with_suffix(".lock"), timeout=_WAITING_EVERY_S)
        with ExitStack() as held:
            with suppress(OSError):  # where files cannot be locked, each process compiles for itself
                while not lock.is_locked:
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
    """Remove the folders that have long been unused, and the older versions of each module."""
    for machine in root.iterdir():
        with suppress(OSError):  # another process may be pruning too
            versions: dict[str, int] = {}
            for folder in sorted(machine.iterdir(), key=_unused_days):
                module = folder.name.rpartition("-")[0]
                versions[module] = versions.get(module, 0) + 1
                if _unused_days(folder) > (_UNUSED_DAYS if versions[module] <= _KEPT_VERSIONS else 1):
                    shutil.rmtree(folder)
            machine.rmdir()  # if it is empty


@functools.cache
def _prune_once(root: Path) -> None:
    with suppress(OSError):
        prune(root)
