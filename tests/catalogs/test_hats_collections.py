"""HATS collections, on disk and on servers: one that hats-import writes in this run, and the ways to name a table."""

import importlib.util
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import urllib3

import indexer
from catalogs.base.errors import InputError
from tests.catalogs import nginx, remote_reading
from tests.catalogs.remote_reading import ids
from tests.catalogs.wide_hats import tier_bytes, write_hats
from tests.skies import random_stars

STARS = 4000

downloads = remote_reading.downloads


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    """A folder with a table of simulated stars, and the collection that hats-import makes of it."""
    if not importlib.util.find_spec("hats_import"):
        pytest.skip("needs hats-import")
    folder = tmp_path_factory.mktemp("imported")
    pq.write_table(pa.table(random_stars(STARS, 0.2, 10, 1.5)), folder / "plain.parquet")
    program = Path(__file__).with_name("hats_collection.py")
    command = [sys.executable, "-P", program, folder / "plain.parquet", folder / "collection"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert list(folder.glob("collection/stars_*/dataset/Norder=*/*/*.parquet")), "there is no margin"
    return folder


@pytest.mark.slow
def test_a_collection_of_hats_import_gives_the_index_of_the_plain_table(imported, tmp_path):
    def built(path):
        recipe = {"name": "x", "catalog": {"path": str(path)}, "tiers": [{"diameter_arcmin": [20, 28]}]}
        index = indexer.build(recipe, tmp_path / "index", report=False)
        assert index.manifest["ledger"]["rows_in"] == STARS
        assert index.tiers[0].patterns > 100
        return tier_bytes(index.path)

    with nginx.serving(imported) as server:
        assert built(imported / "plain.parquet") == built(imported / "collection") == built(f"{server.url}/collection")
        for ending in ("/", "/stars", "/stars/hats.properties"):
            assert ids(f"{server.url}/collection{ending}") == ids(imported / "collection")


@pytest.mark.slow
def test_partitions_are_found_without_partition_info(imported, tmp_path):
    folder = shutil.copytree(imported / "collection" / "stars", tmp_path / "www" / "stars")
    with nginx.serving(folder.parent) as server:
        (folder / "partition_info.csv").unlink()
        assert ids(f"{server.url}/stars") == ids(folder)
        (folder / "dataset" / "_metadata").unlink()
        with pytest.raises(InputError, match=r"no partition_info\.csv"):
            ids(f"{server.url}/stars")
        server.start(nginx.LISTINGS)
        assert ids(f"{server.url}/stars") == ids(folder)


@pytest.fixture
def s3(monkeypatch):
    """The address of a moto server."""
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


@pytest.mark.slow
def test_s3_is_read_anonymously_with_and_without_partition_info(imported, s3):
    def put(key, body=b""):
        headers = {"x-amz-acl": "public-read", "Content-Type": "application/octet-stream"}
        assert urllib3.request("PUT", f"{s3}/sky{key}", body=body, headers=headers, timeout=60).status == 200

    put("")
    collection = imported / "collection"
    for path in filter(Path.is_file, collection.rglob("*")):
        name = path.relative_to(collection).as_posix()
        put(f"/whole/{name}", path.read_bytes())
        if name.startswith("stars/") and path.name not in ("partition_info.csv", "_metadata"):
            put(f"/bare/{name}", path.read_bytes())
    assert ids("s3://sky/whole") == ids("s3://sky/bare/stars/") == ids(collection)
    with pytest.raises(InputError, match="s3://sky/nothing"):
        ids("s3://sky/nothing")


@pytest.fixture
def site(tmp_path):
    """A collection and three tables, which hold 10, 20 and 30 rows."""
    for rows, name in ((10, "collection/v2/my stars"), (20, "collection/my stars"), (30, "beside/my stars")):
        write_hats(tmp_path / "www" / name, cells=1, rows=rows, columns=5)
    with nginx.serving(tmp_path / "www") as server:
        yield server


def name_table(site, value, collection="collection"):
    value = value.format(url=site.url, folder=site.folder).replace(":", r"\:")
    (site.folder / collection / "collection.properties").write_text(f"hats_primary_table_url={value}\n")


@pytest.mark.parametrize(
    ("value", "on_disk", "at_url"),
    [
        ("v2/my stars", 10, 10),
        ("./v2/my stars/", 10, 10),
        ("../beside/my stars", 30, 30),
        ("out/collection/v2/my stars", 10, 10),
        ("/once/was/here/v2/my stars", 10, 10),
        ("file:///once/was/here/v2/my%20stars", 10, 10),
        ("{folder}/collection/v2/my stars", 10, 10),
        ("{url}/collection/v2/my%20stars", 10, 10),
        ("{folder}/beside/my stars", 30, 20),
        ("file://{folder}/beside/my%20stars", 30, 20),
        ("{url}/beside/my%20stars", 20, 30),
    ],
)
def test_a_table_is_found_where_it_is_named_or_else_inside_the_collection(site, value, on_disk, at_url):
    name_table(site, value)
    assert (len(ids(site.folder / "collection")), len(ids(f"{site.url}/collection"))) == (on_disk, at_url)


def test_a_copied_collection_reads_its_own_table(site):
    name_table(site, "{folder}/beside/my stars", "beside")
    name_table(site, "{folder}/beside/my stars")
    assert len(ids(site.folder / "collection")) == 20


def test_a_missing_table_is_not_replaced_by_one_of_the_same_name(site):
    name_table(site, "v3/my stars")
    for collection in (site.folder / "collection", f"{site.url}/collection"):
        with pytest.raises(InputError, match="v3/my stars, which is missing"):
            ids(collection)


def test_a_collection_leads_to_no_other_server_and_a_remote_one_to_no_local_file(site, tmp_path):
    private = write_hats(tmp_path / "private", cells=1, rows=10, columns=5)
    url = site.url.replace("//", "//me:hidden@") + "/collection?token=hidden"
    with nginx.serving(tmp_path) as other:
        name_table(site, f"{other.url}/private")
        for collection in (site.folder / "collection", url):
            with pytest.raises(InputError, match=f"another place, {other.url}/private; if you trust"):
                ids(collection)
        for value in (private.as_uri(), str(private), "../../private", f"//127.0.0.1:{other.port}/private"):
            name_table(site, value)
            with pytest.raises(InputError, match=r"another place|is missing"):
                ids(url)
        assert not other.requests
