"""A program that follows the manual of the last release still runs. `interface.json` lists what that manual shows."""

import inspect
import json
import pkgutil
import re
import threading
from dataclasses import replace
from pathlib import Path

import pytest
import typer.main

import solver
from indexer.cli.app import app
from indexer.evaluation import CAUSES, CLEAN, REALISTIC, cut_fields, explained, solve_fields
from indexer.schema import json_schema

HERE = Path(__file__).parent
DOCUMENTED = json.loads((HERE / "interface.json").read_text())
CENTRE_DEG = (45.01, 35.25)  # of field.csv


@pytest.fixture(scope="module")
def sky():
    return solver.Solver([HERE / "index-1"])


@pytest.fixture(scope="module")
def sources():
    return solver.read_input(HERE / "field.csv", size=(1200, 1000))


@pytest.mark.parametrize("name", DOCUMENTED["parameters"])
def test_functions_accept_the_documented_arguments(name):
    """The parameters before a * may be given by position or by name, and the rest by name."""
    positional, _, named = (part.split() for part in DOCUMENTED["parameters"][name].partition("*"))
    signature = inspect.signature(pkgutil.resolve_name(name))
    by_name = signature.bind(**{parameter: parameter for parameter in positional + named})
    by_position = signature.bind(*positional, **{parameter: parameter for parameter in named})
    assert by_position.arguments == by_name.arguments


def test_a_solver_accepts_the_documented_keywords(sky, sources):
    found = sky.solve_image(sources)
    scale, width_deg = found.scale_arcsec_px, found.scale_arcsec_px * 1200 / 3600
    common = {
        "near_deg": (*CENTRE_DEG, 1),
        "timeout_s": 600,
        "refine": True,
        "cancel": threading.Event(),
        "distortion": "none",
        "epoch": 2020.0,
        "pixel_aspect": 1.0,
    }
    of_files = {"ignore_header": True, "pointing_error_arcsec": None}
    for hint in ({"scale_arcsec_px": (0.9 * scale, 1.1 * scale)}, {"fov_deg": (0.9 * width_deg, 1.1 * width_deg)}):
        results = [
            sky.solve(xy=found.sources_xy, width=1200, height=1000, **hint, **common),
            sky.solve_image(image=sources, **hint, **common, **of_files),
            *sky.solve_exposure(detectors=[sources], **hint, **common, **of_files),
        ]
        assert [(result.ra_deg, result.dec_deg) for result in results] == [pytest.approx(CENTRE_DEG, abs=1e-4)] * 3
    with pytest.raises(solver.InputError, match="WCS"):
        sky.verify(image=sources, distortion="none", epoch=2020.0)


def test_results_have_the_documented_attributes(sky, sources):
    objects = {"Solution": sky.solve_image(sources), "Failure": sky.solve([], 9, 9), "Index": sky.indices[0]}
    for kind, names in DOCUMENTED["attributes"].items():
        assert [name for name in names if not hasattr(objects[kind], name)] == []


def test_fields_are_cut_solved_and_judged(sky):
    def attempt(field):
        return sky.solve(field.xy, field.width, field.height, scale_arcsec_px=field.scale_hint)

    def cut(degradation):
        return cut_fields(HERE / "index-1", (0.3, 0.3), 3, catalog=HERE / "catalog-1", degradation=degradation)

    assert all(field.is_right(attempt(field)) for field in cut(replace(REALISTIC, missing=0)))
    sparse = cut(replace(CLEAN, sources=2))
    assert {outcome.cause for outcome in explained(sky, sparse, solve_fields(attempt, sparse))} <= CAUSES.keys()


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
    require_kept(DOCUMENTED["flags"], flags(typer.main.get_command(app)))


def test_recipe_keys_are_kept():
    require_kept(DOCUMENTED["recipe keys"], recipe_keys())


@pytest.mark.slow
def test_json_fields_are_kept(run):
    require_kept(DOCUMENTED["json fields"], json_fields(run))
