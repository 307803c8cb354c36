"""NumPy columns as an Arrow table, made from their buffers because `pyarrow.array` imports pandas."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

_ASCII_CODES = 128


def arrow_table(columns: Mapping[str, np.ndarray], nan_is_null: bool = False) -> pa.Table:
    """A table of numbers, strings and UTF-8 bytes. Numbers are not copied."""
    arrays = [_text(it) if it.dtype.kind in "SU" else _numbers(it, nan_is_null) for it in columns.values()]
    return pa.Table.from_arrays(arrays, names=list(columns))


def _numbers(values: np.ndarray, nan_is_null: bool) -> pa.Array:
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    valid = pa.py_buffer(np.packbits(~np.isnan(values), bitorder="little")) if nan_is_null else None
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [valid, pa.py_buffer(values)])


def _text(values: np.ndarray) -> pa.Array:
    codes = np.ascontiguousarray(values).view(np.uint8 if values.dtype.kind == "S" else np.uint32)
    if values.dtype.kind == "U" and codes.max(initial=0) >= _ASCII_CODES:
        return _text(np.strings.encode(values, "utf-8", "replace"))
    lengths = np.strings.str_len(values)
    used = np.arange(values.itemsize // codes.itemsize) < lengths[:, np.newaxis]
    offsets = np.r_[0, np.cumsum(lengths)].astype(np.int32)
    data = codes.astype(np.uint8, copy=False)[used.ravel()]
    return pa.Array.from_buffers(pa.string(), len(values), [None, pa.py_buffer(offsets), pa.py_buffer(data)])
