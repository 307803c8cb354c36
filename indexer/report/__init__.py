"""Density maps, and the report that says how good an index is."""

from indexer.report.writing import plot, write_report

__all__ = ["plot", "write_report"]
