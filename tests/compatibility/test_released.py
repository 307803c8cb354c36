"""The two promises: what a release stored still opens, and what was written against it still runs.

The files here were made by the first release, from simulated stars. Add to them; change nothing.
"""

import inspect
import json
import re
from pathlib import Path

import pytest
import typer.main

import indexer
import solver
from indexer.cli.app import app
from indexer.schema import json_schema

HERE = Path(__file__).parent
PINNED = json.loads((HERE / "interface.json").read_text())


def test_an_index_of_format_1_opens_and_solves():
    assert indexer.check(HERE / "index-1") == []
    sky = solver.Solver([HERE / "index-1"])
    assert [tier.stars_per_pattern for tier in sky.indices[0].tiers] == [3, 4, 5]
    result = sky.solve_image(solver.read_input(HERE / "field.csv", size=(1200, 1000)))
    assert (result.ra_deg, result.dec_deg, result.rotation_deg) == pytest.approx((45.01, 35.25, 30), abs=1e-4)
    assert (result.simulated, result.parity) == (True, -1)
    ids = {line.rpartition(",")[2] for line in (HERE / "field.csv").read_text().splitlines()[2:]}
    assert len(ids & set(sky.matched_stars(result)["id"])) == result.matches > 50


def test_every_pattern_of_format_1_is_still_found_by_its_code():
    from tests.solver.test_codes import canonical, patterns_near

    for tier in solver.open_index(HERE / "index-1").tiers:
        for pattern, vectors in enumerate(tier.vectors(tier.members())):
            assert pattern in patterns_near(tier, canonical(vectors)[0], 1e-4)


def test_an_ingested_catalog_of_format_1_still_builds(tmp_path):
    stored = solver.open_index(HERE / "index-1")
    index = indexer.build(stored.manifest["recipe"], tmp_path / "x", catalog=HERE / "catalog-1", report=False)
    assert index.simulated
    assert sorted(index.tiers[1].ids()) == sorted(stored.tiers[1].ids())


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + ("" if p.default is p.empty else f"={p.default!r}") for p in found
    ]


def resolved(name):
    found, *parts = name.split(".")
    found = {"indexer": indexer, "solver": solver}[found]
    for part in parts:
        found = getattr(found, part)
    return found


@pytest.mark.parametrize("name", PINNED["functions"])
def test_functions_keep_their_parameters(name):
    then, now = PINNED["functions"][name], parameters(resolved(name))
    positional = [parameter for parameter in then if not parameter.startswith("*")]
    assert now[: len(positional)] == positional
    assert set(then) <= set(now)
    assert all("=" in parameter for parameter in set(now) - set(then))


def flags(command, path="indexer"):
    found = {
        path: sorted(name for p in command.params for name in (*p.opts, *p.secondary_opts) if name.startswith("-"))
    }
    for name, child in getattr(command, "commands", {}).items():
        found |= flags(child, f"{path} {name}")
    return found


def recipe_keys():
    schema = json_schema()
    return {name: sorted(model["properties"]) for name, model in {"recipe": schema, **schema["$defs"]}.items()}


def field_names(data, path=""):
    """Every key of some JSON, as dotted paths."""
    if isinstance(data, list):
        return {name for item in data for name in field_names(item, path)}
    if not isinstance(data, dict):
        return set()
    keys = [key for key in data if re.fullmatch(r"\w+", key)]
    return {path + key for key in keys} | {name for key in keys for name in field_names(data[key], f"{path}{key}.")}


def json_fields(run):
    index, catalog = HERE / "index-1", HERE / "catalog-1"
    solve = ["solve", HERE / "field.csv", "--index", index, "--size", 1200, 1000]
    commands = {
        "solve": ([*solve, "--plot", "--matches"], 0),
        "solve, failing": ([*solve, "--scale", 90, 99], 1),
        "inspect": (["inspect", index], 0),
        "evaluate": (["evaluate", index, "--fov", 0.2, 0.2, "--fields", 5, "--catalog", catalog], 0),
        "plan": (["plan", "--fov", 8, 6], 0),
        "catalog describe": (["catalog", "describe", catalog], 0),
    }
    return {
        name: sorted(field_names(json.loads(run(*words, "--json", status=status).stdout)))
        for name, (words, status) in commands.items()
    }


def require_kept(then, now):
    assert {name: sorted(set(names) - set(now[name])) for name, names in then.items()} == {name: [] for name in then}


def test_flags_are_kept():
    require_kept(PINNED["flags"], flags(typer.main.get_command(app)))


def test_recipe_keys_are_kept():
    require_kept(PINNED["recipe keys"], recipe_keys())


def test_json_fields_are_kept(run):
    require_kept(PINNED["json fields"], json_fields(run))


def test_results_keep_their_attributes():
    sky, sources = solver.Solver([HERE / "index-1"]), solver.read_input(HERE / "field.csv", size=(1200, 1000))
    objects = {"Solution": sky.solve_image(sources), "Failure": sky.solve([], 9, 9), "Index": sky.indices[0]}
    require_kept(PINNED["attributes"], {name: dir(value) for name, value in objects.items()})
