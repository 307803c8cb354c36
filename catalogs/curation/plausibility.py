"""Notice a brightness whose values are implausible for what it was taken to be."""

from collections.abc import Iterator

import numpy as np

from catalogs.base.messages import Message, Setting
from catalogs.curation.binding import Binding
from catalogs.curation.units import brightness_in
from catalogs.expressions.syntax import Expression
from catalogs.expressions.values import BatchValues

_ROWS_TO_JUDGE = 10
_SAMPLE_ROWS = 5000
_FAINTEST_MAG = 40
_MOST_TOO_FAINT = 0.1  # of the different values, so that a code for "missing" counts once
_LEAST_MAG_SPREAD = 0.01
_LEAST_FLUX_RATIO = 4  # between the bright and the faint end of a catalog


def brightness_doubts(binding: Binding, magnitude: Expression, values: BatchValues) -> Iterator[str]:
    """A lone column whose values do not suit magnitudes, or do not suit fluxes. Either would reverse the ranking."""
    kinds = [part.kind for part in magnitude.parts()]
    if set(kinds) - {"magnitude", "flux_to_mag"} != {"column"}:
        return
    name = magnitude.columns()[0]
    distinct = np.unique(values.numbers(name)[:_SAMPLE_ROWS])
    distinct = distinct[np.isfinite(distinct)]
    if len(distinct) < _ROWS_TO_JUDGE or brightness_in(binding.table.column(name).unit):
        return
    low, median, high = np.percentile(distinct, [5, 50, 95])
    if "flux_to_mag" in kinds:
        if 0 < low < high < min(_FAINTEST_MAG, _LEAST_FLUX_RATIO * low) and high - median < median - low:
            yield Message(
                "{} was read as fluxes, but its values look like magnitudes; if they are, say so with {}",
                name,
                Setting("columns", {"mag": name}),
            )
    elif np.mean(distinct > _FAINTEST_MAG) > _MOST_TOO_FAINT or high - low < _LEAST_MAG_SPREAD:
        yield Message(
            "{} was read as magnitudes, but its values are implausible for that unit; if they are fluxes, say so "
            "with {}; if they are scaled, give an expression",
            name,
            Setting("columns", {"flux": name}),
        )
