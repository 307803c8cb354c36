"""The list of commands."""

import json
from typing import Annotated

import typer

from catalogs.base.version import __version__
from indexer.cli.build import build
from indexer.cli.cache import cache
from indexer.cli.catalog import app as catalog_app
from indexer.cli.command import Command, new_app
from indexer.cli.evaluate import evaluate
from indexer.cli.export import export
from indexer.cli.inspect import check, inspect
from indexer.cli.plan import plan
from indexer.cli.report import plot, report
from indexer.cli.restore import restore
from indexer.cli.serve import serve
from indexer.cli.shims import shims
from indexer.cli.solve import demo, solve
from indexer.cli.tune import tune

app = new_app()


def _print_version(asked: bool) -> None:
    if asked:
        print(f"sky-indexer {__version__}")
        raise typer.Exit


@app.callback()
def _indexer(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Build astrometric indices from a recipe, see how good they are, and solve images with them.

    \b
    Examples:
      indexer build gaia_bright
      indexer demo
      indexer solve photo.jpg --index indices/gaia_bright --plot
      indexer plan --fov 1.5 1.0
    """


def recipes(name: Annotated[str | None, typer.Argument(help="The recipe to print.")] = None) -> None:
    """List the shipped recipes, or print one to start your own from.

    \b
    Example:
      indexer recipes hst_aegis > my_field.yaml
    """
    from indexer.recipe.loading import shipped_recipe, shipped_recipes

    print("\n".join(shipped_recipes()) if name is None else shipped_recipe(name).read_text("utf-8").rstrip())


def schema() -> None:
    """Print the JSON Schema of recipes, for an editor.

    \b
    Example:
      indexer schema > recipe.schema.json
    """
    from indexer.schema import json_schema

    print(json.dumps(json_schema(), indent=1))


_MAIN_COMMANDS = (build, solve, restore, serve, shims, demo, inspect, check, plot, report, plan, tune, evaluate)
for command in (*_MAIN_COMMANDS, export, recipes, schema, cache):
    app.command(cls=Command)(command)
app.add_typer(catalog_app, name="catalog")
