"""Read, fetch, curate and simulate star catalogs."""

from typing import TYPE_CHECKING

from catalogs.base.errors import InputError
from catalogs.base.lazy import lazy_attributes

if TYPE_CHECKING:
    from catalogs.describing import Description
    from catalogs.interface import describe, fetch, ingest, read
    from catalogs.stars import Ledger

__all__ = ["Description", "InputError", "Ledger", "describe", "fetch", "ingest", "read"]
__getattr__ = lazy_attributes(
    globals(),
    {
        "Description": "catalogs.describing",
        "Ledger": "catalogs.stars",
        **dict.fromkeys(["describe", "fetch", "ingest", "read"], "catalogs.interface"),
    },
)
