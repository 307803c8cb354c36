"""Tables in every format that archives and source extractors write, behind one interface.

Reading FITS, or delimited text that is small or opened as `light`, loads nothing heavier than NumPy,
since the solver reads its source lists here.
"""

from catalogs.tables.batch import Batch
from catalogs.tables.formats import open_table
from catalogs.tables.table import Column, Table

__all__ = ["Batch", "Column", "Table", "open_table"]
