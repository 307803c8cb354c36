"""Digests of the project's source, which name compiled code so that a stale kernel cannot be served.

Numba checks only a kernel's own file for changes. Here a module's name in the cache comes from its text and from that
of every project module that it imports, so an edit or an upgrade anywhere below a kernel recompiles it.
"""

import functools
import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[3]
_PACKAGES = ("catalogs", "solver", "indexer")
# A test allows no other form of import within the project. One inside a function cannot name a kernel's callee.
_PROJECT_IMPORT = re.compile(
    rb"\n(?:if USES_NUMBA_INTERNALS:\s+)?from ((?:catalogs|solver|indexer)[\w.]*) import (\([^)]*|.*)"
)


class _ModuleText(NamedTuple):
    checksum: bytes
    is_package: bool
    imports: list[tuple[bytes, bytes]]  # each module of the project that it imports from at its top, and the names


@functools.cache
def _text_of(module: str) -> _ModuleText:
    """A name that is no module has no text."""
    for ending in (".py", "/__init__.py"):
        with suppress(FileNotFoundError):
            text = (ROOT / f"{module.replace('.', '/')}{ending}").read_bytes()
            return _ModuleText(hashlib.sha256(text).digest(), ending != ".py", _PROJECT_IMPORT.findall(b"\n" + text))
    return _ModuleText(b"", False, [])


def digest(texts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(texts)).hexdigest()[:16]


@functools.cache
def project_digest() -> str:
    """A digest of all the project's code and survey profiles."""
    paths = (path for package in _PACKAGES for kind in ("*.py", "*.yaml") for path in (ROOT / package).rglob(kind))
    return digest(path.read_bytes() for path in sorted(paths))


@functools.cache
def _imported_by(module: str) -> list[str]:
    """The project's modules that a module may import at its top."""
    found = []
    for parent, names in _text_of(module).imports:
        found.append(parent.decode())
        if _text_of(found[-1]).is_package:
            found += [f"{parent.decode()}.{child}" for child in re.findall(r"\w+", names.decode())]
    return found


@functools.cache
def versioned_name(module: str) -> str:
    """A name from a module's text, and that of every project module that it imports, however indirectly."""
    modules = set()
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in modules:
            modules.add(name)
            waiting += _imported_by(name)
    return f"{module}-{digest(_text_of(name).checksum for name in sorted(modules))}"
