"""Work through a large array in chunks, so that temporary arrays stay small."""

from collections.abc import Iterator

CHUNK_ROWS = 1 << 16
CHUNK_BYTES = 250 * CHUNK_ROWS  # with the temporaries of coding that many quints


def row_slices(count: int) -> Iterator[slice]:
    return (slice(start, min(start + CHUNK_ROWS, count)) for start in range(0, count, CHUNK_ROWS))
