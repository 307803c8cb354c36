"""The lists of sources that a picture or a source list gives to the search."""

import os
import time
from collections.abc import Iterator
from itertools import tee
from pathlib import Path

import numpy as np

from catalogs.base.files import PathLike
from solver.inputs import Picture, SourceList, picture_from_array, read_input
from solver.search.schedule import NamedSources


class InputRankings:
    """Reads an input, and iterates over its rankings of sources, the best first.

    The best is made at once. Each of the others is made when it is first reached, and is then kept.
    """

    def __init__(self, image: PathLike | np.ndarray | Picture | SourceList) -> None:
        started = time.perf_counter()
        if isinstance(image, str | os.PathLike):
            image = read_input(Path(image))
        self.frame = image if isinstance(image, Picture | SourceList) else picture_from_array(image)
        self.seconds = {"read": time.perf_counter() - started, "detect": 0.0, "search": 0.0}
        self.notices = list(self.frame.notices)
        self._unread = _rankings(self.frame, self.seconds)
        _, self.best_xy = next(iter(self))

    def __iter__(self) -> Iterator[NamedSources]:
        self._unread, copy = tee(self._unread)
        return copy


def _rankings(frame: Picture | SourceList, seconds: dict[str, float]) -> Iterator[NamedSources]:
    if isinstance(frame, SourceList):
        yield None, np.array(frame.xy, float, order="C")
        return
    started = time.perf_counter()
    from solver.detect import rankings

    for ranking in rankings(frame):
        seconds["detect"] += time.perf_counter() - started
        yield ranking.name, np.array(ranking.xy, float, order="C")
        started = time.perf_counter()
    seconds["detect"] += time.perf_counter() - started
