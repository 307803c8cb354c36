"""The lists of sources that a picture or a source list gives to the search."""

import time
from collections.abc import Iterable, Iterator
from itertools import tee
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from solver.inputs import Picture, SourceList
from solver.inputs.other_images import OtherImage
from solver.inputs.reading import readable_others
from solver.search.steps import NamedSources

if TYPE_CHECKING:
    from solver.detect import Ranking

Item = TypeVar("Item")


class Replayed(Generic[Item]):
    """Iterates over some items many times. Each is made when it is first reached, and is then kept."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._unread = iter(items)

    def __iter__(self) -> Iterator[Item]:
        self._unread, copy = tee(self._unread)
        return copy


class InputRankings(Replayed[NamedSources]):
    """A frame's rankings of sources, the best first. The best is made at once."""

    def __init__(self, frame: Picture | SourceList, cosmic_rays: bool = False) -> None:
        self.frame = frame
        self.seconds = {"read": 0.0, "detect": 0.0, "search": 0.0}
        self.best_detection: Ranking | None = None  # None for a source list
        self._others: list[tuple[np.ndarray, OtherImage]] = []
        if isinstance(frame, SourceList):
            super().__init__([(None, np.array(frame.xy, float, order="C"))])
        else:
            super().__init__(self._detected(frame, cosmic_rays))
        _, self.best_xy = next(iter(self))

    def _detected(self, picture: Picture, cosmic_rays: bool) -> Iterator[NamedSources]:
        started = time.perf_counter()
        from solver.detect import rankings

        for ranking in rankings(picture, cosmic_rays):
            self.seconds["detect"] += time.perf_counter() - started
            self.best_detection = self.best_detection or ranking
            yield ranking.name, np.array(ranking.xy, float, order="C")
            started = time.perf_counter()
        self.seconds["detect"] += time.perf_counter() - started

    def is_scene(self) -> bool:
        """Whether it is a picture with the texture of clouds or of objects."""
        from solver.detect.scene import is_scene

        return isinstance(self.frame, Picture) and is_scene(self.frame)

    def of_other_images(self, same_exposure: bool) -> Iterable[NamedSources] | None:
        """The best ranking of each other image in the file, of this exposure or of others. None if there are none."""
        frame = self.frame
        others = [it for it in getattr(frame, "other_images", ()) if it.same_exposure == same_exposure]
        return Replayed(self._best_of(frame, others)) if others and isinstance(frame, Picture) else None

    def _best_of(self, own: Picture, others: list[OtherImage]) -> Iterator[NamedSources]:
        for other, picture in readable_others(own, others):
            name, xy = next(self._detected(picture, cosmic_rays=False))
            self._others.append((xy, other))
            yield name, xy

    def image_of(self, xy: np.ndarray) -> OtherImage | None:
        """The other image that gave a ranking, if one did."""
        return next((other for sources, other in self._others if sources is xy), None)
