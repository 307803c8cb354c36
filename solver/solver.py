"""The solver as users call it."""

import math
import os
import threading
import time
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from solver.opening import open_index
from solver.results import Failure, Result, Solution
from solver.search.schedule import LEVELS, Pursuit, TierSet, load_kernels
from solver.search.workspace import MAX_TIERS
from solver.settings import DEFAULT_TIMEOUT_S, checked_hints
from solver.verify.decision import Decision

if TYPE_CHECKING:
    from solver.inputs import Picture, SourceList


class Solver:
    """Maps any number of indices and solves against all their tiers in lock-step. Thread-safe; keep it for many solves.

    An index is a folder that `indexer build` wrote, an Astrometry.net index file, or a folder of those.
    """

    def __init__(self, indices: PathLike | Iterable[PathLike], decision: Decision | None = None) -> None:
        paths = [indices] if isinstance(indices, str | os.PathLike) else list(indices)
        self.indices = [open_index(path) for path in paths]
        self.decision = decision or Decision()
        self._log_threshold = self.decision.log_threshold
        numbered = [(at, tier) for at, index in enumerate(self.indices) for tier in index.tiers if tier.patterns]
        if not 0 < len(numbered) <= MAX_TIERS:
            raise InputError(f"the indices hold {len(numbered)} tiers with patterns; give from 1 to {MAX_TIERS}")
        numbered.sort(key=lambda entry: entry[1].patterns)  # small tiers give fewer false hypotheses, so they go first
        self.tiers = [tier for _, tier in numbered]
        records = np.concatenate([tier.record for tier in self.tiers])
        records["family"] = [at for at, _ in numbered]
        self._set = TierSet(self.tiers, records, float(records["chord_low"].min()), float(records["chord_high"].max()))

    def solve(
        self,
        xy: ArrayLike,
        width: int,
        height: int,
        *,
        scale_arcsec_px: Sequence[float] | None = None,
        fov_deg: Sequence[float] | None = None,
        near_deg: Sequence[float] | None = None,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        refine: bool = True,
    ) -> Result:
        """Solve (n, 2) 0-based source positions, brightest first.

        `scale_arcsec_px` and `fov_deg` (the width) are bounds; `near_deg` is RA, Dec and a radius around the centre.
        With `refine=False` the result is the first linear fit, to the few dozen stars that verified the match.
        """
        try:
            sources = np.array(xy, float, order="C")
        except (TypeError, ValueError) as error:
            raise InputError(f"xy is not an array of numbers ({error}); give one row of x and y a source") from None
        if sources.ndim != 2 or sources.shape[1] != 2:
            if sources.size:
                raise InputError(f"xy has the shape {sources.shape}; give one row of x and y a source")
            sources = sources.reshape(0, 2)
        pursuit = self._pursuit(width, height, timeout_s)
        hints = checked_hints(width, scale_arcsec_px, fov_deg, near_deg)
        first = pursuit.run(sources, hints, LEVELS, self._log_threshold)
        if first is None:
            return pursuit.failure(sources, hints)
        return self._refined(first, pursuit) if refine else first

    def solve_image(
        self,
        image: "PathLike | np.ndarray | Picture | SourceList",
        *,
        scale_arcsec_px: Sequence[float] | None = None,
        fov_deg: Sequence[float] | None = None,
        near_deg: Sequence[float] | None = None,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        refine: bool = True,
        ignore_header: bool = False,
        cancel: threading.Event | None = None,
    ) -> Result:
        """Solve a picture or a source list: a file, an array of pixels, or what `read_input` returns.

        The header's pointing and scale are tried first, and dropped if they fail. Setting `cancel` ends the search.
        """
        from solver.search.scene import Scene

        scene = Scene(image)
        pursuit = self._pursuit(scene.frame.width, scene.frame.height, timeout_s, cancel)
        hints = checked_hints(scene.frame.width, scale_arcsec_px, fov_deg, near_deg)
        first = scene.search(pursuit, hints, ignore_header, self._log_threshold)
        if first is None:
            result: Result = pursuit.failure(scene.lists[0], hints)
        else:
            result = self._refined(first, pursuit) if refine else first
        result.notices += scene.notices
        return result

    def matched_stars(self, solution: Solution) -> dict[str, list]:
        """Columns of a solution's matches: id, x, y (0-based), ra_deg, dec_deg, mag and residual_arcsec."""
        from solver.output.matches import match_table

        return match_table(solution, self.tiers)

    def verify(self, image: "PathLike | Picture | SourceList") -> Result:
        """Vet the WCS that a file already has. If the index bears it out, the result is a fresh fit."""
        from solver.search.scene import Scene
        from solver.verify.header import header_mapping, median_offset_px, vetted

        scene = Scene(image)
        to_sky = header_mapping(scene.frame.header, str(image) if isinstance(image, str | os.PathLike) else "the file")
        pursuit = self._pursuit(scene.frame.width, scene.frame.height, math.inf)
        pursuit.seconds = scene.seconds
        for _, xy in scene.all_lists():
            if len(xy) and (first := vetted(pursuit, xy, to_sky, self._log_threshold)):
                if result := self._refined(first, pursuit):
                    result.header_offset_px = median_offset_px(result.astrometry, to_sky)
                return result
        odds = pursuit.effort.best_rejected_log_odds
        reason = f"the index does not bear out the WCS: log odds {odds:.1f}, and {self._log_threshold:.1f} are needed"
        advice = "solve the file afresh, and check that the index covers this sky to this depth"
        return Failure("wcs_rejected", reason, advice, pursuit.effort, scene.seconds, scene.lists[0])

    def _pursuit(self, width: int, height: int, timeout_s: float, cancel: threading.Event | None = None) -> Pursuit:
        load_kernels(self._set)
        return Pursuit(self._set, width, height, timeout_s, cancel)

    def _refined(self, first: Solution, pursuit: Pursuit) -> Result:
        from solver.fit.refinement import refined

        started = time.perf_counter()
        result = refined(first, self.tiers, pursuit.noise_px)
        result.seconds["refine"] = time.perf_counter() - started
        return result
