"""Arrays of strings as arrays of bytes."""

import numpy as np

_ASCII_CODES = 128


def utf8_bytes(text: np.ndarray) -> np.ndarray:
    """Each string as UTF-8. NumPy's own conversions go through Python cell by cell, which ASCII does not need."""
    width = np.strings.str_len(text).max(initial=1)
    codes = np.ascontiguousarray(text, f"U{width}").view(np.uint32)
    if codes.max(initial=0) >= _ASCII_CODES:
        return np.strings.encode(text, "utf-8", "replace")
    return codes.astype(np.uint8).view(f"S{width}")
