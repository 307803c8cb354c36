"""Tell from a Parquet footer which groups of rows cannot pass a recipe's region or range of magnitudes."""

import math

from catalogs.curation.motion import FASTEST_MAS_YR
from catalogs.expressions.syntax import Expression
from catalogs.regions.reach import RegionReach
from catalogs.settings import CurateSettings
from catalogs.tables import Table

USUAL_EPOCH = 2000
_EPOCH_SPREAD_YEARS = 100  # how far the epoch of a row is expected to be from that of its catalog
_MAS_PER_DEG = 3_600_000
Interval = tuple[float, float]
_ANYTHING = (-math.inf, math.inf)


def reach_of(curate: CurateSettings, epoch: float | None = None, may_move: bool = True) -> RegionReach | None:
    """Where a catalog at an `epoch` can have the stars that end up in the region; None without a region."""
    if curate.region is None:
        return None
    if curate.epoch is None or not may_move:
        return RegionReach(curate.region)
    years = abs(curate.epoch - (epoch or USUAL_EPOCH)) + _EPOCH_SPREAD_YEARS
    return RegionReach(curate.region, years * FASTEST_MAS_YR / _MAS_PER_DEG)


def value_interval(expression: Expression, table: Table, group: int) -> Interval:
    """Bounds on the values, other than null, that a magnitude's expression takes in a group of rows."""
    kind, operands, value, _ = expression
    if kind == "number":
        return float(value), float(value)
    if kind == "column":
        return table.value_range(str(value), group, with_nulls=True) or _ANYTHING
    if kind not in ("magnitude", "nullif", "coalesce", "least", "greatest", "flux_to_mag", "+", "-", "/"):
        return _ANYTHING
    lows, highs = zip(*(value_interval(operand, table, group) for operand in operands), strict=True)
    match kind:
        case "magnitude" | "nullif":
            return lows[0], highs[0]
        case "flux_to_mag":
            bright, faint = (float(value) - 2.5 * math.log10(it) if it > 0 else math.inf for it in (highs[0], lows[0]))
            return bright, faint
        case "+":
            return lows[0] + lows[1], highs[0] + highs[1]
        case "-":
            return lows[0] - highs[1], highs[0] - lows[1]
        case "/":
            return (lows[0] / lows[1], highs[0] / lows[1]) if lows[1] == highs[1] > 0 else _ANYTHING
    return min(lows), max(highs)
