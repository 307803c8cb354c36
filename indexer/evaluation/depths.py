"""The solve rate against the depth of the camera, for a forecast that was not told the depth."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from catalogs.base.progress import Progress
from catalogs.base.threads import on_threads
from catalogs.base.wording import aligned
from indexer.evaluation.degradation import ASSUMED_STARS, HARSH, Degradation
from indexer.evaluation.fields import Field, Fields
from indexer.evaluation.rates import wilson_interval

# Stars in the median field, from the shallowest real star tracker up. None is a camera that sees all of the catalog.
_DEPTHS_STARS = (12, 25, ASSUMED_STARS, 100, None)
_DEPTH_FIELDS = 200  # the most that are solved at each depth but the assumed one


class DepthRate(NamedTuple):
    """The outcome for a camera of one depth.

    - `stars`: how many stars of the catalog it sees in the median field; None if it sees all of them.
    - `limit_mag`: the magnitude that it reaches, on the catalog's scale; None if it sees all the stars.
    - `fields`, `solved`: how many fields were tried, and solved rightly.
    - `is_assumed`: whether this is the camera of the forecast itself.
    """

    stars: int | None
    limit_mag: float | None
    fields: int
    solved: int
    is_assumed: bool = False

    @property
    def solved_fraction(self) -> float:
        """The share of the fields that were solved rightly, from 0 to 1."""
        return self.solved / self.fields

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% Wilson interval of `solved_fraction`."""
        return wilson_interval(self.solved, self.fields)

    def as_json(self) -> dict[str, Any]:
        """An entry of `by_depth` in the JSON of `indexer evaluate` and `indexer tune`."""
        return self._asdict() | {"solved_fraction": self.solved_fraction, "interval": self.interval}


def depth_rates(
    fields: Fields, is_solved: Callable[[Field], bool], assumed: tuple[int, int], threads: int, progress: Progress
) -> list[DepthRate]:
    """The rates on some fields of one camera, the shallowest depth first. There are none if the user gave the depth.

    `assumed` has the number of fields that were tried as they are, and how many of those were solved.
    """
    given = fields.degradation
    if given.limit_mag is not None or given.sources not in (None, HARSH.sources):
        return []
    camera = fields.cameras[0]
    count = min(len(fields), _DEPTH_FIELDS)

    def rate(how: Degradation, stars: int | None) -> DepthRate:
        if how == fields.degradation_of(camera):
            return DepthRate(stars, how.limit_mag, *assumed, is_assumed=True)
        verdicts = on_threads(lambda at: is_solved(fields.field(at, how)), zip(range(count)), threads, ahead=math.inf)
        solved = sum(progress.counted(f"Solving with {depth_label(stars)}", verdicts, count))
        return DepthRate(stars, how.limit_mag, count, solved)

    # The depths that the catalog does not reach are all the same, and the last of them is kept.
    depths = {fields.at_depth(camera, stars): stars for stars in _DEPTHS_STARS}
    return [rate(how, stars) for how, stars in depths.items()]


def depth_label(stars: int | None) -> str:
    return "all stars" if stars is None else f"{stars} stars"


def assumption_text(rates: Sequence[DepthRate]) -> str:
    """The depth that a forecast assumed, and what becomes of it with the shallowest camera."""
    assumed = next(rate for rate in rates if rate.is_assumed)
    text = "That is for a camera that sees stars of any magnitude."
    if assumed.stars:
        text = f"That is for a short exposure, which shows {assumed.stars} stars in the median field."
    if rates[0] is not assumed:
        text += f" With {rates[0].stars} stars, {rates[0].solved_fraction:.0%} solve."
    return text


def depth_lines(columns: dict[str, Sequence[DepthRate]]) -> list[str]:
    """A table with the rates of one index or of several, each under its title."""
    rows = [["Median field shows", "To magnitude", *columns]]
    for rates in zip(*columns.values(), strict=True):
        stars, limit_mag, *_, is_assumed = rates[0]
        cells = ["{:.1%} ({:.1%} to {:.1%})".format(rate.solved_fraction, *rate.interval) for rate in rates]
        rows.append(
            [depth_label(stars) + ", assumed" * is_assumed, "-" if limit_mag is None else f"{limit_mag:g}", *cells]
        )
    return ["The rate depends on the camera's depth. With 95% intervals:", *aligned(rows)]
