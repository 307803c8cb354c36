"""Tables in every format that archives and source extractors write, behind one interface.

Reading text or FITS loads nothing heavier than NumPy, since the solver reads its source lists here.
"""

from catalogs.tables.batch import Batch
from catalogs.tables.formats import open_table
from catalogs.tables.table import Column, Table

__all__ = ["Batch", "Column", "Table", "open_table"]
