"""Find again the recipe and the catalogs that an index was built from."""

import copy
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.urls import is_url
from catalogs.settings import CatalogSettings
from indexer.recipe.inputs import RecipeInputs, open_inputs
from indexer.recipe.loading import Recipe, load_recipe
from indexer.recipe.opening import CatalogArguments, given_paths, replaced_position
from solver.index.manifest import LOG, Manifest


def inputs_of(folder: Path, manifest: Manifest, catalog: CatalogArguments | None = None) -> RecipeInputs:
    """The manifest's recipe, with its paths where the build's log says that they were, or at `catalog`.

    The files that the index was built from are read as they were then. Others are read as a build would read them.
    """
    recipe = _recorded_recipe(folder, manifest)
    if manifest["catalogs"][0]["stand_in"] and catalog is None:
        return RecipeInputs(recipe, [])
    recipe = replace(recipe, stand_in=None)
    as_built = replace(recipe, fixed=frozenset({"survey", "band", "units"}))
    if not (paths := given_paths(catalog)):
        return open_inputs(as_built)
    digests = [entry.get("sha256") for entry in manifest["catalogs"]]
    for catalogs in _relocations(recipe, paths):
        with suppress(InputError):
            inputs = open_inputs(replace(as_built, catalogs=catalogs))
            if [entry["sha256"] for entry in inputs.described()] == digests:
                return inputs
    return open_inputs(recipe, paths)


def _relocations(recipe: Recipe, paths: list[str]) -> Iterator[list[CatalogSettings]]:
    """The ways in which some paths could be a recipe's catalogs, moved: in place of the first, or by their names."""

    def moved(old: str) -> str:
        name = Path(old).name
        inside = (str(Path(path, name)) for path in paths if not is_url(path) and Path(path, name).exists())
        return next(chain((path for path in paths if Path(path).name == name), inside), old)

    at = replaced_position(recipe)
    yield [*recipe.catalogs[:at], recipe.catalogs[at].at_paths(paths), *recipe.catalogs[at + 1 :]]
    by_name = [settings.at_paths(list(map(moved, settings.paths))) for settings in recipe.catalogs]
    if any(new.startswith(tuple(paths)) for settings in by_name for new in settings.paths):
        yield by_name


def _recorded_recipe(folder: Path, manifest: Manifest) -> Recipe:
    if manifest["recipe"] is None:
        raise InputError(
            f"{manifest['name']} was converted from Astrometry.net files and has no recipe", "give a catalog"
        )
    settings = copy.deepcopy(manifest["recipe"])
    base = Path.cwd()
    try:
        log = json.loads((folder / LOG).read_text())
        base = Path(log["recipe_base"])
        located = log["recipe"]
        for mine, theirs in zip(settings["catalog"], located["catalog"], strict=True):
            mine |= {"path": theirs["path"], "more_paths": theirs.get("more_paths", [])}
            mine["survey"] = theirs["survey"] or mine["survey"]
        settings["curate"]["region"] = located["curate"]["region"]
        settings["stand_in"] = located["stand_in"]
    except (OSError, ValueError, KeyError, TypeError):
        pass  # without a log, paths start from the current folder
    return load_recipe(settings, base)
