"""The flags of `SolveOptions`, for a command that solves."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from catalogs.base.messages import Option
from indexer.cli.command import RARE
from indexer.cli.terms import flag_terms
from solver.options import DEFAULTS, FORMS, options_named

_PARAMETER = "options"


def _parameter(keyword: str) -> inspect.Parameter:
    form = FORMS[keyword]
    default = DEFAULTS[keyword]
    names = [flag_terms(Option(keyword))] if default is False else []  # or else Typer adds a flag that switches it off
    option = typer.Option(*names, metavar=form.metavar, help=form.help, rich_help_panel=RARE if form.is_rare else None)
    kind: Any = form.typed_as | None if default is None else form.typed_as
    annotation: Any = Annotated[kind, option]
    return inspect.Parameter(form.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_solve_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each option of a solve, in place of its parameter `options`, which receives them."""
    signature = inspect.signature(command)
    own = list(signature.parameters.values())
    place = list(signature.parameters).index(_PARAMETER)
    parameters = [*own[:place], *map(_parameter, FORMS), *own[place + 1 :]]

    @functools.wraps(command)
    def with_flags(**values: Any) -> None:
        others = {name: value for name, value in values.items() if name in signature.parameters}
        command(**others, options=options_named(values))

    vars(with_flags)["__signature__"] = signature.replace(parameters=parameters)
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags
