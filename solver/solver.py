"""The solver as users call it."""

import os
import threading
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from solver.calibration import Calibration
from solver.frame_solve import search_result
from solver.index.reader import Index, same_tier
from solver.opening import open_index
from solver.results import Failure, Result, Solution
from solver.search.findings import Findings
from solver.search.schedule import Search, TierSet
from solver.search.steps import Leads
from solver.settings import (
    DEFAULT_TIMEOUT_S,
    FitOptions,
    Request,
    checked_aspect,
    checked_distortion,
    checked_epoch,
    checked_hints,
    forced_order,
)
from solver.verify.decision import Decision

if TYPE_CHECKING:
    from solver.inputs import Picture, SourceList


def _checked_sources(xy: ArrayLike) -> np.ndarray:
    try:
        sources = np.array(xy, float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"xy is not an array of numbers ({error})", "give one row of x and y per source") from None
    if sources.ndim == 2 and sources.shape[1] == 2:
        return sources
    if sources.size:
        raise InputError(f"xy has the shape {sources.shape}", "give one row of x and y per source")
    return sources.reshape(0, 2)


def _fit_options(distortion: str | int, epoch: float | None) -> FitOptions:
    """The options of a fit that has no calibration to start from."""
    choice = checked_distortion(distortion)
    if choice == "header":
        raise InputError("only solving a file can keep its header's distortion", "give auto, none or an order")
    return FitOptions(forced_order(choice), checked_epoch(epoch))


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
        self._set = TierSet(self.indices, self.decision.log_threshold)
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
        distortion: str | int = "auto",
        epoch: float | None = None,
        pixel_aspect: float | None = None,
    ) -> Result:
        """Solve a list of source positions.

        - `xy`: an (n, 2) array of 0-based pixel positions, brightest first.
        - `width`, `height`: the size of the frame, in pixels.
        - `scale_arcsec_px`: the least and the greatest scale at the centre, in arcseconds per pixel.
        - `fov_deg`: the least and the greatest width of the frame, in degrees.
        - `near_deg`: the RA, Dec and radius of a cone that holds the centre of the frame, in degrees.
        - `timeout_s`: the longest time to search, in seconds. A refinement that has begun is finished.
        - `refine`: if false, the result is the first linear fit, to the few dozen stars that verified the match.
          A match through a fisheye is refined all the same.
        - `cancel`: an event that another thread may set, to end the search with the status `timed_out`.
        - `distortion`: `"auto"` for the model that best predicts stars left out of the fit, which is ZPN for a fisheye;
          `"none"` for plain TAN; or the order of TAN-SIP, up to 7.
        - `epoch`: the Julian year of the picture. Stars whose motions the index has are moved to it for the fit.
        - `pixel_aspect`: a pixel's width over its height. The default is to try square pixels, and then other shapes.

        Returns a `Solution`, or a `Failure`, which is falsy. Raises `InputError` if a position is not a finite
        number, or if the size, a hint or the timeout is out of range.
        """
        sources = _checked_sources(xy)
        options = _fit_options(distortion, epoch)
        attempt = self._set.attempt(width, height, seconds={"search": 0.0})
        search = Search(attempt, self._set, timeout_s, cancel)
        leads = Leads((checked_aspect(pixel_aspect) or 1.0,), any_aspect=pixel_aspect is None)
        hints = checked_hints(width, scale_arcsec_px, fov_deg, near_deg, leads.aspects)
        matches = search.matches([(None, sources)], given=hints, claimed=hints, leads=leads)
        findings = Findings(attempt, self._set, hints, hints)
        return search_result(search, matches, findings, sources, options if refine else None)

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
        pointing_error_arcsec: float | None = None,
        distortion: str | int = "auto",
        epoch: float | None = None,
        pixel_aspect: float | None = None,
    ) -> Result:
        """Solve a picture or a source list.

        - `image`: the path of a file, an array of pixels, or what `read_input` returns.
        - `scale_arcsec_px`, `fov_deg`, `near_deg`, `refine`, `cancel`: as for `solve`.
        - `timeout_s`: the longest time to search, in seconds. It starts after the first detection of sources.
        - `ignore_header`: if true, take no hints from the file. Otherwise the pointing and the scale in its header
          are tried first, for up to a quarter of the time, and are dropped if they fail. If the header describes the
          optics, the sources are corrected by it.
        - `pointing_error_arcsec`: how far off the header's WCS may be. That range is searched first, in a way that
          needs only a few stars. If they are not there, the search goes on blind.
        - `distortion`: as for `solve`, or `"header"` to keep the header's. `"auto"` keeps it too, unless a fitted one
          predicts the stars clearly better.
        - `epoch`: as for `solve`. The default is the date in the header.
        - `pixel_aspect`: as for `solve`, but a shape that the file declares is tried first.

        If the picture does not solve, other images of its file are tried, and the solution's `other_image` names the
        one that did. The search ends early where the header or the picture plainly shows that it cannot succeed.

        Returns a `Solution`, or a `Failure`, which is falsy. Raises `InputError` if the image cannot be read, or if a
        keyword is out of range.
        """
        request = Request(
            scale_arcsec_px=scale_arcsec_px,
            fov_deg=fov_deg,
            near_deg=near_deg,
            timeout_s=timeout_s,
            refine=refine,
            ignore_header=ignore_header,
            pointing_error_arcsec=pointing_error_arcsec,
            distortion=checked_distortion(distortion),
            epoch=epoch,
            cancel=cancel,
            pixel_aspect=pixel_aspect,
        )
        return self._solve_frames([image], request)[0]

    def solve_exposure(
        self, detectors: "PathLike | Iterable[PathLike | np.ndarray | Picture | SourceList]", **keywords: Any
    ) -> list[Result]:
        """Solve all the detectors of one exposure, and return a `Solution` or a `Failure` for each, in their order.

        - `detectors`: the path of a file; or a sequence of paths, and of what `read_exposure` or `read_input` give.
          A path stands for all the detectors of its file.
        - `keywords`: those of `solve_image`. The timeout is for each focal plane.

        Detectors whose headers place them side by side are solved as one rigid focal plane, so one needs no stars of
        its own. The others are solved one by one, with the first solution as a hint. Raises `InputError` as
        `solve_image` does.
        """
        from solver.inputs import read_exposure

        keywords["distortion"] = checked_distortion(keywords.get("distortion", "auto"))
        request = Request(**keywords)
        items = [detectors] if isinstance(detectors, str | os.PathLike) else detectors
        frames = (frame for it in items for frame in (read_exposure(it) if isinstance(it, str | os.PathLike) else [it]))
        return self._solve_frames(frames, request)

    def _solve_frames(self, images: Iterable[Any], request: Request) -> list[Result]:
        from solver.exposure import ExposureSolve
        from solver.inputs.reading import as_frame

        started = time.perf_counter()
        frames = list(map(as_frame, images))
        reading_s = time.perf_counter() - started
        results = ExposureSolve(self._set, frames, request).results()
        for result in results:
            result.seconds["read"] = reading_s
        return results

    def matched_stars(self, solution: Solution) -> dict[str, list]:
        """The matches of a `solution` from this solver, as a dictionary of columns with one row per star.

        The columns are the catalog's `id`, the source's 0-based pixel `x` and `y`, the star's `ra_deg`, `dec_deg` and
        `mag`, and the `residual_arcsec` between the two.
        """
        from solver.output.matches import match_table

        tier = solution.matched_tier
        own = [tier for index in self.indices for tier in index.tiers]
        if tier not in own:  # the solution has been pickled
            solution = replace(solution, matched_tier=same_tier(tier, own) or tier)
        return match_table(solution, self.tiers)

    def verify(
        self, image: "PathLike | Picture | SourceList", *, distortion: str | int = "auto", epoch: float | None = None
    ) -> Result:
        """Vet the WCS that a file already has. `image` is the file's path, or what `read_input` returns.

        `distortion` and `epoch` are as for `solve`, and the default epoch is the date in the header.

        If the index bears the WCS out, the result is a fresh fit, whose `header_offset_px` is the distance between the
        two. Otherwise it is a `Failure` with the status `wcs_rejected` or `uncertain_fit`. Raises `InputError` if the
        file cannot be read or has no celestial WCS.
        """
        from solver.fit.refinement import first_sound_fit
        from solver.inputs.reading import as_frame
        from solver.search.rankings import InputRankings
        from solver.verify.header import median_offset_px, vetted

        started = time.perf_counter()
        frame = as_frame(image)
        reading_s = time.perf_counter() - started
        options = _fit_options(distortion, epoch or frame.epoch)
        calibration = Calibration.of(frame.header, frame.lookup_tables)
        if calibration.wcs is None:
            name = image if isinstance(image, str | os.PathLike) else "the file"
            raise InputError(f"{name} has no usable celestial WCS to verify", "solve it without --verify")
        to_sky = calibration.to_sky
        rankings = InputRankings(frame)
        rankings.seconds["read"] = reading_s
        attempt = self._set.attempt(frame.width, frame.height, rankings.seconds)
        firsts = (vetted(attempt, self.tiers, self._set.records, xy, to_sky) for _, xy in rankings if len(xy))
        result = first_sound_fit(filter(None, firsts), self.tiers, attempt, options)
        if isinstance(result, Solution):
            result.header_offset_px = median_offset_px(result.astrometry, to_sky)
        if result is not None:
            return result
        odds = attempt.effort.best_rejected_log_odds
        needed = self._set.log_threshold
        reason = f"the index does not bear out the WCS: log odds {odds:.1f}, and {needed:.1f} are needed"
        advice = "solve the file afresh, and check that the index covers this sky to this depth"
        return Failure("wcs_rejected", reason, advice, attempt.effort, attempt.seconds, rankings.best_xy)
