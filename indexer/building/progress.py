"""Where the first release kept the class that the public `progress` arguments take. It is `indexer.Progress`."""

from catalogs.base.progress import Progress

__all__ = ["Progress"]
