"""Solve the detectors of one exposure: together where their headers place them, and otherwise one by one."""

import math
import time
from collections.abc import Sequence

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.wording import angle, counted
from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from solver.calibration import Calibration, cites_lookup_tables
from solver.focal_plane import Detector, FocalPlane, side_by_side
from solver.frame_solve import WRONG_HEADER, PlaneSolve, solve_as_it_is
from solver.inputs import Picture, SourceList
from solver.results import Failure, Result, Solution
from solver.search.rankings import InputRankings
from solver.search.schedule import TierSet
from solver.settings import Hints, Request
from solver.wcs import worst_miss_px

# A header that describes the optics is tried to this distance even if no pointing error is given. HST's older guide
# stars put an exposure up to a few arcseconds off.
USUAL_POINTING_ERROR_ARCSEC = 10.0
_MISPLACEMENT_SHARE = 0.05  # of its radius: how far from its place in the plane a detector in doubt is sought first
_OFFSET_SLACK = 1.1  # a roll adds to the offset of a detector that is not at the centre
_CALIBRATED_SHARE = 0.5  # of the timeout; the rest is for the case that the calibration is wrong
# Another detector is first sought within this many radii for each detector, and within this factor of the scale.
_NEIGHBOUR_RADII = 2.0
_NEIGHBOUR_SCALE = 1.1
# The typical motion of a faint star, for an index that stores none, and how far one may move before the user is told.
_USUAL_MOTION_ARCSEC_YR = 0.01
_NOTICEABLE_DRIFT_PX = 0.5
_USUAL_YEARS = 10  # between an index's epoch and a picture that has no date
_MOST_JUDGED_STARS = 10_000

Frame = Picture | SourceList


class ExposureSolve:
    """One exposure, from its frames to a result for each."""

    def __init__(self, tiers: TierSet, frames: Sequence[Frame], request: Request) -> None:
        self.tiers = tiers
        self.request = request
        self.notices = [list(frame.notices) for frame in frames]
        self.detectors = [
            self._detector(frame, len(frames), it) for frame, it in zip(frames, self.notices, strict=True)
        ]
        self.rankings = [
            InputRankings(frame, cosmic_rays=bool(detector))
            for frame, detector in zip(frames, self.detectors, strict=True)
        ]

    def results(self) -> list[Result]:
        groups = side_by_side(self.detectors)
        results: dict[int, Result] = {}
        unaided = []
        for group in groups:
            beside = self._beside(results)
            results.update(zip(group, self._group_results(group, beside), strict=True))
            if beside is None and not any(results[number] for number in group):
                unaided += group
        if beside := self._beside(results):
            for number in unaided:
                results[number] = self._as_it_is(number, self.request.timeout_s, beside) or results[number]
        return [self._finished(number, results[number]) for number in range(len(results))]

    def _detector(self, frame: Frame, count: int, notices: list[str]) -> Detector | None:
        """A frame's calibration, if it has one and there is a use for it. Without one, astropy is not loaded."""
        request = self.request
        forced = request.distortion == "header"
        is_pooled = isinstance(frame, SourceList) and frame.detector is not None  # the header cannot be that of each
        calibration = Calibration.of({} if is_pooled else frame.header, frame.lookup_tables)
        radius_px = math.hypot(frame.width, frame.height) / 2
        radius_rad = radius_px * (frame.hints.scale_arcsec_px or (0, 0))[1] * ARCSEC
        useful = count > 1 or request.pointing_error_arcsec or calibration.describes_optics(radius_px, radius_rad)
        if not (forced or (useful and not request.ignore_header)):
            return None
        detector = Detector.of(frame.width, frame.height, calibration) if "CTYPE1" in calibration.values else None
        if detector and FocalPlane.of([detector]):
            if cites_lookup_tables(frame.header) and not frame.lookup_tables:
                notices.append("the header's distortion cites lookup tables that the file lacks, so they are left out")
            return detector
        if forced:
            fault = "the header's WCS spans too much sky" if detector else "the header has no usable celestial WCS"
            raise InputError(f"{fault} to keep", "leave out --distortion header")
        if request.pointing_error_arcsec:
            notices.append("the header has no usable celestial WCS, so the pointing error is not used")
        return None

    def _plane(self, group: Sequence[int]) -> FocalPlane | None:
        detectors = [detector for number in group if (detector := self.detectors[number])]
        return FocalPlane.of(detectors) if detectors else None

    def _group_results(self, group: list[int], beside: Hints | None) -> list[Result]:
        request = self.request
        if not (plane := self._plane(group)):
            return [self._as_it_is(group[0], request.timeout_s, beside)]
        has_optics = any(detector.has_optics for detector in plane.detectors)
        may_be_wrong = (has_optics or len(group) > 1) and request.distortion != "header"
        error_arcsec = request.pointing_error_arcsec
        if error_arcsec is None and has_optics and not request.ignore_header:
            error_arcsec = USUAL_POINTING_ERROR_ARCSEC
        solve = PlaneSolve(self.tiers, plane, [self.rankings[number] for number in group], request)
        timeout_s = request.timeout_s * (_CALIBRATED_SHARE if may_be_wrong else 1)
        started = time.perf_counter()
        joint = solve.joint_result(timeout_s, error_arcsec, pointing_first=bool(request.pointing_error_arcsec))
        left_s = request.timeout_s - min(time.perf_counter() - started, timeout_s)
        results = solve.detector_results(joint)
        if joint and len(group) > 1:
            results = self._checked(group, results, joint)
        elif joint and plane.is_fisheye and request.distortion == "auto":
            if not (results[0] and results[0].keeps_header_distortion):  # TAN-SIP is no substitute for its lens
                results[0] = self._as_it_is(group[0], left_s, beside) or results[0]
        elif not joint and may_be_wrong:
            for at, number in enumerate(group):
                beside = beside or self._beside(dict(enumerate(results)))
                if alone := self._as_it_is(number, left_s / len(group), beside):
                    alone.notices.append("nothing matched through the header's WCS, so the picture was solved without")
                    results[at] = alone
        for number, result in zip(group, results, strict=True):
            self._compare_with_header(number, result, solve.found_by_pointing)
        return results

    def _as_it_is(self, number: int, timeout_s: float, beside: Hints | None) -> Result:
        return solve_as_it_is(
            self.tiers, self.rankings[number], self.request, timeout_s, beside, other_images=len(self.rankings) == 1
        )

    def _beside(self, results: dict[int, Result]) -> Hints | None:
        """Hints for the other detectors, from the first that is solved."""
        if not (solved := next((result for result in results.values() if result), None)):
            return None
        scale_rad = solved.scale_arcsec_px * ARCSEC
        radius_rad = _NEIGHBOUR_RADII * len(self.detectors) * solved.astrometry.radius_px * scale_rad
        x, y, z = unit_vectors(solved.ra_deg, solved.dec_deg).tolist()
        return Hints(scale_rad / _NEIGHBOUR_SCALE, scale_rad * _NEIGHBOUR_SCALE, (x, y, z), min(radius_rad, math.pi))

    def _checked(self, group: list[int], results: list[Result], joint: Solution) -> list[Result]:
        """The results of a plane, with each detector that lacks its stars solved alone, or refused."""
        from solver.fit.placement import star_tallies

        solved = {at: result for at, result in enumerate(results) if result}
        checked = list(results)
        tallies = star_tallies(list(solved.values()), joint, self.tiers.tiers) if solved and joint.uncertainty else []
        for (at, solution), tally in zip(solved.items(), tallies, strict=False):
            if tally.in_doubt:
                reason = (
                    f"the other detectors are solved, but where the header places this one, it shows {tally.found} "
                    f"of {counted(tally.expected, 'index star')}"
                )
                advice = "check its pixels, and its WCS against those of the other detectors"
                failure = Failure("uncertain_fit", reason, advice, joint.effort, joint.seconds, solution.sources_xy)
                checked[at] = self._alone(group[at], solution) or failure
            elif not solution.matches:
                solution.notices.append(
                    "no star was matched on this detector: its place among the others is the header's"
                )
        return checked

    def _alone(self, number: int, placed: Solution) -> Solution | None:
        """A detector solved without the others, starting from where they have `placed` it."""
        from solver.fit.calibrated import misplacement_notice

        fit = placed.astrometry
        calibration = placed.calibration or Calibration.of({key: value for key, value, _ in fit.cards()})
        detector = Detector.of(fit.width, fit.height, calibration)
        if not (detector and (plane := FocalPlane.of([detector]))):
            return None
        error_arcsec = max(USUAL_POINTING_ERROR_ARCSEC, _MISPLACEMENT_SHARE * fit.radius_px * fit.scale_arcsec_px)
        solve = PlaneSolve(self.tiers, plane, [self.rankings[number]], self.request)
        joint = solve.joint_result(self.request.timeout_s / len(self.detectors), error_arcsec, pointing_first=True)
        if not (result := solve.detector_results(joint)[0]):
            return None
        result.notices = [misplacement_notice(worst_miss_px(placed.to_sky, result.to_sky, fit.width, fit.height))]
        return result

    def _compare_with_header(self, number: int, result: Result, found_by_pointing: bool) -> None:
        """Record how far off the header was, and say so if that is more than the user allowed."""
        detector = self.detectors[number]
        allowed = self.request.pointing_error_arcsec
        assert detector
        if not result:
            if allowed:
                result.notices.append(f"nothing matched within {allowed:g} arcsec of the header's pointing")
            return
        centre = result.to_sky(result.astrometry.centre_px[np.newaxis])[0]
        result.pointing_offset_arcsec = offset = float(separation_rad(centre, detector.camera.axes[2]) / ARCSEC)
        if not allowed or (found_by_pointing and offset <= _OFFSET_SLACK * allowed):
            return
        worst_px = worst_miss_px(detector.calibration.to_sky, result.to_sky, detector.width, detector.height)
        if not worst_px * result.scale_arcsec_px <= allowed:
            what = f"pointing is {angle(offset / 3600, 2)} off" if offset > allowed else "roll or its scale is off"
            how = "" if found_by_pointing else ", so the stars were found by a blind search"
            result.notices = [text for text in result.notices if text != WRONG_HEADER]
            result.notices.append(f"the header is wrong: its {what}{how}")

    def _finished(self, number: int, result: Result) -> Result:
        rankings = self.rankings[number]
        result.seconds = rankings.seconds
        result.notices = self.notices[number] + result.notices
        if result:
            result.notices += _epoch_notices(result, self.request.epoch or rankings.frame.epoch)
        return result


def _epoch_notices(solution: Solution, epoch: float | None) -> list[str]:
    """A warning if the stars are not at the picture's date, and that matters at its scale."""
    tier = solution.matched_tier
    if tier.has_motions:
        if epoch is None and _USUAL_YEARS * _typical_motion_px_yr(solution) > _NOTICEABLE_DRIFT_PX:
            return [f"the picture has no date, so the stars stay at epoch {tier.epoch:g}; --epoch gives one"]
        return []
    years = abs(epoch - tier.epoch) if epoch and tier.epoch else 0
    drift_px = years * _USUAL_MOTION_ARCSEC_YR / solution.scale_arcsec_px
    if drift_px <= _NOTICEABLE_DRIFT_PX:
        return []
    return [
        f"the picture is from {epoch:.1f}, and the index has its stars at epoch {tier.epoch:g} without their motions; "
        f"a typical star has moved {drift_px:.2g} pixels, and a near one more; build the index from a catalog that has "
        "motions, and leave out curate: {keep_motions: false}"
    ]


def _typical_motion_px_yr(solution: Solution) -> float:
    """The median of the stored motions of the stars in a frame."""
    tier = solution.matched_tier
    radius_rad = solution.astrometry.radius_px * solution.scale_arcsec_px * ARCSEC
    stars = tier.stars_in_cone(unit_vectors(solution.ra_deg, solution.dec_deg), min(radius_rad, math.pi))
    speeds = np.hypot(*tier.arrays["motions"][stars[:_MOST_JUDGED_STARS]].T)
    speeds = speeds[speeds > 0]
    return float(np.median(speeds)) / 1000 / solution.scale_arcsec_px if len(speeds) else 0.0
