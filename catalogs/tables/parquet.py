"""Parquet files, streamed by PyArrow."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from catalogs.base.errors import InputError
from catalogs.tables.arrow_cells import ArrowText, numpy_values
from catalogs.tables.astropy_header import described_by
from catalogs.tables.batch import Batch, Cells
from catalogs.tables.table import Column, Selection, Table

_ERRORS = (pa.ArrowException, OSError, UnicodeError)
# Without a buffer of its own size, PyArrow reads a column of a whole row group at once, however large that is.
_BUFFER_BYTES = 1 << 20


class ParquetTable(Table):
    """A Parquet file. Units come from the metadata of its fields, or from the header that astropy stores."""

    format = "Parquet"

    def __init__(self, path: Path) -> None:
        try:
            with path.open("rb") as stream:
                file = pq.ParquetFile(stream)
                self._footer = file.metadata
                schema = file.schema_arrow
            meta = _decoded(schema.metadata) | _decoded(self._footer.metadata)
            columns = []
            for field in schema:
                notes = _decoded(field.metadata)
                unit = notes.get("unit") or notes.get("units", "")
                length = 0 if _is_vector(field) else 1
                columns.append(Column(field.name, unit, notes.get("ucd", ""), length, notes.get("description", "")))
        except _ERRORS as error:
            raise _damaged(path, error) from error
        meta.pop("ARROW:schema", None)
        columns, keywords = described_by(meta.get("table_meta_yaml", ""), columns)
        super().__init__(path, columns, keywords | meta, self._footer.num_rows)

    def value_range(self, name: str) -> tuple[float, float] | None:
        footer = self._footer
        paths = [footer.schema.column(at).path for at in range(footer.num_columns)]
        if (own := self.find(name)) not in paths or not footer.num_row_groups:
            return None
        records = [footer.row_group(at).column(paths.index(own)).statistics for at in range(footer.num_row_groups)]
        if not all(it and it.has_min_max and it.null_count == 0 and isinstance(it.min, float) for it in records):
            return None
        return min(record.min for record in records), max(record.max for record in records)

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        names = {name: self.columns[position].name for name, (position, _) in wanted.items()}
        for name, (position, element) in wanted.items():
            if element is None and self.columns[position].length != 1:
                own = names[name]
                raise InputError(f"{self.path}: column {own} holds vectors; pick an element, as in {own}[0]")
        start = 1
        try:
            with pa.OSFile(bytes(self.path)) as stream:
                file = pq.ParquetFile(stream, metadata=self._footer, buffer_size=_BUFFER_BYTES, pre_buffer=False)
                for record in file.iter_batches(rows, columns=list(set(names.values())), use_threads=self.threads > 1):
                    batch = Batch(self.path, range(start, start + len(record)), {})
                    for name, (_, element) in wanted.items():
                        batch.put(name, *_cells(record[names[name]], element))
                    start += len(record)
                    yield batch
        except _ERRORS as error:
            raise _damaged(self.path, error) from error


def _is_vector(field: pa.Field) -> bool:
    return isinstance(field.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _decoded(metadata: dict[bytes, bytes] | None) -> dict[str, str]:
    return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in (metadata or {}).items()}


def _cells(array: pa.Array, element: int | None) -> tuple[Cells, np.ndarray | None]:
    """A column and the mask of its nulls. Booleans become 0 and 1, and whatever is not a number becomes text."""
    if element is not None:
        # A slice of fixed size is null where the vector is null or too short.
        array = pc.list_slice(array, element, element + 1, return_fixed_size_list=True).values
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_boolean(array.type):
        array = array.cast(pa.uint8())
    if pa.types.is_float16(array.type):
        array = array.cast(pa.float32())
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        return numpy_values(array)
    try:
        return ArrowText(array.cast(pa.large_string())), None
    except pa.ArrowException:  # structures, and bytes that are not UTF-8
        return ["" if cell is None else str(cell) for cell in array.to_pylist()], None


def _damaged(path: Path, error: Exception) -> InputError:
    reason = str(error).partition("\n")[0][:200]
    return InputError(f"{path} is a damaged or cut Parquet file ({reason}); download or write it again")
