"""`indexer solve` converts plain values itself. Typer, which serves the whole list of commands, is the authority."""

import inspect
import os
from typing import get_args

import pytest
import typer.main
from typer.core import TyperCommand
from typer.testing import CliRunner

from indexer.cli.app import app
from indexer.cli.solve import solve, solve_app

PLAIN = [
    "a.png",
    "a.png b/ ~/c.fits *.jpg --index one --index two --out . --summary night.csv --objects own.csv",
    "--scale 1 2.5 --fov 010 20 --near -12:30 -5.5 3 --size 640 480 --timeout=7 -- --odd.png",
    "a.png --no-refine --verify --ignore-header --join --force --update --json --plot --plot",
    "a.png --hdu 2 --plane 0 --origin -0.5 --columns x,y --distortion 3 --detector= --threads 1024 --prior 0.001",
]
ODD = ["a.png --prior 1e-7", "a.png --timeout inf", "a.png --plane +1", "a.png --epoch .5", "a.png --threads 1_0"]
ANSWERED_BY_TYPER = [
    "",
    "--help",
    "a.png --help",
    "--index one",
    "a.png --threads 0",
    "a.png --threads 1025",
    "a.png --plane 1.5",
    "a.png --timeout soon",
    "a.png --timeout 1 --timeout 2",
    "a.png --scale 1",
    "a.png --size 1 x",
    "a.png --sacle 1 2",
]
WHOLE, ALONE = typer.main.get_command(app).commands["solve"], typer.main.get_command(solve_app)


def values(command, line):
    """Older versions of Typer give an empty tuple for a list that is absent, and make paths only for the call."""
    found = command.make_context("solve", line.split()).params
    paths = {name: list(map(os.path.normpath, found.pop(name) or ())) for name in ("files", "index")}
    paths |= {name: os.path.normpath(found.pop(name) or "none") for name in ("out", "summary", "objects")}
    return paths | {name: repr(value) for name, value in found.items()}


@pytest.mark.parametrize("line", PLAIN + ODD)
def test_the_values_are_those_of_typer(line, monkeypatch):
    expected = values(WHOLE, line)
    if line in PLAIN:
        monkeypatch.setattr(TyperCommand, "parse_args", None)
    assert values(ALONE, line) == expected


@pytest.mark.parametrize("line", ANSWERED_BY_TYPER)
def test_the_errors_and_the_help_are_those_of_typer(line):
    expected = CliRunner().invoke(app, ["solve", *line.split()], prog_name="indexer")
    found = CliRunner().invoke(solve_app, line.split(), prog_name="indexer solve")
    assert "Usage: indexer solve" in found.output or "requires" in found.output
    assert (found.exit_code, found.output) == (expected.exit_code, expected.output)


def test_no_option_has_a_condition_that_only_typer_would_test():
    heeded = {"default", "param_decls", "help", "metavar", "rich_help_panel", "min", "max", "readable"}
    for parameter in inspect.signature(solve).parameters.values():
        option = get_args(parameter.annotation)[1]
        usual = vars(typer.Argument() if parameter.name == "files" else typer.Option())
        assert {name for name, value in vars(option).items() if value != usual[name]} <= heeded, parameter.name
