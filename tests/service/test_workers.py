"""Crashes, memory, and an index that changes. The stars are real, and the pictures and the mishaps are simulated."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import pytest

import indexer
import solver
from indexer.service import pool, service
from indexer.service.memory import held_bytes, is_in_memory
from tests.service.clients import LineFeedClient, eventually, form_body, serving, start_upload
from tests.service.mishaps import go_on, has_begun, mishap

pytestmark = pytest.mark.slow
MB = 10**6


def worker_ids():
    return {child.pid for child in psutil.Process().children()}


def test_a_crash_ends_only_its_own_job(gaia_solver, scene, tmp_path):
    with serving(gaia_solver, tmp_path) as site, ThreadPoolExecutor() as clients:
        earlier = site.solve(scene.png).json()
        beside = clients.submit(site.solve, mishap("wait", scene.csv))
        eventually(lambda: has_begun(site))
        crashed = site.solve(mishap("segfault", scene.png), "odd.png")
        assert (crashed.status_code, crashed.json()["status"]) == (500, "error")
        assert "odd.png crashed (SIGSEGV)" in crashed.json()["reason"]
        go_on(site)
        assert beside.result().json()["status"] == "solved"
        client = LineFeedClient(site.url)
        job = client.finished(file=("large.png", mishap("kill", scene.png)))
        assert "for lack of memory" in client.call(f"jobs/{job}")["error_message"]
        assert site.get(earlier["match_table"]).text.count("\n") == earlier["matches"] + 1


def test_a_stuck_decoder_is_ended(gaia_solver, scene, tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_CANCEL_WITHIN_S", 0)
    with serving(gaia_solver, tmp_path, threads=1) as site:
        with site.connection() as connection:
            start_upload(connection, form_body({}, "a", mishap("hang", scene.csv)), None)
            eventually(lambda: has_begun(site))
        eventually(lambda: not site.service.store.active)
        monkeypatch.setattr(service, "MAX_READING_S", -site.service.limits.timeout_s)
        assert "did not end" in site.solve(mishap("hang", scene.csv)).json()["reason"]


def test_jobs_share_one_limit_on_memory(gaia_solver, scene, tmp_path):
    """Each of two jobs fits alone, and together they do not. A third does not fit at all."""
    limit = held_bytes(psutil.Process()) * 2 + 1000 * MB
    size_mb = int(0.45 * limit / MB)
    with serving(gaia_solver, tmp_path, memory_bytes=limit) as site, ThreadPoolExecutor() as clients:
        with site.connection() as first, site.connection() as second:  # so that two workers are there
            for connection in (first, second):
                start_upload(connection, form_body({}, "a", mishap("search", scene.csv)), None)
            eventually(lambda: len(has_begun(site)) == 2)
        eventually(lambda: not site.service.store.active)
        before = worker_ids()
        pair = [clients.submit(site.solve, mishap(size_mb, scene.csv)) for _ in range(2)]
        eventually(lambda: before - worker_ids())
        go_on(site)
        assert [answer.result().json()["status"] for answer in pair] == ["solved"] * 2
        (tmp_path / "go-on").unlink()
        refused = site.solve(mishap(3 * size_mb, scene.csv), "huge.csv")
        assert (refused.status_code, refused.json()["status"]) == (413, "bad_input")
        assert refused.json()["reason"].startswith("huge.csv needs more memory than this service's limit")
        assert site.solve(scene.csv).json()["status"] == "solved"


def test_the_text_of_all_forms_is_bounded(gaia_solver, tmp_path):
    body = form_body({"scale": " " * 3 * MB}, "a", b"")
    with serving(gaia_solver, tmp_path, memory_bytes=160 * MB) as site:
        with site.connection() as first, site.connection() as second:
            start_upload(first, body, 3 * MB)
            eventually(lambda: site.service.form_text.free_bytes < 2.1 * MB)
            start_upload(second, body, None)
            assert json.load(second.getresponse())["status"] == "busy"
        eventually(lambda: site.service.form_text.free_bytes == 5 * MB)


@pytest.mark.skipif(not Path("/dev/shm").is_dir(), reason="needs a folder that is in memory")
def test_uploads_count_as_memory_in_a_folder_that_is_in_memory(gaia_solver):
    body = form_body({}, "a", bytes(7 * MB))
    assert not is_in_memory(Path("/proc"))
    with TemporaryDirectory(dir="/dev/shm") as name, serving(gaia_solver, Path(name), memory_bytes=80 * MB) as site:
        assert site.solve(bytes(11 * MB)).status_code == 413
        with site.connection() as first:
            start_upload(first, body, 6 * MB)
            eventually(lambda: sum(job.waiting_bytes for job in list(site.service.store.active.values())) > 5 * MB)
            assert "memory is full of other uploads" in site.solve(bytes(7 * MB)).json()["reason"]


def test_the_workers_end_with_a_service_that_is_killed(gaia_index, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    command = [sys.executable, "-m", "indexer", "serve", "--index", gaia_index.path, "--port", "0", "--threads", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline().startswith("Ready")
        assert psutil.Process(process.pid).children()
        process.kill()
        assert process.stdout.read() == ""  # the pipe closes when the last process that shares it has ended


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    """Two indices of the scene's sky, whose files have the same names and other sizes."""
    folder = tmp_path_factory.mktemp("versions")

    def built(name, passes):
        tiers = [{"diameter_arcmin": [240, 340], "passes": passes, "stars_per_cell": passes}]
        recipe = {"name": name, "catalog": {"survey": "gaia-bright"}, "tiers": tiers}
        return indexer.build(recipe, folder / name, region=(83, -2, 25), report=False).path

    return {"small": built("small", 8), "large": built("large", 16)}


def copy_over(source, live, pattern="*"):
    for path in source.glob(pattern):
        shutil.copyfile(path, live / path.name)


@pytest.mark.parametrize(("old", "new"), [("large", "small"), ("small", "large")])
def test_the_service_follows_an_index_that_is_copied_over(versions, scene, tmp_path, old, new):
    live = shutil.copytree(versions[old], tmp_path / "live")
    (tmp_path / "jobs").mkdir()
    with serving(solver.Solver(live), tmp_path / "jobs", threads=1) as site, ThreadPoolExecutor() as clients:
        earlier = site.solve(scene.csv).json()
        assert earlier["index"] == old
        copy_over(versions[new], live, "tier*")
        between = site.solve(scene.csv)
        assert (between.status_code, between.json()["status"]) == (503, "index_changed")
        assert str(tmp_path) not in between.text
        copy_over(versions[new], live)
        assert site.solve(scene.csv).json()["index"] == site.get("/indices").json()[0]["name"] == new
        assert site.get(earlier["wcs"]).ok
        assert site.get(earlier["match_table"]).json()["status"] == "index_changed"

        running = clients.submit(site.solve, mishap("wait", scene.csv))
        eventually(lambda: has_begun(site))
        copy_over(versions[old], live)
        go_on(site)
        assert running.result().json()["index"] == old

        shutil.rmtree(live)
        assert site.solve(scene.csv).json()["index"] == old
