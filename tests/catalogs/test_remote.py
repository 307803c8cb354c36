"""Catalogs at URLs, served by nginx on loopback: layouts, faults, credentials, S3 and the cache."""

import base64
import pickle
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from pathlib import Path
from types import SimpleNamespace

import healpy
import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from catalogs.base.errors import InputError, ServerDown
from catalogs.base.retrying import PassingFailure, retry_after_seconds, retrying
from catalogs.base.urls import public_url
from catalogs.describing import describe, sampling
from catalogs.reading.locate import MissingCatalog, locate
from catalogs.regions.reach import RegionReach
from catalogs.regions.region import Region
from catalogs.remote import address, s3, spans, store, transport
from catalogs.remote.address import Address
from catalogs.remote.cells import touches_cell
from catalogs.remote.listing import list_files
from catalogs.remote.locating import locate_remote
from catalogs.remote.spans import Span, as_requests, without
from catalogs.settings import CatalogSettings
from indexer.cli.app import app
from tests.catalogs import http_server, nginx, remote_reading
from tests.catalogs.remote_reading import Notices, ids
from tests.catalogs.wide_hats import LEAF, total_bytes, write_hats

ROWS = 4 * 2000

downloads = remote_reading.downloads


@pytest.fixture
def server(tmp_path):
    write_hats(tmp_path / "www" / "hats", cells=4, rows=2000, columns=30)
    with nginx.serving(tmp_path / "www") as server:
        server.hats, server.leaf = f"{server.url}/hats", server.folder / "hats" / LEAF
        yield server


@pytest.fixture
def flaky(server):
    """The same files on a server that fails on demand."""
    with http_server.serving(server.folder) as flaky:
        flaky.hats = f"{flaky.url}/hats"
        yield flaky


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["/", ".pq"])
def test_leaves_may_be_folders_or_have_another_suffix(server, suffix):
    folder = write_hats(server.folder / "other", cells=12, rows=20, columns=6, suffix=suffix)
    if suffix == "/":
        with pytest.raises(InputError, match="folder of files"):
            ids(f"{server.url}/other")
        server.start(nginx.LISTINGS)
    assert ids(f"{server.url}/other") == ids(folder)
    server.stop()
    assert ids(f"{server.url}/other") == ids(folder)


@pytest.mark.parametrize("name", ["one.parquet", "download"])
def test_a_single_file_is_read_on_demand_and_can_be_pickled(server, name):
    shutil.copy2(server.leaf, server.folder / name)
    (file,) = pickle.loads(pickle.dumps(locate([f"{server.url}/{name}"], Path()).files))
    assert f"{file.open().path}" == f"{server.url}/{name}"
    for _ in range(2):
        server.reset_counts()
        values = np.concatenate([batch.number("extra_7") for batch in file.open().batches(["extra_7"])])
        assert np.array_equal(values, pq.read_table(server.leaf)["extra_7"])
    assert not server.requests


@pytest.mark.parametrize("habit", ["", nginx.CHUNKS])
def test_what_is_not_a_catalog_is_an_error_and_never_a_missing_one(server, habit):
    server.start(habit)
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
            assert isinstance(caught.value, ServerDown) == (message == "cannot be reached")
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


@pytest.mark.parametrize("habit", [nginx.NO_RANGES, nginx.DATED_CHUNKS, nginx.GZIP], ids=["plain", "chunks", "gzip"])
def test_a_server_that_ignores_ranges_sends_each_file_once(server, downloads, habit, capsys):
    server.start(habit)
    progress = Notices()
    ids(server.hats, progress, magnitude=[None, 12])
    assert ids(server.hats) == list(range(ROWS))
    assert sum("Npix" in request.path and request.method == "GET" for request in server.requests) == 4
    assert "ignores byte ranges" in progress.texts[0]
    assert "4 whole files" in capsys.readouterr().err
    assert total_bytes(downloads) < 0.3 * total_bytes(server.folder)


@pytest.mark.parametrize("habit", [nginx.CHUNKS, nginx.GZIP], ids=["chunks", "gzip"])
def test_a_file_of_many_chunks_arrives_whole(server, habit):
    folder = write_hats(server.folder / "long", cells=1, rows=60_000, columns=12)
    server.start(habit)
    assert ids(f"{server.url}/long") == ids(folder)


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
def test_redirects_are_followed(server, status):
    server.start(f"absolute_redirect off; location ~ ^/old(.*) {{ return {status} /hats$1; }}")
    assert ids(f"{server.url}/old") == list(range(ROWS))


@pytest.mark.parametrize("serves_ranges", [True, False])
def test_faults_are_retried(flaky, serves_ranges):
    vars(flaky).update(serves_ranges=serves_ranges, fail_every=3)
    assert ids(flaky.hats) == list(range(ROWS))


def test_a_server_that_keeps_failing_is_given_up(server):
    server.start("return 503;")
    with pytest.raises(ServerDown, match=r"failed 8 times \(HTTP 503\); run the same command later"):
        ids(server.hats)
    server.start("add_header Retry-After 86400 always; return 503;")
    with pytest.raises(ServerDown, match="wait 86,400 s") as caught:
        ids(server.hats)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)  # as from a worker


def test_retry_after_is_honoured_in_seconds_and_as_a_date(monkeypatch):
    now = datetime(2026, 1, 1, tzinfo=UTC)
    monkeypatch.setattr("catalogs.base.retrying.datetime", SimpleNamespace(now=lambda _: now))
    assert retry_after_seconds(format_datetime(now + timedelta(seconds=600), usegmt=True)) == 600
    assert [retry_after_seconds(text) for text in ("7", "soon", None, "-1")] == [7, 0, 0, 0]
    asked, waits = [0, 30, 0], []

    def attempt():
        if asked:
            raise PassingFailure("busy", asked.pop(0))

    retrying(attempt, 3, 1.0, waits.append)
    assert waits == [1, 30, 4]


def test_a_damaged_cache_is_mended_and_threads_may_share_it(server, downloads):
    ids(server.hats)
    for path in sorted(downloads.glob("*/*"))[::2]:
        if path.name != "url":
            path.write_bytes(b"")
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(ids, [server.hats] * 3)) == [list(range(ROWS))] * 3


def test_a_password_opens_a_protected_catalog(server, tmp_path):
    (tmp_path / "passwords").write_text("me:{PLAIN}hidden@word\n")
    server.start(f'auth_basic "stars"; auth_basic_user_file "{tmp_path / "passwords"}";')
    assert ids(server.hats.replace("//", "//me:hidden%40word@")) == list(range(ROWS))
    with pytest.raises(InputError, match=r"HTTP 401.*credentials"):
        ids(server.hats.replace("//", "//me:wrong@"))


def test_credentials_are_sent_to_their_own_host_only_and_never_kept(server, downloads):
    url = server.hats.replace("//", "//me:hidden%40word@") + "?token=hidden"
    login = "Basic " + base64.b64encode(b"me:hidden@word").decode()
    progress = Notices()
    with nginx.serving(server.folder) as mirror:
        server.start(f"location / {{ return 302 {mirror.url}$uri; }}")
        assert ids(url, progress) == list(range(ROWS))
        assert {(request.authorization, request.query) for request in server.requests} == {(login, "token=hidden")}
        assert {(request.authorization, request.query) for request in mirror.requests} == {("", "")}
        file = locate_remote(url).files[0]
        assert file.size()
    kept = [f"{path}{path.read_bytes()}" for path in downloads.glob("*/*")]
    assert "hidden" not in str([kept, progress.texts, file, file.address, file.fingerprint(), file.identity()])
    store.clear_downloads()
    hang_up = 444
    for answer, message in ((401, "credentials"), (hang_up, "failed 8 times"), ("302 /hats?token=hidden", "circle")):
        server.start(f"location / {{ return {answer}; }}")
        with pytest.raises(InputError, match=message) as caught:
            ids(url)
        assert "hidden" not in str(caught.value)


def test_a_query_that_chooses_the_file_is_not_answered_from_the_cache(server):
    leaf = LEAF.replace("=1.", "=$arg_cell.")
    server.start(f"{nginx.NO_RANGES} location = /get.parquet {{ try_files /hats/{leaf} =404; }}")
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


def error_with(element):
    return f"return 200 '<Error>{element}</Error>';"


@pytest.mark.parametrize(
    ("status", "answer"),
    [
        (301, "add_header x-amz-bucket-region eu-west-3 always; return 200 '';"),
        (400, "add_header x-amz-bucket-region eu-west-3 always; return 200 '';"),
        (301, error_with("<Endpoint>sky.s3.eu-west-3.amazonaws.com</Endpoint>")),
        (307, error_with("<Endpoint>sky.s3-eu-west-3.amazonaws.com</Endpoint>")),
        (400, error_with("<Region>eu-west-3</Region>")),
        (400, error_with("<Message>The eu-west-3 location constraint is incompatible</Message>")),
    ],
)
def test_the_region_that_s3_names_is_followed_and_remembered(server, monkeypatch, status, answer):
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_REGION", "AWS_DEFAULT_REGION"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(address, "amazon_url", lambda bucket, region: f"{server.url}/{region}")
    (server.folder / "eu-west-3").symlink_to(".")
    (server.folder / "index.html").write_text(f"<ListBucketResult><Key>hats/{LEAF}</Key></ListBucketResult>")
    wrong_region = f"location /us-east-1/ {{ error_page 418 ={status} @moved; return 418; }}"
    server.start(f"{wrong_region} location @moved {{ {answer} }}")
    try:
        for read, expected in ((ids, list(range(ROWS))), (lambda url: list_files(Address.of(url)), [LEAF])):
            s3.learned_regions.clear()
            server.reset_counts()
            assert read("s3://sky/hats") == expected
            assert [request.status for request in server.requests if "us-east-1" in request.path] == [status]
    finally:
        s3.learned_regions.clear()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{server.url}/us-east-1")
    with pytest.raises(InputError, match="is in the region eu-west-3; set AWS_ENDPOINT_URL"):
        ids("s3://sky/hats")
