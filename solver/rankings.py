"""The lists of sources that a picture or a source list gives to the search."""

import math
import time
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, tee
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from catalogs.base.properties import unlocked_property
from solver.camera.pixels import NamedSources
from solver.inputs import Frame, Picture, SourceList
from solver.inputs.other_images import OtherImage
from solver.inputs.reading import readable_others

if TYPE_CHECKING:
    from solver.detect import Ranking
    from solver.detect.scene import Texture

Item = TypeVar("Item")


class Replayed(Generic[Item]):
    """Iterates over some items many times. Each is made when it is first reached, and is then kept.

    A subclass must not make them in a method. That would be a cycle of references, and a picture's pixels would stay
    in memory until Python next collects garbage.
    """

    def __init__(self, items: Iterable[Item]) -> None:
        self._unread = iter(items)

    def __iter__(self) -> Iterator[Item]:
        self._unread, copy = tee(self._unread)
        return copy


def _detections(picture: Picture, cosmic_rays: bool, times_s: list[float]) -> Iterator["Ranking"]:
    """A picture's rankings. The time that each takes is appended to `times_s`."""
    started = time.perf_counter()
    from solver.detect import rankings

    for ranking in rankings(picture, cosmic_rays):
        times_s.append(time.perf_counter() - started)
        yield ranking
        started = time.perf_counter()
    times_s.append(time.perf_counter() - started)


def _named(made: list["Ranking"], ranking: "Ranking") -> NamedSources:
    made.append(ranking)
    return ranking.name, np.array(ranking.xy, float, order="C")


class InputRankings(Replayed[NamedSources]):
    """A frame's rankings of sources, the best first. The best is made at once."""

    def __init__(self, frame: Frame, cosmic_rays: bool = False) -> None:
        self.frame = frame
        self._times_s: list[float] = []
        self.best_detection: Ranking | None = None  # None for a source list
        self._made: list[Ranking] = []
        self._others: list[tuple[np.ndarray, OtherImage]] = []
        if isinstance(frame, SourceList):
            self.best_xy = np.array(frame.xy, float, order="C")
            super().__init__([(None, self.best_xy)])
        else:
            detections = _detections(frame, cosmic_rays, self._times_s)
            self.best_detection = best = next(detections)
            super().__init__(map(partial(_named, self._made), chain([best], detections)))
            _, self.best_xy = next(iter(self))

    @property
    def detect_s(self) -> float:
        """The time that detection has taken so far."""
        return math.fsum(self._times_s)

    @unlocked_property
    def texture(self) -> "Texture":
        from solver.detect.scene import Texture, texture_of

        return texture_of(self.frame) if isinstance(self.frame, Picture) else Texture()

    @unlocked_property
    def has_only_hot_pixels(self) -> bool:
        from solver.detect.dark_frames import has_only_hot_pixels

        frame, best = self.frame, self.best_detection
        return isinstance(frame, Picture) and best is not None and has_only_hot_pixels(frame, best)

    def detection_of(self, xy: np.ndarray) -> "Ranking | None":
        """All that is known of the sources of one of the rankings. None for a source list."""
        return next((ranking for ranking in self._made if np.array_equal(ranking.xy, xy)), None)

    def other_images(self, same_exposure: bool) -> list[OtherImage]:
        """The other images in the file: those of this exposure, or else those of others."""
        others = self.frame.other_images if isinstance(self.frame, Picture) else ()
        return [other for other in others if other.same_exposure == same_exposure]

    def of_other_images(self, same_exposure: bool) -> Iterable[NamedSources]:
        """The best ranking of each of the `other_images`."""
        if isinstance(self.frame, Picture) and (others := self.other_images(same_exposure)):
            return Replayed(self._best_of(self.frame, others))
        return ()

    def _best_of(self, own: Picture, others: list[OtherImage]) -> Iterator[NamedSources]:
        for other, picture in readable_others(own, others):
            name, xy = _named(self._made, next(_detections(picture, False, self._times_s)))
            self._others.append((xy, other))
            yield name, xy

    def image_of(self, xy: np.ndarray) -> OtherImage | None:
        """The other image that gave a ranking, if one did."""
        return next((other for sources, other in self._others if sources is xy), None)
