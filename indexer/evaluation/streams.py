"""The name under which planning imports the embedded catalog."""

from indexer.evaluation.field_catalog import EMBEDDED

__all__ = ["EMBEDDED"]
