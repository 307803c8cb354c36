"""What the tests of remote catalogs share: an empty cache, and a scan that returns its ids."""

from pathlib import Path

import numpy as np
import pytest

from catalogs.base.progress import Progress
from catalogs.reading.scan import open_catalog
from catalogs.remote import store, transport
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.stars import Ledger


class Notices(Progress):
    def __init__(self):
        super().__init__()
        self.texts = []

    def notice(self, text):
        self.texts.append(text)


@pytest.fixture(autouse=True)
def downloads(tmp_path, monkeypatch):
    """An empty cache of downloads, and no waiting."""
    folder = tmp_path / "downloads"
    folder.mkdir()
    monkeypatch.setattr(store, "cache_folder", lambda name: folder)
    monkeypatch.setattr(transport, "FIRST_WAIT_SECONDS", 0.0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return folder


def ids(path, progress=None, **curate):
    """The ids of a scan, in its order."""
    curate = CurateSettings(**curate)
    catalog = open_catalog(CatalogSettings(path=str(path)), Path(), curate)
    rows = catalog.rows(curate, Ledger(), Path(), progress=progress or Notices())
    return np.concatenate([part.stars.ids for part in rows]).tolist()
