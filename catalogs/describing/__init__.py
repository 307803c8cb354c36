"""What a catalog holds: its footprint, density, depth, nulls and suspect columns."""

from catalogs.describing.summary import Description, describe
from catalogs.describing.text import as_text

__all__ = ["Description", "as_text", "describe"]
