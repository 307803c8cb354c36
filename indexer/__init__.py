"""Turn a recipe into an index, and find out how good the index is."""

from typing import TYPE_CHECKING

from catalogs.base.errors import InputError
from catalogs.base.lazy import lazy_attributes
from catalogs.base.progress import Progress
from indexer.version import __version__

if TYPE_CHECKING:
    from indexer.builder import build
    from indexer.checking import check
    from indexer.evaluation.trials import compare, evaluate
    from indexer.exporting import export
    from indexer.planning import plan
    from indexer.recipe.loading import Recipe, load_recipe
    from indexer.report import plot, write_report
    from indexer.report.density import density_map
    from indexer.tuning import tune

__all__ = [
    "InputError",
    "Progress",
    "Recipe",
    "__version__",
    "build",
    "check",
    "compare",
    "density_map",
    "evaluate",
    "export",
    "load_recipe",
    "plan",
    "plot",
    "tune",
    "write_report",
]
__getattr__ = lazy_attributes(
    globals(),
    {
        "Recipe": "indexer.recipe.loading",
        "build": "indexer.builder",
        "check": "indexer.checking",
        "compare": "indexer.evaluation.trials",
        "density_map": "indexer.report.density",
        "evaluate": "indexer.evaluation.trials",
        "export": "indexer.exporting",
        "load_recipe": "indexer.recipe.loading",
        "plan": "indexer.planning",
        "plot": "indexer.report",
        "tune": "indexer.tuning",
        "write_report": "indexer.report",
    },
)
