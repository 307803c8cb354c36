"""Guess how many bytes each route to a survey would move, before any server is asked."""

from catalogs.fetching.request import Download
from catalogs.fetching.sources import Origin

_PARQUET_VALUE_BYTES = 6.0
# Parquet is read in groups of about this many rows, however few of them lie in a region.
_GROUP_ROWS = 500_000


def expected_bytes(download: Download, origin: Origin) -> float:
    """A rough guess. TAP sends only the rows that are asked for, while Parquet has every depth in each group."""
    columns = len(download.query.columns)
    if origin.protocol == "tap":
        return download.area_deg2 * download.rows_per_deg2 * columns * download.query.archive.value_bytes
    shapes = len(download.region.shapes) if download.region else 0
    rows = download.area_deg2 * download.query.archive.rows_per_deg2 + shapes * _GROUP_ROWS
    return rows * columns * _PARQUET_VALUE_BYTES
