"""Write stars as Parquet, with their units."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ROW_GROUP_ROWS = 1 << 18
STAR_UNITS = {"ra": "deg", "dec": "deg", "mag": "mag", "pmra": "mas/yr", "pmdec": "mas/yr", "ref_epoch": "yr"}


def _arrow_table(columns: Mapping[str, np.ndarray | None]) -> pa.Table:
    """NumPy columns as Arrow. Built from buffers, since `pyarrow.array` would import pandas."""
    arrays = {}
    for name, values in columns.items():
        if values is None:
            continue
        if values.dtype.kind == "S":
            offsets = np.concatenate([[0], np.cumsum(np.strings.str_len(values))]).astype(np.int32)
            kind, buffers = pa.string(), [offsets, b"".join(values.tolist())]
        else:
            kind, buffers = pa.from_numpy_dtype(values.dtype), [np.ascontiguousarray(values)]
        arrays[name] = pa.Array.from_buffers(kind, len(values), [None, *map(pa.py_buffer, buffers)])
    return pa.Table.from_arrays(list(arrays.values()), names=list(arrays))


class StarWriter:
    """Writes batches to a file, and starts the next file of `paths` after `file_rows` rows."""

    def __init__(
        self,
        paths: Iterator[Path],
        metadata: dict[str, str],
        units: Mapping[str, str] = STAR_UNITS,
        file_rows: int | None = None,
    ) -> None:
        self._paths, self._metadata, self._units, self._file_rows = paths, metadata, units, file_rows
        self._writer: pq.ParquetWriter | None = None
        self._rows = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def write(self, columns: Mapping[str, np.ndarray | None]) -> None:
        table = _arrow_table(columns)
        if self._writer is None:
            fields = [field.with_metadata({"unit": self._units.get(field.name, "")}) for field in table.schema]
            path = next(self._paths)
            path.parent.mkdir(parents=True, exist_ok=True)
            # Positions are noise to a compressor, so only the other columns are worth its time.
            compression = {name: "none" if name in ("ra", "dec") else "snappy" for name in table.column_names}
            schema = pa.schema(fields, self._metadata)
            self._writer = pq.ParquetWriter(path, schema, compression=compression, use_dictionary=False)
        self._writer.write_table(table, row_group_size=ROW_GROUP_ROWS)
        self._rows += len(table)
        if self._file_rows and self._rows >= self._file_rows:
            self.close()

    def close(self) -> None:
        if self._writer is not None:
            writer, self._writer, self._rows = self._writer, None, 0
            writer.close()
