"""What a tuning found, as data, as text and as a recipe."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from catalogs.base.files import PathLike
from catalogs.base.wording import aligned, rounded, size_text
from indexer.evaluation.degradation import HARSH, Degradation
from indexer.evaluation.depths import DepthRate, assumption_text, depth_lines
from indexer.planning.estimates import Estimate
from indexer.recipe.loading import Recipe
from indexer.recipe.settings import TierSettings
from indexer.recipe.writing import comment, item_lines, quoted, save_recipe, star_lines


class SizeRate(NamedTuple):
    """How a recipe did on new simulated fields of one size.

    - `fov_deg`: their width and height, in degrees.
    - `fields`, `solved`, `wrong`: how many were tried, solved rightly, and solved wrongly.
    - `lower_bound`: the lower end of the 95% interval of `solved / fields`. If the trials ended early, because the goal
      was clearly reached, it is that of the 99.7% interval.
    - `cpu_s`: the CPU seconds to the first fit at the percentiles `p50`, `p90`, `p99` and `p100`; empty if none solved.
    """

    fov_deg: tuple[float, float]
    fields: int
    solved: int
    wrong: int
    lower_bound: float
    cpu_s: dict[str, float]

    @property
    def solve_rate(self) -> float:
        """The share that was solved rightly."""
        return self.solved / self.fields


class Score(NamedTuple):
    """The estimated `bytes` of a recipe's tiers, and a `SizeRate` for each of the `sizes` of field."""

    bytes: int
    sizes: list[SizeRate]

    @property
    def solve_rate(self) -> float:
        """The mean over the sizes."""
        return sum(size.solve_rate for size in self.sizes) / len(self.sizes)

    @property
    def lower_bound(self) -> float:
        """That of the hardest size."""
        return min(size.lower_bound for size in self.sizes)

    def as_json(self) -> dict[str, Any]:
        sizes = [size._asdict() for size in self.sizes]
        return {"bytes": self.bytes, "solve_rate": self.solve_rate, "lower_bound": self.lower_bound, "sizes": sizes}


class TriedTier(NamedTuple):
    """A tier that the search tried for fields `width_deg` wide: its `settings`, its `bytes` and its `solve_rate`."""

    width_deg: float
    settings: TierSettings
    bytes: int
    solve_rate: float


def rate_text(rate: float) -> str:
    """With enough decimals to show the failures, and never rounded up."""
    decimals = 3 if 0.999 < rate < 1 else 2
    return f"{int(rate * 10 ** (decimals + 2) + 1e-6) / 10**decimals:.{decimals}f}%"


def _cells(size: SizeRate) -> list[str]:
    times = [f"{1000 * size.cpu_s[rank]:,.2f}" if size.cpu_s else "-" for rank in ("p50", "p99")]
    return [f"{size.fields:,}", rate_text(size.solve_rate), rate_text(size.lower_bound), f"{size.wrong:,}", *times]


def _tier_entries(tier: TierSettings) -> dict[str, Any]:
    usual = {"stars_per_pattern": 4, "compact_passes": 0, "drop_idle_stars": False}
    values = {key: value for key, value in tier.model_dump(mode="json").items() if value != usual.get(key)}
    return {"diameter_arcmin": values["diameter_arcmin"], "nside": values["nside"]} | values


@dataclass(frozen=True)
class Tuning:
    """The result of `tune`. Printed, it is the text of `indexer tune`.

    - `recipe`: the tuned `Recipe`, which `build` takes.
    - `reached`: whether it meets the goal. If not, it is the closest that was found, and `warnings` says why.
    - `solve_rate`, `max_bytes`: the goal. One of them may be None.
    - `tuned`: the `Score` of the recipe, on fields that the search never saw.
    - `papers`: that of the paper's settings, which `plan` gives.
    - `given`: that of the given recipe's own tiers, or None if it had none.
    - `estimate`: the build's `tiers`, `bytes` and `cpu_s`, as in a `Plan`.
    - `tried`: each tier that the search tried, with its `width_deg`, `settings`, `bytes` and `solve_rate`.
    - `degradation`, `pixels`, `scale_hint`, `seed`: as they were given to `tune`.
    - `by_depth`: unless the camera's depth was given, a `DepthRate` of the narrowest fields for each of several depths.
    - `warnings`: sentences about what falls short, each with its remedy, and about what limits the forecast.
    """

    recipe: Recipe
    reached: bool
    solve_rate: float | None
    max_bytes: int | None
    tuned: Score
    papers: Score
    given: Score | None
    estimate: Estimate
    tried: list[TriedTier]
    degradation: Degradation
    pixels: int
    scale_hint: bool
    seed: int
    warnings: list[str]
    by_depth: Sequence[DepthRate] = ()

    @property
    def scores(self) -> dict[str, Score]:
        scores = {"tuned": self.tuned, "the paper's settings": self.papers, "as given": self.given}
        return {name: score for name, score in scores.items() if score}

    @property
    def fields_text(self) -> str:
        ends = dict.fromkeys(self.tuned.sizes[at].fov_deg for at in (0, -1))
        return " to ".join("{:g} x {:g}".format(*size) for size in ends) + " degrees"

    @property
    def headline(self) -> str:
        """The outcome in one sentence."""
        tuned = self.tuned
        rate = f"solves {rate_text(tuned.solve_rate)} of simulated fields of {self.fields_text}"
        bound = f"at least {rate_text(tuned.lower_bound)}" + " at every size" * (len(tuned.sizes) > 1)
        return f"{'' if self.reached else 'THE GOAL IS NOT REACHED. '}{size_text(tuned.bytes)} {rate} ({bound})."

    def _table(self, with_times: bool) -> list[str]:
        heads = ["Fields", "Solved", "At least", "Wrong", "Median CPU ms", "99%"]
        if len(self.tuned.sizes) == 1:
            rows = [["Recipe", "Size", *heads]]
            rows += [[name, size_text(it.bytes), *_cells(it.sizes[0])] for name, it in self.scores.items()]
            return aligned([row[: None if with_times else -2] for row in rows])
        totals = [[name, size_text(it.bytes), rate_text(it.solve_rate)] for name, it in self.scores.items()]
        rows = [["Width", "The paper's", *heads]]
        for size, papers in zip(self.tuned.sizes, self.papers.sizes, strict=True):
            rows.append([f"{size.fov_deg[0]:g}", rate_text(papers.solve_rate), *_cells(size)])
        by_size = aligned([row[: None if with_times else -2] for row in rows])
        return [*aligned([["Recipe", "Size", "Mean solved"], *totals]), "", *by_size]

    def _camera_text(self) -> str:
        hint = "known to 1.25%" if self.scale_hint else "not known"
        stars = "simulated" if self.estimate.simulated else "real"
        return (
            f"The fields are {self.pixels} px long, cut from {stars} stars with seed {self.seed}, and were not used in "
            f"the search. They show {self.degradation.depth_text}, with {self.degradation}. Their scale is {hint}."
        )

    def _depth_table(self) -> list[str]:
        title = f"Solved at {self.tuned.sizes[0].fov_deg[0]:g} degrees"
        return ["", *depth_lines({title: self.by_depth})] if self.by_depth else []

    def __str__(self) -> str:
        camera = [line.removeprefix("# ") for line in comment(self._camera_text())]
        table = self._table(with_times=True)
        opening = [self.headline, assumption_text(self.by_depth)] if self.by_depth else [self.headline]
        return "\n".join([*opening, "", *table, "", *camera, *self._depth_table(), "", str(self.estimate)])

    def _yaml(self, folder: Path | None) -> str:
        """It holds no measured time, so a seed always gives the same text."""
        goals = [f"at least {100 * self.solve_rate:g}% of fields" if self.solve_rate else "the most fields"]
        goals += [f"within {size_text(self.max_bytes)}" if self.max_bytes else "in the fewest bytes"]
        lines = [*comment(f"Tuned by `indexer tune` to solve {' '.join(goals)}."), *comment(self.headline), "#"]
        lines += [f"#{line}" for line in self._table(with_times=False)]
        lines += ["#", *comment(self._camera_text())]
        lines += [f"# {line}".rstrip() for line in self._depth_table()]
        lines += [line for warning in self.warnings for line in comment(f"Warning: {warning}.")]
        lines += [*comment("A smaller field, or a worse camera, needs a new tuning. After building, check:")]
        check = "#     indexer evaluate INDEX --fov {:g} {:g}".format(*self.tuned.sizes[0].fov_deg)
        lines += [check + " --harsh" * (self.degradation == HARSH)]
        lines += [f"name: {quoted(self.recipe.name)}", *star_lines(self.recipe, folder), "tiers:"]
        for tier, found in zip(self.recipe.tiers, self.estimate.tiers, strict=True):
            widths = [it.width_deg for it in self.tried if it.settings.diameter_arcmin == tier.diameter_arcmin]
            role = f"For fields from {widths[0]:g} degrees wide" if widths else "The paper's settings cost little here"
            contents = f"{rounded(found.stars)} stars and {rounded(found.patterns)} patterns"
            lines += comment(f"{role}: about {contents} in {size_text(found.bytes)}.", indent="  ")
            lines += item_lines(_tier_entries(tier))
        return "\n".join(lines) + "\n"

    @property
    def text(self) -> str:
        """The recipe as commented YAML, with absolute paths, and without any credentials of a URL."""
        return self._yaml(None)

    def save(self, path: PathLike, overwrite: bool = False, *, force: bool = False) -> Path:
        """Write the recipe to `path`, and return the path. Relative paths in it are made to start from its folder.

        Raises `InputError` if the file cannot be written, or if it exists and `force` is not set.
        `overwrite` means the same as `force`.
        """
        return save_recipe(self._yaml(Path(path).parent), path, force or overwrite)

    def as_json(self) -> dict[str, Any]:
        """The data that `indexer tune --json` prints."""
        return self.tuned.as_json() | {
            "name": self.recipe.name,
            "reached": self.reached,
            "goal": {"solve_rate": self.solve_rate, "max_bytes": self.max_bytes},
            "papers": self.papers.as_json(),
            "given": self.given and self.given.as_json(),
            "estimate": self.estimate.as_json(),
            "tried": [it._asdict() | {"settings": it.settings.model_dump(mode="json")} for it in self.tried],
            "degradation": asdict(self.degradation),
            "by_depth": [rate.as_json() for rate in self.by_depth],
            "pixels": self.pixels,
            "scale_hint": self.scale_hint,
            "seed": self.seed,
            "recipe_yaml": self.text,
            "warnings": self.warnings,
        }
