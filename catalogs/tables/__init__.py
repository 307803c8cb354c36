"""Tables in every format that archives and source extractors write, behind one interface.

The solver reads its source lists here, so a reader imports its library only when a file needs it.
"""

from catalogs.tables.batch import Batch
from catalogs.tables.formats import open_table
from catalogs.tables.table import Column, Table

__all__ = ["Batch", "Column", "Table", "open_table"]
