"""Options that are given more than once: all their values count, or else the command refuses."""

import copy
from typing import Any

from typer.core import TyperCommand


class StrictCommand(TyperCommand):
    """A command that never lets a later value of an option replace an earlier one.

    Typer has no repeated option of several values. So a list option whose metavar has several words, such as
    `--cone RA DEC R`, takes that many values each time, and its list receives them all in order.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self._all_values(ctx, args)
        for option in self.params:
            values = given.get(option.name) or []
            if _is_option(option) and not option.multiple and len(set(values)) > 1:
                names = " / ".join([*option.opts, *option.secondary_opts])
                ctx.fail(f"{names} is given more than once, with different values; give it only once")
        return super().parse_args(ctx, self._one_value_each(args))

    def _all_values(self, ctx: Any, args: list[str]) -> dict[Any, Any]:
        """What the parser finds if every option may be repeated."""
        lenient = copy.copy(self)
        lenient.params = list(map(copy.copy, self.params))
        for option in filter(_is_option, lenient.params):
            option.nargs = _values_per_use(option)
            option.multiple = True
        return lenient.make_parser(ctx).parse_args(list(args))[0]

    def _one_value_each(self, args: list[str]) -> list[str]:
        """The arguments, with `--cone 1 2 3` written as `--cone 1 --cone 2 --cone 3`."""
        counts = {name: _values_per_use(option) for option in self.params if option.multiple for name in option.opts}
        waiting = args[::-1]
        words = []
        while waiting and waiting[-1] != "--":
            words.append(waiting.pop())
            name, has_value, _ = words[-1].partition("=")
            if name in counts and len(waiting) >= counts[name] - bool(has_value):
                words += [] if has_value else [waiting.pop()]
                words += [f"{name}={waiting.pop()}" for _ in range(counts[name] - 1)]
        return words + waiting[::-1]


def _is_option(parameter: Any) -> bool:
    return parameter.param_type_name == "option"


def _values_per_use(option: Any) -> int:
    return len(option.metavar.split()) if option.multiple and option.metavar else option.nargs
