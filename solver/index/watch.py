"""Notice that the files of an open index have been overwritten.

An index is mapped, not read. A file that is replaced by renaming stays as it was for those who have mapped it. One that
is overwritten in place, as by `cp`, changes under them.
"""

import mmap
import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from catalogs.base.errors import InputError
from solver.index.manifest import FileEntry, file_problem

# Looking at every file takes about as long as a quick solve. So solves that follow each other within this time look at
# one file each, in turn.
_ALL_FILES_EVERY_S = 0.002


class ChangedIndex(InputError):
    """The files of an index are no longer those that were opened."""

    def __init__(self, index: object) -> None:
        super().__init__(f"the index {index} has changed on disk", "open it again once all its files are in place")


class FileStamp(NamedTuple):
    """What the system records of a file. Any write changes it, even if the time of modification is set back."""

    inode: int
    size: int
    modified_ns: int
    changed_ns: int


def stamp_of(path: str | Path) -> FileStamp | None:
    """None if there is no such file."""
    try:
        stat = os.stat(path)  # noqa: PTH116 - making a Path would take longer than the call
    except OSError:
        return None
    return FileStamp(stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


class FileWatch:
    """Watches some `files` of an index's `folder`. Make it before they are checked and mapped. Threads may share it."""

    def __init__(self, folder: Path, files: Iterable[FileEntry]) -> None:
        self._name = folder
        self._folder = folder.resolve()
        self._files = {str(self._folder / entry["name"]): entry for entry in files}
        self._paths = list(self._files)
        self._stamps = {path: stamp_of(path) for path in self._paths}
        self._mappings: Mapping[str, mmap.mmap] = {}
        self._overwritten: set[str] = set()
        self._turn = 0
        self._due_s = 0.0

    def follow(self, mappings: Mapping[str, mmap.mmap]) -> None:
        """Take the mapping of each file, by its name. Raises `ChangedIndex` if any file has changed on the way."""
        self._mappings = mappings
        if any(stamp_of(path) != stamp for path, stamp in self._stamps.items()):
            raise ChangedIndex(self._name)

    def require_same_bytes(self, even_if_recent: bool = True) -> None:
        """Raise `ChangedIndex` if the mapped files hold other bytes now.

        If all have just been looked at, this looks at one, or at none unless `even_if_recent`.
        """
        if self._overwritten or time.monotonic() >= self._due_s:
            for path in self._paths:
                self._look_at(path)
            self._due_s = time.monotonic() + _ALL_FILES_EVERY_S
        elif even_if_recent and self._paths:
            self._turn += 1
            self._look_at(self._paths[self._turn % len(self._paths)])
        if self._overwritten:
            raise ChangedIndex(self._name)

    def _look_at(self, path: str) -> None:
        now = stamp_of(path)
        before = self._stamps[path]
        if now == before:
            return
        if now and before and now.inode == before.inode:
            # New permissions change the stamp too, and so does a copy of the very same file.
            if file_problem(self._folder, self._files[path], checksum=True):
                self._overwritten.add(path)
            else:
                self._overwritten.discard(path)
            self._stamps[path] = now
        elif self._mappings[self._files[path]["name"]].size() != self._files[path]["bytes"]:
            self._overwritten.add(path)  # the mapped file has lost its name, and only its size can be asked
