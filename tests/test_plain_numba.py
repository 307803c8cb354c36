"""Plain `njit`, which serves any version of Numba that the project's own kernel store has not been tested with."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import indexer
import solver
from indexer.demo import render_demo

ROOT = Path(__file__).parents[1]

# Imports every module that has a kernel under a later Numba, and lists the project's imports of its private parts.
LATER_NUMBA = """
import builtins, importlib, pathlib, numba

def noting(name, namespace=None, *rest, original=builtins.__import__, **options):
    importer = (namespace or {}).get("__name__", "")
    if importer.startswith(("catalogs", "solver", "indexer")) and name.startswith(("numba", "llvmlite")):
        imported.add(name)
    return original(name, namespace, *rest, **options)

imported = set()
builtins.__import__ = noting
numba.version_info = numba.version_info._replace(short=(1, 0))
for package in ("catalogs", "solver", "indexer"):
    for path in pathlib.Path(package).rglob("*.py"):
        if b"kernel\\ndef " in path.read_bytes():
            importlib.import_module(".".join(path.with_suffix("").parts))

from catalogs.sky.keys import keys_per_node
print(type(keys_per_node) is type(numba.njit(lambda: 0)), repr(numba.config.CACHE_DIR), *sorted(imported))
"""


def python(*words, **environment):
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_a_later_numba_gets_plain_njit_and_none_of_its_private_parts_is_imported(tmp_path):
    done = python("-c", LATER_NUMBA, SKY_INDEXER_CACHE=str(tmp_path), NUMBA_CACHE_DIR="the-user's")
    assert done.stdout.split() == ["True", repr("the-user's"), "numba", "numba.extending"]
    assert done.stderr.count("plain Numba") == 1


def checksums(index):
    return [file["sha256"] for part in (index.manifest, *index.manifest["tiers"]) for file in part["files"]]


@pytest.mark.slow
def test_plain_njit_builds_the_same_bytes_and_finds_the_same_solution(tmp_path):
    def run_plainly(*words):
        return python("-W", "error::UserWarning", "-m", "indexer", *words, SKY_INDEXER_PLAIN_NUMBA="1").stdout

    run_plainly("build", "hst_aegis", "--no-report", "--out", tmp_path / "plain")
    index = indexer.build("hst_aegis", tmp_path / "usual", report=False)
    assert checksums(solver.open_index(tmp_path / "plain")) == checksums(index) != []

    render_demo(index, picture := tmp_path / "demo.png")
    usual = solver.Solver([index]).solve_image(picture)
    plain = json.loads(run_plainly("solve", picture, "--index", tmp_path / "plain", "--out", tmp_path, "--json"))
    assert (plain["ra_deg"], plain["dec_deg"]) == pytest.approx((usual.ra_deg, usual.dec_deg), abs=1e-9)
    assert plain["matches"] == usual.matches
    assert plain["uncertainty"] == pytest.approx(usual.uncertainty._asdict(), rel=1e-4)
