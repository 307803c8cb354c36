"""Write stars as Parquet, with their units."""

from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from catalogs.base.arrow import arrow_table

ROW_GROUP_ROWS = 1 << 18
STAR_UNITS = {"ra": "deg", "dec": "deg", "mag": "mag", "pmra": "mas/yr", "pmdec": "mas/yr", "ref_epoch": "yr"}


def write_parquet(
    batches: Iterable[Mapping[str, np.ndarray]],
    paths: Iterable[Path],
    metadata: dict[str, str],
    units: Mapping[str, str] = STAR_UNITS,
    file_rows: float = np.inf,
) -> int:
    """Write batches of columns, and return their rows. The next of `paths` is started after `file_rows` rows."""
    tables = map(arrow_table, batches)
    rows = 0
    for first, path in zip(tables, paths, strict=False):
        fields = [field.with_metadata({"unit": units.get(field.name, "")}) for field in first.schema]
        # Positions are noise to a compressor, so only the other columns are worth its time.
        compression = {name: "none" if name in ("ra", "dec") else "snappy" for name in first.column_names}
        path.parent.mkdir(parents=True, exist_ok=True)
        full = rows + file_rows
        with pq.ParquetWriter(path, pa.schema(fields, metadata), compression=compression, use_dictionary=False) as file:
            for table in chain([first], tables):
                file.write_table(table, row_group_size=ROW_GROUP_ROWS)
                rows += len(table)
                if rows >= full:
                    break
    return rows
