"""Warnings about values that are implausible for the unit that was assumed for them."""

from collections.abc import Iterator

import numpy as np

from catalogs.curation.binding import Binding
from catalogs.curation.motion import Motions
from catalogs.curation.units import brightness_in
from catalogs.expressions.syntax import Expression
from catalogs.expressions.values import BatchValues

_ROWS_TO_JUDGE = 10
_SAMPLE_ROWS = 5000
# Even among quasars, whose measured motions are all noise, one in twenty exceeds the first. Few stars reach the second.
_SLOW_MAS_YR = 0.8
_FAST_MAS_YR = 1000
_FAINTEST_MAG = 40
_MOST_TOO_FAINT = 0.1  # of the different values, so that a code for "missing" counts once
_LEAST_MAG_SPREAD = 0.01
_LEAST_FLUX_RATIO = 4  # between the bright and the faint end of a catalog


def motion_doubts(binding: Binding, motions: Motions) -> Iterator[str]:
    """Motions of no stated unit that look like arcseconds or microarcseconds per year."""
    name = binding.required_role("pmra")
    speeds = np.hypot(motions.east_mas_yr[:_SAMPLE_ROWS], motions.north_mas_yr[:_SAMPLE_ROWS])
    speeds = speeds[speeds > 0]
    if len(speeds) >= _ROWS_TO_JUDGE and not (binding.settings.units.motion or binding.table.column(name).unit):
        median, high = np.percentile(speeds, [50, 95])
        if high < _SLOW_MAS_YR or median > _FAST_MAS_YR:
            yield (
                f"{name} has no unit and was read as mas/yr, but the motions are implausibly "
                f"{'small' if high < _SLOW_MAS_YR else 'large'} for that; if they are in arcsec/yr or another unit, "
                "say so with units: {motion: arcsec/yr}"
            )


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
            yield f"{name} was read as fluxes, but its values look like magnitudes; if they are, name it as mag (--mag)"
    elif np.mean(distinct > _FAINTEST_MAG) > _MOST_TOO_FAINT or high - low < _LEAST_MAG_SPREAD:
        yield (
            f"{name} was read as magnitudes, but its values are implausible for that unit; if they are fluxes, name it "
            "as flux (--flux); if they are scaled, give an expression"
        )
