"""The import rules, names, and the kernel cache."""

import ast
import functools
import importlib
import pkgutil
import shutil
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from indexer.demo import render_demo

ROOT = Path(__file__).parents[1]
LOADED = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from indexer.cli import main; main()"


PACKAGES = ("catalogs", "solver", "indexer")
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}


@functools.cache
def statements(module):
    """A module's imports and classes, inside functions too."""
    nodes = ast.walk(ast.parse(MODULES[module].read_bytes()))
    return [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom | ast.ClassDef)]


def imports_of(module):
    """The project's modules that a module imports."""
    for node in statements(module):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            children = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (child if child in MODULES else node.module for child in children)


def loaded_by(*words, cwd):
    done = subprocess.run([sys.executable, "-c", LOADED, *words], cwd=cwd, capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize(("package", "above"), [("catalogs", {"solver", "indexer"}), ("solver", {"indexer"})])
def test_no_layer_imports_one_above_it(package, above):
    imported = {name for module in MODULES if module.startswith(package) for name in imports_of(module)}
    assert imported
    assert not {name.partition(".")[0] for name in imported} & above


@pytest.mark.parametrize("depth", [2, 3], ids=["subpackages", "modules"])
def test_imports_make_no_circle(depth):
    def part(module):
        return ".".join(module.split(".")[:depth])

    order = TopologicalSorter()
    for module in MODULES:
        order.add(part(module), *set(map(part, imports_of(module))) - {part(module)})
    assert len(list(order.static_order())) > 20  # a circle raises CycleError, which lists it


def test_the_project_imports_itself_in_the_one_form_that_the_kernel_cache_follows():
    for module in MODULES:
        for node in statements(module):
            if isinstance(node, ast.Import):
                assert not any(alias.name.partition(".")[0] in PACKAGES for alias in node.names), module
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, module


def test_no_source_imports_healpy_which_windows_lacks():
    for module in MODULES:
        for node in statements(module):
            if not isinstance(node, ast.ClassDef):
                assert "healpy" not in ast.unparse(node), module


def test_evaluation_and_tuning_reach_the_search_only_through_its_door():
    judges = [module for module in MODULES if module.startswith(("indexer.evaluation", "indexer.tuning"))]
    imported = {".".join(name.split(".")[:2]) for module in judges for name in imports_of(module)}
    assert "solver.trial" in imported
    assert not imported & {"solver.search", "solver.verify", "solver.fit", "solver.attempt", "solver.frame"}


def test_no_two_classes_share_a_name():
    classes = [node for module in MODULES for node in statements(module) if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(node.name.lstrip("_") for node in classes).items() if count > 1] == []


@pytest.mark.slow
def test_solving_loads_no_heavy_library(gaia_index, tmp_path):
    render_demo(gaia_index, tmp_path / "demo.png")
    words = ["solve", "demo.png", "--index", gaia_index.path, "--plot", "--matches"]
    loaded_by(*words, "--out", "first", cwd=tmp_path)  # compiling loads SciPy
    modules = loaded_by(*words, cwd=tmp_path)
    assert "solver.results" in modules
    assert not modules & {"pandas", "duckdb", "healpy", "matplotlib", "astropy", "pyarrow", "scipy.linalg", "pyongc"}
    assert not modules & {"pydantic", "rich", "urllib3", "catalogs.tables", "indexer.cli.app"}


@pytest.mark.slow
def test_a_build_without_a_report_loads_neither_the_solver_nor_the_network(tmp_path):
    loaded_by("build", "hst_aegis", "--no-report", "--out", "first", cwd=tmp_path)  # compiling loads SciPy
    modules = loaded_by("build", "hst_aegis", "--no-report", cwd=tmp_path)
    assert "indexer.builder" in modules
    assert not modules & {"solver.search", "urllib3", "scipy.spatial", "matplotlib", "astropy", "pandas"}


def test_help_loads_no_numerical_library(tmp_path):
    assert not loaded_by("--help", cwd=tmp_path) & {"numpy", "numba", "pydantic", "astropy"}


@pytest.mark.slow
@pytest.mark.parametrize("plain", ["", "1"], ids=["store", "plain"])
def test_a_change_in_an_imported_kernel_recompiles_its_callers(tmp_path, monkeypatch, plain):
    monkeypatch.setenv("SKY_INDEXER_PLAIN_NUMBA", plain)
    monkeypatch.setenv("SKY_INDEXER_CACHE", str(tmp_path / "cache"))
    package = shutil.copytree(ROOT / "catalogs", tmp_path / "catalogs", ignore=shutil.ignore_patterns("__pycache__"))
    start = "from catalogs.base.jit import kernel\n"
    (package / "outer.py").write_text(
        f"{start}from catalogs import (stars,\n inner)\n@kernel\ndef twice(): return 2 * inner.value()"
    )

    def answer(value):
        (package / "inner.py").write_text(f"{start}@kernel\ndef value(): return {value}")
        command = [sys.executable, "-B", "-c", "from catalogs.outer import twice; print(twice())"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return int(done.stdout), done.stderr.count("compiling")

    assert [answer(1), answer(21)] == [(2, 1), (42, 1)]
    command = [sys.executable, "-B", "-c", "from catalogs.outer import twice; twice()"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stderr == b""
    assert list((tmp_path / "cache").rglob("*twice*.nbc" if plain else "twice*.kernel"))


def test_no_module_takes_the_place_of_a_public_function():
    for package in map(importlib.import_module, ("catalogs", "solver", "indexer")):
        assert not {module.name for module in pkgutil.iter_modules(package.__path__)} & set(package.__all__)


def test_no_property_of_a_solve_holds_a_lock():
    """In Python 3.11 `cached_property` has one for each class, which two threads could take in opposite orders."""
    solving = [module for module in MODULES if module.startswith(("solver", "catalogs.fits"))]
    assert [module for module in solving if "cached_property" in MODULES[module].read_text("utf-8")] == []
