"""Compiled code in caches that are shared, read-only or missing."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from catalogs.base.kernels import trust
from catalogs.base.kernels.store import StoredKernel

ROOT = Path(__file__).parents[2]
NOBODY = 65534
is_root = os.geteuid() == 0
needs_root = pytest.mark.skipif(not is_root, reason="only root can give a file away")

# Prints whether a small kernel came from a cache.
ONE_KERNEL = """
from catalogs.base.kernels.notice import notice
from tests.catalogs.test_kernel_cache import kernel, tripled
assert (compiled := kernel(tripled))(2) == 6
print("cold" if notice._kernels or compiled.stats.cache_misses else "warm")
"""


@pytest.fixture(autouse=True)
def named(tmp_path, monkeypatch):
    monkeypatch.setenv("SKY_INDEXER_CACHE", str(tmp_path / "named"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    (tmp_path / "tmp").mkdir()
    return tmp_path / "named"


def stored(module="module"):
    return StoredKernel("machine", module, "name", "()")


def python(code, **options):
    """A process that obeys permissions, even under root."""
    if is_root and not shutil.which("setpriv"):
        pytest.skip("needs setpriv, under root")
    obeying = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if is_root else []
    return subprocess.Popen(
        [*obeying, sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE, text=True, **options
    )


def start(**options):
    with python(ONE_KERNEL, **options) as process:
        return process.communicate()[0].strip()


def chmod(change, path):
    subprocess.run(["chmod", "-R", change, path], check=True)


@pytest.mark.parametrize("depth", range(5), ids=["file", "module", "machine", "kernels", "cache"])
@pytest.mark.parametrize("harm", ["everybody", "group", pytest.param("owner", marks=needs_root)])
def test_code_that_another_user_could_have_written_is_not_read(named, capsys, monkeypatch, depth, harm):
    monkeypatch.setattr(trust, "_is_personal_group", lambda *_: False)
    stored().write(b"first")
    (file,) = named.rglob("*.kernel")
    place = [file, *file.parents][depth]
    if harm == "owner":
        os.chown(place, NOBODY, NOBODY)
    else:
        place.chmod(place.stat().st_mode | (0o002 if harm == "everybody" else 0o020))
    assert stored().read() is None
    assert str(named) in capsys.readouterr().err
    stored().write(b"second")
    assert stored().read() == b"second"


def test_a_folder_that_was_renamed_serves_no_kernel(named):
    stored("old").write(b"stale")
    (named / "kernels" / "machine" / "old").rename(named / "kernels" / "machine" / "new")
    assert stored("new").read() is None


def test_a_group_of_one_may_write_and_a_group_of_two_may_not(tmp_path, monkeypatch):
    import grp
    import pwd

    monkeypatch.setattr(pwd, "getpwuid", lambda _: pwd.struct_passwd(("ada", "", 1000, 1000, "", "", "")))
    for name, members, expected in (("ada", [], True), ("ada", ["bob"], False), ("staff", [], False)):
        monkeypatch.setattr(grp, "getgrgid", lambda _, it=(name, "", 1000, members): grp.struct_group(it))
        assert trust._is_personal_group.__wrapped__(1000, 1000) is expected


def test_a_user_without_a_home_has_a_private_corner_of_a_shared_cache(named, tmp_path):
    (tmp_path / "home").write_text("not a folder")
    named.mkdir()
    named.chmod(0o777)
    stored().write(b"code")
    assert stored().read() == b"code"
    assert [path.name for path in named.iterdir()] == [f"user-{os.geteuid()}"]


@pytest.mark.slow
@pytest.mark.parametrize("plain", ["", "1"], ids=["store", "plain"])
class TestWholeProcesses:
    @pytest.fixture(autouse=True)
    def numba(self, monkeypatch, plain):
        monkeypatch.setenv("SKY_INDEXER_PLAIN_NUMBA", plain)

    def test_a_shared_cache_is_not_loaded_and_starts_are_warm_again(self, named):
        assert start() == "cold"
        for file in [*named.rglob("*.kernel"), *named.rglob("*.nbc")]:
            file.chmod(0o666)
        assert start() == "cold"
        chmod("a+w", named)
        start()
        assert start() == "warm"

    def test_a_umask_that_lets_everybody_write_spoils_no_cache(self):
        assert [start(umask=0), start(umask=0)] == ["cold", "warm"]

    def test_a_read_only_cache_is_read_and_nothing_is_left(self, named, tmp_path):
        (tmp_path / "home").write_text("not a folder")
        assert start() == "cold"
        chmod("a-w", named)
        try:
            assert start() == "warm"
        finally:
            chmod("u+w", named)
        assert not list((tmp_path / "tmp").iterdir())


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_temporary_cache_ends_with_its_process(named, tmp_path, is_killed):
    for path in (named, tmp_path / "home"):
        path.write_text("not a folder")
    code = "from catalogs.base.cache import cache_folder; print(cache_folder('tap'), flush=True); input()"
    with python(code, stdin=subprocess.PIPE) as process:
        folder = Path(process.stdout.readline().strip())
        assert folder.is_dir() and folder.is_relative_to(tmp_path / "tmp")
        if is_killed:
            process.send_signal(signal.SIGKILL)
        process.communicate("\n")
    for _ in range(6000 if is_killed else 0):  # a second process removes it
        if not folder.parent.exists():
            break
        time.sleep(0.01)
    assert not list((tmp_path / "tmp").iterdir())
