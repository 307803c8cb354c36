"""A solver whose index changes on disk. The stars are simulated."""

import os
import shutil

import pytest

import indexer
import solver
from indexer.evaluation import CLEAN, cut_fields
from solver.index import reader, watch
from tests import skies


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    catalog = {"path": str(skies.write_stars(folder / "stars.parquet", skies.random_stars(3000, radius_deg=0.4)))}
    recipe = {"name": "one", "catalog": catalog, "tiers": [{"diameter_arcmin": [4, 5.6]}]}
    index = indexer.build(recipe, folder / "index", report=False)
    return index.path, cut_fields(index, (0.2, 0.2), 1, degradation=CLEAN)[0]


@pytest.fixture
def live(original, tmp_path, monkeypatch):
    """A function that solves with a copy of the index, and a file of that copy."""
    monkeypatch.setattr(watch, "_ALL_FILES_EVERY_S", 0)
    folder, field = shutil.copytree(original[0], tmp_path / "live"), original[1]
    sky = solver.Solver(folder)

    def solve():
        return sky.solve(field.xy, field.width, field.height)

    assert solve()
    return solve, folder / sky.tiers[0].entry["files"][1]["name"]


@pytest.mark.parametrize("change", [lambda data: b"", lambda data: data + data, lambda data: data[::-1]])
def test_an_overwritten_file_is_refused_until_it_is_restored(live, change):
    solve, path = live
    data, before = path.read_bytes(), path.stat()
    path.write_bytes(change(data))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))  # as `cp -p` may
    for _ in range(2):
        with pytest.raises(solver.InputError, match="live has changed on disk; open it again"):
            solve()
    path.write_bytes(data)
    assert solve()


def test_a_file_that_is_touched_replaced_or_removed_still_serves(live):
    solve, path = live
    path.chmod(0o600)
    path.touch()
    assert solve()
    path.with_name("new").write_bytes(b"other")
    path.with_name("new").replace(path)
    assert solve()
    shutil.rmtree(path.parent)
    assert solve()


def test_a_file_that_is_overwritten_under_another_name_is_refused(live):
    solve, path = live
    path.rename(path.with_name("old")).write_bytes(b"other")
    with pytest.raises(solver.InputError, match="has changed on disk"):
        solve()


def test_no_result_is_returned_from_a_solve_during_which_a_file_changed(live, monkeypatch):
    solve, path = live
    monkeypatch.setattr("solver.solver.run", lambda *_: [path.write_bytes(b"other")])
    with pytest.raises(solver.InputError, match="has changed on disk"):
        solve()


def test_a_file_that_changes_between_its_check_and_its_mapping_is_refused(live, monkeypatch):
    _, path = live
    monkeypatch.setattr(reader, "require_whole", lambda *_: path.write_bytes(2 * path.read_bytes()))
    with pytest.raises(solver.InputError, match="has changed on disk"):
        solver.Solver(path.parent)
