"""Messages that name options. The library words them for Python, and each front end words them again in its terms."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self


class Option(NamedTuple):
    """An option that a message names, by its `keyword` in Python, and perhaps a `value` for it."""

    keyword: str
    value: object = None


Terms = Callable[[Option], str]


def python_terms(option: Option) -> str:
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
