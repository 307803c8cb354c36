"""Where the project keeps its caches, and how it writes a file without ever leaving half of one."""

import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

PathLike = str | os.PathLike[str]


def cache_folder(name: str) -> Path:
    """A folder for things that can be made again: under $SKY_INDEXER_CACHE, or else the user's cache folder."""
    if chosen := os.environ.get("SKY_INDEXER_CACHE"):
        root = Path(chosen)
    else:
        base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        root = Path(base or Path("~/.cache").expanduser()) / "sky-indexer"
    try:
        (root / name).mkdir(parents=True, exist_ok=True)
        if os.access(root / name, os.W_OK):
            return root / name
    except OSError:
        pass
    # A fresh private folder: a predictable one in a shared place would let other users plant compiled code.
    os.environ["SKY_INDEXER_CACHE"] = tempfile.mkdtemp(prefix="sky-indexer-")
    print(f"{root} is not writable, so nothing stays cached; set SKY_INDEXER_CACHE to a folder", file=sys.stderr)
    return cache_folder(name)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and rename it to `path` if the block ends without an error."""
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.part{path.suffix}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def try_lock(file: IO[bytes]) -> bool:
    """Take the lock of an open file unless another holds it. Closing the file, or the end of the process, frees it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The process that held the lock may have finished and removed it in the meantime.
        return os.path.samestat(os.fstat(file.fileno()), Path(file.name).stat())
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False
