"""Compile a kernel and all that it calls as one program.

Numba optimises every function, makes machine code of it and wraps it for Python; and then it does all that again in
each caller, and in each caller's caller. Here a function that is called from compiled code is only a part: it is
translated to LLVM and no further. The kernel that Python calls is optimised once, together with its parts.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler, registry, types

_ENVIRONMENT = "_ZN08NumbaEnv"  # Numba gives each function a variable whose name starts so
_WRAPPER = "_ZN7cpython"  # the function that Python calls
# A compile makes millions of small objects. Collecting garbage at Python's usual rate would take a fifth of its time.
_OBJECTS_PER_COLLECTION = 200_000


def _definitions(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


def _environments(module: Any) -> list[Any]:
    return [variable for variable in module.global_variables if variable.name.startswith(_ENVIRONMENT)]


def _module_of(symbols: list[Any]) -> Any:
    """A module that defines a pointer under the name of each symbol."""
    return llvm.parse_assembly("\n".join(f'@"{it.name}" = common global i8* null' for it in symbols))


class _LinkedLibrary(codegen.JITCodeLibrary):
    """Numba copies each callee's code into every caller on the way up. This keeps only a list of the callees."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: dict[Any, None] = {}

    def add_linking_library(self, library: Any) -> None:
        library._ensure_finalized()
        self.callees[library] = None

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _link_callees(self, module: Any) -> None:
        """Callers come first, because the linker takes only the functions that are already wanted."""
        order: dict[Any, None] = {}

        def visit(libraries: Any) -> None:
            for library in libraries:
                if library not in order:
                    visit(getattr(library, "callees", ()))
                    order[library] = None

        visit(self.callees)
        for library in reversed(order):
            is_part = isinstance(library, _PartLibrary)
            module.link_in(library._final_module if is_part else library._get_module_for_linking(), preserve=True)


class _PartLibrary(_LinkedLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Numba writes to the environment variable of a function that it has compiled, so that alone is made real."""
        self._finalize_dynamic_globals()
        engine = self._codegen._engine
        new = [it for it in _environments(self._final_module) if not engine.is_symbol_defined(it.name)]
        engine.add_module(_module_of(new))
        self._finalized = True
        for function in _definitions(self._final_module):
            if function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"

    def _get_module_for_linking(self) -> Any:
        """For the user's own Numba functions, which share the parts of Numba that a kernel has had compiled."""
        module = self._final_module.clone()
        self._link_callees(module)
        return module


class _ProgramLibrary(_LinkedLibrary):
    def _optimize_final_module(self) -> None:
        """Hide the parts, so that the optimiser may reshape them and drop those that it has merged."""
        self._link_callees(self._final_module)
        for function in _definitions(self._final_module):
            if not function.name.startswith(_WRAPPER):
                function.linkage = "internal"
        for variable in _environments(self._final_module):
            variable.linkage = "linkonce_any"
        # Reference counts are pruned before the optimiser too. Numba's own way to that point is slower.
        first = llvm.create_new_module_pass_manager()
        first.add_global_dead_code_eliminate_pass()
        first.add_sroa_pass()
        first.add_simplify_cfg_pass()
        first.add_refprune_pass()
        first.run(self._final_module, self._codegen._pass_builder())
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)

    def _get_module_for_linking(self) -> Any:
        """Numba stores this beside the machine code. Nothing links to a program, so its public names are enough."""
        wrappers = [it for it in _definitions(self._final_module) if it.name.startswith(_WRAPPER)]
        return _module_of(wrappers + _environments(self._final_module))


class ProgramCompiler(compiler.Compiler):
    """The pipeline of a kernel that Python calls. It must run inside `compiling_parts`."""

    def __init__(self, typing_context: Any, target_context: Any, _library: None, *rest: Any) -> None:
        library = _ProgramLibrary(target_context.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *rest)


class Part(registry.CPUDispatcher):
    """A kernel as other kernels call it."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba would compile another version for each constant argument. Merging finds the constants anyway."""
        plain = {name: types.unliteral(kind) for name, kind in kws.items()}
        return super().get_call_template(tuple(map(types.unliteral, args)), plain)


@contextmanager
def compiling_parts(target_context: Any) -> Iterator[None]:
    """Make a part of each function that is compiled meanwhile, Numba's own too. The caller holds Numba's lock."""
    target_context.refresh()
    generator = target_context.codegen()
    thresholds = gc.get_threshold()
    generator._library_class = _PartLibrary
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        yield
    finally:
        del generator._library_class
        gc.set_threshold(*thresholds)
