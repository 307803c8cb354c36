"""The import rules, and the kernel cache."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from indexer.demo import render_demo

ROOT = Path(__file__).parents[1]
LOADED = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from indexer.cli import main; main()"


def imports_of(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


def loaded_by(*words, cwd):
    done = subprocess.run([sys.executable, "-c", LOADED, *words], cwd=cwd, capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize(("package", "above"), [("catalogs", {"solver", "indexer"}), ("solver", {"indexer"})])
def test_no_layer_imports_one_above_it(package, above):
    assert not {name.partition(".")[0] for name in imports_of(package)} & above


def test_solving_loads_no_heavy_library(gaia_index, tmp_path):
    render_demo(gaia_index, tmp_path / "demo.png")
    modules = loaded_by("solve", "demo.png", "--index", gaia_index.path, "--plot", "--matches", cwd=tmp_path)
    assert "solver.results" in modules
    assert not modules & {"pandas", "duckdb", "healpy", "matplotlib", "astropy", "pyarrow"}


def test_help_loads_no_numerical_library(tmp_path):
    assert not loaded_by("--help", cwd=tmp_path) & {"numpy", "numba", "pydantic", "astropy"}


def test_a_change_in_an_imported_kernel_recompiles_its_callers(tmp_path, monkeypatch):
    monkeypatch.setenv("SKY_INDEXER_CACHE", str(tmp_path / "cache"))
    package = shutil.copytree(ROOT / "catalogs", tmp_path / "catalogs", ignore=shutil.ignore_patterns("__pycache__"))
    start = "from catalogs.base.jit import kernel\n"
    (package / "outer.py").write_text(
        f"{start}from catalogs.inner import value\n@kernel\ndef twice(): return 2 * value()"
    )

    def answer(value):
        (package / "inner.py").write_text(f"{start}@kernel\ndef value(): return {value}")
        command = [sys.executable, "-B", "-c", "from catalogs.outer import twice; print(twice())"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return int(done.stdout), done.stderr.count("compiling")

    assert [answer(1), answer(21)] == [(2, 1), (42, 1)]
    command = [sys.executable, "-B", "-c", "from catalogs.outer import twice; twice()"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stderr == b""
