"""Find again the recipe and the catalogs that an index was built from."""

import copy
import json
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.in_memory import CatalogArgument
from indexer.recipe.inputs import RecipeInputs, open_inputs
from indexer.recipe.loading import load_recipe
from solver.index.manifest import LOG, Manifest


def inputs_of(folder: Path, manifest: Manifest, catalog: CatalogArgument | None = None) -> RecipeInputs:
    """The manifest's recipe, with its paths where the build's log says that they were, or at `catalog`."""
    if manifest["recipe"] is None:
        raise InputError(
            f"{manifest['name']} was converted from Astrometry.net files and has no recipe; give a catalog"
        )
    settings = copy.deepcopy(manifest["recipe"])
    base = Path.cwd()
    try:
        log = json.loads((folder / LOG).read_text())
        base = Path(log["recipe_base"])
        located = log["recipe"]
        for mine, theirs in zip(settings["catalog"], located["catalog"], strict=True):
            mine |= {"path": theirs["path"], "survey": theirs["survey"] or mine["survey"]}
        settings["curate"]["region"] = located["curate"]["region"]
        settings["stand_in"] = located["stand_in"]
    except (OSError, ValueError, KeyError, TypeError):
        pass  # without a log, paths start from the current folder
    if manifest["catalogs"][0]["stand_in"] and catalog is None:
        return RecipeInputs(load_recipe(settings, base), [])
    return open_inputs(load_recipe(settings | {"stand_in": None}, base), catalog)
