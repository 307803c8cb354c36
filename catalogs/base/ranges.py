"""Ranges of rows."""

import numpy as np

CHUNK_ROWS = 1 << 16


def row_slices(count: int, rows: int = CHUNK_ROWS) -> list[slice]:
    """Chunks in which to work through a large array, so that temporary arrays stay small."""
    return [slice(start, min(start + rows, count)) for start in range(0, count, rows)]


def spanned(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Every integer of some half-open ranges."""
    lengths = stops - starts
    return np.arange(lengths.sum()) + np.repeat(stops - np.cumsum(lengths), lengths)
