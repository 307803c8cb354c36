"""Write an index as Astrometry.net index files. `docs/astrometry-net.md` describes them."""

from indexer.exporting.pipeline import Export, ExportedFile, export

__all__ = ["Export", "ExportedFile", "export"]
