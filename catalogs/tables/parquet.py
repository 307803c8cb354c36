"""Parquet files, streamed by PyArrow."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from catalogs.base.ceiling import CEILING
from catalogs.base.errors import InputError
from catalogs.base.streams import check_unpacked
from catalogs.tables.arrow_cells import ArrowText, numpy_values
from catalogs.tables.astropy_header import described_by
from catalogs.tables.batch import Batch, Cells
from catalogs.tables.table import Column, Selection, Table

_ERRORS = (pa.ArrowException, OSError, UnicodeError)
# Without a buffer of its own size, PyArrow reads a column of a whole row group at once, however large that is.
_BUFFER_BYTES = 1 << 20


class ParquetTable(Table):
    """A Parquet file. Units come from the metadata of its fields, or from the header that astropy stores.

    `opener` returns the content as a seekable binary file, if that is not at `path`.
    """

    format = "Parquet"

    def __init__(self, path: Path, opener: Callable[[], Any] | None = None) -> None:
        self._opener = opener or partial(pa.OSFile, bytes(path))
        try:
            with self._opener() as stream:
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
        self._groups = {at: self._footer.row_group(at).num_rows for at in range(self._footer.num_row_groups)}
        self._first_rows = list(accumulate(self._groups.values(), initial=1))

    def row_groups(self) -> dict[int, int]:
        return self._groups

    def only(self, groups: Sequence[int]) -> "ParquetTable":
        part = copy.copy(self)
        part._groups = {group: self._groups[group] for group in groups}
        part.declared_rows = sum(part._groups.values())
        return part

    @cached_property
    def _leaves(self) -> dict[str, list[int]]:
        """For each column, the numbers of the chunks that hold it in a group. A structure has several."""
        names = {column.name for column in self.columns}
        leaves = defaultdict(list)
        for at in range(self._footer.num_columns):
            path = self._footer.schema.column(at).path
            while path not in names and "." in path:
                path = path.rpartition(".")[0]
            leaves[path].append(at)
        return leaves

    def value_range(self, name: str, group: int, with_nulls: bool = False) -> tuple[float, float] | None:
        if len(leaves := self._leaves[self.column(name).name]) != 1:
            return None
        found = self._footer.row_group(group).column(leaves[0]).statistics
        if not (found and found.has_min_max and type(found.min) in (int, float) and found.min <= found.max):
            return None
        return (found.min, found.max) if with_nulls or found.null_count == 0 else None

    def _chunks(self, columns: Iterable[str], groups: Iterable[int]) -> list[pq.ColumnChunkMetaData]:
        leaves = [leaf for column in columns for leaf in self._leaves[column]]
        return [self._footer.row_group(group).column(leaf) for group in groups for leaf in leaves]

    def byte_ranges(self, names: Sequence[str], groups: Iterable[int]) -> list[tuple[int, int]]:
        """The offset and the length of each chunk of the file that reading some columns of some groups needs."""
        return sorted(
            (min(it.dictionary_page_offset or it.data_page_offset, it.data_page_offset), it.total_compressed_size)
            for it in self._chunks((column.name for column in self.columns_behind(names)), groups)
        )

    def _rows_under_ceiling(self, columns: Sequence[str], rows: int) -> int:
        """The rows of a batch that fits under this thread's `CEILING`, although every row may repeat one long text."""
        if not math.isfinite(most_bytes := CEILING.get().unpacked_bytes):
            return rows
        chunks = self._chunks(columns, self._groups)
        check_unpacked(sum(max(it.total_uncompressed_size, it.num_values) for it in chunks), self.path)
        texts = [it.total_uncompressed_size for it in chunks if it.physical_type.endswith("BYTE_ARRAY")]
        return max(min(rows, int(most_bytes / max([1, *texts]))), 1)

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        names = {name: self.columns[position].name for name, (position, _) in wanted.items()}
        for name, (position, element) in wanted.items():
            if element is None and self.columns[position].length != 1:
                own = names[name]
                raise InputError(f"{self.path}: column {own} holds vectors", f"pick an element, as in {own}[0]")
        # Groups that follow each other are read together, since small ones would make small batches.
        spans = [[group for _, group in it] for _, it in groupby(enumerate(self._groups), lambda it: it[1] - it[0])]
        if not spans:
            return
        columns = list(set(names.values()))
        rows = self._rows_under_ceiling(columns, rows)
        unpacked_bytes = 0
        try:
            with self._opener() as stream:
                file = pq.ParquetFile(stream, metadata=self._footer, buffer_size=_BUFFER_BYTES, pre_buffer=False)
                for span in spans:
                    start = self._first_rows[span[0]]
                    for record in file.iter_batches(rows, span, columns, use_threads=self.threads > 1):
                        check_unpacked(unpacked_bytes := unpacked_bytes + record.get_total_buffer_size(), self.path)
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
    return InputError(f"{path} is a damaged or cut Parquet file ({reason})", "download or write it again")
