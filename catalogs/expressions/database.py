"""Run generated SQL on NumPy columns, in a DuckDB database that can reach nothing else."""

import functools
from collections.abc import Mapping
from typing import Any

import duckdb
import numpy as np

from catalogs.base.arrow import arrow_table


@functools.cache
def connection() -> duckdb.DuckDBPyConnection:
    """The database of this process. It opens no file, loads no extension, and its settings cannot be changed."""
    return duckdb.connect(
        config={
            "threads": 1,  # a query runs on the thread that asks for it
            "enable_external_access": False,
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "lock_configuration": True,
        }
    )


class _ArrowStream:
    """Offers DuckDB only Arrow's C interface. For a PyArrow table, some versions of DuckDB import pandas."""

    def __init__(self, columns: Mapping[str, np.ndarray]) -> None:
        self._table = arrow_table(columns, nan_is_null=True)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._table.__arrow_c_stream__(requested_schema)


def select(sql: str, parameters: list[str], columns: Mapping[str, np.ndarray]) -> list[Any]:
    """The columns of a query on the table `batch`, which holds `columns`. Several threads may call this at once."""
    with connection().cursor() as cursor:
        cursor.register("batch", _ArrowStream(columns))
        return list(cursor.execute(sql, parameters).fetchnumpy().values())
