"""Catalogs at URLs, served from loopback: layouts, faults, credentials and the cache."""

import base64
import os
import pickle
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from pathlib import Path
from types import SimpleNamespace

import healpy
import numpy as np
import pyarrow.parquet as pq
import pytest
import urllib3
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from catalogs.base.errors import InputError
from catalogs.base.progress import Progress
from catalogs.base.retrying import PassingFailure, retry_after_seconds, retrying
from catalogs.base.urls import public_url
from catalogs.describing import describe, sampling
from catalogs.locate import MissingCatalog, locate
from catalogs.regions.reach import RegionReach
from catalogs.regions.region import Region
from catalogs.remote import spans, store, transport
from catalogs.remote.address import Address
from catalogs.remote.cells import touches_cell
from catalogs.remote.locating import locate_remote
from catalogs.remote.prefetching import prefetch
from catalogs.remote.spans import Span, as_requests, without
from catalogs.scan import open_catalog
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.stars import Ledger
from indexer.cli.app import app
from tests.catalogs.http_server import serving
from tests.catalogs.wide_hats import total_bytes, write_hats

HATS_IMPORT = Path(__file__).parent / "hats_import" / "collection"
LEAF = "dataset/Norder=4/Dir=0/Npix=1.parquet"
ROWS = 4 * 2000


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


@pytest.fixture
def server(tmp_path):
    write_hats(tmp_path / "www" / "hats", cells=4, rows=2000, columns=30)
    with serving(tmp_path / "www") as server:
        server.hats, server.leaf = f"{server.url}/hats", server.folder / "hats" / LEAF
        yield server


def ids(path, progress=None, **curate):
    """The ids of a scan, in its order."""
    curate = CurateSettings(**curate)
    catalog = open_catalog(CatalogSettings(path=str(path)), Path(), curate)
    rows = catalog.rows(curate, Ledger(), Path(), progress=progress or Notices())
    return np.concatenate([part.stars.ids for part in rows]).tolist()


@pytest.mark.parametrize("ending", ["", "/", "/stars", "/stars/hats.properties"])
def test_a_collection_of_hats_import_is_read_without_its_margins(ending):
    with serving(HATS_IMPORT.parent) as server:
        found = ids(f"{server.url}/collection{ending}")
    assert found == ids(HATS_IMPORT)
    assert sorted(found) == list(range(600))


@pytest.mark.parametrize("lost", [["partition_info.csv"], ["partition_info.csv", "dataset/_metadata"]])
def test_partitions_are_found_without_partition_info(tmp_path, lost):
    folder = shutil.copytree(HATS_IMPORT / "stars", tmp_path / "www" / "stars")
    for name in lost:
        (folder / name).unlink()
    with serving(folder.parent) as server:
        if len(lost) == 2:
            with pytest.raises(InputError, match=r"no partition_info\.csv"):
                ids(f"{server.url}/stars")
            server.lists_folders = True
        assert ids(f"{server.url}/stars") == ids(folder)


@pytest.mark.parametrize("suffix", ["/", ".pq"])
def test_leaves_may_be_folders_or_have_another_suffix(server, suffix):
    folder = write_hats(server.folder / "other", cells=12, rows=20, columns=6, suffix=suffix)
    if suffix == "/":
        with pytest.raises(InputError, match="folder of files"):
            ids(f"{server.url}/other")
        server.lists_folders = True
    assert ids(f"{server.url}/other") == ids(folder)
    server.reset_counts()
    assert ids(f"{server.url}/other") == ids(folder)
    assert not server.requests


@pytest.mark.parametrize("name", ["one.parquet", "download"])
def test_a_single_file_is_read_on_demand_and_can_be_pickled(server, name):
    shutil.copy(server.leaf, server.folder / name)
    (file,) = pickle.loads(pickle.dumps(locate([f"{server.url}/{name}"], Path()).files))
    assert f"{file.open().path}" == f"{server.url}/{name}"
    for _ in range(2):
        server.reset_counts()
        values = np.concatenate([batch.number("extra_7") for batch in file.open().batches(["extra_7"])])
        assert np.array_equal(values, pq.read_table(server.leaf)["extra_7"])
    assert not server.requests


def test_what_is_not_a_catalog_is_an_error_and_never_a_missing_one(server):
    (server.folder / "stars.csv").write_text("ra,dec,mag\n1,2,3\n")
    (server.folder / "cut.parquet").write_bytes(server.leaf.read_bytes()[:-100])
    (server.folder / "empty.parquet").touch()
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        expected = {
            f"{server.url}/nothing": "not a HATS catalog.*404",
            f"{server.url}/nothing.parquet": "does not exist",
            f"{server.url}/stars.csv": "not a Parquet file",
            f"{server.url}/empty.parquet": "not a Parquet file",
            f"{server.url}/cut.parquet": "damaged or cut",
            f"http://127.0.0.1:{unused.getsockname()[1]}/x": "cannot be reached",
            "http://127.0.0.1:port/x": "not a valid URL",
            "ftp://127.0.0.1/x": "give an http",
        }
        for url, message in expected.items():
            with pytest.raises(InputError, match=message) as caught:
                ids(url)
            assert not isinstance(caught.value, MissingCatalog)
    with pytest.raises(InputError, match="outside the 4 partitions"):
        ids(server.hats, region={"cone": {"ra": 200, "dec": -40, "radius_deg": 1}})
    server.leaf.unlink()
    with pytest.raises(InputError, match=r"Npix=1\.parquet does not exist.*hole"):
        ids(server.hats)


def test_several_urls_make_one_catalog_but_not_with_paths(server):
    urls = [f"{server.hats}/{LEAF}", f"{server.hats}/{LEAF.replace('=1.', '=2.')}"]
    assert len(locate([*urls, urls[0]], Path()).files) == 2
    with pytest.raises(InputError, match="URLs and paths"):
        locate([urls[0], str(server.leaf)], Path())


@pytest.mark.parametrize(("ra", "dec", "radius"), [(0, 90, 3), (0, 0, 1), (45, 41.8, 0.1), (359.9, -60, 20)])
def test_cells_are_pruned_as_healpy_does(ra, dec, radius):
    reach = RegionReach(Region(cone={"ra": ra, "dec": dec, "radius_deg": radius}))
    touched = {cell for cell in range(192) if touches_cell(reach, 2, cell)}
    centre = healpy.ang2vec(ra, dec, lonlat=True)
    inner, outer = (healpy.query_disc(1024, centre, np.radians(radius + more), nest=True) for more in (0, 0.4))
    assert set((inner >> 16).tolist()) <= touched <= set((outer >> 16).tolist())


SPANS = st.lists(st.tuples(st.integers(0, 99), st.integers(0, 30)).map(lambda it: Span(it[0], sum(it))), max_size=8)


@given(SPANS, SPANS)
def test_spans_agree_with_sets(wanted, held):
    def members(spans):
        return {at for span in spans for at in range(*span)}

    assert members(without(wanted, held)) == members(wanted) - members(held)
    assert members(wanted) <= members(as_requests(wanted))


def test_the_transfer_is_announced_split_and_made_over_few_connections(server, downloads, monkeypatch):
    monkeypatch.setattr(spans, "LONGEST_REQUEST_BYTES", 5000)
    progress = Notices()
    assert ids(server.hats, progress) == list(range(ROWS))
    (text,) = progress.texts
    assert all(part in text for part in ("Downloading", "kB of the", str(downloads), f"cache --clear {server.hats}"))
    assert server.connections <= transport.CONNECTIONS


def test_a_full_disk_stops_the_download_before_it_starts(server, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match="SKY_INDEXER_CACHE"):
        ids(server.hats)


@pytest.mark.parametrize("habit", [{"serves_ranges": False}, {"compresses": True}])
def test_a_server_that_ignores_ranges_sends_each_file_once(server, downloads, habit, capsys):
    vars(server).update(habit)
    progress = Notices()
    ids(server.hats, progress, magnitude=[None, 12])
    assert ids(server.hats) == list(range(ROWS))
    assert sum("Npix" in request.path for request in server.requests) == 4
    assert "ignores byte ranges" in progress.texts[0]
    assert "4 whole files" in capsys.readouterr().err
    assert total_bytes(downloads) < 0.3 * total_bytes(server.folder)


@pytest.mark.parametrize("habit", [{}, {"validators": ()}, {"serves_ranges": False}])
def test_faults_are_retried(server, habit):
    vars(server).update(habit, fail_every=3)
    assert ids(server.hats) == list(range(ROWS))


def test_a_server_that_keeps_failing_is_given_up(server):
    server.before = lambda request: 503
    with pytest.raises(InputError, match=r"failed 8 times \(HTTP 503\); run the same command later"):
        ids(server.hats)
    server.retry_after = 86400
    with pytest.raises(InputError, match="wait 86,400 s"):
        ids(server.hats)


def test_retry_after_is_honoured_in_seconds_and_as_a_date():
    date = format_datetime(datetime.now(UTC) + timedelta(seconds=600), usegmt=True)
    assert 500 < retry_after_seconds(date) <= 600
    assert [retry_after_seconds(text) for text in ("7", "soon", None, "-1")] == [7, 0, 0, 0]
    asked, waits = [0, 30, 0], []

    def attempt():
        if asked:
            raise PassingFailure("busy", asked.pop(0))

    retrying(attempt, 3, 1.0, waits.append)
    assert waits == [1, 30, 4]


@pytest.mark.parametrize("validators", [("ETag",), ("Last-Modified",), ()])
@pytest.mark.parametrize("change", ["rewritten", "cut", "removed"])
def test_a_file_that_changes_is_an_error_until_it_is_cleared(server, validators, change):
    server.validators = validators
    original = server.leaf.read_bytes()
    files = locate_remote(server.hats).files
    needs = [(file, file.open().byte_ranges(["ra"], [0, 1])) for file in files]
    if change == "removed":
        server.leaf.unlink()
    else:
        server.leaf.write_bytes(original[:-5000] if change == "cut" else original.replace(b"extra_9", b"extra_X"))
        os.utime(server.leaf, (1e9, 1e9))
    for attempt in (lambda: prefetch(needs, Notices()), lambda: ids(server.hats)):
        with pytest.raises(InputError, match=f"Npix=1.parquet has changed.*indexer cache --clear {server.hats}$"):
            attempt()
    server.leaf.write_bytes(original)
    store.clear_downloads(server.hats)
    assert ids(server.hats) == list(range(ROWS))


def test_a_catalog_that_is_replaced_is_not_mixed_with_its_cached_part(server):
    ids(server.hats, region={"cone": {"ra": 45, "dec": 2.4, "radius_deg": 0.3}})
    properties = server.folder / "hats" / "hats.properties"
    properties.write_text(properties.read_text() + "hats_creation_date=later\n")
    with pytest.raises(InputError, match="properties are new"):
        ids(server.hats)


def test_a_damaged_cache_is_mended_and_threads_may_share_it(server, downloads):
    ids(server.hats)
    for path in sorted(downloads.glob("*/*"))[::2]:
        if path.name != "url":
            path.write_bytes(b"")
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(ids, [server.hats] * 3)) == [list(range(ROWS))] * 3


def test_credentials_are_sent_to_their_own_host_only_and_never_kept(server, downloads):
    url = server.hats.replace("//", "//me:hidden%40word@") + "?token=hidden"
    login = "Basic " + base64.b64encode(b"me:hidden@word").decode()
    progress = Notices()
    with serving(server.folder) as mirror:
        server.before = lambda request: mirror.url + request.path
        assert ids(url, progress) == list(range(ROWS))
    assert {(request.headers["authorization"], request.query) for request in server.requests} == {
        (login, "token=hidden")
    }
    assert not any("authorization" in request.headers for request in mirror.requests)
    kept = [f"{path}{path.read_bytes()}" for path in downloads.glob("*/*")]
    file = locate_remote(url).files[0]
    assert "hidden" not in str([kept, progress.texts, file, file.address, file.fingerprint(), file.identity()])
    store.clear_downloads()
    for fault, message in ((401, "credentials"), ("hang up", "failed 8 times"), ("/hats?token=hidden", "circle")):
        server.before = lambda request, fault=fault: fault
        with pytest.raises(InputError, match=message) as caught:
            ids(url)
        assert "hidden" not in str(caught.value)


def test_a_query_that_chooses_the_file_is_not_answered_from_the_cache(server):
    server.before = lambda request: request.query and f"/hats/{LEAF.replace('=1.', f'={request.query[-1]}.')}"
    assert [ids(f"{server.url}/get.parquet?cell={cell}")[0] for cell in (1, 2, 1)] == [2000, 4000, 2000]


@pytest.mark.parametrize("login", ["", "me@", "me:a@b@", "me:a/b@", "me:a?b#c@", "me:123@"])
def test_public_url_has_no_credentials(login):
    assert public_url(f"https://{login}host.example:81/a/b?sig=x#y") == "https://host.example:81/a/b"
    assert public_url("https://host.example/@me/b?mail=a@b") == "https://host.example/@me/b"


def test_the_cache_command_clears_only_the_downloads_that_it_is_asked_to(server, downloads):
    shutil.copytree(server.folder / "hats", server.folder / "hats2")
    ids(server.hats), ids(f"{server.hats}2")
    (downloads / "mine").mkdir()
    assert "downloads" in CliRunner().invoke(app, ["cache"]).output
    assert "Removed" in CliRunner().invoke(app, ["cache", "--clear", f"{server.hats}/"]).output
    assert {url.split("/")[3] for url, _ in store.shelves()} == {"hats2"}
    assert "Removed" in CliRunner().invoke(app, ["cache", "--clear"]).output
    assert [path.name for path in downloads.iterdir()] == ["mine"]


def test_a_small_catalog_is_described_whole_and_a_large_one_from_a_sample(server, monkeypatch):
    folder = write_hats(server.folder / "large", cells=40, rows=2000, columns=30)
    local, remote = (
        describe(CatalogSettings(path=it), progress=Notices()) for it in (str(server.folder / "hats"), server.hats)
    )
    assert (remote.rows, remote.footprint, remote.depth, remote.warnings) == (ROWS, local.footprint, local.depth, [])
    monkeypatch.setattr(sampling, "MOST_SKY_BYTES", 100_000)
    monkeypatch.setattr(sampling, "MOST_COLUMN_BYTES", 50_000)
    server.reset_counts()
    found = describe(CatalogSettings(path=f"{server.url}/large"), progress=Notices())
    assert server.bytes_sent < 0.05 * total_bytes(folder)
    assert (found.files, found.sampled_files) == (40, 5)
    assert "a sample of 5,000 of 80,000 declared" in str(found)
    assert {"ra", "dec", "mag", "id"} < {column.name for column in found.columns}


def test_s3_addresses_have_an_explicit_region(monkeypatch):
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_REGION", "AWS_DEFAULT_REGION"):
        monkeypatch.delenv(name, raising=False)
    assert Address.of("s3://sky/a b/N=1").request_url() == "https://sky.s3.us-east-1.amazonaws.com/a%20b/N%3D1"
    monkeypatch.setenv("AWS_REGION", "eu-west-3")
    assert Address.of("s3://my.sky/a").request_url() == "https://s3.eu-west-3.amazonaws.com/my.sky/a"
    with pytest.raises(InputError, match=r"^s3://sky/a has credentials"):
        Address.of("s3://key:secret@sky/a")


@pytest.fixture
def s3(monkeypatch):
    """The address of a moto server with the public bucket "sky"."""
    if not (
        program := shutil.which("moto_server", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    ):
        pytest.skip("needs moto[server]")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", url := f"http://127.0.0.1:{port}")
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "5")  # so that a listing has several pages
    command = [program, "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None:
                with socket.socket() as probe:
                    if not probe.connect_ex(("127.0.0.1", port)):
                        break
                time.sleep(0.1)
            yield url
        finally:
            process.kill()


def test_s3_is_read_anonymously_with_and_without_partition_info(s3):
    def put(key, body=b""):
        headers = {"x-amz-acl": "public-read", "Content-Type": "application/octet-stream"}
        assert urllib3.request("PUT", f"{s3}/sky{key}", body=body, headers=headers, timeout=60).status == 200

    put("")
    for path in filter(Path.is_file, HATS_IMPORT.rglob("*")):
        name = path.relative_to(HATS_IMPORT).as_posix()
        put(f"/whole/{name}", path.read_bytes())
        if name.startswith("stars/") and path.name not in ("partition_info.csv", "_metadata"):
            put(f"/bare/{name}", path.read_bytes())
    assert ids("s3://sky/whole") == ids("s3://sky/bare/stars/") == ids(HATS_IMPORT)
    with pytest.raises(InputError, match="s3://sky/nothing"):
        ids("s3://sky/nothing")
