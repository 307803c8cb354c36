"""The errors that a user can mend. Each message gives the file, the value and the remedy."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A file, a setting or an argument cannot be used. The command line prints it and exits with status 2."""


class ServerDown(InputError):
    """A server cannot be reached, or keeps failing. A cached copy or another server may still do."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which is not installed; "
            f'in the sky-indexer checkout, run: pip install ".[{extra}]"'
        ) from error
