"""Walk through arrays larger than memory."""

import mmap
from collections.abc import Iterator
from typing import Any

from solver.index.reader import Tier

CHUNK_ROWS = 1 << 16
CHUNK_BYTES = 250 * CHUNK_ROWS  # with the temporaries of coding that many quints


def row_slices(count: int) -> Iterator[slice]:
    return (slice(start, min(start + CHUNK_ROWS, count)) for start in range(0, count, CHUNK_ROWS))


def release_pages(tier: Tier, arrays: tuple[str, ...] = ("keys", "members")) -> None:
    """Hand back the pages read from the files that hold these arrays, which otherwise count as the process's memory."""
    for name in arrays:
        owner: Any = tier.arrays[name]
        while owner is not None and not isinstance(owner, mmap.mmap):
            owner = owner.obj if isinstance(owner, memoryview) else owner.base
        if owner is not None and hasattr(mmap, "MADV_DONTNEED"):
            owner.madvise(mmap.MADV_DONTNEED)
