"""The decorators that compile every kernel.

The project's own way to compile and store kernels uses private parts of Numba, so it serves only the versions that it
has been tested with. Any other version gets plain `njit`, which is slower and gives the same results. So does every
version if $SKY_INDEXER_PLAIN_NUMBA is set.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba.extending
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_TESTED_NUMBAS = [(0, minor) for minor in range(62, 69)]
USES_NUMBA_INTERNALS = numba.version_info.short in _TESTED_NUMBAS and not os.environ.get("SKY_INDEXER_PLAIN_NUMBA")

_compiled: Callable[..., Any]
if USES_NUMBA_INTERNALS:
    from catalogs.base.kernels.dispatch import Kernel as _compiled
else:
    from catalogs.base.kernels.plain import plain_kernel as _compiled

# Numba's own, under the types that they have inside a kernel.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.extending.intrinsic
wide: Callable[[Any], int] = np.int64  # type: ignore[assignment]


def kernel(function: Function) -> Function:
    """Compile a function that may allocate and return arrays."""
    return cast(Function, _compiled(function, allocates=True, inlined=False))


def hot_kernel(function: Function) -> Function:
    """Compile a function that neither allocates nor returns arrays.

    It keeps no reference counts, which otherwise cost two atomic operations for each array in each call.
    """
    return cast(Function, _compiled(function, allocates=False, inlined=False))


def inline_kernel(function: Function) -> Function:
    """A `hot_kernel` that is always merged into its callers: for the few lines of an innermost loop."""
    return cast(Function, _compiled(function, allocates=False, inlined=True))


def with_intrinsic(definition: Callable[..., Any], **local_types: Any) -> Callable[[Function], Function]:
    """An `inline_kernel` whose place is taken by a faster intrinsic, if Numba's private parts may be used.

    The intrinsic's `definition` must import those parts itself, so that plain `njit` never needs them. `local_types`
    fixes the Numba types of some of the kernel's variables.
    """

    def decorate(function: Function) -> Function:
        if USES_NUMBA_INTERNALS:
            return cast(Function, intrinsic(definition))
        return cast(Function, _compiled(function, allocates=False, inlined=True, **local_types))

    return decorate
