"""A kernel as Python calls it: loaded from the cache, or else compiled and put there."""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
from numba.core import compiler, registry, serialize, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import nrt

from catalogs.base.kernels.ahead import start_assistants
from catalogs.base.kernels.digests import versioned_name
from catalogs.base.kernels.linking import Part, ProgramCompiler, compiling_parts
from catalogs.base.kernels.notice import notice
from catalogs.base.kernels.store import StoredKernel, machine_name

_CODE_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "USING_SVML")


@functools.cache
def _machine() -> str:
    triple, processor, features = registry.cpu_target.target_context.codegen().magic_tuple()
    settings = [getattr(numba.config, name, None) for name in _CODE_SETTINGS]
    return machine_name(processor, (triple, features, numba.__version__, llvmlite.__version__, settings))


@functools.cache
def _offer_runtime() -> None:
    """Stored code needs only the addresses of the allocator, and not the compiler, which takes 0.2 s to load."""
    for name, address in nrt._nrt.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


class _NoticedPart(Part):
    def compile(self, sig: Any) -> Any:
        notice.tick()
        return super().compile(sig)


class Kernel(registry.CPUDispatcher):
    """A compiled function. Every option is always given, because a part inherits any other from its first caller."""

    overloads: Any
    _compiler: Any

    def __init__(self, function: Callable[..., Any], allocates: bool, inlined: bool) -> None:
        options = {"nopython": True, "error_model": "numpy", "_nrt": allocates, "no_cfunc_wrapper": True}
        super().__init__(function, {}, options | {"nogil": True, "forceinline": False}, ProgramCompiler)
        self._part_options = options | {"no_cpython_wrapper": True, "forceinline": inlined}
        self._module = versioned_name(function.__module__)  # now, while the files hold the code that has been loaded

    def __reduce__(self) -> Any:
        return self.py_func.__qualname__

    @functools.cached_property
    def _part(self) -> Part:
        return _NoticedPart(self.py_func, {}, self._part_options)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._part)

    def _compilation_chain_init_hook(self) -> None:
        """Numba would search every installed package for extensions. No kernel uses one."""

    @global_compiler_lock
    def compile(self, sig: tuple) -> Any:
        """Numba calls this with the types of the arguments, when it has no code for them."""
        if sig not in self.overloads:
            stored = StoredKernel(_machine(), self._module, self.py_func.__name__, repr(sig))
            self.add_overload(self._loaded(stored) or self._compiled(stored, sig))
        return self.overloads[sig].entry_point

    def _loaded(self, stored: StoredKernel) -> Any:
        if (code := stored.read()) is None:
            return None
        _offer_runtime()
        return compiler.CompileResult._rebuild(self.targetctx, *pickle.loads(code))

    def _compiled(self, stored: StoredKernel, sig: tuple) -> Any:
        start_assistants()
        notice.begin(self.py_func.__module__)
        with stored.claimed(waiting=notice.tick):
            if result := self._loaded(stored):  # another process has just compiled it
                return result
            with compiling_parts(self.targetctx):
                result = self._compiler.compile(sig, None)
            if not result.library.has_dynamic_globals:  # these are addresses in this process
                stored.write(serialize.dumps(result._replace(type_annotation="")._reduce()))
        return result
