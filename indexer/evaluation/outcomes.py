"""What became of each field, and the totals."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from indexer.evaluation.causes import CAUSES
from indexer.evaluation.degradation import Degradation
from indexer.evaluation.depths import DepthRate, assumption_text, depth_lines
from indexer.evaluation.rates import wilson_interval

if TYPE_CHECKING:
    import pandas as pd

_PERCENTILES = (50, 90, 99, 100)
_LISTED_FAILURES = 10


def percentiles(times: Sequence[float]) -> dict[str, float]:
    return {f"p{rank}": float(np.percentile(times, rank)) for rank in _PERCENTILES} if times else {}


class Outcome(NamedTuple):
    """What became of one field.

    - `field`: its number in `cut_fields` with the same settings.
    - `ra_deg`, `dec_deg`: its true centre, in degrees.
    - `sources`: how many sources it has.
    - `cpu_s`: the CPU time of the attempt, in seconds.
    - `tier`: the label of the tier that matched, or None.
    - `cause`: a key of `CAUSES`, or None if the field was solved rightly.
    """

    field: int
    ra_deg: float
    dec_deg: float
    sources: int
    cpu_s: float
    tier: str | None
    cause: str | None


@dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate`. Printed, it is the text of `indexer evaluate`.

    - `index`, `catalog`: the names of the index and of the catalog that the fields were cut from.
    - `simulated_stars`: whether that catalog is simulated.
    - `fov_deg`, `frame_px`: the width and height of a field, in degrees and in pixels.
    - `degradation`: the one that was given, with the assumed depth filled in if it had none.
    - `seed`, `scale_hint`, `near_hint_deg`, `timeout_s`, `refine`: as they were given to `evaluate`.
    - `outcomes`: an `Outcome` for each field.
    - `notices`: sentences about anything that limits the forecast.
    - `by_depth`: if the depth was assumed, a `DepthRate` for each of several depths, the shallowest first.
    """

    index: str
    catalog: str
    simulated_stars: bool
    fov_deg: tuple[float, float]
    frame_px: tuple[int, int]
    seed: int
    degradation: Degradation
    scale_hint: bool
    near_hint_deg: float | None
    timeout_s: float
    refine: bool
    outcomes: list[Outcome]
    notices: list[str]
    by_depth: Sequence[DepthRate] = ()

    @property
    def fields(self) -> int:
        """The number of fields."""
        return len(self.outcomes)

    @property
    def failures(self) -> list[Outcome]:
        """The fields that were not solved, or were solved wrongly."""
        return [outcome for outcome in self.outcomes if outcome.cause]

    @property
    def solved(self) -> int:
        """The number of fields that were solved rightly."""
        return self.fields - len(self.failures)

    @property
    def wrong(self) -> int:
        """The number of fields that were solved wrongly."""
        return self.causes.get("wrong", 0)

    @property
    def solved_fraction(self) -> float:
        """The share of the fields that were solved rightly, from 0 to 1."""
        return self.solved / self.fields

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% Wilson interval of `solved_fraction`."""
        return wilson_interval(self.solved, self.fields)

    @property
    def causes(self) -> dict[str, int]:
        """The number of failures for each key of `CAUSES` that occurred, the commonest first."""
        return dict(Counter(outcome.cause for outcome in self.outcomes if outcome.cause).most_common())

    @property
    def tiers(self) -> dict[str, int]:
        """How many fields each tier was the first to solve."""
        return dict(Counter(it.tier for it in self.outcomes if it.tier and not it.cause).most_common())

    @property
    def cpu_s(self) -> dict[str, float]:
        """The CPU seconds of the solved fields at the percentiles `p50`, `p90`, `p99` and `p100`; empty if none."""
        times = [outcome.cpu_s for outcome in self.outcomes if not outcome.cause]
        return percentiles(times)

    def to_pandas(self) -> "pd.DataFrame":
        """The `outcomes` as a DataFrame, with a row for each field and the further column `solved`."""
        import pandas as pd

        return pd.DataFrame(self.outcomes).assign(solved=[not outcome.cause for outcome in self.outcomes])

    def as_json(self) -> dict[str, Any]:
        """What `indexer evaluate --json` prints."""
        names = ["index", "catalog", "simulated_stars", "fov_deg", "frame_px", "seed", "scale_hint", "near_hint_deg"]
        names += ["timeout_s", "fields", "solved", "solved_fraction", "interval", "wrong", "cpu_s", "tiers", "causes"]
        return {name: getattr(self, name) for name in names} | {
            "refine": self.refine,
            "degradation": asdict(self.degradation),
            "depth_assumed": bool(self.by_depth),
            "by_depth": [rate.as_json() for rate in self.by_depth],
            "failures": [outcome._asdict() for outcome in self.failures],
            "notices": self.notices,
        }

    @property
    def headline(self) -> str:
        """The solve rate in one sentence."""
        low, high = self.interval
        return (
            f"{self.solved:,} of {self.fields:,} simulated fields of {self.fov_deg[0]:g} x {self.fov_deg[1]:g} degrees "
            f"solved: {self.solved_fraction:.2%} (95% interval {low:.2%} to {high:.2%}); {self.wrong:,} wrong"
        )

    def field_lines(self) -> list[str]:
        how = self.degradation
        hints = ["scale"] * self.scale_hint + [f"position to {self.near_hint_deg} degrees"] * bool(self.near_hint_deg)
        return [
            f"Cut from  {self.catalog}; {'simulated' if self.simulated_stars else 'real'} stars; seed {self.seed}",
            "Frames    {} x {} px, ".format(*self.frame_px)
            + how.depth_text
            + f" (median {np.median([outcome.sources for outcome in self.outcomes]):.0f} per field)",
            f"Degraded  {how}",
            f"Hints     {', '.join(hints) or 'none'}",
        ]

    def __str__(self) -> str:
        lines = [self.headline, assumption_text(self.by_depth)] if self.by_depth else [self.headline]
        lines += ["", f"Index     {self.index}", *self.field_lines()]
        if self.solved:
            times = (1000 * seconds for seconds in self.cpu_s.values())
            until = "with refinement" if self.refine else "to the first fit"
            lines += ["CPU ms    median {:,.2f}, 90% {:,.2f}, 99% {:,.2f}, most {:,.2f}, ".format(*times) + until]
        if self.by_depth:
            lines += ["", *depth_lines({"Solved": self.by_depth})]
        if self.solved:
            lines += ["", "First tier to solve", *(f"{count:>8,}  {tier}" for tier, count in self.tiers.items())]
        if failures := sorted(self.failures, key=lambda outcome: outcome.cause != "wrong")[:_LISTED_FAILURES]:
            lines += ["", "Failures", *(f"{count:>8,}  {CAUSES[cause]}" for cause, count in self.causes.items())]
            lines += ["", f"{'Field':>8}  {'RA':>9}  {'Dec':>9}  Cause"]
            lines += [f"{it.field:>8}  {it.ra_deg:9.4f}  {it.dec_deg:+9.4f}  {it.cause}" for it in failures]
            if more := len(self.failures) - len(failures):
                lines.append(f"and {more:,} more: `indexer evaluate --json --out map.png` lists and maps them")
        return "\n".join(lines)
