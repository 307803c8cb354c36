"""A cached catalog is used only while nginx still has the same one, or cannot be reached."""

import os
import shutil
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from catalogs.base.errors import InputError, ServerDown
from catalogs.remote import store
from catalogs.remote.command import asking_once
from catalogs.remote.locating import locate_remote
from catalogs.remote.prefetching import prefetch
from tests.catalogs import http_server, nginx, remote_reading
from tests.catalogs.remote_reading import Notices, ids
from tests.catalogs.wide_hats import LEAF, PUBLISHED, total_bytes, write_hats

pytestmark = pytest.mark.slow

CONE = {"region": {"cone": {"ra": 45, "dec": 2.4, "radius_deg": 0.3}}}
DATED = {"ranges": "", "date only": "etag off;", "no ranges": nginx.NO_RANGES, "chunks": nginx.DATED_CHUNKS}
DATED |= {"gzip": nginx.GZIP}
HABITS = DATED | {"no ETag or date": nginx.NO_VALIDATORS, "bare chunks": nginx.CHUNKS}

downloads = remote_reading.downloads


@pytest.fixture
def server(tmp_path):
    folder = write_hats(tmp_path / "www" / "hats", cells=4, rows=500, columns=10)
    with nginx.serving(folder.parent) as server:
        server.hats, server.root, server.leaf = f"{server.url}/hats", folder, folder / LEAF
        yield server


def publish(path, numbers, date):
    """Any order of the same ids gives a file of the same size, with the same footer."""
    place = np.linspace(40, 41, len(numbers))
    table = pa.table({"id": numbers, "ra": place, "dec": place, "mag": place})
    pq.write_table(table, path, compression="none", use_dictionary=False)
    os.utime(path, (date, date))


def kept_versions():
    return {url: {path.stem for path in folder.glob("*.*-*")} for url, folder in store.shelves() if "Npix" in url}


@pytest.mark.parametrize("habit", HABITS)
def test_a_replaced_file_gives_the_new_rows_and_the_old_pieces_go(server, downloads, habit):
    server.start(HABITS[habit])
    for numbers, date in (([1, 2, 3], PUBLISHED), ([3, 2, 1], PUBLISHED - 100), ([5, 6], PUBLISHED + 100)):
        publish(server.folder / "one.parquet", numbers, date)
        assert ids(f"{server.url}/one.parquet") == numbers
        assert len({path.stem for path in downloads.glob("*/*.*-*")}) == 1


@pytest.mark.parametrize("habit", ["", nginx.NO_RANGES])
def test_a_file_that_is_rewritten_within_its_second_is_seen(server, habit, monkeypatch):
    monkeypatch.setattr("catalogs.remote.version._DATE_STEP_SECONDS", 3600)  # so that a slow test is still in time
    server.start(habit)
    now = time.time()
    for numbers in ([1, 2, 3], [3, 2, 1]):
        publish(server.folder / "one.parquet", numbers, now)
        assert ids(f"{server.url}/one.parquet") == numbers


def test_a_copy_that_keeps_the_size_and_date_is_seen_by_its_footer(server):
    for numbers in ([1, 2, 3], [4, 5, 6]):
        publish(server.folder / "one.parquet", numbers, PUBLISHED)
        assert ids(f"{server.url}/one.parquet") == numbers


@pytest.mark.parametrize("habit", DATED)
def test_an_unchanged_catalog_costs_one_small_request_per_file_and_command(server, habit):
    server.start(DATED[habit])
    first = ids(server.hats)
    server.reset_counts()
    with asking_once():
        assert ids(server.hats) == ids(server.hats) == first
    paths = [request.path for request in server.requests]
    assert len(paths) == len(set(paths)) == 4 + 3
    assert server.bytes_sent < 0.1 * total_bytes(server.root)


def test_a_server_that_refuses_head_is_asked_with_get(server):
    server.start(nginx.NO_RANGES + "if ($request_method = HEAD) { return 405; }")
    for numbers, date in (([1, 2, 3], PUBLISHED), ([1, 2, 3], PUBLISHED), ([3, 2, 1], PUBLISHED + 5)):
        publish(server.folder / "one.parquet", numbers, date)
        assert ids(f"{server.url}/one.parquet") == numbers


@pytest.mark.parametrize("suffix", [".parquet", "/"])
@pytest.mark.parametrize("is_listed", [False, True])
def test_partitions_may_be_changed_added_and_removed(server, suffix, is_listed):
    server.start(nginx.LISTINGS)
    for cells, rows in ((3, 20), (4, 20), (2, 20), (2, 30)):
        shutil.rmtree(server.root)
        write_hats(server.root, cells, rows, columns=5, suffix=suffix)
        if is_listed:
            (server.root / "partition_info.csv").unlink()
        if suffix == "/" and rows == 30:
            next(server.root.rglob("b.parquet")).unlink()
        assert ids(server.hats) == ids(server.root)
        files = len([path for path in server.root.rglob("*.parquet") if path.is_file()])
        assert [len(tags) for tags in kept_versions().values() if tags] == [1] * files


def test_a_collection_may_turn_to_another_table(server):
    for name, rows in (("v1", 20), ("v2", 30)):
        write_hats(server.folder / "set" / name, 1, rows, columns=5)
        (server.folder / "set" / "collection.properties").write_text(f"hats_primary_table_url={name}")
        assert len(ids(f"{server.url}/set")) == rows
        assert [url.split("/")[4] for url in kept_versions()] == [name]


@pytest.mark.parametrize("habit", ["", "etag off;", nginx.NO_VALIDATORS])
@pytest.mark.parametrize("change", ["rewritten", "cut", "removed"])
def test_a_change_within_a_command_is_an_error_and_the_next_one_starts_afresh(server, habit, change):
    server.start(habit)
    original = server.leaf.read_bytes()
    needs = [(file, file.open().byte_ranges(["ra"], [0, 1])) for file in locate_remote(server.hats).files]
    if change == "removed":
        server.leaf.unlink()
    else:
        server.leaf.write_bytes(original[:-5000] if change == "cut" else original.replace(b"extra_3", b"extra_X"))
    with pytest.raises(InputError, match=r"Npix=1\.parquet changed on the server.*run the same command again"):
        prefetch(needs, Notices())
    server.leaf.write_bytes(original)
    assert ids(server.hats) == ids(server.root)


@pytest.mark.parametrize("part", ["hats.properties", LEAF.replace("=1.", "=0.")])
def test_cached_files_are_not_mixed_with_those_of_a_version_that_appears_meanwhile(server, part):
    ids(server.hats, **CONE)
    with asking_once():
        ids(server.hats, **CONE)
        changed = server.root / part
        changed.write_bytes(changed.read_bytes().replace(b"wide", b"news"))
        with pytest.raises(InputError, match="changed on the server while"):
            ids(server.hats)


@pytest.mark.parametrize("habit", ["", nginx.CHUNKS])
@pytest.mark.parametrize("outage", ["stopped", "failing"])
@pytest.mark.parametrize("ending", ["", f"/{LEAF}"])
def test_the_cache_serves_with_one_notice_while_the_server_is_down(server, capsys, habit, outage, ending):
    server.start(habit)
    first = ids(server.hats + ending)
    assert "cannot be reached" not in capsys.readouterr().err
    server.start("return 503;")
    server.reset_counts()
    if outage == "stopped":
        server.stop()
    assert ids(server.hats + ending) == first
    assert capsys.readouterr().err.count("so the cached copy is used") == 1
    assert len(server.requests) <= 4


def test_a_server_that_is_down_is_an_error_if_the_cache_lacks_a_part_or_is_of_two_versions(server):
    ids(server.hats, **CONE)
    server.stop()
    with pytest.raises(ServerDown, match="the cache lacks a part"):
        ids(server.hats)
    server.start()
    ids(server.hats)
    for leaf in server.root.rglob("*.parquet"):
        os.utime(leaf, (PUBLISHED + 5, PUBLISHED + 5))
    near = ids(server.hats, **CONE)
    server.stop()
    assert ids(server.hats, **CONE) == near
    with pytest.raises(ServerDown):
        ids(server.hats)


@pytest.mark.parametrize("status", [401, 403, 404, 410])
@pytest.mark.parametrize("ending", ["", f"/{LEAF}"])
def test_a_refusal_is_never_answered_from_the_cache(server, status, ending):
    ids(server.hats + ending)
    for directives in (f"return {status};", f"location ~ Npix=1 {{ return {status}; }}"):
        server.start(directives)
        with pytest.raises(InputError, match=f"HTTP {status}") as caught:
            ids(server.hats + ending)
        assert not isinstance(caught.value, ServerDown)


def test_a_short_failure_or_a_request_to_wait_long_does_not_hold_up_a_cached_catalog(server, capsys):
    with http_server.serving(server.folder) as flaky:
        first = ids(f"{flaky.url}/hats")
        flaky.faults = [503, "hang up"]
        assert ids(f"{flaky.url}/hats") == first
        assert "cached copy" not in capsys.readouterr().err
        flaky.faults, flaky.retry_after = [503], 600
        assert ids(f"{flaky.url}/hats") == first
        assert "cached copy" in capsys.readouterr().err
