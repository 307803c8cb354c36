"""Use a spare core, on a first run, to compile the solver's kernels before a command gets to them."""

from contextlib import AbstractContextManager

from catalogs.base.budget import core_count
from catalogs.base.kernels.ahead import compiling_ahead

_SEARCH = "solver.search.search.load_search_kernels"
_REFINEMENT = "solver.warming.load_refinement_kernels"
_DETECTION = "solver.warming.load_detection_kernels"


def while_building(threads: int | None, report: bool) -> AbstractContextManager[None]:
    """The report needs the search. The rest is for the solve that comes next, as far as the build's time allows."""
    return compiling_ahead([_SEARCH, _REFINEMENT, _DETECTION] if report else [], _cores(threads))


def while_solving(threads: int | None = None, refine: bool = True) -> AbstractContextManager[None]:
    """A solve itself begins with detection and the search."""
    return compiling_ahead([_REFINEMENT] if refine else [_SEARCH], _cores(threads))


def _cores(threads: int | None) -> int:
    return min(threads or core_count(), core_count())
