"""Find again the recipe and the catalogs that an index was built from."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.base.urls import is_url
from catalogs.in_memory import SPARE_KIND, is_saved_table
from catalogs.reading.scan import MissingCatalog
from catalogs.settings import CatalogSettings
from indexer.recipe.inputs import RecipeInputs, open_inputs
from indexer.recipe.loading import Recipe
from indexer.recipe.opening import CatalogArguments, at_given_paths, given_paths
from indexer.recipe.places import PlacedRecipe, local_paths, placed_recipes
from solver.index.manifest import Manifest


def inputs_of(folder: Path, manifest: Manifest, catalog: CatalogArguments | None = None) -> RecipeInputs:
    """The manifest's recipe, with its paths where its files are found, or at `catalog`.

    The files that the index was built from are read as they were then. Others are read as a build would read them.
    """
    places = placed_recipes(folder, manifest)
    if manifest["catalogs"][0]["stand_in"] and catalog is None:
        return RecipeInputs(places[0].recipe, [])
    if not (paths := given_paths(catalog, SPARE_KIND)):
        return _found_inputs(places, manifest)
    recipe = replace(places[0].recipe, stand_in=None)
    for catalogs in _relocations(recipe, paths):
        with suppress(InputError):
            inputs = open_inputs(replace(_as_built(recipe), catalogs=catalogs))
            if inputs.has_files_of(manifest):
                return inputs
    return open_inputs(recipe, paths)


def _as_built(recipe: Recipe) -> Recipe:
    return replace(recipe, stand_in=None, fixed=frozenset({"survey", "band", "units"}))


def _found_inputs(places: list[PlacedRecipe], manifest: Manifest) -> RecipeInputs:
    """Files in any other place than the recorded one count only if they are the same, and not just named alike."""
    problems = []
    for recipe, start in places:
        if not (paths := [path for settings in recipe.catalogs for path in settings.paths if not is_url(path)]):
            return open_inputs(_as_built(recipe))
        try:
            inputs = open_inputs(_as_built(recipe))
        except InputError as error:
            if start == "recorded" and not isinstance(error, MissingCatalog):
                raise
            problems.append(error.problem)
            continue
        if start == "recorded" or inputs.has_files_of(manifest):
            return inputs
        problems.append(f"{recipe.base / paths[0]} is not the catalog of {manifest['name']}")
    is_table = any(map(is_saved_table, local_paths(places[0].recipe)))
    remedy = "give the same table again with {}" if is_table else "say where it is with {}"
    raise MissingCatalog(problems[0], Message(remedy, Option("catalog")))


def _relocations(recipe: Recipe, paths: list[str]) -> Iterator[list[CatalogSettings]]:
    """The ways in which some paths could be a recipe's catalogs, moved: in place of the first, or by their names."""

    def moved(old: str) -> str:
        name = Path(old).name
        inside = (str(Path(path, name)) for path in paths if not is_url(path) and Path(path, name).exists())
        return next(chain((path for path in paths if Path(path).name == name), inside), old)

    yield at_given_paths(recipe, paths).catalogs
    by_name = [settings.at_paths(list(map(moved, settings.paths))) for settings in recipe.catalogs]
    if any(new.startswith(tuple(paths)) for settings in by_name for new in settings.paths):
        yield by_name
