"""A wide HATS catalog on a server gives the index that it gives on disk, from few of its bytes."""

import json
import shutil
import subprocess
import sys

import pytest

import indexer
from tests.catalogs import http_server, nginx, remote_reading
from tests.catalogs.wide_hats import tier_bytes, total_bytes, write_hats

pytestmark = pytest.mark.slow

CONE = {"region": {"cone": {"ra": 45, "dec": 9.5, "radius_deg": 0.8}}}
KILLED_BUILD = """
import sys, pathlib, indexer
from catalogs.remote import store
store.cache_folder = lambda name: pathlib.Path(sys.argv[3])
indexer.build(sys.argv[1], sys.argv[2], report=False)
"""

downloads = remote_reading.downloads


def recipe(path, diameter_arcmin=(30, 42), **curate):
    tiers = [{"diameter_arcmin": list(diameter_arcmin)}]
    return {"name": "wide", "catalog": {"path": str(path)}, "curate": curate, "tiers": tiers}


def built(recipe, out):
    tiers = tier_bytes(indexer.build(recipe, out, report=False).path)
    assert tiers
    return tiers


@pytest.fixture(scope="module")
def hats(tmp_path_factory):
    return write_hats(tmp_path_factory.mktemp("www") / "wide")


@pytest.fixture(scope="module")
def on_disk(hats, tmp_path_factory):
    return built(recipe(hats), tmp_path_factory.mktemp("local") / "index")


@pytest.fixture
def server(hats):
    with nginx.serving(hats.parent) as server:
        server.hats = f"{server.url}/wide"
        yield server


@pytest.fixture
def flaky(hats):
    with http_server.serving(hats.parent) as flaky:
        flaky.hats = f"{flaky.url}/wide"
        yield flaky


def test_the_same_index_from_a_tenth_of_the_bytes(server, flaky, hats, on_disk, tmp_path):
    flaky.fail_every = 40
    for each in (server, flaky):
        assert built(recipe(each.hats), tmp_path / "index") == on_disk
        assert each.bytes_sent < 0.1 * total_bytes(hats)


def test_a_small_cone_takes_a_hundredth(server, hats, tmp_path):
    assert built(recipe(server.hats, **CONE), tmp_path / "remote") == built(recipe(hats, **CONE), tmp_path / "local")
    assert server.bytes_sent < 0.01 * total_bytes(hats)


def test_later_commands_download_no_rows_and_no_file_has_the_credentials(server, tmp_path):
    url = server.hats.replace("//", "//me:hidden@") + "?token=hidden"
    server.start("if ($arg_token != hidden) { return 403; }")
    built(recipe(url, **CONE), tmp_path / "index")
    server.reset_counts()
    built(recipe(url, (20, 28), **CONE), tmp_path / "other")
    indexer.evaluate(tmp_path / "index", fov_deg=(0.9, 0.9), fields=2, catalog=url)
    assert indexer.check(tmp_path / "index", rebuild=True, catalog=url) == []
    assert max(request.bytes_sent for request in server.requests) <= 16 << 10  # the start of a footer
    assert server.hats in (tmp_path / "index" / "manifest.json").read_text()
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"hidden" in path.read_bytes()]


def test_a_rebuild_sees_that_the_catalog_has_changed(tmp_path):
    hats = write_hats(tmp_path / "www" / "small", cells=1, columns=5)
    with nginx.serving(hats.parent) as server:
        built(recipe(f"{server.url}/small"), tmp_path / "index")
        shutil.rmtree(hats)
        write_hats(hats, cells=1, rows=2000, columns=5)
        assert "the catalog's files have changed" in indexer.check(tmp_path / "index", rebuild=True)[0]


def test_a_killed_download_resumes(flaky, hats, on_disk, tmp_path):
    (tmp_path / "wide.yaml").write_text(json.dumps(recipe(flaky.hats)))
    paths = [tmp_path / name for name in ("wide.yaml", "index", "downloads")]

    def kill_among_the_columns(request):
        if flaky.bytes_sent > 0.05 * size:
            process.kill()
            return "cut"
        return None

    size, flaky.before = total_bytes(hats), kill_among_the_columns
    with subprocess.Popen([sys.executable, "-c", KILLED_BUILD, *paths], stderr=subprocess.DEVNULL) as process:
        assert process.wait() < 0
    flaky.before = lambda request: None
    assert built(paths[0], paths[1]) == on_disk
    assert flaky.bytes_sent < 0.1 * size
