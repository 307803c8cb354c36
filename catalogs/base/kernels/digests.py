"""Digests of the project's source, which name compiled code so that a stale kernel cannot be served.

Numba checks only a kernel's own file for changes. Here a module's name in the cache comes from its text and from that
of every project module that it imports, so an edit or an upgrade anywhere below a kernel recompiles it.
"""

import functools
import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

ROOT = Path(__file__).parents[3]
_PACKAGES = ("catalogs", "solver", "indexer")
# A test allows no other form of import within the project. One inside a function cannot name a kernel's callee.
_PROJECT_IMPORT = re.compile(
    rb"^(?:if USES_NUMBA_INTERNALS:\s+)?from ((?:catalogs|solver|indexer)[\w.]*) import (\([^)]*|.*)", re.MULTILINE
)


@functools.cache
def _source(module: str) -> bytes:
    path = ROOT.joinpath(*module.split("."))
    files = [file for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file()]
    return files[0].read_bytes() if files else b""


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
    for parent, names in _PROJECT_IMPORT.findall(_source(module)):
        found.append(parent.decode())
        if (ROOT / found[-1].replace(".", "/")).is_dir():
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
    return f"{module}-{digest(map(_source, sorted(modules)))}"
