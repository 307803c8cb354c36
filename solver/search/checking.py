"""Give the check of a whole frame what it needs from a solve: the looks of the sources, a search, and a new fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from solver.check.verdict import Witnesses, checked
from solver.exposure import Detector
from solver.options import SolveOptions
from solver.results import Matches, Result, Solution
from solver.search.allowance import Allowance, WorkAllowance
from solver.search.frames import frame_of_sources
from solver.search.plan import Pass
from solver.search.search import Search
from solver.search.steps import Leads
from solver.search.tiers import TierSet


def checked_solution(
    solution: Solution,
    stars: np.ndarray,
    detector: Detector,
    tiers: TierSet,
    allowance: Allowance,
    refit: Callable[[Matches], Result | None] | None = None,
) -> Result:
    """As `checked`. This may use the thread's state for a search of its own, so the solution's search must be over."""
    detection = detector.rankings.detection_of(solution.sources_xy)
    stellarity = detection.stellarity if detection else None
    allowance.end_attempt()
    first_fit = partial(_first_fit, solution, tiers)
    result = checked(solution, stars, Witnesses(detector.first_pixel, stellarity, first_fit, refit))
    if not (result and detection and detection.shared_error_px and result.uncertainty):
        return result
    error_arcsec = detection.shared_error_px * result.scale_arcsec_px
    return replace(result, uncertainty=result.uncertainty.widened(error_arcsec, error_arcsec))


def _first_fit(
    like: Solution,
    tiers: TierSet,
    xy: np.ndarray,
    scale_arcsec_px: tuple[float, float] | None,
    work_s: float,
) -> Solution | None:
    """Search some sources of a solved frame. It is limited by work, so the verdict is the same on any machine."""
    frame = frame_of_sources(xy, like.camera.width, like.camera.height, SolveOptions(scale_arcsec_px=scale_arcsec_px))
    own = WorkAllowance(work_s)
    own.start()
    search = Search(frame._replace(leads=Leads(any_aspect=False, any_lens=False, may_scout=False)), tiers, own)
    return next(search.matches([Pass("blind", 1)]), None)
