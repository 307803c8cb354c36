"""A wide HATS catalog on a server gives the index that it gives on disk, from few of its bytes."""

import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import indexer
from catalogs.remote import store, transport
from indexer.cli.app import app
from tests.catalogs.http_server import serving
from tests.catalogs.wide_hats import tier_bytes, total_bytes, write_hats

CONE = {"region": {"cone": {"ra": 45, "dec": 9.5, "radius_deg": 0.8}}}
KILLED_BUILD = """
import sys, pathlib, indexer
from catalogs.remote import store
store.cache_folder = lambda name: pathlib.Path(sys.argv[3])
indexer.build(sys.argv[1], sys.argv[2], report=False)
"""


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
def server(hats, tmp_path, monkeypatch):
    (tmp_path / "downloads").mkdir()
    monkeypatch.setattr(store, "cache_folder", lambda name: tmp_path / "downloads")
    monkeypatch.setattr(transport, "FIRST_WAIT_SECONDS", 0.0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(hats.parent) as server:
        server.hats = f"{server.url}/wide"
        yield server


@pytest.mark.parametrize("fail_every", [0, 40])
def test_the_same_index_from_a_tenth_of_the_bytes(server, hats, on_disk, tmp_path, fail_every):
    server.fail_every = fail_every
    assert built(recipe(server.hats), tmp_path / "index") == on_disk
    assert server.bytes_sent < 0.1 * total_bytes(hats)


def test_a_small_cone_takes_a_hundredth(server, hats, tmp_path):
    server.fail_every = 10
    assert built(recipe(server.hats, **CONE), tmp_path / "remote") == built(recipe(hats, **CONE), tmp_path / "local")
    assert server.bytes_sent < 0.01 * total_bytes(hats)


def test_later_commands_ask_for_nothing_and_no_file_has_the_credentials(server, tmp_path):
    url = server.hats.replace("//", "//me:hidden@") + "?token=hidden"
    built(recipe(url, **CONE), tmp_path / "index")
    server.reset_counts()
    built(recipe(url, (20, 28), **CONE), tmp_path / "other")
    indexer.evaluate(tmp_path / "index", fov_deg=(0.9, 0.9), fields=2)
    assert (
        CliRunner().invoke(app, ["check", str(tmp_path / "index"), "--rebuild"], catch_exceptions=False).exit_code == 0
    )
    assert not server.requests
    assert server.hats in (tmp_path / "index" / "manifest.json").read_text()
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"hidden" in path.read_bytes()]


def test_a_killed_download_resumes(server, hats, on_disk, tmp_path):
    (tmp_path / "wide.yaml").write_text(json.dumps(recipe(server.hats)))
    paths = [tmp_path / name for name in ("wide.yaml", "index", "downloads")]

    def kill_among_the_columns(request):
        if server.bytes_sent > 0.05 * size:
            process.kill()
            return "cut"
        return None

    size, server.before = total_bytes(hats), kill_among_the_columns
    with subprocess.Popen([sys.executable, "-c", KILLED_BUILD, *paths], stderr=subprocess.DEVNULL) as process:
        assert process.wait() < 0
    server.before = lambda request: None
    assert built(paths[0], paths[1]) == on_disk
    assert server.bytes_sent < 0.1 * size
