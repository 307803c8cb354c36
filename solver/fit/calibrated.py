"""From the solution of a focal plane to that of each detector, with the header's distortion or with a fitted one.

Every choice is between a simpler model and a freer one. The freer one is taken only if it predicts the stars that are
left out of its fit clearly better, because a few stars fix a pointing well and a distortion badly.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalogs.sky.sphere import ARCSEC, separation_rad
from solver.fit.choice import OUTLIER_SIGMAS
from solver.fit.distortion import Fitted, fit_astrometry, models_of_order
from solver.fit.linear import LEAST_MATCHES
from solver.fit.objections import Objection, order_objection, refusal
from solver.fit.references import nearest_within
from solver.fit.robust import robust_noise
from solver.fit.terms import SIMILARITY
from solver.focal_plane import FocalPlane, PlaneSources
from solver.results import Matches, Result, Solution, Uncertainty
from solver.settings import Distortion, forced_order
from solver.wcs import EXACT_PX, Astrometry, PixelsToSky, as_complex, frame_points, powers, worst_miss_px

_CLEAR_GAIN = 4.0  # in the natural log of the likelihood of the stars that are left out
_LEAST_OWN_STARS = 4  # to place a detector without the others
_LEAST_FREE_STARS = 6  # to fit a shear, or anything more
# A fitted distortion may differ from the header's over the frame by this many times what the stars show of it.
_MOST_EXTRAPOLATION = 10
_SAME_SOURCE_PX = 1e-3
_WORTH_A_NOTICE_PX = 0.5
_MOST_UNWRITABLE_PX = 0.1  # a calibration is kept only if some header can describe it this well


class _Mapping(NamedTuple):
    """A way to put one detector on the sky."""

    to_sky: PixelsToSky
    kept: np.ndarray  # which of the detector's matches agree with it
    held_out_arcsec: np.ndarray
    uncertainty: Uncertainty | None
    astrometry: Astrometry | None = None  # if it is fitted without the calibration


def _clearly_better(new_arcsec: np.ndarray, old_arcsec: np.ndarray, scale_arcsec_px: float) -> bool:
    """Compare the misses of stars that were left out of two fits. An outlier counts as a miss of a few sigma."""
    floor = EXACT_PX * scale_arcsec_px
    cap = OUTLIER_SIGMAS * min(robust_noise(misses, floor) for misses in (new_arcsec, old_arcsec))
    new, old = (np.mean(np.clip(misses, floor, cap) ** 2) for misses in (new_arcsec, old_arcsec))
    return len(new_arcsec) * math.log(old / new) > _CLEAR_GAIN


def _rigid_fit(matched: Matches, first: Astrometry, may_scale: bool, may_shear: bool) -> Fitted:
    """The pointing and the roll, at the scale of `first`; and the scale, or even a shear, if the stars ask for it."""
    best = fit_astrometry(matched, first, [SIMILARITY], keep_scale=True)
    if not may_scale:
        return best
    models = (SIMILARITY, powers(1)) if may_shear and len(matched.xy) >= _LEAST_FREE_STARS else (SIMILARITY,)
    for model in models:
        freer = fit_astrometry(matched, first, [model])
        if _clearly_better(freer.held_out_arcsec, best.held_out_arcsec, first.scale_arcsec_px):
            best = freer
    return best


class PlaneFit:
    """The fit of a focal plane. `joint` is its solution as one frame of ideal pixels, which `sources` are in."""

    def __init__(self, joint: Solution, plane: FocalPlane, sources: PlaneSources, distortion: Distortion) -> None:
        self.joint = joint
        self.plane = plane
        self.sources = sources
        self.distortion = distortion
        self.matched_rows = self._rows_of(joint.matched.xy)
        found = joint.astrometry
        stretch = plane.claimed.scale_arcsec_px / found.scale_arcsec_px
        cd1_1, cd1_2, cd2_1, cd2_2 = (step * stretch for step in found.cd_deg_px)
        self.first = replace(found, cd_deg_px=(cd1_1, cd1_2, cd2_1, cd2_2), distortion=None)
        self.whole = self._rigid(joint.matched) if joint.uncertainty else None  # or else it is not to be refined

    def results(self) -> Iterator[Result]:
        """One for each detector."""
        return map(self._result, range(len(self.plane.detectors)))

    def _rigid(self, matched: Matches) -> Fitted:
        return _rigid_fit(
            matched, self.first, may_scale=not self.plane.is_fisheye, may_shear=self.distortion != "header"
        )

    def _rows_of(self, ideal_xy: np.ndarray) -> np.ndarray:
        points = as_complex(self.sources.ideal_xy)
        radii = np.full(len(ideal_xy), _SAME_SOURCE_PX)
        return nearest_within(points, np.argsort(points.real), as_complex(ideal_xy), radii)

    def _result(self, number: int) -> Result:
        detector = self.plane.detectors[number]
        mine = self.sources.detector[self.matched_rows] == number
        matched = Matches(self.sources.own_xy[self.matched_rows[mine]], self.joint.matched.vectors[mine])
        notices: list[str] = []
        objection: Objection = None
        mapping = self._calibrated(number, mine, notices)
        astrometry = Astrometry.approximating(mapping.to_sky, detector.width, detector.height)
        if (order := forced_order(self.distortion)) is not None:
            mapping, objection = _of_order(order, mapping, matched, astrometry)
        elif self.distortion == "auto" and self.whole:
            mapping = _header_or_fitted(mapping, matched, astrometry, notices)
        solution = self._solution(number, mapping, matched, mapping.astrometry or astrometry)
        solution.notices = notices
        miss_px = worst_miss_px(solution.to_sky, mapping.to_sky, detector.width, detector.height)
        if miss_px > _MOST_UNWRITABLE_PX:
            objection = f"no WCS follows the header's projection within {miss_px:.2g} pixels", "use --ignore-header"
        return refusal(solution, objection) if objection else solution

    def _calibrated(self, number: int, mine: np.ndarray, notices: list[str]) -> _Mapping:
        """The detector where the plane puts it, unless its own stars clearly put it elsewhere."""
        detector = self.plane.detectors[number]

        def through(ideal: Astrometry) -> PixelsToSky:
            return lambda xy: ideal.to_sky(self.plane.ideal_xy(number, xy))

        def mapping(fit: Fitted, rows: np.ndarray | slice) -> _Mapping:
            outline = self.plane.ideal_xy(number, frame_points(detector.width, detector.height, 3))
            return _Mapping(
                through(fit.astrometry), fit.kept[rows], fit.held_out_arcsec[rows], fit.rigid_uncertainty(outline)
            )

        if self.whole is None:
            return _Mapping(through(self.joint.astrometry), mine[mine], np.zeros(mine.sum()), None)
        rigid = mapping(self.whole, mine)
        if mine.all() or mine.sum() < _LEAST_OWN_STARS:
            return rigid
        own = mapping(self._rigid(Matches(*(column[mine] for column in self.joint.matched))), slice(None))
        if not _clearly_better(own.held_out_arcsec, rigid.held_out_arcsec, self.first.scale_arcsec_px):
            return rigid
        if (moved_px := worst_miss_px(own.to_sky, rigid.to_sky, detector.width, detector.height)) > _WORTH_A_NOTICE_PX:
            notices.append(misplacement_notice(moved_px))
        return own

    def _solution(self, number: int, mapping: _Mapping, matched: Matches, astrometry: Astrometry) -> Solution:
        detector = self.plane.detectors[number]
        with_optics = detector.has_optics and mapping.astrometry is None
        size = (detector.width, detector.height)
        pattern = self._rows_of(self.joint.pattern_xy)
        solution = replace(
            self.joint,
            astrometry=astrometry,
            matched=Matches(matched.xy[mapping.kept], matched.vectors[mapping.kept]),
            pattern_xy=self.sources.own_xy[
                pattern if (self.sources.detector[pattern] == number).all() else pattern[:0]
            ],
            sources_xy=self.sources.own_xy[self.sources.detector == number],
            uncertainty=mapping.uncertainty,
            keeps_header_distortion=with_optics,
            calibration=detector.calibration.repointed(mapping.to_sky, *size) if with_optics else None,
        )
        if solution.matches:  # or else the figure is that of the whole plane
            solution.rms_arcsec = solution.matched.rms_arcsec(solution.to_sky)
        return solution


def misplacement_notice(moved_px: float) -> str:
    return (
        f"the header's place for this detector among the others is off by up to {moved_px:.2g} pixels, "
        "so it was fitted to its own stars"
    )


def _free_fit(matched: Matches, near: Astrometry, order: int | None) -> Fitted:
    return fit_astrometry(matched, replace(near, distortion=None), models_of_order(order))


def _free_mapping(fit: Fitted) -> _Mapping:
    return _Mapping(fit.astrometry.to_sky, fit.kept, fit.held_out_arcsec, fit.uncertainty(), fit.astrometry)


def _of_order(order: int, calibrated: _Mapping, matched: Matches, near: Astrometry) -> tuple[_Mapping, Objection]:
    """The fit of a given order. With too few stars, a linear one is taken from the calibration."""
    if calibrated.uncertainty is None or (order <= 1 and len(matched.xy) < _LEAST_FREE_STARS):
        linear = Astrometry.approximating(calibrated.to_sky, near.width, near.height, most_order=1)
        return calibrated._replace(to_sky=linear.to_sky, astrometry=linear), None
    fit = _free_fit(matched, near, order) if len(matched.xy) >= LEAST_MATCHES else None
    return _free_mapping(fit) if fit else calibrated, order_objection(order, len(matched.xy), fit)


def _header_or_fitted(calibrated: _Mapping, matched: Matches, near: Astrometry, notices: list[str]) -> _Mapping:
    if len(matched.xy) < _LEAST_FREE_STARS:
        return calibrated
    fitted = _free_fit(matched, near, None)
    if not _clearly_better(fitted.held_out_arcsec, calibrated.held_out_arcsec, near.scale_arcsec_px):
        return calibrated
    grid = frame_points(near.width, near.height, 9)
    apart_arcsec = separation_rad(fitted.astrometry.to_sky(grid), calibrated.to_sky(grid)) / ARCSEC
    shown_px = math.sqrt(np.mean(calibrated.held_out_arcsec[fitted.kept] ** 2)) / near.scale_arcsec_px
    trusted = math.sqrt(np.mean(apart_arcsec**2)) / near.scale_arcsec_px < _MOST_EXTRAPOLATION * shown_px
    if shown_px > _WORTH_A_NOTICE_PX:
        outcome = "so the distortion was fitted" if trusted else "but they cover too little of the frame to fit another"
        notices.append(f"the header's distortion misses the stars by {shown_px:.2g} pixels, {outcome}")
    return _free_mapping(fitted) if trusted else calibrated
