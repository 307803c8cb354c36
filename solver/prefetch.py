"""A hint to the processor that Numba does not offer."""

from typing import Any

import numpy as np

from catalogs.base.jit import hot_kernel, with_intrinsic

_READ, _KEEP_IN_ALL_CACHES, _DATA = 0, 3, 1
_CACHE_LINE_BYTES = 64


def _llvm_prefetch(_context: Any, array: Any, at: Any) -> Any:
    from llvmlite import ir
    from numba.core import cgutils, types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        offset = context.cast(builder, arguments[1], at, types.intp)
        address = builder.bitcast(builder.gep(data, [offset]), cgutils.voidptr_t)
        options = [cgutils.int32_t(option) for option in (_READ, _KEEP_IN_ALL_CACHES, _DATA)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in (address, *options)])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *options])
        return context.get_dummy_value()

    return types.void(array, at), generate


@with_intrinsic(_llvm_prefetch)
def prefetch(array: np.ndarray, at: int) -> None:
    """Start to load `array[at]` into the cache. Nothing is read, so `at` may be out of bounds."""


@hot_kernel
def prefetch_row(image: np.ndarray, y: int, left: int, width: int) -> None:
    """Start to load some pixels. A loop that also writes would otherwise spend most of its time waiting for them."""
    step = _CACHE_LINE_BYTES // image.itemsize
    for x in range(left, left + width + step - 1, step):
        prefetch(image[min(y, len(image) - 1)], x)
