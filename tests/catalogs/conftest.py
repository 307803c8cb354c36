from pathlib import Path

import numpy as np
import pytest

from catalogs.reading.scan import open_catalog
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.stars import Ledger, Stars, joined_ids


@pytest.fixture(scope="session")
def scanned():
    """A function that scans a catalog to its end, and returns all its stars and the ledger."""

    def scan(path, curate=None, batch_rows=1_000_000, **settings):
        catalog = open_catalog(CatalogSettings(path=path and str(path), **settings), Path())
        ledger = Ledger()
        parts = list(catalog.scan(CurateSettings(**curate or {}), ledger, Path(), batch_rows))
        ids = joined_ids([part.ids for part in parts]) if parts and parts[0].ids is not None else None
        columns = ([getattr(part, name) for part in parts] or [[]] for name in ("ra_deg", "dec_deg", "mag"))
        return Stars(*map(np.concatenate, columns), ids), ledger

    return scan


@pytest.fixture
def written(tmp_path):
    """A function that saves text or bytes in a temporary file."""

    def write(content, name="stars.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
