"""What a catalog holds: its footprint, density, depth, nulls and suspect columns."""

from catalogs.describing.description import Description
from catalogs.describing.summary import describe

__all__ = ["Description", "describe"]
