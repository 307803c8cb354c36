"""Where the project keeps its caches, and how it writes a file without ever leaving half of one."""

import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_cache_path

PathLike = str | os.PathLike[str]


def cache_folder(name: str) -> Path:
    """A folder for things that can be made again: under $SKY_INDEXER_CACHE, or else the user's cache folder."""
    root = Path(os.environ.get("SKY_INDEXER_CACHE") or user_cache_path("sky-indexer", appauthor=False, opinion=False))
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
def scratch_file(folder: Path, suffix: str = "") -> Iterator[Path]:
    """Yield an unused hidden path in a folder. A file there is removed afterwards, unless it has been renamed."""
    scratch = folder / f".{uuid.uuid4().hex[:12]}.part{suffix}"
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and rename it to `path` if the block ends without an error."""
    with scratch_file(path.parent, path.suffix) as scratch:
        yield scratch
        scratch.replace(path)
