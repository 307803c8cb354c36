"""One vector operation that Numba would not find for itself: which of 16 points lie within a sphere.

A cell's window has about 32 stars, too few for a loop to be vectorised, and a build makes some 15,000 such tests per
cell. LLVM lowers these vectors to whatever the processor has.
"""

from typing import Any

import numpy as np

from catalogs.base.jit import wide, with_intrinsic
from catalogs.sky.vectors import Vector

LANES = 16


def _llvm_lanes_within(_typing_context: Any, points: Any, start: Any, centre: Any, radius_squared: Any) -> Any:
    from llvmlite import ir
    from numba.core import cgutils, types

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        points_value, start_value, centre_value, radius_value = arguments
        array = context.make_array(points)(context, builder, points_value)
        vector = ir.VectorType(ir.FloatType(), LANES)

        def spread(value: Any) -> Any:
            one = builder.insert_element(vector(None), builder.fptrunc(value, ir.FloatType()), ir.IntType(32)(0))
            return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))

        column = context.cast(builder, start_value, start, types.intp)
        total = None
        for axis, coordinate in enumerate(cgutils.unpack_tuple(builder, centre_value)):
            first = cgutils.get_item_pointer(context, builder, points, array, [column.type(axis), column])
            values = builder.load(builder.bitcast(first, vector.as_pointer()), align=4)
            offset = builder.fsub(values, spread(coordinate))
            square = builder.fmul(offset, offset)
            total = square if total is None else builder.fadd(total, square)
        near = builder.fcmp_ordered("<=", total, spread(radius_value))
        return builder.zext(builder.bitcast(near, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(points, start, centre, radius_squared), generate


@with_intrinsic(_llvm_lanes_within)
def lanes_within(points: np.ndarray, start: int, centre: Vector, radius_squared: float) -> int:
    """Bit i is set if column `start + i` of a float32 (3, n) array is near `centre`. All 16 columns must exist."""
    bits = 0
    for lane in range(LANES):
        x = points[0, start + lane] - np.float32(centre[0])
        y = points[1, start + lane] - np.float32(centre[1])
        z = points[2, start + lane] - np.float32(centre[2])
        bits |= wide(x * x + y * y + z * z <= np.float32(radius_squared)) << lane
    return bits


def _llvm_lowest_lane(_typing_context: Any, bits: Any) -> Any:
    from llvmlite import ir
    from numba.core import types

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@with_intrinsic(_llvm_lowest_lane)
def lowest_lane(bits: int) -> int:
    """The position of the lowest set bit. There must be one."""
    lane = 0
    while not (bits >> lane) & 1:
        lane += 1
    return lane
