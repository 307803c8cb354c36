"""Write a file without ever leaving half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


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
