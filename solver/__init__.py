"""Find where an image lies on the sky."""

from typing import TYPE_CHECKING

from catalogs.errors import InputError
from catalogs.lazy import lazy_attributes

if TYPE_CHECKING:
    from solver.index.reader import Index, open_index
    from solver.inputs import read_input
    from solver.results import Failure, Solution
    from solver.settings import Decision
    from solver.solver import Solver

__all__ = ["Decision", "Failure", "Index", "InputError", "Solution", "Solver", "open_index", "read_input"]
__getattr__ = lazy_attributes(
    globals(),
    {
        "Decision": "solver.settings",
        "Failure": "solver.results",
        "Index": "solver.index.reader",
        "Solution": "solver.results",
        "Solver": "solver.solver",
        "open_index": "solver.index.reader",
        "read_input": "solver.inputs",
    },
)
