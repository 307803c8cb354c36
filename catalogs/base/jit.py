"""The decorators that compile every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba.extending
import numpy as np

from catalogs.base.kernels.dispatch import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's own, under the types that they have inside a kernel.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.extending.intrinsic
wide: Callable[[Any], int] = np.int64  # type: ignore[assignment]


def kernel(function: Function) -> Function:
    """Compile a function that may allocate and return arrays."""
    return cast(Function, Kernel(function, allocates=True, inlined=False))


def hot_kernel(function: Function) -> Function:
    """Compile a function that neither allocates nor returns arrays.

    It keeps no reference counts, which otherwise cost two atomic operations for each array in each call.
    """
    return cast(Function, Kernel(function, allocates=False, inlined=False))


def inline_kernel(function: Function) -> Function:
    """A `hot_kernel` that is always merged into its callers: for the few lines of an innermost loop."""
    return cast(Function, Kernel(function, allocates=False, inlined=True))
