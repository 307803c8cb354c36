"""Write the two reference pages from the docstrings and the help texts: `python -m docs.references`."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import typer.main

from indexer.cli.app import app
from indexer.evaluation import HARSH, REALISTIC

MODULES = ("solver", "indexer", "catalogs", "solver.inputs", "solver.detect", "indexer.evaluation", "indexer.tuning")
# Classes that users get back, but never import.
RETURNED = (
    "solver.index.reader.Tier",
    "solver.results.Effort",
    "solver.results.Uncertainty",
    "indexer.planning.Plan",
    "indexer.exporting.Export",
    "indexer.exporting.ExportedFile",
)
# Classes that users make themselves, so that their constructors are part of the interface.
CONSTRUCTED = ("Solver", "Index", "Decision", "Degradation")
_GENERATED = "This page is generated from {}. After changing them, run `python -m docs.references`."
_LINE_CHARS = 110


def public_objects() -> Iterator[tuple[str, str, Any]]:
    """The section, name and value of each public function and class, once."""
    seen = []
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            if callable(value := getattr(module, name)) and value not in seen:
                seen.append(value)
                yield module.__name__, name, value
    for path in RETURNED:
        module_name, _, name = path.rpartition(".")
        yield "Classes that are returned", name, getattr(importlib.import_module(module_name), name)


def members(kind: type) -> dict[str, Any]:
    """A class's documented methods and properties."""
    own = {name: value for name, value in vars(kind).items() if not name.startswith("_") and value.__doc__}
    kinds = property | cached_property | staticmethod
    return {name: value for name, value in own.items() if inspect.isfunction(value) or isinstance(value, kinds)}


def parameters(function: Any) -> list[inspect.Parameter]:
    return [parameter for parameter in inspect.signature(function).parameters.values() if parameter.name != "self"]


def _signature(name: str, function: Any) -> str:
    """Without annotations, which name internal aliases; the docstring says what each parameter takes."""
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters(function)]
    call = f"{name}{inspect.Signature(bare)}".replace(repr(REALISTIC), "REALISTIC").replace(repr(HARSH), "HARSH")
    return f"```text\n{textwrap.fill(call, _LINE_CHARS, subsequent_indent='    ')}\n```"


def _entry(name: str, value: Any) -> Iterator[str]:
    yield f"### {name}"
    if inspect.isfunction(value) or name in CONSTRUCTED:
        yield _signature(name, value)
    yield inspect.cleandoc(value.__doc__)
    for member_name, member in members(value).items() if inspect.isclass(value) else ():
        if isinstance(member, property | cached_property):
            yield f"**`{member_name}`** (read-only): {inspect.cleandoc(member.__doc__)}"
        else:
            yield f"#### {name}.{member_name}"
            yield _signature(member_name, member)
            yield inspect.cleandoc(member.__doc__)


def python_reference() -> str:
    blocks = ["# Python reference", _GENERATED.format("the docstrings") + "\n[Python](python.md) is the introduction."]
    for section, name, value in public_objects():
        if f"## {section}" not in blocks:
            blocks.append(f"## {section}")
        blocks += _entry(name, value)
    return "\n\n".join(blocks) + "\n"


def _row(parameter: Any) -> str:
    is_argument = not parameter.opts[0].startswith("-")
    if is_argument:
        usage = parameter.metavar or parameter.name.upper() + "..." * (parameter.nargs == -1)
    else:
        usage = " / ".join([*parameter.opts, *parameter.secondary_opts])
        usage += "" if parameter.is_flag else f" {parameter.metavar or parameter.name.upper()}"
    if parameter.required:
        default = "required"
    elif parameter.secondary_opts and parameter.default is not None:
        default = f"`{(parameter.opts if parameter.default else parameter.secondary_opts)[0]}`"
    else:
        default = "" if parameter.default is None or parameter.default is False else f"`{parameter.default}`"
    return f"| `{usage}` | {parameter.help} | {default} |"


def _command(path: str, command: Any) -> Iterator[str]:
    text, *examples = re.split(r"[\b\s]*Examples?:", inspect.cleandoc(command.help))
    yield f"## {path}"
    yield text
    if command.params:
        yield "\n".join(["| Parameter | Meaning | Default |", "|---|---|---|", *map(_row, command.params)])
    if examples:
        yield "\n".join(["```text", *(line.strip() for part in examples for line in part.strip().split("\n")), "```"])
    for name, child in getattr(command, "commands", {}).items():
        yield from _command(f"{path} {name}", child)


def command_reference() -> str:
    introduction = _GENERATED.format("the help texts") + "\n[Commands](commands.md) is the introduction."
    return "\n\n".join(["# Command reference", introduction, *_command("indexer", typer.main.get_command(app))]) + "\n"


PAGES = {"python-reference.md": python_reference, "command-reference.md": command_reference}

if __name__ == "__main__":
    for file_name, text_of in PAGES.items():
        Path(__file__).with_name(file_name).write_text(text_of(), "utf-8")
