"""The decorators that compile every kernel, and a cache that cannot serve stale code.

Numba checks only a kernel's own file for changes. Here the cache folder of a module is named after the text of that
module and of every project module that it imports, so an edit or an upgrade anywhere below a kernel recompiles it.
"""

import functools
import hashlib
import importlib
import re
import sys
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache

from catalogs.base.files import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's own, under the types that they have inside a kernel. `wide` also keeps a constant from compiling a second
# version of the kernel that it is passed to.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.extending.intrinsic
wide: Callable[[Any], int] = np.int64  # type: ignore[assignment]

_ROOT = Path(__file__).parents[2]
_PACKAGES = ("catalogs", "solver", "indexer")
# A test allows no other form of import within the project. One inside a function cannot name a kernel's callee.
_PROJECT_IMPORT = re.compile(rb"^from ((?:catalogs|solver|indexer)[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_configuring = threading.Lock()


@functools.cache
def _source(module: str) -> bytes:
    path = _ROOT.joinpath(*module.split("."))
    files = [file for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file()]
    return files[0].read_bytes() if files else b""


def _digest(texts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(texts)).hexdigest()[:16]


@functools.cache
def project_digest() -> str:
    """A digest of all the project's code and survey profiles."""
    paths = (path for package in _PACKAGES for kind in ("*.py", "*.yaml") for path in (_ROOT / package).rglob(kind))
    return _digest(path.read_bytes() for path in sorted(paths))


@functools.cache
def _imported_by(module: str) -> list[str]:
    """The project's modules that a module may import at its top."""
    found = []
    for parent, names in _PROJECT_IMPORT.findall(_source(module)):
        found.append(parent.decode())
        if (_ROOT / found[-1].replace(".", "/")).is_dir():
            found += [f"{parent.decode()}.{child}" for child in re.findall(r"\w+", names.decode())]
    return found


@functools.cache
def _cache_name(module: str) -> str:
    """A name from a module's text, and that of every project module that it imports, however indirectly."""
    modules = set()
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in modules:
            modules.add(name)
            waiting += _imported_by(name)
    return f"{module}-{_digest(map(_source, sorted(modules)))}"


@functools.cache
def _skip_blas_check() -> None:
    """Numba imports all of scipy.linalg, in 0.1 s, only to learn that it exists. SciPy is a dependency, so it does."""
    linalg: Any = importlib.import_module("numba.np.linalg")
    check = linalg.ensure_blas
    linalg.ensure_blas = lambda: None
    try:
        importlib.import_module("numba.np.arraymath")
    finally:
        linalg.ensure_blas = check


class _LazyCache:
    """Numba's cache of one kernel. Opening it takes 0.3 ms, and most kernels are only loaded as a part of others."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._name = _cache_name(function.__module__)  # now, while the files hold the code that has been loaded

    @functools.cached_property
    def _opened(self) -> FunctionCache:
        with _configuring:
            _skip_blas_check()
            users_choice = numba.config.CACHE_DIR  # type: ignore[attr-defined]
            numba.config.CACHE_DIR = str(cache_folder("kernels") / self._name)  # type: ignore[attr-defined]
            try:
                return FunctionCache(self._function)
            finally:
                numba.config.CACHE_DIR = users_choice  # type: ignore[attr-defined]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._opened, name)


def _compiled(function: Function, allocates: bool, inlined: bool) -> Function:
    """Both options are always given, because a kernel inherits any other from its first caller."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": allocates, "forceinline": inlined}
    dispatcher: Any = numba.njit(**options)(function)
    dispatcher._cache = _LazyCache(function)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that may allocate and return arrays."""
    return _compiled(function, allocates=True, inlined=False)


def hot_kernel(function: Function) -> Function:
    """Compile a function that neither allocates nor returns arrays.

    It keeps no reference counts, which otherwise cost two atomic operations for each array in each call.
    """
    return _compiled(function, allocates=False, inlined=False)


def inline_kernel(function: Function) -> Function:
    """A `hot_kernel` that is always merged into its callers: for the few lines of an innermost loop."""
    return _compiled(function, allocates=False, inlined=True)


class _FirstRunNotice(event.Listener):
    """Says once that the wait is compilation."""

    said = False

    def on_start(self, event: Any) -> None:
        module = event.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.partition(".")[0] in _PACKAGES:
            self.said = True
            print("First run: compiling kernels, up to a minute. Later runs load them from a cache.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _FirstRunNotice())
