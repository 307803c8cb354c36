"""`indexer cache --clear` in a folder that also holds a user's own files."""

import pytest

from catalogs.fetching.folder import DownloadRecord
from catalogs.in_memory import SPARE_KIND, catalog_path
from catalogs.remote.address import Address
from catalogs.remote.spans import Span
from catalogs.remote.store import Shelf, short_digest

URL = "http://127.0.0.1:9/stars"
TABLE = {"ra": [1.0], "dec": [2.0], "mag": [3.0]}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SKY_INDEXER_CACHE", str(tmp_path / "data"))
    return tmp_path / "data"


def files_in(folder):
    return {path for path in folder.rglob("*") if path.is_file()}


def written(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("text")
    return path


def tap_download(folder):
    written(folder / "piece-01.parquet")
    DownloadRecord(kind="fetched", url=URL, request={}, complete=True).write(folder)
    return folder


def filled_shelf():
    shelf = Shelf(Address.of(URL))
    shelf.save_note("version", 1)
    with shelf.scratch() as stream:
        stream.write(b"1234")
        shelf.keep(stream, short_digest(1), Span(0, 4))
    return shelf


def test_only_what_the_program_wrote_is_cleared(cache, run_here):
    shelf = filled_shelf()
    download = tap_download(cache / "tap" / f"gaia-{0:012x}")
    catalog_path(TABLE), catalog_path(TABLE, kind=SPARE_KIND)
    ours = files_in(cache)
    tap_download(cache / "tap" / "m31")  # as `catalog fetch --out` makes one
    for name in ("tables/table-1.parquet", f"{SPARE_KIND}/a.csv", f"downloads/{0:024x}/version.json", "tap/notes"):
        written(cache / name)
    for path in (shelf.folder / "mine.json", download / "mine.parquet"):
        written(path)
    theirs = files_in(cache) - ours
    run_here("cache", "--clear", "--force")
    assert files_in(cache) == theirs


def test_a_new_version_of_a_file_drops_only_pieces(cache):
    shelf = filled_shelf()
    notes = written(shelf.folder / "notes.2024-05")
    shelf.drop_pieces()
    assert notes.exists() and not shelf.pieces(short_digest(1))


def test_a_table_that_may_have_no_other_copy_stays_unless_forced(cache, run_here):
    catalog_path(TABLE), catalog_path(TABLE, kind=SPARE_KIND)
    assert "--force" in run_here("cache", "--clear").stdout
    assert [path.parent.name for path in files_in(cache)] == ["tables"]
    run_here("cache", "--clear", "--force")
    assert not files_in(cache)
