"""Messages that name options. The library words them for Python, and each front end words them again in its terms."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self


class Option(NamedTuple):
    """An option that a message names, by its `keyword` in Python, and perhaps a `value` for it."""

    keyword: str
    value: object = None


class Setting(Option):
    """A key of a recipe. If the `keyword` is a section, the `value` is a dictionary of some of its keys."""

    __slots__ = ()


Terms = Callable[[Option], str]


def python_terms(option: Option) -> str:
    """A keyword argument, as in `memory='8GB'`; or a setting as a recipe has it, as in units: {ra: hour}."""
    if isinstance(option, Setting):
        if not isinstance(option.value, dict):
            return f"{option.keyword}: {option.value}"
        entries = ", ".join(f"{key}: {value}" for key, value in option.value.items())
        return f"{option.keyword}: {{{entries}}}"
    return f"`{option.keyword}`" if option.value is None else f"`{option.keyword}={option.value!r}`"


def _filled(template: str, parts: tuple[object, ...], terms: Terms) -> str:
    return template.format(*(worded(part, terms) for part in parts))


class Message(str):
    """Text made from a `template`, whose every {} takes one of the `parts`: an `Option`, a message, or any value.

    The template is the program's own text. What comes from a user or a file goes in the parts.
    """

    template: str
    parts: tuple[object, ...]

    def __new__(cls, template: str, *parts: object) -> Self:
        message = super().__new__(cls, _filled(template, parts, python_terms))
        message.template = template
        message.parts = parts
        return message

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (self.template, *self.parts)


def worded(text: Any, terms: Terms) -> Any:
    """A message or an option as plain text in a front end's `terms`. Anything else is returned as it is."""
    if isinstance(text, Option):
        return terms(text)
    return _filled(text.template, text.parts, terms) if isinstance(text, Message) else text


def joined(separator: str, parts: Sequence[object]) -> Message:
    """As `str.join`, for parts that may be options or messages."""
    return Message(separator.join(["{}"] * len(parts)), *parts)
