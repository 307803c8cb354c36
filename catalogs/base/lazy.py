"""Package attributes that are imported on first use, so that importing a package costs nothing."""

import importlib
from collections.abc import Callable
from typing import Any


def lazy_attributes(namespace: dict[str, Any], homes: dict[str, str]) -> Callable[[str], Any]:
    """A module-level `__getattr__` that fetches each name from the module that `homes` gives for it."""

    def attribute(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        namespace[name] = getattr(importlib.import_module(homes[name]), name)
        return namespace[name]

    return attribute
