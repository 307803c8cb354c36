"""Parquet files: the footer is read with PyArrow, the rows with DuckDB."""

import os
import re
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from catalogs.base.errors import InputError
from catalogs.tables.batch import Batch, Cells
from catalogs.tables.table import Column, Selection, Table

_ERRORS = (pa.ArrowException, duckdb.Error, OSError, UnicodeError)
_databases: dict[tuple[int, int], duckdb.DuckDBPyConnection] = {}
_connecting = threading.Lock()


def _cursor(threads: int) -> duckdb.DuckDBPyConnection:
    """A connection of its own to a shared database, since starting one takes longer than reading a small file."""
    with _connecting:
        if (key := (os.getpid(), threads)) not in _databases:
            config = {"threads": threads, "autoinstall_known_extensions": False, "autoload_known_extensions": False}
            _databases[key] = database = duckdb.connect(config=dict(config))
            if database.execute("FROM duckdb_settings() WHERE name = 'enable_external_file_cache'").fetchone():
                database.execute("SET GLOBAL enable_external_file_cache = false")  # it would keep every file read
        cursor = _databases[key].cursor()
    cursor.execute("SET enable_progress_bar = false")
    return cursor


def _path_literal(path: Path) -> str:
    """A path as an SQL string that matches this file alone, whatever quotes and wildcards its name holds."""
    escaped = re.sub(r"[*?\[]", r"[\g<0>]", str(path.absolute()))
    return "'" + escaped.replace("'", "''") + "'"


def _is_vector(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _text_meta(metadata: dict[bytes, bytes] | None) -> dict[str, str]:
    return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in (metadata or {}).items()}


def _astropy_units(header: str) -> dict[str, str]:
    """The units in the YAML header that astropy stores, where each column's name comes before its unit."""
    entries = (re.match(r"\{?name: ([^,\n]+)[,\n]\s*unit: ([^,\n}]+)", entry) for entry in header.split("\n- "))
    return {match[1].strip("'"): match[2].strip("'") for match in entries if match}


def _cells(array: pa.Array) -> tuple[Cells, np.ndarray | None]:
    """An Arrow column of numbers or text, without a copy where it holds no nulls."""
    if not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        return [cell or "" for cell in array.to_pylist()], None
    letter = "f" if pa.types.is_floating(array.type) else "i" if pa.types.is_signed_integer(array.type) else "u"
    validity, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    values = np.frombuffer(data, f"{letter}{array.type.bit_width // 8}", rows.stop)[rows]
    if not array.null_count:
        return values, None
    return values, np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows] == 0


class ParquetTable(Table):
    format = "Parquet"

    def __init__(self, path: Path) -> None:
        try:
            with path.open("rb") as stream:
                file = pq.ParquetFile(stream)
                self._footer, self._schema = file.metadata, file.schema_arrow
            meta = _text_meta(self._schema.metadata) | _text_meta(self._footer.metadata)
            units = _astropy_units(meta.get("table_meta_yaml", ""))
            columns = []
            for field in self._schema:
                notes = _text_meta(field.metadata)
                unit = notes.get("unit") or notes.get("units") or units.get(field.name, "")
                columns.append(Column(field.name, unit, notes.get("ucd", ""), 0 if _is_vector(field.type) else 1))
        except _ERRORS as error:
            raise _damaged(path, error) from error
        meta.pop("ARROW:schema", None)
        super().__init__(path, columns, dict(meta), self._footer.num_rows)

    def value_range(self, name: str) -> tuple[float, float] | None:
        """The least and greatest value of a column, if the footer records them and the column has no nulls."""
        paths = [self._footer.schema.column(at).path for at in range(self._footer.num_columns)]
        if (own := self.find(name)) not in paths or not self._footer.num_row_groups:
            return None
        groups = [self._footer.row_group(group) for group in range(self._footer.num_row_groups)]
        records = [group.column(paths.index(own)).statistics for group in groups]
        if not all(it and it.has_min_max and it.null_count == 0 and isinstance(it.min, float) for it in records):
            return None
        return min(record.min for record in records), max(record.max for record in records)

    def _select_sql(self, selection: Selection) -> str:
        """Columns are named by position, so no text of the file or the recipe reaches the query."""
        field = self._schema.field(selection.position)
        term, kind = f"#{selection.position + 1}", field.type
        if _is_vector(kind):
            if selection.element is None:
                raise InputError(
                    f"{self.path}: column {field.name} holds vectors; pick an element, as in {field.name}[0]"
                )
            term, kind = f"list_extract({term}, {selection.element + 1})", kind.value_type
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            return term
        return f"CAST({term} AS {'UTINYINT' if pa.types.is_boolean(kind) else 'VARCHAR'})"

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        terms = ", ".join(f"{self._select_sql(selection)} AS c{at}" for at, selection in enumerate(wanted.values()))
        query = f"SELECT {terms or 1} FROM read_parquet({_path_literal(self.path)}, hive_partitioning = false)"
        start = 1
        try:
            with _cursor(self.threads) as cursor:
                result = cursor.sql(query)
                # DuckDB renamed this method in version 1.5.
                reader = getattr(result, "to_arrow_reader", None) or result.fetch_arrow_reader
                for record in reader(min(rows, max(1, self._footer.num_rows))):
                    batch = Batch(self.path, range(start, start + record.num_rows), {})
                    for name, array in zip(wanted, record.columns, strict=False):
                        batch.cells[name], null = _cells(array)
                        if null is not None:
                            batch.nulls[name] = null
                    start += record.num_rows
                    yield batch
        except _ERRORS as error:
            raise _damaged(self.path, error) from error


def _damaged(path: Path, error: Exception) -> InputError:
    reason = str(error).partition("\n")[0][:200]
    return InputError(f"{path} is a damaged or cut Parquet file ({reason}); download or write it again")
