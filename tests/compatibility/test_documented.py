"""What the first release's manual taught, beyond the names in `indexer` and `solver`. Add to it; change nothing."""

import importlib
from dataclasses import replace
from pathlib import Path

import pytest

HERE = Path(__file__).parent
EXPORTED = {
    "indexer": "InputError Recipe __version__ build check evaluate export load_recipe plan plot write_report",
    "solver": "Decision Failure Index InputError Solution Solver open_index read_input",
    "solver.inputs": "HeaderHints Picture SourceList picture_from_array read_input",
    "solver.detect": "Ranking rankings",
    "indexer.evaluation": "CAUSES CLEAN REALISTIC Camera CurvePoint Degradation Evaluation Field Fields Outcome "
    "cut_fields evaluate explained solve_fields solve_rate_curve",
    # The classes that the public `catalog` and `progress` arguments take.
    "catalogs.settings": "CatalogSettings",
    "indexer.building.progress": "Progress",
}


@pytest.mark.parametrize("module", EXPORTED)
def test_modules_keep_their_names(module):
    assert [name for name in EXPORTED[module].split() if not hasattr(importlib.import_module(module), name)] == []


def test_no_module_takes_the_place_of_a_public_function():
    import pkgutil

    for package in map(importlib.import_module, ("indexer", "solver")):
        assert not {module.name for module in pkgutil.iter_modules(package.__path__)} & set(package.__all__)


def test_fields_are_cut_and_judged_as_the_manual_showed():
    import solver
    from indexer.evaluation import REALISTIC, cut_fields

    sky = solver.Solver([HERE / "index-1"])
    how = replace(REALISTIC, missing=0)
    for field in cut_fields(HERE / "index-1", (0.3, 0.3), 3, catalog=HERE / "catalog-1", degradation=how):
        assert field.is_right(sky.solve(field.xy, field.width, field.height, scale_arcsec_px=field.scale_hint))


def test_the_manifest_is_a_plain_dictionary():
    import json

    import solver

    assert solver.open_index(HERE / "index-1").manifest == json.loads((HERE / "index-1" / "manifest.json").read_text())
