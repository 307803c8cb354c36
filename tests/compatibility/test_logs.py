"""An index finds its catalog through the log of every release."""

import json
import shutil
from pathlib import Path

import pytest

import indexer
import solver
from indexer.recipe.origin import inputs_of

HERE = Path(__file__).parent


def test_a_log_with_paths_from_the_index_finds_the_catalog(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    index = solver.Index(HERE / "index-1-log")
    assert inputs_of(index.path, index.manifest).has_files_of(index.manifest)


def test_a_log_with_absolute_paths_finds_the_catalog_and_lets_the_same_build_replace_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manifest = solver.Index(HERE / "index-1-log").manifest
    recipe = manifest["recipe"]
    folder = shutil.copytree(HERE / "index-1-log", Path("indices", recipe["name"]))
    log = {"finished": "", "host": "a", "threads": 1, "seconds": {}, "recipe_base": str(HERE), "recipe": recipe}
    (folder / "log.json").write_text(json.dumps(log))
    assert inputs_of(folder, manifest).has_files_of(manifest)
    with pytest.raises(indexer.InputError, match="a whole catalog"):
        indexer.build(recipe, catalog=HERE / "catalog-1", region=(45, 35, 5), report=False)
    indexer.build(recipe, catalog=HERE / "catalog-1", report=False)
    assert "host" not in (folder / "log.json").read_text()
    assert not list(folder.glob("*kept*"))
