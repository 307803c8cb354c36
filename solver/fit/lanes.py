"""Eight complex numbers that a kernel adds or multiplies at once.

The loops of a fit are a few dozen steps long, which is too short for Numba to vectorise. A value of the type `Lanes`
lives in vector registers on any processor, and has the operators +, - and *. An array of them has two axes, and is
stored as floats: the eight real parts of an element, and then the eight imaginary ones.

Plain `njit` has no such type. There a value has one lane, and is an ordinary complex number.
"""

import numpy as np

from catalogs.base.jit import USES_NUMBA_INTERNALS, inline_kernel, kernel, wide

_LINE_BYTES = 64

if USES_NUMBA_INTERNALS:
    from solver.fit.lane_vectors import LANES, conjugate, filled, lane_sum, load, store
else:
    LANES = 1

    @inline_kernel
    def load(array: np.ndarray, row: int, column: int) -> complex:
        return number_at(array, row, column)

    @inline_kernel
    def store(array: np.ndarray, row: int, column: int, lanes: complex) -> None:
        set_number(array, row, column, lanes)

    @inline_kernel
    def filled(number: complex) -> complex:
        return complex(number)

    @inline_kernel
    def conjugate(lanes: complex) -> complex:
        return lanes.conjugate()

    @inline_kernel
    def lane_sum(lanes: complex) -> complex:
        return lanes


@kernel
def empty_lanes(rows: int, columns: int) -> np.ndarray:
    """The array starts on a line of the processor's cache, so that no vector lies in two."""
    size = rows * columns * 2 * LANES
    room = np.empty(size + _LINE_BYTES // 8)
    first = -wide(room.ctypes.data) % _LINE_BYTES // 8
    return room[first : first + size].reshape(rows, columns, 2 * LANES)


@inline_kernel
def columns_for(count: int) -> int:
    """The number of `Lanes` that hold so many numbers."""
    return (count + LANES - 1) // LANES


@inline_kernel
def number_at(array: np.ndarray, row: int, at: int) -> complex:
    """One number of a row. They are counted through the lanes of one column after another."""
    return complex(array[row, at // LANES, at % LANES], array[row, at // LANES, LANES + at % LANES])


@inline_kernel
def set_number(array: np.ndarray, row: int, at: int, number: complex) -> None:
    array[row, at // LANES, at % LANES] = number.real
    array[row, at // LANES, LANES + at % LANES] = number.imag


@kernel
def packed(numbers: np.ndarray) -> np.ndarray:
    """Some numbers as one row of `Lanes`. The spare lanes at its end hold 0."""
    array = empty_lanes(1, columns_for(len(numbers)))
    for at in range(array.shape[1] * LANES):
        set_number(array, 0, at, complex(numbers[at]) if at < len(numbers) else 0j)
    return array
