"""From the solution of a focal plane to that of each detector, with the header's distortion or with a fitted one.

Every choice is between a simpler model and a freer one. The freer one is taken only if it predicts the stars that are
left out of its fit clearly better, because a few stars fix a pointing well and a distortion badly.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalogs.base.messages import Message, Option
from catalogs.base.properties import unlocked_property
from catalogs.sky.sphere import ARCSEC, separation_rad
from solver.camera.focal_plane import FocalPlane, PlacedDetector, PlaneSources
from solver.camera.mapping import EXACT_PX, Astrometry, CameraModel
from solver.camera.pixels import as_complex
from solver.fit.choice import OUTLIER_SIGMAS
from solver.fit.distortion import RIGID, Fitted, fit_astrometry
from solver.fit.linear import LEAST_MATCHES
from solver.fit.objections import Objection, order_objection, refusal
from solver.fit.references import nearest_within
from solver.fit.robust import robust_noise
from solver.notices import Notice
from solver.options import SolveOptions
from solver.results import Matches, Result, Solution, Uncertainty

CLEAR_GAIN = 4.0  # in the natural log of the likelihood of the stars that are left out
_LEAST_OWN_STARS = 4  # to place a detector without the others
_LEAST_FREE_STARS = 6  # to fit a shear, or anything more
# A fitted distortion may differ from the header's over the frame by this many times what the stars show of it.
_MOST_EXTRAPOLATION = 10
_LEAST_PLACING_STARS = 2  # one star leaves a detector free to turn, and may be a chance pair
# What a header's place for a detector is taken to be good to, if no stars test it: a share of its diagonal, or pixels.
_USUAL_MISPLACEMENT = 1e-3
_LEAST_MISPLACEMENT_PX = 2.0
_SAME_SOURCE_PX = 1e-3
_WORTH_A_NOTICE_PX = 0.5
_MOST_UNWRITABLE_PX = 0.1  # a calibration is kept only if some header can describe it this well


class _Mapping(NamedTuple):
    """A way to put one detector on the sky."""

    camera: CameraModel
    kept: np.ndarray  # which of the detector's matches agree with it
    held_out_arcsec: np.ndarray
    uncertainty: Uncertainty | None
    is_calibrated: bool  # whether it goes through the header's camera, or is fitted without


def held_out_gain(new_arcsec: np.ndarray, old_arcsec: np.ndarray, scale_arcsec_px: float) -> float:
    """Compare the misses of stars that were left out of two fits. An outlier counts as a miss of a few sigma."""
    floor = EXACT_PX * scale_arcsec_px
    cap = OUTLIER_SIGMAS * min(robust_noise(misses, floor) for misses in (new_arcsec, old_arcsec))
    new, old = (np.mean(np.clip(misses, floor, cap) ** 2) for misses in (new_arcsec, old_arcsec))
    return len(new_arcsec) * math.log(old / new)


def _clearly_better(new_arcsec: np.ndarray, old_arcsec: np.ndarray, scale_arcsec_px: float) -> bool:
    return held_out_gain(new_arcsec, old_arcsec, scale_arcsec_px) > CLEAR_GAIN


def _rigid_fit(matched: Matches, first: Astrometry, may_scale: bool, may_shear: bool) -> Fitted:
    """The pointing and the roll, at the scale of `first`; and the scale, or even a shear, if the stars ask for it."""
    best = fit_astrometry(matched, first, RIGID, keep_scale=True)
    if not may_scale:
        return best
    orders = (RIGID, 1) if may_shear and len(matched.xy) >= _LEAST_FREE_STARS else (RIGID,)
    for order in orders:
        freer = fit_astrometry(matched, first, order)
        if _clearly_better(freer.held_out_arcsec, best.held_out_arcsec, first.scale_arcsec_px):
            best = freer
    return best


class PlaneFit:
    """The fit of a focal plane. `joint` is its solution as one frame of ideal pixels, which `sources` are in."""

    def __init__(self, joint: Solution, plane: FocalPlane, sources: PlaneSources, options: SolveOptions) -> None:
        self.joint = joint
        self.plane = plane
        self.sources = sources
        self.options = options
        self.matched_rows = self._rows_of(joint.matched.xy)
        found = joint.astrometry
        stretch = plane.claimed.scale_arcsec_px / found.scale_arcsec_px
        cd1_1, cd1_2, cd2_1, cd2_2 = (step * stretch for step in found.cd_deg_px)
        self.first = replace(found, cd_deg_px=(cd1_1, cd1_2, cd2_1, cd2_2), distortion=None)
        self.whole = self._rigid(joint.matched) if joint.uncertainty else None  # or else it is not to be refined

    def results(self) -> list[Result]:
        """One for each detector."""
        return [self._result(number) for number in range(len(self.plane.cameras))]

    def _rigid(self, matched: Matches) -> Fitted:
        return _rigid_fit(
            matched, self.first, may_scale=not self.plane.is_fisheye, may_shear=self.options.distortion != "header"
        )

    def _rows_of(self, ideal_xy: np.ndarray) -> np.ndarray:
        points = as_complex(self.sources.ideal_xy)
        radii = np.full(len(ideal_xy), _SAME_SOURCE_PX)
        return nearest_within(points, np.argsort(points.real), as_complex(ideal_xy), radii)

    def _result(self, number: int) -> Result:
        mine = self.sources.detector[self.matched_rows] == number
        matched = Matches(self.sources.own_xy[self.matched_rows[mine]], self.joint.matched.vectors[mine])
        notices: list[Notice] = []
        objection: Objection = None
        mapping = self._calibrated(number, mine, notices)
        if self.options.order is not None:
            mapping, objection = _of_order(self.options.order, mapping, matched)
        elif self.options.distortion == "auto" and self.whole:
            mapping = _header_or_fitted(mapping, matched, notices)
        if mapping.is_calibrated and mapping.uncertainty:
            optics_arcsec = self._optics_doubt_arcsec(number, mapping, matched)
            place_arcsec = self._place_doubt_arcsec(mapping)
            stated = mapping.uncertainty.widened(place_arcsec, math.hypot(place_arcsec, optics_arcsec))
            mapping = mapping._replace(uncertainty=stated)
        if len(self.plane.cameras) > 1 and not mapping.kept.any():
            text = "no star was matched on this detector: its place among the others is only the header's"
            notices.append(Notice("detector_without_stars", text))
        solution = self._solution(number, mapping, matched, notices)
        if (miss_px := solution.camera.miss_px(mapping.camera)) > _MOST_UNWRITABLE_PX:
            remedy = Message("use {}", Option("ignore_header", True))
            objection = f"no WCS follows the header's projection within {miss_px:.2g} pixels", remedy
        return refusal(solution, objection) if objection else solution

    def _calibrated(self, number: int, mine: np.ndarray, notices: list[Notice]) -> _Mapping:
        """The detector where the plane puts it, unless its own stars clearly put it elsewhere."""

        def mapping(fit: Fitted, rows: np.ndarray | slice) -> _Mapping:
            camera = PlacedDetector(self.plane, number, fit.astrometry)
            uncertainty = fit.rigid_uncertainty(self.plane.ideal_xy(number, camera.points(3)))
            return _Mapping(camera, fit.kept[rows], fit.held_out_arcsec[rows], uncertainty, is_calibrated=True)

        if self.whole is None:
            camera = PlacedDetector(self.plane, number, self.joint.camera)
            return _Mapping(camera, mine[mine], np.zeros(mine.sum()), None, is_calibrated=True)
        rigid = mapping(self.whole, mine)
        if mine.all() or mine.sum() < _LEAST_OWN_STARS:
            return rigid
        own = mapping(self._rigid(Matches(*(column[mine] for column in self.joint.matched))), slice(None))
        if not _clearly_better(own.held_out_arcsec, rigid.held_out_arcsec, self.first.scale_arcsec_px):
            return rigid
        if (moved_px := own.camera.miss_px(rigid.camera)) > _WORTH_A_NOTICE_PX:
            notices.append(misplacement_notice(moved_px))
        return own

    def _place_doubt_arcsec(self, mapping: _Mapping) -> float:
        """How far a detector may lie from its place among the others, if it has too few stars for a fit of its own."""
        if len(self.plane.cameras) == 1 or len(mapping.kept) >= _LEAST_OWN_STARS:
            return 0.0
        usual_px = max(_LEAST_MISPLACEMENT_PX, _USUAL_MISPLACEMENT * 2 * mapping.camera.radius_px)
        usual_arcsec = usual_px * self.first.scale_arcsec_px
        if mapping.kept.sum() < _LEAST_PLACING_STARS:
            return usual_arcsec
        return float(np.median(mapping.held_out_arcsec))

    def _optics_doubt_arcsec(self, number: int, mapping: _Mapping, matched: Matches) -> float:
        """How far the header's distortion, which is kept, may be off at the worst point of a detector.

        It is the distance to a rival: one that bends the header's distortion to the stars, if they clearly ask for
        that; or one without any distortion, as a resampled picture has, if they cannot rule it out.
        """
        assert self.whole
        scale = self.first.scale_arcsec_px
        rivals: list[CameraModel] = []
        if self._bent and _clearly_better(self._bent.held_out_arcsec, self.whole.held_out_arcsec, scale):
            rivals.append(PlacedDetector(self.plane, number, self._bent.astrometry))
        if len(self.plane.cameras) == 1 and self.plane.has_optics and len(matched.xy) >= LEAST_MATCHES:
            plain = free_fit(matched, mapping.camera.astrometry, 0)
            if not _clearly_better(mapping.held_out_arcsec, plain.held_out_arcsec, scale):
                rivals.append(plain.astrometry)
        return max((rival.miss_px(mapping.camera) * scale for rival in rivals), default=0.0)

    @unlocked_property
    def _bent(self) -> Fitted | None:
        """The plane with whatever further distortion its stars bear out."""
        return free_fit(self.joint.matched, self.first, None) if self.joint.matches >= _LEAST_FREE_STARS else None

    def _solution(self, number: int, mapping: _Mapping, matched: Matches, notices: list[Notice]) -> Solution:
        header = self.plane.cameras[number]
        keeps_distortion = header.has_optics and mapping.is_calibrated
        camera = header.repointed(mapping.camera) if keeps_distortion else mapping.camera.astrometry
        kept = Matches(matched.xy[mapping.kept], matched.vectors[mapping.kept])
        pattern = self._rows_of(self.joint.pattern_xy)
        is_own_pattern = (self.sources.detector[pattern] == number).all()
        return replace(
            self.joint,
            camera=camera,
            matched=kept,
            rms_arcsec=kept.rms_arcsec(camera) if len(kept.xy) else self.joint.rms_arcsec,
            pattern_xy=self.sources.own_xy[pattern if is_own_pattern else pattern[:0]],
            sources_xy=self.sources.own_xy[self.sources.detector == number],
            uncertainty=mapping.uncertainty,
            keeps_header_distortion=keeps_distortion,
            notices=notices,
        )


def misplacement_notice(moved_px: float) -> Notice:
    text = (
        "the header's place for this detector among the others is off by up to {:.2g} pixels, "
        "so it was fitted to its own stars"
    )
    return Notice("detector_misplaced", text, moved_px)


def free_fit(matched: Matches, near: Astrometry, order: int | None) -> Fitted:
    return fit_astrometry(matched, replace(near, distortion=None), order)


def _free_mapping(fit: Fitted) -> _Mapping:
    return _Mapping(fit.astrometry, fit.kept, fit.held_out_arcsec, fit.uncertainty(), is_calibrated=False)


def _of_order(order: int, calibrated: _Mapping, matched: Matches) -> tuple[_Mapping, Objection]:
    """The fit of a given order. With too few stars, a linear one is taken from the calibration."""
    if calibrated.uncertainty is None or (order <= 1 and len(matched.xy) < _LEAST_FREE_STARS):
        linear = Astrometry.approximating(calibrated.camera, most_order=1)
        return calibrated._replace(camera=linear, is_calibrated=False), None
    fit = free_fit(matched, calibrated.camera.astrometry, order) if len(matched.xy) >= LEAST_MATCHES else None
    return _free_mapping(fit) if fit else calibrated, order_objection(order, len(matched.xy), fit)


def _header_or_fitted(calibrated: _Mapping, matched: Matches, notices: list[Notice]) -> _Mapping:
    if len(matched.xy) < _LEAST_FREE_STARS:
        return calibrated
    near = calibrated.camera.astrometry
    fitted = free_fit(matched, near, None)
    if not _clearly_better(fitted.held_out_arcsec, calibrated.held_out_arcsec, near.scale_arcsec_px):
        return calibrated
    grid = near.points(9)
    apart_arcsec = separation_rad(fitted.astrometry.to_sky(grid), calibrated.camera.to_sky(grid)) / ARCSEC
    shown_px = math.sqrt(np.mean(calibrated.held_out_arcsec[fitted.kept] ** 2)) / near.scale_arcsec_px
    trusted = math.sqrt(np.mean(apart_arcsec**2)) / near.scale_arcsec_px < _MOST_EXTRAPOLATION * shown_px
    if shown_px > _WORTH_A_NOTICE_PX:
        outcome = "so the distortion was fitted" if trusted else "but they cover too little of the frame to fit another"
        text = "the header's distortion misses the stars by {:.2g} pixels, {}"
        notices.append(Notice("header_distortion_misses", text, shown_px, outcome))
    return _free_mapping(fitted) if trusted else calibrated
