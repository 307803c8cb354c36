"""Several indices side by side, on the same fields."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from catalogs.base.files import PathLike
from catalogs.base.messages import Message, Option
from catalogs.base.wording import aligned, size_text
from indexer.evaluation.depths import depth_lines
from indexer.evaluation.outcomes import Evaluation
from solver.index.reader import Index


def _notices(indices: Sequence[Index], first: Evaluation, is_own_catalog: bool) -> list[str]:
    notices = list(first.notices)
    origins = {str([catalog.get("sha256") for catalog in index.manifest["catalogs"]]) for index in indices}
    if is_own_catalog and len(origins) > 1:
        notices.append(
            Message(
                "The fields are cut from {}, which favours an index of those very stars. "
                "For an even comparison, give a {} that none was built from.",
                first.catalog,
                Option("catalog"),
            )
        )
    if len({index.simulated for index in indices}) > 1:
        notices.append("Some of the indices hold simulated stars, and some real ones.")
    return notices


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`. Printed, it is the text of `indexer evaluate` with several indices.

    - `paths`: each index as it was given.
    - `bytes`: the size of the tiers of each. For Astrometry.net's files, it is the size of those files.
    - `evaluations`: the `Evaluation` of each. A field has the same number in all of them.
    - `notices`: sentences about anything that limits the comparison.
    """

    paths: list[str]
    bytes: list[int]
    evaluations: list[Evaluation]
    notices: list[str]

    @classmethod
    def of(
        cls, paths: Sequence[PathLike], indices: Sequence[Index], evaluations: list[Evaluation], is_own_catalog: bool
    ) -> "Comparison":
        names = [os.fspath(path) for path in paths]
        parts: list[Any] = [index.manifest.get("converted_from") or index.manifest["tiers"] for index in indices]
        sizes = [sum(part["bytes"] for part in own) for own in parts]
        return cls(names, sizes, evaluations, _notices(indices, evaluations[0], is_own_catalog))

    @property
    def solved_alone(self) -> list[int]:
        """For each index, how many fields it solves that no other does."""
        solved = [{it.field for it in evaluation.outcomes if not it.cause} for evaluation in self.evaluations]
        solvers = Counter(field for fields in solved for field in fields)
        return [sum(solvers[field] == 1 for field in fields) for fields in solved]

    def as_json(self) -> dict[str, Any]:
        """The data that `indexer evaluate --json` prints for several indices."""
        each = zip(self.evaluations, self.paths, self.bytes, self.solved_alone, strict=True)
        indices = [
            it.as_json() | {"path": path, "bytes": size, "solved_alone": alone} for it, path, size, alone in each
        ]
        return {"indices": indices, "notices": self.notices}

    def __str__(self) -> str:
        first = self.evaluations[0]
        until = "with refinement" if first.refine else "to the first fit"

        def milliseconds(rank: str) -> list[str]:
            return [f"{1000 * it.cpu_s[rank]:,.2f}" if it.solved else "-" for it in self.evaluations]

        rows = [
            ["", *self.paths],
            ["Size", *map(size_text, self.bytes)],
            ["Solved", *(f"{it.solved_fraction:.2%}" for it in self.evaluations)],
            ["95% interval", *("{:.2%} to {:.2%}".format(*it.interval) for it in self.evaluations)],
            ["Solved by it alone", *(f"{count:,}" for count in self.solved_alone)],
            ["Wrong", *(f"{it.wrong:,}" for it in self.evaluations)],
            [f"Median CPU ms, {until}", *milliseconds("p50")],
            ["99th percentile", *milliseconds("p99")],
        ]
        causes = sum((Counter(it.causes) for it in self.evaluations), Counter[str]())
        for cause, _ in causes.most_common():
            if cause != "wrong":
                rows.append([f"Failed: {cause}", *(f"{it.causes.get(cause, 0):,}" for it in self.evaluations)])
        headline = "The same {:,} simulated fields of {:g} x {:g} degrees".format(first.fields, *first.fov_deg)
        lines = [headline, "", *aligned(rows), "", *first.field_lines()]
        if first.by_depth:
            lines += ["", *depth_lines(dict(zip(self.paths, (it.by_depth for it in self.evaluations), strict=True)))]
        return "\n".join(lines)
