"""Name a setting in a message as its reader can give it: as a key of a recipe, or as an option of the command."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_OPTIONS: ContextVar[Mapping[str, str] | None] = ContextVar("options", default=None)


@contextmanager
def advising_options(options: Mapping[str, str]) -> Iterator[None]:
    """Make `setting` name a command's options. They are given by key, as in {"units.ra": "--ra-unit {}"}."""
    token = _OPTIONS.set(options)
    try:
        yield
    finally:
        _OPTIONS.reset(token)


def setting(section: str = "", /, **values: object) -> str:
    """The words for some values in a section of a recipe: "units: {ra: hour}", or else "--ra-unit hour".

    Without a section, the keys are those of the catalog itself.
    """
    entries = ", ".join(f"{key}: {value}" for key, value in values.items())
    in_recipe = f"{section}: {{{entries}}}" if section else entries
    if (options := _OPTIONS.get()) is None:
        return in_recipe
    by_key = {f"{section}.{key}".lstrip("."): value for key, value in values.items()}
    if not by_key.keys() <= options.keys():
        return f"{in_recipe} in a recipe"
    return " ".join(options[key].format(value) for key, value in by_key.items())
