"""Find out whether the user's hints are why a search fails, by short solves without them.

Such a *look* is a whole solve of its own, with the usual threshold. It leaves the hinted search as it was.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from catalogs.base.messages import Message, Option, joined
from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from solver.attempt import SolveState
from solver.camera.lens import is_wide
from solver.exposure import Exposure
from solver.hints import NO_HINTS, Hints, hints_within, with_field_width
from solver.inputs import SourceList
from solver.inputs.hints import HeaderHints
from solver.inputs.list_frame import frame_around
from solver.options import DEFAULT_TIMEOUT_S, SolveOptions
from solver.records import thread_record
from solver.results import Failure, Solution
from solver.search.allowance import Allowance
from solver.search.frames import FORGIVEN_ASPECT, given_hints
from solver.search.standing import Standing
from solver.search.steps import MIN_SOURCES
from solver.search.tiers import TierSet
from solver.used_hints import SEARCH_HINTS, UsedHint

# The work of the hinted search after which each look is made, and the look's own, in seconds. Nearly every frame that
# solves has done so before the first, and together they take under 5% of the timeout. A short timeout shrinks them.
_LOOKS_S = ((0.3, 0.03), (1.5, 0.15), (5.0, 0.5))
_LAST_LOOK_S = 0.5  # if the hinted search ends with time to spare. It reaches the end of the first scouts
# The hinted search may yet solve a frame that misses a hint by less than this share of its scale or its radius.
_DOUBT = 0.06
_WIDE_DOUBT = 0.2  # the scale of a wide lens changes over the frame
_ROUNDING = 0.02  # of a width
_FILLED_SIDE = (0.8, 1.05)  # the extent of a list's sources, over the side of a frame that suits them

Solve = Callable[[Exposure, SolveOptions, Allowance], list[Standing]]


def has_hints(options: SolveOptions) -> bool:
    return not options.verify and bool(options.size or any(getattr(options, keyword) for keyword in SEARCH_HINTS))


def has_width(solution: Solution, fov_deg: Sequence[float]) -> bool:
    """Whether the frame's true width is within a hint. The search only knows the scales that such a width suggests."""
    return fov_deg[0] / (1 + _ROUNDING) <= solution.width_deg <= fov_deg[1] * (1 + _ROUNDING)


class HintCheck:
    """The looks for one exposure, whose detectors have these `standings` in the hinted search."""

    def __init__(
        self, standings: Sequence[Standing], options: SolveOptions, tiers: TierSet, allowance: Allowance, solve: Solve
    ) -> None:
        self._standings = standings
        self._options = options
        self._tiers = tiers
        self._allowance = allowance
        self._solve = solve
        self._exposure = Exposure([standing.detector for standing in standings], 0.0)
        self._shrink = min(allowance.limit_s / DEFAULT_TIMEOUT_S, 1.0)
        self._looks = list(_LOOKS_S)
        self._work_s = 0.0
        self._found: list[Standing] = []  # by the latest look
        self._found_spanned: list[Standing] = []  # the same for a list in the frame that its sources span
        self.is_settled = False  # whether the hinted search need not go on

    def settles_after(self, work_s: float) -> bool:
        """Count more work of the hinted search, which is between two sweeps, and make a look if one is due."""
        self._work_s += work_s
        if self._looks and self._work_s > self._shrink * self._looks[0][0]:
            self._look(self._shrink * self._looks.pop(0)[1])
        return self.is_settled

    def concluded(self) -> list[Standing]:
        """The standings in the end. A look's solution is taken only if it obeys every hint."""
        if self._allowance.is_cancelled or not all(map(_is_in_doubt, self._standings)):
            return list(self._standings)
        was_stopped = self.is_settled
        started = time.perf_counter()
        self._look(_LAST_LOOK_S)
        look_s = time.perf_counter() - started
        standings = []
        for standing, found in zip(self._standings, self._found or self._standings, strict=True):
            standing.search_s += look_s
            hints = standing.hints(self._options)
            if found.result and not _are_wrong(hints := _judged(hints, found.result)):
                standings.append(replace(found, search_s=standing.search_s, refine_s=standing.refine_s))
                continue
            hints = self._with_size_judged(standing, hints)
            if isinstance(failure := standing.result, Failure) and _are_wrong(hints):
                is_cut_short = was_stopped or failure.status == "timed_out"  # and more time would not help
                standing.result = _blaming(replace(failure, status="exhausted") if is_cut_short else failure, hints)
            standings.append(standing)
        return standings

    def _look(self, work_s: float) -> None:
        """Solve without the hints, unless that can tell nothing new."""
        if any(standing.result for standing in self._standings):
            return
        if _may_find_more(self._found) and not self._allowance.is_over and self._hints_narrow():
            self._found = self._unhinted(self._exposure, work_s)
            self.is_settled = all(map(self._is_plain, self._found))
        if _may_find_more(self._found_spanned) and not self._allowance.is_over and (spanned := self._spanned_list()):
            self._found_spanned = self._unhinted(Exposure.of([spanned], SolveOptions()), work_s)
            if solution := self._found_spanned[0].result:  # its scale holds whatever the size is
                low, high, *_ = self._given.widened(_WIDE_DOUBT, 0.0)
                self.is_settled |= not low <= solution.scale_arcsec_px * ARCSEC <= high

    @property
    def _given(self) -> Hints:
        width = self._standings[0].detector.frame.width
        return given_hints(self._options, width, (self._options.pixel_aspect or 1.0,))

    def _hints_narrow(self) -> bool:
        """Callers of Astrometry.net give bounds by default that leave nothing out."""
        frame = self._exposure.detectors[0].frame
        low, high, _, radius_rad = self._given
        cuts_scales = (
            low * math.hypot(frame.width, frame.height) > self._tiers.chord_low or high * frame.width < math.pi
        )
        return cuts_scales or radius_rad < math.pi or bool(self._options.pixel_aspect)

    def _unhinted(self, exposure: Exposure, work_s: float) -> list[Standing]:
        options = replace(self._options, fov_deg=None, scale_arcsec_px=None, near_deg=None, pixel_aspect=None)
        state = thread_record(SolveState)
        hinted_state = state.copy()
        standings = self._solve(exposure, options, self._allowance.aside(work_s))
        state[:] = hinted_state
        return standings

    def _is_plain(self, found: Standing) -> bool:
        """Whether a look's solution obeys the hints, or else misses one by more than the hinted search could."""
        if not (solution := found.result):
            return False
        hints = found.hints(self._options)
        doubt = _WIDE_DOUBT if is_wide(solution.astrometry) else _DOUBT
        # The position of a focal plane is that of its middle.
        radii = doubt + 2 * (len(self._standings) - 1)
        return not _are_wrong(_judged(hints, solution)) or _are_wrong(_judged(hints, solution, doubt, radii))

    def _spanned_list(self) -> SourceList | None:
        """A list in the frame that its sources span, if the size that the user gave is far from that."""
        frame = self._standings[0].detector.frame
        if not (self._options.size and isinstance(frame, SourceList) and len(self._standings) == 1):
            return None
        width, height, first_pixel = frame_around(frame.xy, None, [])
        if all(_FILLED_SIDE[0] <= share <= _FILLED_SIDE[1] for share in (width / frame.width, height / frame.height)):
            return None
        return replace(frame, width=width, height=height, first_pixel=first_pixel, hints=HeaderHints(), header={})

    def _with_size_judged(self, standing: Standing, hints: list[UsedHint]) -> list[UsedHint]:
        """The size is blamed if the sources solve in the frame that they span, unless that excuses no other hint."""
        if not (self._found_spanned and (solution := self._found_spanned[0].result)):
            return hints
        there = _judged(standing.hints(self._options), solution)
        if _are_wrong(hints) and _are_wrong(there):
            return hints
        size = (solution.camera.width, solution.camera.height)
        return [hint._replace(found=size) if hint.keyword == "size" else hint for hint in there]


def _may_find_more(found: Sequence[Standing]) -> bool:
    return not found or any(each.result is None or each.result.status == "timed_out" for each in found)


def _is_in_doubt(standing: Standing) -> bool:
    """Whether a detector has failed in a way that a wrong hint could explain."""
    result = standing.result
    if not isinstance(result, Failure) or result.cause in ("contradicted", "double_exposure"):
        return False
    return result.status != "too_few_sources" or len(result.sources_xy) >= MIN_SOURCES


def _are_wrong(hints: Sequence[UsedHint]) -> bool:
    return any(hint.found for hint in hints)


def _judged(hints: Sequence[UsedHint], solution: Solution, share: float = 0.0, radii: float = 0.0) -> list[UsedHint]:
    """With the true value for each of the user's hints that a solution misses, by over a `share` or some `radii`."""
    scale_rad = solution.scale_arcsec_px * ARCSEC

    def truth(hint: UsedHint) -> object:
        if hint.origin == "header" or hint.keyword == "size":
            return None
        if hint.keyword == "pixel_aspect":
            is_wrong = abs(math.log(solution.pixel_aspect / hint.value)) > FORGIVEN_ASPECT + share
            return solution.pixel_aspect if is_wrong else None
        if hint.keyword == "near_deg":
            centre = (solution.ra_deg, solution.dec_deg)
            reach_rad = math.radians(hint.value[2]) + radii * solution.camera.radius_px * scale_rad
            return centre if separation_rad(unit_vectors(*centre), unit_vectors(*hint.value[:2])) > reach_rad else None
        bounds, true = hints_within(hint.value, None), solution.scale_arcsec_px
        if hint.keyword == "fov_deg":
            if has_width(solution, hint.value):
                return None
            bounds = with_field_width(NO_HINTS, hint.value, solution.camera.width, (1.0, solution.pixel_aspect))
            true = solution.width_deg
        low, high, *_ = bounds.widened(share, 0.0)
        return None if low <= scale_rad <= high else true

    return [hint._replace(found=truth(hint)) for hint in hints]


def _blaming(failure: Failure, hints: list[UsedHint]) -> Failure:
    wrong = [hint for hint in hints if hint.found]
    return replace(
        failure,
        cause="wrong_hint",
        reason=joined("; ", [hint.correction for hint in wrong]),
        advice=Message("correct or leave out {}", joined(" and ", [Option(hint.keyword) for hint in wrong])),
        hints=hints,
    )
