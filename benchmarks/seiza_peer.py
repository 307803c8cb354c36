"""seiza, the fastest other solver that runs here. Its own downloader is never called."""

import importlib.util
import sys
from pathlib import Path

from benchmarks import harness


def seiza_package() -> Path:
    """The folder from which seiza is imported."""
    if not (found := importlib.util.find_spec("seiza")):
        sys.exit("This needs `pip install seiza==0.45.0`.")
    return Path(found.origin).parents[1]


def seiza_database(folder: Path, data: Path) -> Path:
    """Tycho-2 in seiza's formats, which is made unless the folder is there already."""
    if not folder.exists():
        maker = data.parent / "peers" / "seiza-database"
        harness.timed([sys.executable, maker, data / "catalogs" / "tycho2.parquet", folder])
    return folder
