"""Solve one frame: a picture as it is, or a focal plane in its ideal pixels."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, tee, zip_longest

import numpy as np

from solver.attempt import Attempt
from solver.focal_plane import FocalPlane, PlaneSources
from solver.frame import MAX_DEEP_SOURCES
from solver.inputs.hints import hints_from_cards
from solver.results import Failure, Result, Solution
from solver.search.diagnosis import diagnosis
from solver.search.rankings import InputRankings
from solver.search.schedule import NamedSources, Search, TierSet
from solver.settings import FitOptions, Hints, Request, checked_hints

_POINTING_SHARE = 0.5  # of the timeout, that the search near the header's pointing may take


def search_result(
    search: Search, matches: Iterator[Solution], hints: Hints, xy: np.ndarray, fit: FitOptions | None
) -> Result:
    """The first of a search's matches that refines soundly; or, with no options for a `fit`, the first match."""
    attempt = search.attempt
    if fit:
        from solver.fit.refinement import first_sound_fit

        result = first_sound_fit(matches, search.tiers.tiers, attempt, fit)
    else:
        result = next(matches, None)
    if result is None:
        return Failure(*diagnosis(search, hints), attempt.effort, attempt.seconds, xy)
    return result


def solve_as_it_is(
    tiers: TierSet, rankings: InputRankings, request: Request, timeout_s: float, beside: Hints | None = None
) -> Result:
    """Search in the frame's own pixels. Hints from a detector `beside` it are tried first, in place of the header's."""
    frame = rankings.frame
    attempt = tiers.attempt(frame.width, frame.height, rankings.seconds)
    search = Search(attempt, tiers, timeout_s, request.cancel)
    given = claimed = request.hints(frame.width)
    if beside:
        claimed = given.narrowed_by(beside)
    elif not request.ignore_header:
        claimed = given.narrowed_by(checked_hints(frame.width, frame.hints.scale_arcsec_px, None, frame.hints.near_deg))
    matches = search.matches(rankings, given, claimed)
    result = search_result(search, matches, given, rankings.best_xy, request.fit_options(frame.epoch))
    result.notices += [] if beside else search.notices
    return result


class _PlaneRankings:
    """The rankings of a focal plane. The n-th joins the n-th of each detector, or the best of one that has fewer."""

    def __init__(self, plane: FocalPlane, detectors: Sequence[InputRankings]) -> None:
        self.made: list[PlaneSources] = []
        self._unread = self._joined(plane, detectors)
        _, self.best_xy = next(iter(self))

    def __iter__(self) -> Iterator[NamedSources]:
        self._unread, copy = tee(self._unread)
        return copy

    def _joined(self, plane: FocalPlane, detectors: Sequence[InputRankings]) -> Iterator[NamedSources]:
        for row in zip_longest(*detectors):
            own = [ranking[1] if ranking else it.best_xy for ranking, it in zip(row, detectors, strict=True)]
            self.made.append(plane.sources(own))
            yield next(filter(None, row))[0], self.made[-1].ideal_xy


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
        matches = chain(first, search.matches(self._rankings, given, claimed, before_blind=pointed))
        fit = FitOptions(epoch=self.epoch, most_sources=MAX_DEEP_SOURCES) if self.request.refine else None
        result = search_result(search, matches, given, self._rankings.best_xy, fit)
        result.notices += search.notices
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
