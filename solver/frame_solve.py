"""Solve one frame: a picture as it is, or a focal plane in its ideal pixels."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, zip_longest

import numpy as np

from solver.attempt import Attempt
from solver.focal_plane import FocalPlane, PlaneSources
from solver.frame import MAX_DEEP_SOURCES
from solver.inputs.hints import HeaderHints, hints_from_cards
from solver.results import Result, Solution
from solver.search.diagnosis import diagnosis
from solver.search.findings import Findings
from solver.search.rankings import InputRankings, Replayed
from solver.search.schedule import Search, TierSet
from solver.search.steps import Leads, NamedSources
from solver.settings import FitOptions, Hints, Request, checked_hints

WRONG_HEADER = "the pointing or the scale in the header is wrong, and was dropped"
_FORGIVEN_ASPECT = 0.04  # pixels this near to square are solved as square ones
_HINT_SLACK = 0.02  # a share of the scale, and an angle in radians
_POINTING_SHARE = 0.5  # of the timeout, that the search near the header's pointing may take


def search_result(
    search: Search, matches: Iterator[Solution], findings: Findings, xy: np.ndarray, fit: FitOptions | None
) -> Result:
    """The first of a search's matches that refines soundly; or, with no options for a `fit`, the first match.

    A match through a guessed lens is always refined, because it fixes only a part of the frame.
    """
    result: Result | None = next(matches, None)
    if result and (fit or result.astrometry.projection != "TAN"):
        from solver.fit.refinement import first_sound_fit

        is_guessed = result.astrometry.projection != "TAN"
        result = first_sound_fit(chain([result], matches), search.tiers.tiers, search.attempt, fit or FitOptions())
        if result and is_guessed:
            result = _within_hints(result, findings.given)
    if result is None:
        return diagnosis(search, findings, xy)
    if result and search.is_blind and findings.claimed != findings.given and not _obeys(result, findings.claimed):
        result.notices.append(WRONG_HEADER)
    return result


def _obeys(solution: Solution, hints: Hints) -> bool:
    return hints.allow(solution.ra_deg, solution.dec_deg, solution.scale_arcsec_px)


def _within_hints(solution: Solution, hints: Hints) -> Result:
    """The hints are looser for a guessed lens, so its fit is held to them."""
    from solver.fit.objections import refusal

    if _obeys(solution, hints.widened(_HINT_SLACK, _HINT_SLACK)):
        return solution
    return refusal(solution, (f"at {solution.scale_arcsec_px:.4g} arcsec/px that is outside the hints", "check them"))


def solve_as_it_is(
    tiers: TierSet,
    rankings: InputRankings,
    request: Request,
    timeout_s: float,
    beside: Hints | None = None,
    other_images: bool = False,
) -> Result:
    """Search in the frame's own pixels, and perhaps in the `other_images` of its file.

    Hints from a detector `beside` it are tried first, in place of the header's.
    """
    frame = rankings.frame
    header = HeaderHints() if request.ignore_header else frame.hints
    aspects = _aspects(request.pixel_aspect, header.pixel_aspect)
    given = request.hints(frame.width, aspects)
    claimed = given.narrowed_by(beside or checked_hints(frame.width, header.scale_arcsec_px, None, header.near_deg))
    attempt = tiers.attempt(frame.width, frame.height, rankings.seconds)
    search = Search(attempt, tiers, timeout_s, request.cancel)
    findings = Findings(attempt, tiers, given, given if beside else claimed, rankings)
    alike, series = (rankings.of_other_images(same) if other_images else None for same in (True, False))
    leads = Leads(aspects, not request.pixel_aspect, other_images=alike or (), is_hopeless=findings.is_plain)
    matches = search.matches(rankings, given, claimed, leads=leads, last_resorts=series)
    result = search_result(search, matches, findings, rankings.best_xy, request.fit_options(frame.epoch))
    if result and (other := rankings.image_of(result.sources_xy)):
        result.other_image = other
        moved = "" if other.same_exposure else ", and holds for the others only if the camera kept its pointing"
        result.notices.append(f"the first choice did not solve: the solution is that of {other}{moved}")
    return result


def _aspects(given: float | None, claimed: float | None) -> tuple[float, ...]:
    """A header's aspect goes first, but it may be that of pixels which have since been made square."""
    if given:
        return (given,)
    return (claimed, 1.0) if claimed and abs(math.log(claimed)) > _FORGIVEN_ASPECT else (1.0,)


class _PlaneRankings(Replayed[NamedSources]):
    """The rankings of a focal plane. The n-th joins the n-th of each detector, or the best of one that has fewer."""

    def __init__(self, plane: FocalPlane, detectors: Sequence[InputRankings]) -> None:
        self.made: list[PlaneSources] = []
        super().__init__(self._joined(plane, detectors, self.made))
        _, self.best_xy = next(iter(self))

    @staticmethod
    def _joined(
        plane: FocalPlane, detectors: Sequence[InputRankings], made: list[PlaneSources]
    ) -> Iterator[NamedSources]:
        for row in zip_longest(*detectors):
            own = [ranking[1] if ranking else it.best_xy for ranking, it in zip(row, detectors, strict=True)]
            made.append(plane.sources(own))
            yield next(filter(None, row))[0], made[-1].ideal_xy


class PlaneSolve:
    """The solve of a focal plane, whose `detectors` give its sources."""

    def __init__(self, tiers: TierSet, plane: FocalPlane, detectors: Sequence[InputRankings], request: Request) -> None:
        self.tiers = tiers
        self.plane = plane
        self.detectors = detectors
        self.request = request
        self.epoch = request.epoch or detectors[0].frame.epoch
        self.found_by_pointing = False
        self._rankings = _PlaneRankings(plane, detectors)

    def joint_result(self, timeout_s: float, error_arcsec: float | None, pointing_first: bool) -> Result:
        """The result for the plane as one frame.

        With an `error_arcsec` there is a search near the pointing: first, or else after the header's hints have failed.
        """
        from solver.search.pointing import load_pointing_kernels

        if error_arcsec:
            load_pointing_kernels()
        claim = self.plane.claimed
        attempt = self.tiers.attempt(claim.width, claim.height, {"search": 0.0}, self.plane.area_px)
        search = Search(attempt, self.tiers, timeout_s, self.request.cancel)
        given = claimed = self.request.hints(self.plane.detectors[0].width)
        if not self.request.ignore_header:
            header = hints_from_cards({key: value for key, value, _ in claim.cards()}, claim.width, claim.height)
            claimed = given.narrowed_by(checked_hints(claim.width, header.scale_arcsec_px, None, header.near_deg))
        pointed = self._near_pointing(search, given, error_arcsec) if error_arcsec else iter(())
        first: Iterable[Solution] = pointed if pointing_first else ()
        findings = Findings(
            attempt, self.tiers, given, claimed, self.detectors[0] if len(self.detectors) == 1 else None
        )
        leads = Leads(any_aspect=False, any_lens=False, is_hopeless=findings.is_plain)
        matches = chain(first, search.matches(self._rankings, given, claimed, pointed, leads))
        fit = FitOptions(None, self.epoch, MAX_DEEP_SOURCES, any_lens=False) if self.request.refine else None
        result = search_result(search, matches, findings, self._rankings.best_xy, fit)
        self._charge(attempt)
        return result

    def detector_results(self, joint: Result) -> list[Result]:
        """The result of each detector, from that of the plane."""
        if not joint:
            return [replace(joint, sources_xy=it.best_xy, notices=list(joint.notices)) for it in self.detectors]
        from solver.fit.calibrated import PlaneFit

        started = time.perf_counter()
        sources = next(it for it in self._rankings.made if it.ideal_xy is joint.sources_xy)
        results = list(PlaneFit(joint, self.plane, sources, self.request.distortion).results())
        for result, detector in zip(results, self.detectors, strict=True):
            result.notices = joint.notices + result.notices
            if self.request.refine:
                detector.seconds["refine"] += time.perf_counter() - started
        return results

    def _near_pointing(self, search: Search, given: Hints, error_arcsec: float) -> Iterator[Solution]:
        from solver.search.pointing import PointingSearch

        until = time.perf_counter() + _POINTING_SHARE * search.timeout_s
        pointing = PointingSearch(search.attempt, self.tiers.indices, self.plane.camera, error_arcsec, self.epoch)
        for match in pointing.matches(self._rankings, lambda: search.out_of_time() or time.perf_counter() > until):
            if given.allow(match.ra_deg, match.dec_deg, match.scale_arcsec_px):
                self.found_by_pointing = True
                yield match
                self.found_by_pointing = False  # its fit was refused

    def _charge(self, attempt: Attempt) -> None:
        for detector in self.detectors:
            for step, seconds in attempt.seconds.items():
                detector.seconds[step] = detector.seconds.get(step, 0.0) + seconds
