"""The solver as users call it."""

import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from solver.attempt import Attempt
from solver.index.reader import Index, same_tier
from solver.opening import open_index
from solver.results import Failure, Result, Solution
from solver.search.diagnosis import diagnosis
from solver.search.schedule import Search, TierSet, load_kernels
from solver.settings import DEFAULT_TIMEOUT_S, Hints, checked_hints
from solver.verify.decision import Decision

if TYPE_CHECKING:
    from solver.inputs import Picture, SourceList


def _checked_sources(xy: ArrayLike) -> np.ndarray:
    try:
        sources = np.array(xy, float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"xy is not an array of numbers ({error}); give one row of x and y per source") from None
    if sources.ndim == 2 and sources.shape[1] == 2:
        return sources
    if sources.size:
        raise InputError(f"xy has the shape {sources.shape}; give one row of x and y per source")
    return sources.reshape(0, 2)


class Solver:
    """Solves images against all the tiers of some indices, in lock-step. Threads may share it; keep it for many solves.

    - `indices`: one index or several. Each is a folder that `indexer build` wrote, an `Index`, an Astrometry.net index
      file, or a folder of those.
    - `decision`: the `Decision` that sets the threshold for accepting a match. The default is the paper's.

    The attribute `indices` lists the opened indices, `tiers` their tiers in the order of the search, and `decision`
    is the decision in use. A solver is pickled as its decision and the absolute paths of its indices, which are opened
    again when it is unpickled.

    Raises `InputError` if an index is missing or damaged, or unless the indices hold from 1 to 512 tiers with patterns.
    """

    def __init__(self, indices: PathLike | Iterable[PathLike], decision: Decision | None = None) -> None:
        paths = [indices] if isinstance(indices, str | os.PathLike) else list(indices)
        self.indices = [open_index(path) for path in paths]
        self.decision = decision or Decision()
        self._log_threshold = self.decision.log_threshold
        self._set = TierSet(self.indices)
        self.tiers = self._set.tiers
        self._origins = [path if isinstance(path, Index) else Path(path).absolute() for path in paths]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._origins, self.decision)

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
        cancel: threading.Event | None = None,
    ) -> Result:
        """Solve a list of source positions.

        - `xy`: an (n, 2) array of 0-based pixel positions, brightest first.
        - `width`, `height`: the size of the frame, in pixels.
        - `scale_arcsec_px`: the least and the greatest scale at the centre, in arcseconds per pixel.
        - `fov_deg`: the least and the greatest width of the frame, in degrees.
        - `near_deg`: the RA, Dec and radius of a cone that holds the centre of the frame, in degrees.
        - `timeout_s`: the longest time to search, in seconds. A refinement that has begun is finished.
        - `refine`: if false, the result is the first linear fit, to the few dozen stars that verified the match.
        - `cancel`: an event that another thread may set, to end the search with the status `timed_out`.

        Returns a `Solution`, or a `Failure`, which is falsy. Raises `InputError` if a position is not a finite
        number, or if the size, a hint or the timeout is out of range.
        """
        sources = _checked_sources(xy)
        attempt = self._attempt(width, height, seconds={"search": 0.0})
        search = Search(attempt, self._set, timeout_s, cancel)
        hints = checked_hints(width, scale_arcsec_px, fov_deg, near_deg)
        matches = search.matches([(None, sources)], given=hints, claimed=hints)
        return self._result(search, matches, hints, sources, refine)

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
        """Solve a picture or a source list.

        - `image`: the path of a file, an array of pixels, or what `read_input` returns.
        - `scale_arcsec_px`, `fov_deg`, `near_deg`, `refine`, `cancel`: as for `solve`.
        - `timeout_s`: the longest time to search, in seconds. It starts after the first detection of sources.
        - `ignore_header`: if true, take no hints from the file. Otherwise the pointing and the scale in its header
          are tried first, for up to a quarter of the time, and are dropped if they fail.

        Returns a `Solution`, or a `Failure`, which is falsy. Raises `InputError` if the image cannot be read, or if a
        hint or the timeout is out of range.
        """
        from solver.search.rankings import InputRankings

        rankings = InputRankings(image)
        frame = rankings.frame
        attempt = self._attempt(frame.width, frame.height, rankings.seconds)
        search = Search(attempt, self._set, timeout_s, cancel)
        given = claimed = checked_hints(frame.width, scale_arcsec_px, fov_deg, near_deg)
        if not ignore_header:
            header = checked_hints(frame.width, frame.hints.scale_arcsec_px, None, frame.hints.near_deg)
            claimed = given.narrowed_by(header)
        matches = search.matches(rankings, given, claimed)
        result = self._result(search, matches, given, rankings.best_xy, refine)
        result.notices += rankings.notices + search.notices
        return result

    def matched_stars(self, solution: Solution) -> dict[str, list]:
        """The matches of a `solution` from this solver, as a dictionary of columns with one row per star.

        The columns are the catalog's `id`, the source's 0-based pixel `x` and `y`, the star's `ra_deg`, `dec_deg` and
        `mag`, and the `residual_arcsec` between the two.
        """
        from solver.output.matches import match_table

        tier = solution.matched_tier
        if tier not in self.tiers:  # the solution has been pickled
            solution = replace(solution, matched_tier=same_tier(tier, self.tiers) or tier)
        return match_table(solution, self.tiers)

    def verify(self, image: "PathLike | Picture | SourceList") -> Result:
        """Vet the WCS that a file already has. `image` is the file's path, or what `read_input` returns.

        If the index bears the WCS out, the result is a fresh fit, whose `header_offset_px` is the distance between the
        two. Otherwise it is a `Failure` with the status `wcs_rejected` or `uncertain_fit`. Raises `InputError` if the
        file cannot be read or has no celestial WCS.
        """
        from solver.fit.refinement import first_sound_fit
        from solver.search.rankings import InputRankings
        from solver.verify.header import header_mapping, median_offset_px, vetted

        rankings = InputRankings(image)
        frame = rankings.frame
        name = str(image) if isinstance(image, str | os.PathLike) else "the file"
        to_sky = header_mapping(frame.header, name)
        attempt = self._attempt(frame.width, frame.height, rankings.seconds)
        firsts = (vetted(attempt, self.tiers, self._set.records, xy, to_sky) for _, xy in rankings if len(xy))
        result = first_sound_fit(filter(None, firsts), self.tiers, attempt)
        if isinstance(result, Solution):
            result.header_offset_px = median_offset_px(result.astrometry, to_sky)
        if result is not None:
            return result
        odds = attempt.effort.best_rejected_log_odds
        reason = f"the index does not bear out the WCS: log odds {odds:.1f}, and {self._log_threshold:.1f} are needed"
        advice = "solve the file afresh, and check that the index covers this sky to this depth"
        return Failure("wcs_rejected", reason, advice, attempt.effort, attempt.seconds, rankings.best_xy)

    def _attempt(self, width: int, height: int, seconds: dict[str, float]) -> Attempt:
        load_kernels(self._set)
        return Attempt(width, height, self._log_threshold, seconds)

    def _result(
        self, search: Search, matches: Iterator[Solution], hints: Hints, xy: np.ndarray, refine: bool
    ) -> Result:
        attempt = search.attempt
        if refine:
            from solver.fit.refinement import first_sound_fit

            result = first_sound_fit(matches, self.tiers, attempt)
        else:
            result = next(matches, None)
        if result is None:
            return Failure(*diagnosis(search, hints), attempt.effort, attempt.seconds, xy)
        return result
