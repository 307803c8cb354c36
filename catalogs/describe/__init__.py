"""What a catalog holds: its footprint, density, depth, nulls and suspect columns."""

from catalogs.describe.summary import Description, describe
from catalogs.describe.text import as_text

__all__ = ["Description", "as_text", "describe"]
