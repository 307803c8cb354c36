"""Records: the fixed blocks of memory in which the solver's kernels work.

A kernel receives a record as one pointer, and a record inside another is only an offset. So the search allocates
nothing, and a kernel can be given just the parts that it uses.
"""

import inspect
import threading
from typing import Any, ClassVar

import numpy as np


def array_field(element: type, *shape: int) -> Any:
    """Declare a field of a `KernelRecord` as an array of fixed shape."""
    return np.dtype((element, shape))


class KernelRecord:
    """A subclass declares the fields of a NumPy record, so that mypy can check the kernels that use it.

    A field is an int, a float, a complex, another record or an `array_field`. The class itself is never instantiated.
    """

    dtype: ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        fields = inspect.get_annotations(cls).items()
        cls.dtype = np.dtype([(name, getattr(cls, name, kind)) for name, kind in fields], align=True)


_per_thread = threading.local()


def thread_record(kind: type[KernelRecord]) -> np.ndarray:
    """This thread's own record of a kind, as an array of one element: Numba takes that faster than a bare record."""
    records = vars(_per_thread)
    if kind.__name__ not in records:
        records[kind.__name__] = np.zeros(1, kind.dtype)
    return records[kind.__name__]
