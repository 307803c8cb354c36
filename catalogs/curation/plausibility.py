"""Notice values that are implausible for the unit that was assumed for them."""

from collections.abc import Iterator
from contextlib import closing, suppress

import numpy as np

from catalogs.base.errors import InputError
from catalogs.curation.astrometry import SkyColumns
from catalogs.curation.binding import Binding
from catalogs.curation.motion import Motions
from catalogs.curation.positions import HOURS_PER_TURN, PositionReader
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
_CONFIRMING_ROWS = 1_000_000
_SORTED_CORRELATION = 0.9


def require_plain_units(bindings: list[Binding]) -> None:
    """Raise `InputError` before a scan, if the first rows of some tables have positions like hours or radians.

    The first rows of a sorted catalog are only a strip of it, which is why a doubt is confirmed on many more rows.
    """
    for rows in (_SAMPLE_ROWS, _CONFIRMING_ROWS // len(bindings)):
        positions = PositionReader()
        if not all(_sampled_positions(binding, rows, positions) for binding in bindings):
            return
        try:
            positions.doubt(bindings[0].table.path)
            return
        except InputError:
            if rows != _SAMPLE_ROWS:
                raise


def _sampled_positions(binding: Binding, rows: int, positions: PositionReader) -> bool:
    """Show about `rows` rows to `positions`. False if they settle the unit, or are in order of RA and so cannot."""
    with suppress(InputError):  # the scan will meet the same fault, if the units are in order
        sky = SkyColumns(binding)
        if sky.ra.unit_deg is not None:
            return False
        for group in binding.table.row_groups():
            if (ra := binding.table.value_range(sky.ra.name, group)) and ra[1] > HOURS_PER_TURN:
                return False
        with closing(binding.table.batches([sky.ra.name, sky.dec.name], rows)) as batches:
            for batch in batches:
                batch.lenient = True
                ra_deg = positions.read(batch, sky.ra, sky.dec).ra_deg
                is_sorted = (
                    np.ptp(ra_deg) > 0 and np.corrcoef(ra_deg, np.arange(len(batch)))[0, 1] > _SORTED_CORRELATION
                )
                if is_sorted or positions.east > HOURS_PER_TURN or not positions.assumed_rows:
                    return False
                if (rows := rows - len(batch)) <= 0:
                    break
    return True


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
