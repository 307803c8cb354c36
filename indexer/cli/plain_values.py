"""Convert the values of a plain command line without Typer, which loads pydantic for that: an eighth of a solve."""

import inspect
import os
import re
from pathlib import Path
from types import NoneType
from typing import Any, cast, get_args, get_origin

from typer.core import TyperCommand

_NUMBERS = {int: r"-?[0-9]+", float: r"-?[0-9]+(\.[0-9]+)?"}


class PlainCommand(TyperCommand):
    """For a command whose parameters are `Annotated`, and have no condition but a `min` and a `max`.

    Typer takes over at any doubt, so it alone words the errors and the help.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given, extra, _ = self.make_parser(ctx).parse_args(list(args))
        parameters = inspect.signature(cast(Any, self.callback)).parameters
        try:
            values = {name: _value(parameter, given) for name, parameter in parameters.items()}
        except ValueError:
            return super().parse_args(ctx, args)
        if extra or given.keys() - values.keys():
            return super().parse_args(ctx, args)
        ctx.params.update(values)
        return []


def _value(parameter: inspect.Parameter, given: dict[str, Any]) -> Any:
    if parameter.name not in given and parameter.default is not parameter.empty:
        return parameter.default
    kind, option = get_args(parameter.annotation)
    value = _converted(kind, given.get(parameter.name))
    if (option.min is not None and value < option.min) or (option.max is not None and value > option.max):
        raise ValueError(value)
    return value


def _converted(kind: Any, given: Any) -> Any:
    """Raises `ValueError` for anything but a flag, a text, a decimal number, a path, or a list or tuple of those."""
    if NoneType in (kinds := get_args(kind)):
        return _converted(kinds[0], given)
    if get_origin(kind) is list and isinstance(given, list | tuple) and given:
        return [_converted(kinds[0], word) for word in given]
    if get_origin(kind) is tuple:
        return tuple(_converted(*pair) for pair in zip(kinds, given, strict=True))
    if kind is type(given):
        return given
    if kind in _NUMBERS and re.fullmatch(_NUMBERS[kind], given):
        return kind(given)
    if kind is Path and (not os.path.lexists(given) or os.access(given, os.R_OK)):
        return Path(given)
    raise ValueError(given)
