"""NumPy columns as an Arrow table, made from their buffers because `pyarrow.array` imports pandas."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from catalogs.base.utf8 import utf8_bytes


def arrow_table(columns: Mapping[str, np.ndarray], nan_is_null: bool = False) -> pa.Table:
    """A table of numbers, strings and UTF-8 bytes. Numbers are not copied."""
    arrays = [_text(it) if it.dtype.kind in "SU" else _numbers(it, nan_is_null) for it in columns.values()]
    return pa.Table.from_arrays(arrays, names=list(columns))


def _numbers(values: np.ndarray, nan_is_null: bool) -> pa.Array:
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    valid = pa.py_buffer(np.packbits(~np.isnan(values), bitorder="little")) if nan_is_null else None
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [valid, pa.py_buffer(values)])


def _text(values: np.ndarray) -> pa.Array:
    values = utf8_bytes(values) if values.dtype.kind == "U" else np.ascontiguousarray(values)
    lengths = np.strings.str_len(values)
    used = np.arange(values.itemsize) < lengths[:, np.newaxis]
    offsets = np.r_[0, np.cumsum(lengths)].astype(np.int32)
    data = values.view(np.uint8)[used.ravel()]
    return pa.Array.from_buffers(pa.string(), len(values), [None, pa.py_buffer(offsets), pa.py_buffer(data)])
