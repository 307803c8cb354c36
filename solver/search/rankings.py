"""The lists of sources that a picture or a source list gives to the search."""

import time
from collections.abc import Iterator
from itertools import tee

import numpy as np

from solver.inputs import Picture, SourceList
from solver.search.schedule import NamedSources


class InputRankings:
    """Iterates over a frame's rankings of sources, the best first.

    The best is made at once. Each of the others is made when it is first reached, and is then kept.
    """

    def __init__(self, frame: Picture | SourceList, cosmic_rays: bool = False) -> None:
        self.frame = frame
        self.seconds = {"read": 0.0, "detect": 0.0, "search": 0.0}
        self._unread = _rankings(self.frame, cosmic_rays, self.seconds)
        _, self.best_xy = next(iter(self))

    def __iter__(self) -> Iterator[NamedSources]:
        self._unread, copy = tee(self._unread)
        return copy


def _rankings(frame: Picture | SourceList, cosmic_rays: bool, seconds: dict[str, float]) -> Iterator[NamedSources]:
    if isinstance(frame, SourceList):
        yield None, np.array(frame.xy, float, order="C")
        return
    started = time.perf_counter()
    from solver.detect import rankings

    for ranking in rankings(frame, cosmic_rays):
        seconds["detect"] += time.perf_counter() - started
        yield ranking.name, np.array(ranking.xy, float, order="C")
        started = time.perf_counter()
    seconds["detect"] += time.perf_counter() - started
