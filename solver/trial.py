"""The door for programs that judge an index by simulated fields: `evaluate`, `tune` and the report.

A trial is the real solve, limited by work and not by the clock. So its outcome is the same on any machine.
"""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from catalogs.runs import KeyedStars
from catalogs.sky.keys import vectors_of_keys
from catalogs.spill import spill_arrays
from solver.camera.mapping import Astrometry
from solver.codes import code_axes
from solver.exposure import Exposure
from solver.fit.linear import LEAST_MATCHES
from solver.fit.references import nearest_within
from solver.frame import MAX_SOURCES
from solver.hints import hints_within
from solver.index.layout import Packing, pack_patterns
from solver.index.reader import Tier
from solver.index.writer import write_patterns, write_stars
from solver.inputs import SourceList
from solver.options import SolveOptions
from solver.results import Result, Solution
from solver.search.allowance import WorkAllowance
from solver.search.frames import Pointing, frame_of_sources
from solver.search.known_pairs import KnownSources, PatternsByStar, shown_patterns, solved_by_known_pairs
from solver.search.pairs import MAX_CROWD
from solver.search.plan import Pass
from solver.search.run import run
from solver.search.search import Search
from solver.search.served_fields import WIDEST_PATTERNS
from solver.search.steps import MIN_SOURCES
from solver.search.tiers import TierSet
from solver.verify.decision import Decision
from solver.verify.index_stars import COUNT_SLOPE

# With the search's own constants, by which fields are simulated and a failure is explained.
__all__ = [
    "COUNT_SLOPE",
    "LEAST_MATCHES",
    "MAX_CROWD",
    "MAX_SOURCES",
    "MIN_SOURCES",
    "WIDEST_PATTERNS",
    "KnownSources",
    "PatternsByStar",
    "TrialSolver",
    "Tried",
    "nearest_within",
    "shown_patterns",
    "tier_in_memory",
]

_WRITING_BYTES = 1 << 28


class Tried(NamedTuple):
    result: Result
    work_s: float  # nominal seconds


class TrialSolver:
    """The solver for the `tiers` of one index, with `work_s` nominal seconds for each search. Threads may share it.

    `rejected` is a number of hypotheses that each search is charged with at its start. It stands for the chance
    matches that a part of an index lacks, and raises the threshold as they would.
    """

    def __init__(self, tiers: Sequence[Tier], work_s: float = math.inf, rejected: int = 0) -> None:
        self._set = TierSet([tiers], Decision().log_threshold)
        self.tiers = self._set.tiers
        self.work_s = work_s
        self.rejected = rejected

    def _allowance(self) -> WorkAllowance:
        return WorkAllowance(self.work_s, rejected=self.rejected)

    def solve(self, xy: np.ndarray, width: int, height: int, options: SolveOptions) -> Tried:
        """As `Solver.solve`. The timeout of the `options` has no effect."""
        allowance = self._allowance()
        (result,) = run(Exposure.of([SourceList(xy, width, height)], options), options, self._set, allowance)
        return Tried(result, allowance.now())

    def near_pointing(self, xy: np.ndarray, header: Astrometry, error_arcsec: float) -> Solution | None:
        """The first fit that the search near a pointing finds on its own, if the `header` is a pinhole camera."""
        frame = frame_of_sources(xy, header.width, header.height, SolveOptions())
        search = Search(frame._replace(pointing=Pointing(header, error_arcsec, None)), self._set, self._allowance())
        return next(search.matches([Pass("pointing", 1)]), None)

    def solves_known(
        self, known: KnownSources, patterns: PatternsByStar, size: tuple[int, int], scale_arcsec_px: Sequence[float]
    ) -> np.ndarray:
        """Which of some frames of one `size` the first sweeps solve. Only the patterns that they show are tried."""
        return solved_by_known_pairs(
            self._set, known, patterns, size, hints_within(scale_arcsec_px, None), self.rejected
        )


def tier_in_memory(
    description: dict[str, Any], stars: KeyedStars, members: np.ndarray, packing: Packing, share_of_whole: float
) -> Tier:
    """A tier that belongs to no index on disk. `members` has the rows of each pattern's `stars`.

    `description` has the tier's settings, its `kept_share`, and the stars' `simulated` and `position_error_arcsec`. If
    the patterns are only a `share_of_whole` tier's, they are searched with the tolerance that the whole one will get.
    """
    # The files are removed at once, and last as long as they are mapped.
    with tempfile.TemporaryDirectory(prefix="sky-indexer-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        fields, star_file = write_stars(folder / "stars", lambda: [stars])
        with (folder / "piece").open("wb") as piece:
            vectors = vectors_of_keys(stars.keys)
            spill_arrays(piece, *pack_patterns(members.astype(np.uint32), vectors, np.arange(len(stars)), packing))
        count, pattern_file = write_patterns(folder / "patterns", [folder / "piece"], packing, _WRITING_BYTES)
        entry: Any = (
            description | fields | {"patterns": count, "grid": packing.grid, "files": [star_file, pattern_file]}
        )
        tier = Tier(folder, entry, entry | {"name": "trial", "epoch": None})
    tier.folder = Path()  # refinement takes the tiers of one folder for one index
    tier.record["free_tolerance"] *= share_of_whole ** (1 / code_axes(tier.stars_per_pattern))
    return tier
