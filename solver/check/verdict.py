"""From what the survey of a frame shows to a solution with an honest error, or to a refusal."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalogs.sky.sphere import ARCSEC, separation_rad
from solver.camera.pixels import Pixel, as_complex, as_xy
from solver.check.parts import CELLS, RECTANGLES, worst_part
from solver.check.survey import TWINNED_STARS, FramePart, Offset, Survey, covered_px, surveyed
from solver.fit.objections import refusal
from solver.fit.references import nearest_within
from solver.notices import Notice
from solver.results import Cause, Failure, Matches, Result, Solution
from solver.spare_cores import begun

# A measured miss up to the largest of these goes into the stated error. A larger one ends in a refusal.
_TOLERATED_PX = 3.0
_TOLERATED_SHARE = 0.0015  # of the diagonal
_TOLERATED_RADII = 2.0  # of the radius within which a star is found
_WORTH_A_NOTICE_PX = 0.5
_LEAST_SHIFTED = 3  # two stars that have moved alike may be a pair in space
_LEAST_SPAN = 0.03  # of the diagonal, and so may more that lie this close together
# A point lies among found stars if the mean of the directions to so many nearest ones is shorter than this.
_SURROUNDING = 8
_MOST_ONE_SIDED = 0.65
_SURE_STARS = 100  # fainter ones may have been found by chance
_LEAST_TWINNED = 0.4  # of the brightest stars
_FAINTER = 1.2  # the second images are clearly fainter if they lie this many times as far down the list
_LEAST_FAINTER_SHARE = 0.8
_MOST_UNEXPLAINED = 0.33  # of the brightest sources, before the others are searched for a second field
# The log likelihood ratios of a part: for its sources to be searched, and for it to contradict the fit if that fails.
_SUSPECT = 4.0
_LEAST_MISSED = 6.0
_LEAST_SUM = 12.0
# A list does not show what its sources look like. They are taken for trees or lamps if they are this many times as
# dense as in the rest of the frame, or if they lie under this share of their even spacing from each other.
_MOST_LIST_DENSITY = 3.0
_CLUMPED_SPACINGS = 0.35  # it is 0.5 for points at random
_STAR_LIKE = 0.6  # times the median stellarity of the matched sources
_LEAST_STAR_LIKE_SHARE = 0.6
_NEAR_SPACINGS = 0.8  # 87% of all places lie within this many spacings of one of some random points
_LEAST_EVEN_SHARE = 0.5
# The work for a search of the sources that are left over, in nominal seconds: for each source, the least and the most.
_WORK_S_PER_SOURCE = 3e-5
_WORK_S = (0.002, 0.01)
_ANY_SCALE_WORK_S = 0.1
_SAME_SCALE = 1.3

_CROP = "if the picture is a mosaic or a collage, or has an overscan strip, solve each part on its own"


class Witnesses(NamedTuple):
    """What the check may ask for when the survey finds something amiss."""

    first_pixel: Pixel  # of the frame, in the coordinates that its user knows
    stellarity: np.ndarray | None  # of each source, if they are those of a picture
    first_fit: Callable[[np.ndarray, tuple[float, float] | None, float], Solution | None]  # of pixels, scales, work
    refit: Callable[[Matches], Result | None] | None = None  # a new and checked fit that starts from other matches


def checked(solution: Solution, stars: np.ndarray, witnesses: Witnesses) -> Result:
    """The solution, with any miss that its frame shows in its stated error; or a refusal if that miss is large."""
    miss_px = math.hypot(solution.rms_arcsec / solution.scale_arcsec_px, solution.sip_miss_px)
    survey = surveyed(solution.astrometry, solution.sources_xy, stars, miss_px, lambda: covered_px(solution))
    has_part = survey.part.missed > _SUSPECT
    has_offset = survey.shift.tolerance_px or survey.twin.tolerance_px
    if not (survey.step_px or has_offset or has_part or survey.unexplained > _MOST_UNEXPLAINED):
        return solution
    inquiry = _Inquiry(solution, stars, survey, witnesses)
    leftover_fit = inquiry.leftover_fit
    if has_part and survey.unexplained > _MOST_UNEXPLAINED:  # there may be two searches
        leftover_fit = begun(leftover_fit)
    for examine in (inquiry.twins, inquiry.shifted_stars, inquiry.part, lambda: inquiry.second_field(leftover_fit)):
        if (result := examine()) is not None:
            return result
    return inquiry.widened()


def _nearest(points: np.ndarray, spots: np.ndarray, radius: float) -> np.ndarray:
    return nearest_within(points, points.real.argsort(), spots, np.full(len(spots), radius))


def _are_above_1(ratios: np.ndarray) -> bool:
    """Whether the ratios of some ranks show the first of each pair to be clearly the fainter."""
    return bool(np.median(ratios) > _FAINTER and np.mean(ratios > 1) >= _LEAST_FAINTER_SHARE)


def _are_clumped(points: np.ndarray, spacing_px: float) -> bool:
    """Clark and Evans's test, by the mean distance to the nearest neighbour."""
    distances = np.abs(points[:_SURE_STARS, None] - points)
    return bool(np.partition(distances, 1, axis=1)[:, 1].mean() < _CLUMPED_SPACINGS * spacing_px)


class _Inquiry:
    """Each examination returns the final result, or None to go on. `miss_px` is the largest miss that was let pass."""

    def __init__(self, solution: Solution, stars: np.ndarray, survey: Survey, witnesses: Witnesses) -> None:
        self.solution = solution
        self.stars = stars
        self.survey = survey
        self.witnesses = witnesses
        self.tight, self.loose = survey.pairings()
        self.size = (float(solution.camera.width), float(solution.camera.height))
        self.tolerated_px = max(
            _TOLERATED_PX,
            _TOLERATED_SHARE * math.hypot(*self.size),
            _TOLERATED_RADII * survey.found_px,
            covered_px(solution),
        )
        self.miss_px = survey.step_px
        self.notices: list[Notice] = []

    def widened(self) -> Solution:
        if self.miss_px > max(_WORTH_A_NOTICE_PX, covered_px(self.solution)):
            text = "the stars of some part of the frame miss the fit by {:.2g} pixels, which the stated error includes"
            self.notices.append(Notice("part_misses", text, self.miss_px))
        solution = self.solution
        assert solution.uncertainty
        miss_arcsec = self.miss_px * solution.scale_arcsec_px
        uncertainty = solution.uncertainty.widened(miss_arcsec / 2, miss_arcsec)  # the centre may lie in either part
        return replace(solution, uncertainty=uncertainty, notices=solution.notices + self.notices)

    def _box(self, points: np.ndarray) -> str:
        xy = as_xy(points) + self.witnesses.first_pixel + 1
        (left, low), (right, high) = xy.min(axis=0), xy.max(axis=0)
        return f"x {left:.0f} to {right:.0f} and y {low:.0f} to {high:.0f}"

    def _refusal(self, cause: Cause, problem: str, advice: str = _CROP) -> Failure:
        return replace(refusal(self.solution, (problem, advice)), cause=cause)

    def _double_exposure(self, how: str) -> Failure:
        problem = f"the picture is a double exposure: {how}, and no one WCS holds for both"
        return self._refusal("double_exposure", problem, "use a picture during which the camera did not move")

    def _at_offset(self, spots: np.ndarray, offset: Offset) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the spots that have a source without a partner at an offset, and the ranks of those sources."""
        (leftovers,) = np.nonzero(~self.tight.is_taken)
        nearest = _nearest(self.survey.sources[leftovers], spots + offset.px, offset.tolerance_px)
        (rows,) = np.nonzero(nearest >= 0)
        return rows, leftovers[nearest[rows]]

    def twins(self) -> Result | None:
        """Every star is there twice. The brighter image is the true one, if one is clearly brighter."""
        if not self.survey.twin.tolerance_px:
            return None
        found = np.flatnonzero(self.tight.partners >= 0)[:TWINNED_STARS]
        spots = self.tight.spots[found]
        rows, ranks = self._at_offset(spots, self.survey.twin)
        if len(rows) < _LEAST_SHIFTED:
            return None
        apart_px = abs(self.survey.twin.px)
        ratios = (ranks + 1) / (self.tight.partners[found[rows]] + 1)
        if _are_above_1(ratios):
            text = (
                "the bright stars have fainter images {:.3g} pixels away, as in a double exposure or a reflection; "
                "the WCS is that of the brighter images"
            )
            self.notices.append(Notice("double_exposure", text, apart_px))
            return None
        if len(rows) < _LEAST_TWINNED * len(found):
            return None
        if _are_above_1(1 / ratios) and self.witnesses.refit:
            stars = self.stars[_nearest(np.nan_to_num(self.survey.spots), spots[rows], 1e-6)]
            if (result := self.witnesses.refit(Matches(self.solution.sources_xy[ranks], stars))) is not None:
                return result
        if apart_px > self.tolerated_px:
            return self._double_exposure(f"each star has a second image {apart_px:.3g} pixels away")
        self.miss_px = max(self.miss_px, apart_px)
        return None

    def shifted_stars(self) -> Failure | None:
        """Some stars are all off by one offset. Among stars that are in place, they have only moved together."""
        shift, twin = self.survey.shift, self.survey.twin
        if not shift.tolerance_px or abs(shift.px - twin.px) < twin.tolerance_px:  # only their first image was missed
            return None
        missing = self.tight.spots[self.tight.partners < 0]
        shifted = missing[self._at_offset(missing, shift)[0]]
        if len(shifted) < 2 or np.abs(shifted - shifted[0]).max() < _LEAST_SPAN * math.hypot(*self.size):
            return None
        is_apart = not self._lie_among_found(shifted)
        if not is_apart and len(shifted) < _LEAST_SHIFTED:
            return None
        shift_px = abs(shift.px)
        if shift_px > self.tolerated_px and len(shifted) >= _LEAST_SHIFTED and is_apart:
            problem = f"{len(shifted)} others, within {self._box(shifted)}, are all {shift_px:.3g} pixels from that fit"
            return self._refusal("contradicted", problem)
        self.miss_px = max(self.miss_px, shift_px)
        return None

    def _fit_of(self, rows: np.ndarray, any_scale: bool = False) -> Solution | None:
        """The first match of some sources on their own."""
        scale = self.solution.scale_arcsec_px
        scales = None if any_scale else (scale / _SAME_SCALE, scale * _SAME_SCALE)
        work_s = _ANY_SCALE_WORK_S if any_scale else float(np.clip(_WORK_S_PER_SOURCE * len(rows), *_WORK_S))
        return self.witnesses.first_fit(self.solution.sources_xy[rows], scales, work_s)

    def leftover_fit(self) -> Solution | None:
        return self._fit_of(np.flatnonzero(~self.tight.is_taken))

    def _other_field(self, other: Solution | None) -> Failure | None:
        """A refusal if some sources match on their own, and too far from the solution to belong to it."""
        if not other:
            return None
        scale = self.solution.scale_arcsec_px
        misses_rad = separation_rad(self.solution.to_sky(other.matched.xy), other.matched.vectors)
        miss_px = float(np.median(np.nan_to_num(misses_rad, nan=math.pi))) / (scale * ARCSEC)
        if miss_px <= self.tolerated_px:
            self.miss_px = max(self.miss_px, miss_px)
            return None
        theirs = as_complex(other.matched.xy)
        place = f"RA {other.ra_deg:.3f}, Dec {other.dec_deg:+.3f}"
        if self._lie_among_found(theirs):
            return self._double_exposure(f"other sources among them match on their own, near {place}")
        return self._refusal("contradicted", f"the sources within {self._box(theirs)} match on their own, near {place}")

    def _lie_among_found(self, points: np.ndarray) -> bool:
        """Whether most of some points have found stars all round them, and not only on one side."""
        found = self.tight.spots[self.tight.partners >= 0][:_SURE_STARS]
        offsets = found - points[:_SURE_STARS, None]
        nearest = np.take_along_axis(offsets, np.abs(offsets).argsort(axis=1)[:, :_SURROUNDING], axis=1)
        return bool(np.median(np.abs(np.sign(nearest).mean(axis=1))) < _MOST_ONE_SIDED)

    def second_field(self, leftover_fit: Callable[[], Solution | None]) -> Failure | None:
        """Many of the brightest sources have no star, in no particular part of the frame."""
        if self.survey.unexplained <= _MOST_UNEXPLAINED or self.notices:
            return None
        return self._other_field(leftover_fit())

    def _is_in(self, part: FramePart, points: np.ndarray) -> np.ndarray:
        left, right, low, high = RECTANGLES[part.rectangle]
        column, row = np.clip(as_xy(points) * CELLS / self.size, 0, CELLS - 1).T
        return ((left <= column) & (column < right) & (low <= row) & (row < high)) != part.is_outside

    def part(self) -> Failure | None:
        """A part has both stars and sources, and they do not match. The sources may be stars, or lamps and leaves."""
        if self.survey.part.missed <= _SUSPECT:
            return None
        (rows,) = np.nonzero(self._is_in(self.survey.part, self.survey.sources) & ~self.loose.is_taken)
        if (failure := self._other_field(self._fit_of(rows))) is not None:
            return failure
        is_star_like = self._star_like()
        if is_star_like is not None and is_star_like[rows[rows < self.loose.depth]].mean() < _LEAST_STAR_LIKE_SHARE:
            return None
        if (failure := self._unmatched_field(is_star_like)) is not None:
            return failure
        is_clear = self.survey.part.missed >= _LEAST_MISSED and math.isfinite(self.survey.part.surplus)
        return self._other_field(self._fit_of(rows, any_scale=True)) if is_clear else None

    def _star_like(self) -> np.ndarray | None:
        if (stellarity := self.witnesses.stellarity) is None:
            return None
        return stellarity >= _STAR_LIKE * np.median(stellarity[self.tight.is_taken][: self.loose.depth])

    def _unmatched_field(self, is_star_like: np.ndarray | None) -> Failure | None:
        """A refusal if the sources of some part are as many, and as evenly spread, as its stars should be."""
        pairing = self.loose
        if is_star_like is not None:
            pairing = pairing._replace(is_taken=pairing.is_taken | ~is_star_like)
        part = FramePart(*worst_part(tuple(pairing), self.survey.sources, self.size, RECTANGLES))
        if part.missed < _LEAST_MISSED or part.missed + part.surplus < _LEAST_SUM:
            return None
        has_star = self._is_in(part, pairing.spots)
        missing = pairing.spots[has_star & (pairing.partners < 0)]
        bright = self.survey.sources[: pairing.depth]
        is_in = self._is_in(part, bright)
        leftovers = bright[is_in & ~pairing.is_taken[: pairing.depth]]
        left, right, low, high = RECTANGLES[part.rectangle]
        share = abs(part.is_outside - (right - left) * (high - low) / CELLS**2)
        spacing_px = math.sqrt(share * math.prod(self.size) / len(leftovers))
        is_spread = (_nearest(leftovers, missing, _NEAR_SPACINGS * spacing_px) >= 0).mean() >= _LEAST_EVEN_SHARE
        if not is_spread or self._lie_among_found(missing):
            return None
        is_dense = is_in.sum() / share > _MOST_LIST_DENSITY * (~is_in).sum() / (1 - share)
        if is_star_like is None and (is_dense or _are_clumped(leftovers, spacing_px)):
            return None
        problem = (
            f"the part within {self._box(leftovers)} contradicts them: it has {len(leftovers)} other sources like "
            f"stars, and shows {has_star.sum() - len(missing)} of its {has_star.sum()} index stars"
        )
        return self._refusal("contradicted", problem)
