"""A picture or source list being solved: its rankings of sources, its header's hints, and the order to try them in."""

import itertools
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from catalogs.base.files import PathLike
from catalogs.sky.sphere import ARCSEC, unit_vectors
from solver.inputs import Picture, SourceList, picture_from_array, read_input
from solver.results import Solution
from solver.search.schedule import LEVELS, Level, Pursuit
from solver.settings import Hints, checked_hints

_HEADER_SHARE = 0.25  # of the timeout, that a header's hints get before they are doubted
_QUICK_LEVELS = 2  # every ranking gets these before the best one gets the long sweeps


class Scene:
    """Reads an input and finds its first list of sources; the fall-backs are made only if they are needed."""

    def __init__(self, image: PathLike | np.ndarray | Picture | SourceList) -> None:
        started = time.perf_counter()
        if isinstance(image, str | os.PathLike):
            image = read_input(Path(image))
        self.frame = image if isinstance(image, Picture | SourceList) else picture_from_array(image)
        self.seconds = {"read": time.perf_counter() - started, "detect": 0.0, "search": 0.0}
        self.notices = list(self.frame.notices) if isinstance(self.frame, SourceList) else []
        self.lists: list[np.ndarray] = []
        self._names: list[str | None] = []
        self._coming = self._rankings()
        self._made(0)

    def _rankings(self) -> Iterator[tuple[str | None, np.ndarray]]:
        if isinstance(self.frame, SourceList):
            yield None, self.frame.xy
        else:
            from solver.detect import rankings

            yield from ((ranking.name, ranking.xy) for ranking in rankings(self.frame))

    def _made(self, number: int) -> bool:
        started = time.perf_counter()
        for name, xy in itertools.islice(self._coming, max(number + 1 - len(self.lists), 0)):
            self._names.append(name)
            self.lists.append(np.array(xy, float, order="C"))
        self.seconds["detect"] += time.perf_counter() - started
        return number < len(self.lists)

    def all_lists(self, first: int = 0) -> Iterator[tuple[int, np.ndarray]]:
        for number in itertools.takewhile(self._made, itertools.count(first)):
            yield number, self.lists[number]

    def _steps(self) -> Iterator[tuple[int, tuple[Level, ...]]]:
        """Rankings and levels, in about the order of their chance of success for their cost."""
        yield 0, LEVELS[: _QUICK_LEVELS + 1]
        for number, _ in self.all_lists(1):
            yield number, LEVELS[:_QUICK_LEVELS]
        for level in range(_QUICK_LEVELS, len(LEVELS)):
            yield 0, LEVELS[level + 1 : level + 2]
            for number, _ in self.all_lists(1):
                yield number, LEVELS[level : level + 1]

    def _header_hints(self, given: Hints) -> Hints:
        """The caller's hints, narrowed by the header's wherever those do not contradict them."""
        claimed = checked_hints(self.frame.width, self.frame.hints.scale_arcsec_px, None, self.frame.hints.near_deg)
        low, high = max(given.scale_low, claimed.scale_low), min(given.scale_high, claimed.scale_high)
        hints = given._replace(scale_low=low, scale_high=high) if low <= high else given
        return hints if given.near[3] < math.pi else hints._replace(near=claimed.near)

    def search(self, pursuit: Pursuit, given: Hints, ignore_header: bool, log_threshold: float) -> Solution | None:
        """The first match, if there is one before the deadline."""
        pursuit.seconds = self.seconds
        claimed = given if ignore_header else self._header_hints(given)
        if claimed != given:
            until = time.perf_counter() + _HEADER_SHARE * pursuit.timeout_s
            if first := pursuit.run(self.lists[0], claimed, LEVELS[:4], log_threshold, until):
                first.ranking = self._names[0]
                return first
            pursuit.reached_stars = False
        for number, levels in self._steps():
            if first := pursuit.run(self.lists[number], given, levels, log_threshold):
                first.ranking = self._names[number]
                if claimed != given and not _allows(claimed, first):
                    self.notices.append("the pointing or the scale in the header is wrong, and was dropped")
                return first
            if pursuit.out_of_time() or not pursuit.scale_bands(given):
                break
        return None


def _allows(hints: Hints, solution: Solution) -> bool:
    closeness = unit_vectors(solution.ra_deg, solution.dec_deg) @ hints.near[:3]
    in_cone = closeness >= math.cos(min(hints.near[3], math.pi))
    return bool(in_cone and hints.scale_low <= solution.scale_arcsec_px * ARCSEC <= hints.scale_high)
