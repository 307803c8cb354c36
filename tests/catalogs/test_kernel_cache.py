"""The store of compiled kernels, and the compiling of them ahead of time."""

import os
import threading
import time
from types import SimpleNamespace

import pytest

from catalogs.base.jit import kernel
from catalogs.base.kernels import ahead, dispatch, notice
from catalogs.base.kernels.digests import _imported_by
from catalogs.base.kernels.store import StoredKernel, machine_name, prune


def tripled(value):
    return 3 * value


def load_tripled():
    kernel(tripled)(1)


def aged(path, days):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    os.utime(path.parent, (time.time() - days * 86_400,) * 2)


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("SKY_INDEXER_CACHE", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return tmp_path / "kernels"


@pytest.fixture
def compiled(monkeypatch):
    """A list with an entry for each kernel that was not in the cache."""
    modules = []
    monkeypatch.setattr(dispatch.notice, "begin", modules.append)
    return modules


def test_a_kernel_is_compiled_once_for_each_type_of_argument(root, compiled):
    assert [kernel(tripled)(value) for value in (2, 3, 0.5, 1.5)] == [6, 9, 1.5, 4.5]
    assert len(compiled) == len(list(root.rglob("*.kernel"))) == 2


@pytest.mark.parametrize("damage", [lambda code: b"", lambda code: code[:-9], lambda code: code[:-9] + b"x" * 9])
def test_a_damaged_kernel_is_compiled_again(root, compiled, damage):
    load_tripled()
    (file,) = root.rglob("*.kernel")
    file.write_bytes(damage(file.read_bytes()))
    assert [kernel(tripled)(5), kernel(tripled)(6), len(compiled)] == [15, 18, 2]


def test_the_digest_follows_what_is_imported_only_for_a_tested_numba():
    assert "catalogs.base.kernels.dispatch" in _imported_by("catalogs.base.jit")
    assert "solver.fit.lane_vectors" in _imported_by("solver.fit.lanes")


def test_processors_do_not_share_kernels(root, compiled, monkeypatch):
    names = [machine_name("znver3", "+avx2"), machine_name("znver3", "+avx2,+avx512f"), machine_name("apple-m1", "")]
    for name in names + names:
        monkeypatch.setattr(dispatch, "_machine", lambda name=name: name)
        load_tripled()
    assert len(compiled) == 3
    assert {folder.name for folder in root.iterdir()} == set(names)


def test_a_cache_that_cannot_be_written_gives_way_to_the_users_own(root, compiled):
    root.mkdir()
    (root / dispatch._machine()).write_text("a file where the folder should be")
    assert [kernel(tripled)(5), kernel(tripled)(6), len(compiled)] == [15, 18, 1]


def test_pruning_keeps_what_is_in_use(root):
    ages = [("here", "search", age) for age in (0.1, 0.2, 0.3, 0.4, 2)]
    ages += [("here", "fit", age) for age in (2, 3, 29, 29.5)] + [("here", "old", 31), ("gone", "fit", 31)]
    folders = {}
    for number, (machine, module, days) in enumerate([*ages, ("far", "fit", 9)]):
        folders[machine, module, days] = folder = root / f"{machine}-{0:016x}" / f"{module}-{number:016x}"
        aged(folder / f"code-{0:016x}.kernel", days)
    prune(root)
    removed = {key for key, folder in folders.items() if not folder.exists()}
    assert removed == {("here", "search", 2), ("here", "fit", 29.5), ("here", "old", 31), ("gone", "fit", 31)}
    assert not list(root.glob("gone*"))


def test_pruning_removes_only_kernels(root, tmp_path):
    module = root / f"here-{0:016x}" / f"fit-{0:016x}"
    plain = root / "numba-0.70.0" / f"project-{0:016x}"
    ours = [module / f"code-{0:016x}.kernel", plain / f"fit_{0:040x}" / "lanes.step-12.py311.1.nbc"]
    theirs = [root / "ck" / "2019" / "pointing.bc", module / "my.kernel", plain / "timings.txt", root / "README"]
    theirs.append(tmp_path / "elsewhere" / ours[0].name)
    for path in ours + theirs:
        aged(path, 400)
    (root / "empty").mkdir()
    module.with_name(f"linked-{0:016x}").symlink_to(tmp_path / "elsewhere")
    prune(root)
    assert [path.exists() for path in ours] == [False, False]
    assert all(path.exists() for path in [*theirs, root / "empty"])


def test_one_process_waits_for_another_that_compiles_the_same_kernel(root):
    stored = StoredKernel("machine", "module-1", "name", "()")
    is_waiting = threading.Event()
    found = []

    def second():
        with stored.claimed(waiting=is_waiting.set):
            found.append(stored.read())

    with stored.claimed(waiting=pytest.fail):
        (thread := threading.Thread(target=second)).start()
        assert is_waiting.wait(60)
        stored.write(b"code")
    thread.join()
    assert found == [b"code"]


def test_a_spare_core_compiles_ahead_only_once_a_kernel_is_missing(root, compiled):
    loader = "catalogs.sky.quadtree.cone_scratch", "tests.catalogs.test_kernel_cache.load_tripled"
    with ahead.compiling_ahead(loader, cores=2):
        (assistant,) = ahead._waiting
        assert assistant._process is None
        assert kernel(tripled)(0.5) == 1.5
        assert assistant._process.wait(120) == 0
    assert len(list(root.rglob("*.kernel"))) == 2
    with ahead.compiling_ahead(loader, cores=1):
        assert not ahead._waiting


def test_a_long_compile_shows_its_progress(capsys, monkeypatch):
    clock = [100.0]
    monkeypatch.setattr(notice, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    shown = notice.CompileNotice()
    shown.tick()
    shown.begin("solver.first")
    shown.begin("solver.second")
    clock[0] += 4
    shown.tick()
    shown.tick()
    first, progress = capsys.readouterr().err.splitlines()
    assert first.startswith("First run")
    assert progress == "Compiling kernel 2, in solver.second (4 s)"
