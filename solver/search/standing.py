"""How far a solve has got with one detector, and the result that this gives in the end."""

import math
from dataclasses import dataclass, replace

import numpy as np

from catalogs.base.messages import Option
from catalogs.base.wording import angle
from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from solver.camera.mapping import CameraModel
from solver.exposure import Detector
from solver.notices import Notice
from solver.options import SolveOptions
from solver.results import Result, Solution, with_remarks
from solver.search.plan import Method

_OFFSET_SLACK = 1.1  # a roll adds to the offset of a detector that is not at the centre
# The typical motion of a faint star, for an index that stores none, and how far one may move before the user is told.
_USUAL_MOTION_ARCSEC_YR = 0.01
_NOTICEABLE_DRIFT_PX = 0.5
_MOST_MEDIAN_MOTION_ARCSEC_YR = 0.2  # even the stars that the eye can see are slower, in the median
_USUAL_YEARS = 10  # between an index's epoch and a picture that has no date
_MOST_JUDGED_STARS = 10_000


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
    ran_out: bool = False  # whether its share of the time ended a blind search of its own pixels
    search_s: float = 0.0
    refine_s: float = 0.0

    def finished(self, options: SolveOptions, read_s: float) -> Result:
        """The result, with its times, its notices, and how it compares with the header."""
        detector = self.detector
        result = self.result
        assert result is not None
        seconds = {"read": read_s, "detect": detector.rankings.detect_s, "search": self.search_s}
        if self.refine_s:
            seconds["refine"] = self.refine_s
        notices = detector.notices + result.notices
        if not result:
            if detector.camera and (allowed := options.pointing_error_arcsec):
                text = "nothing matched within {:g} arcsec of the header's pointing"
                notices.append(Notice("nothing_near_pointing", text, allowed))
            return with_remarks(result, seconds=seconds, notices=notices)
        if other := detector.rankings.image_of(result.sources_xy):
            moved = "" if other.same_exposure else ", and holds for the others only if the camera kept its pointing"
            text = "the first choice did not solve: the solution is that of {}{}"
            notices.append(Notice("other_image", text, str(other), moved))
        if detector.camera:
            result = _compared(result, detector.camera, options.verify)
        notices += self._header_notices(result, options.pointing_error_arcsec)
        if result.uncertainty:  # stars are moved only for a refined fit
            notices += _epoch_notices(result, options.epoch or detector.frame.epoch)
        return with_remarks(result, seconds=seconds, notices=notices, other_image=other)

    def _header_notices(self, solution: Solution, allowed_arcsec: float | None) -> list[Notice]:
        notices = []
        if self.plane_failed:
            text = "nothing matched through the header's WCS, so the picture was solved without"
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


def _compared(solution: Solution, header: CameraModel, is_vetted: bool) -> Solution:
    """A solution that says how far off the header's camera is: over the frame if that was vetted, or at the centre."""
    points = header.centre_px + (header.grid(5, share=0.8) if is_vetted else np.zeros((1, 2)))
    offset_arcsec = float(np.nanmedian(separation_rad(solution.to_sky(points), header.to_sky(points)))) / ARCSEC
    if is_vetted:
        return replace(solution, header_offset_px=offset_arcsec / solution.scale_arcsec_px)
    return replace(solution, pointing_offset_arcsec=offset_arcsec)


def _epoch_notices(solution: Solution, epoch: float | None) -> list[Notice]:
    """A warning if the stars are not at the picture's date, and that matters at its scale."""
    tier = solution.matched_tier
    if epoch is None:
        noticeable_arcsec_yr = _NOTICEABLE_DRIFT_PX * solution.scale_arcsec_px / _USUAL_YEARS
        may_matter = noticeable_arcsec_yr < _MOST_MEDIAN_MOTION_ARCSEC_YR and tier.has_motions
        if may_matter and _median_motion_arcsec_yr(solution) > noticeable_arcsec_yr:
            text = "the picture has no date, so the stars stay at epoch {:g}; {} gives one"
            return [Notice("no_date", text, tier.epoch, Option("epoch"))]
        return []
    years = abs(epoch - tier.epoch) if tier.epoch and not tier.has_motions else 0
    drift_px = years * _USUAL_MOTION_ARCSEC_YR / solution.scale_arcsec_px
    if drift_px <= _NOTICEABLE_DRIFT_PX:
        return []
    text = (
        "the picture is from {:.1f}, and the index has its stars at epoch {:g} without their motions; a typical star "
        "has moved {:.2g} pixels, and a near one more; build the index from a catalog that has motions, and leave out "
        "curate: {{keep_motions: false}}"
    )
    return [Notice("no_motions", text, epoch, tier.epoch, drift_px)]


def _median_motion_arcsec_yr(solution: Solution) -> float:
    """Of the stored motions of the stars in a frame."""
    tier = solution.matched_tier
    radius_rad = solution.camera.radius_px * solution.scale_arcsec_px * ARCSEC
    stars = tier.stars_in_cone(unit_vectors(solution.ra_deg, solution.dec_deg), min(radius_rad, math.pi))
    speeds = np.hypot(*tier.arrays["motions"][stars[:_MOST_JUDGED_STARS]].T)
    speeds = speeds[speeds > 0]
    return float(np.median(speeds)) / 1000 if len(speeds) else 0.0
