"""How far a solve has got with one detector, and the result that this gives in the end."""

from dataclasses import dataclass, replace

import numpy as np

from catalogs.base.wording import angle
from catalogs.sky.sphere import ARCSEC, separation_rad
from solver.camera.mapping import CameraModel
from solver.check.header import judged_header
from solver.exposure import Detector
from solver.inputs import SourceList
from solver.notices import Notice
from solver.options import SolveOptions
from solver.results import Result, Solution, with_remarks
from solver.search.date_notices import with_date_remarks
from solver.search.frames import claimed_dates
from solver.search.plan import Method
from solver.used_hints import UsedHint, used_hints

_OFFSET_SLACK = 1.1  # a roll adds to the offset of a detector that is not at the centre


@dataclass(slots=True)
class Standing:
    """The working record of one detector."""

    detector: Detector
    result: Result | None = None  # its solution, or else its first failure
    is_open: bool = True  # whether it is still to be searched in its own pixels
    placed: Solution | None = None  # where its plane puts it, if it lacks the stars that it should show there
    found_by: Method | None = None
    plane_failed: bool = False
    dropped_hints: bool = False  # whether its match contradicts the header's hints
    had_neighbour: bool = False  # whether it has been searched near a solved detector
    needs_another_try: bool = False  # in its own pixels, with the time that is left in the end
    search_s: float = 0.0
    refine_s: float = 0.0

    def finished(self, options: SolveOptions, read_s: float) -> Result:
        """The result, with its times, its notices, and how it compares with the header."""
        detector = self.detector
        result = self.result
        assert result is not None
        if result and result.is_refined:  # stars are moved only for a refined fit
            result = with_date_remarks(result, claimed_dates(detector.frame, options))
        if result and detector.camera and options.verify:
            result = judged_header(result, detector.camera, detector.first_pixel)
        elif result and detector.camera:
            result = _with_pointing_offset(result, detector.camera)
        seconds = {"read": read_s, "detect": detector.rankings.detect_s, "search": self.search_s}
        if self.refine_s:
            seconds["refine"] = self.refine_s
        notices = detector.notices + result.notices
        if not result:
            if detector.camera and (allowed := options.pointing_error_arcsec):
                text = "nothing matched within {:g} arcsec of the header's pointing"
                notices.append(Notice("nothing_near_pointing", text, allowed))
            hints = result.hints or self.hints(options)
            return with_remarks(result, seconds=seconds, notices=notices, hints=hints)
        if other := detector.rankings.image_of(result.sources_xy):
            moved = "" if other.same_exposure else ", and holds for the others only if the camera kept its pointing"
            text = "the first choice did not solve: the solution is that of {}{}"
            notices.append(Notice("other_image", text, str(other), moved))
        notices += self._header_notices(result, options.pointing_error_arcsec)
        return with_remarks(result, seconds=seconds, notices=notices, other_image=other)

    def hints(self, options: SolveOptions) -> list[UsedHint]:
        frame = self.detector.frame
        return used_hints(options, frame.hints, isinstance(frame, SourceList))

    def _header_notices(self, solution: Solution, allowed_arcsec: float | None) -> list[Notice]:
        notices = []
        if self.plane_failed:
            text = "the header's WCS does not fit the stars, so the picture was solved without it"
            notices.append(Notice("header_unused", text))
        if allowed_arcsec and (fault := self._pointing_fault(solution, allowed_arcsec)):
            how = "" if self.found_by == "pointing" else ", so the stars were found by a blind search"
            notices.append(Notice("wrong_header", "the header is wrong: its {}{}", fault, how))
        elif self.dropped_hints:
            notices.append(Notice("wrong_header", "the pointing or the scale in the header is wrong, and was dropped"))
        return notices

    def _pointing_fault(self, solution: Solution, allowed_arcsec: float) -> str | None:
        """What is wrong with a header that is further off than the user allowed."""
        offset = solution.pointing_offset_arcsec
        if not self.detector.camera or offset is None:
            return None
        if self.found_by == "pointing" and offset <= _OFFSET_SLACK * allowed_arcsec:
            return None
        if self.detector.camera.miss_px(solution.camera) * solution.scale_arcsec_px <= allowed_arcsec:
            return None
        return f"pointing is {angle(offset / 3600, 2)} off" if offset > allowed_arcsec else "roll or its scale is off"


def _with_pointing_offset(solution: Solution, header: CameraModel) -> Solution:
    centre = header.centre_px[np.newaxis]
    offset_rad = separation_rad(solution.to_sky(centre), header.to_sky(centre)).item()
    return replace(solution, pointing_offset_arcsec=offset_rad / ARCSEC)
