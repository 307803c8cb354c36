"""The type `Lanes` and its operations as LLVM vectors, which LLVM lowers to whatever the processor has."""

import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from catalogs.base.jit import intrinsic

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.ArrayType(_VECTOR, 2)
_FUSED = ("contract",)  # a product and a sum may be one instruction


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _PAIR)


def _parts(builder: Any, value: Any) -> list[Any]:
    return cgutils.unpack_tuple(builder, value, 2)


def _sum(builder: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
    return [builder.fadd(a, c, flags=_FUSED), builder.fadd(b, d, flags=_FUSED)]


def _difference(builder: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
    return [builder.fsub(a, c, flags=_FUSED), builder.fsub(b, d, flags=_FUSED)]


def _product(builder: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
    ac, bd, ad, bc = (builder.fmul(*factors, flags=_FUSED) for factors in ((a, c), (b, d), (a, d), (b, c)))
    return [builder.fsub(ac, bd, flags=_FUSED), builder.fadd(ad, bc, flags=_FUSED)]


def _define(symbol: Any, arithmetic: Any) -> None:
    """Give an operator to `Lanes`. `arithmetic` takes the parts of a + bi and c + di."""

    def result_type(first: Any, second: Any) -> Any:
        return _LANES if first == second == _LANES else None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        first, second = (_parts(builder, value) for value in values)
        return cgutils.pack_array(builder, arithmetic(builder, *first, *second))

    type_callable(symbol)(lambda _context: result_type)
    lower_builtin(symbol, _LanesType, _LanesType)(generate)


_define(operator.add, _sum)
_define(operator.sub, _difference)
_define(operator.mul, _product)


def _addresses(context: Any, builder: Any, array_type: Any, values: Any) -> list[Any]:
    """Of the two parts of an element, from the values of an array, a row and a column."""
    array = context.make_array(array_type)(context, builder, values[0])
    place = [values[1], values[2], cgutils.intp_t(0)]
    first = builder.bitcast(cgutils.get_item_pointer(context, builder, array_type, array, place), _VECTOR.as_pointer())
    return [first, builder.gep(first, [cgutils.intp_t(1)])]


@intrinsic
def load(_context: Any, array: Any, row: Any, column: Any) -> Any:
    """An element of an array from `empty_lanes`."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, array, values)
        return cgutils.pack_array(builder, [builder.load(address, align=8) for address in addresses])

    return _LANES(array, types.intp, types.intp), generate


@intrinsic
def store(_context: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        for part, address in zip(_parts(builder, values[3]), _addresses(context, builder, array, values), strict=True):
            builder.store(part, address, align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp, _LANES), generate


@intrinsic
def filled(_context: Any, number: Any) -> Any:
    """One number in every lane."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        empty = ir.Constant(_VECTOR, None)
        first_lane = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None)
        vectors = [builder.insert_element(empty, part, cgutils.int32_t(0)) for part in _parts(builder, values[0])]
        return cgutils.pack_array(builder, [builder.shuffle_vector(it, empty, first_lane) for it in vectors])

    return _LANES(types.complex128), generate


@intrinsic
def conjugate(_context: Any, lanes: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        real, imaginary = _parts(builder, values[0])
        return cgutils.pack_array(builder, [real, builder.fneg(imaginary)])

    return _LANES(_LANES), generate


@intrinsic
def lane_sum(_context: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        reduce = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{LANES}f64")
        zero = ir.Constant(ir.DoubleType(), -0.0)
        total = context.make_complex(builder, types.complex128)
        sums = [builder.call(reduce, [zero, part], fastmath=("reassoc",)) for part in _parts(builder, values[0])]
        total.real, total.imag = sums
        return total._getvalue()

    return types.complex128(_LANES), generate
