"""The order of a search: which sweeps run over which sources, and in which views of them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from solver.search.lockstep import Sweep

if TYPE_CHECKING:
    from solver.search.views import TrialLenses, View

NamedSources = tuple[str | None, np.ndarray]  # the name of a ranking, if it has one, and its (n, 2) pixels

MIN_SOURCES = 5  # a triangle and two stars to check it
# Each costs several times the one before. Those with more slack are for distorted frames and poor centroids.
SWEEPS = (
    Sweep(depth=40, crowd=4),
    Sweep(depth=100, crowd=7, done_depth=40, done_crowd=4),
    Sweep(depth=300, crowd=9, done_depth=100, done_crowd=7),
    Sweep(depth=50, crowd=6, slack=2.2),
    Sweep(depth=150, crowd=16, done_depth=300, done_crowd=9),
    Sweep(depth=1000, crowd=9, done_depth=300, done_crowd=9),
    Sweep(depth=120, crowd=10, done_depth=50, done_crowd=6, slack=2.2),
    Sweep(depth=300, crowd=24, done_depth=150, done_crowd=16),
)
_FIRST, _SECOND, _LOOSE = SWEEPS[:1], SWEEPS[1:2], SWEEPS[3:4]
_QUICK = SWEEPS[:2]  # every ranking gets these before the best one gets the long sweeps
_HEADER_SWEEPS = SWEEPS[:4]


def _in_halves(sweep: Sweep, depth: int) -> tuple[tuple[Sweep], tuple[Sweep]]:
    """A sweep with a pause at a depth. Views are tried in the pauses, when they add little to the time so far."""
    return (sweep._replace(depth=depth),), (sweep._replace(done_depth=depth, done_crowd=sweep.crowd),)


_FIRST_START, _FIRST_END = _in_halves(SWEEPS[0], 24)
_SECOND_START, _SECOND_END = _in_halves(SWEEPS[1], 70)
_THIRD_START, _THIRD_END = _in_halves(SWEEPS[2], 150)
# Verification forgives about 5% of the aspect. Video has the first, and the last comes from binning or interlace.
_VIDEO_ASPECTS = (1.1, 1 / 1.1)
_OTHER_ASPECTS = (2.0, 0.5, *(aspect**sign for aspect in (1.21, 1.33, 1.47, 1.62, 1.8) for sign in (1, -1)))


class Step(NamedTuple):
    """Some sweeps over one ranking, in each of some views. None is the frame as it is."""

    ranking: NamedSources
    sweeps: Sequence[Sweep]
    views: "Iterable[View | None]"


class Leads(NamedTuple):
    """What a search knows beyond its hints, and what else it may try."""

    aspects: tuple[float, ...] = (1.0,)  # the shapes of a pixel that get every sweep, the likeliest first
    any_aspect: bool = True
    any_lens: bool = True
    other_images: Iterable[NamedSources] = ()  # of the same exposure
    is_hopeless: Callable[[], bool] = bool  # asked once the quick sweeps have failed


class Steps:
    """The steps for a frame, in about the order of their chance of success for their cost."""

    def __init__(self, size: tuple[int, int], leads: Leads) -> None:
        self.size = size
        self.leads = leads
        self.gave_up = False

    def with_header(self, best: NamedSources) -> Iterator[Step]:
        """The steps that a header's hints get."""
        yield self._own(best, _HEADER_SWEEPS[:2])
        yield from self._on_axis(best, _FIRST)
        yield self._own(best, _HEADER_SWEEPS[2:])

    def blind(self, rankings: Iterable[NamedSources]) -> Iterator[Step]:
        """The best ranking stays one sweep ahead of the others."""
        best = next(iter(rankings))
        yield self._own(best, _FIRST_START)
        # Sources that leave the corners empty make the frame's own sweeps slow, and are likely to be from a fisheye.
        is_round = self.leads.any_lens and self._leaves_corners_empty(best)
        yield from self._likely_lenses(best) if is_round else ()
        yield self._own(best, _FIRST_END + _SECOND_START)
        yield from () if is_round else self._on_axis(best, _FIRST)
        yield self._own(best, _SECOND_END)
        for image in self.leads.other_images:
            yield from self.glance(image)
        if self.leads.is_hopeless():
            self.gave_up = True
            for other in islice(rankings, 1, None):
                yield from self.glance(other)
            return
        yield self._stretched(best, _FIRST, _VIDEO_ASPECTS)
        if not is_round and (lenses := self._lenses(best)):
            yield Step(best, _FIRST, lenses.off_axis())
        yield self._own(best, _THIRD_START)
        yield from () if is_round else self._oblong_lenses(best)
        yield from self._other_cameras(best)
        for image in self.leads.other_images:
            yield self._own(image, _SECOND)
            yield from self._on_axis(image, _SECOND)
        yield self._own(best, _THIRD_END)
        for other in islice(rankings, 1, None):
            yield self._own(other, _QUICK)
            yield from self._on_axis(other, _FIRST)
        yield self._stretched(best, _SECOND, _VIDEO_ASPECTS + _OTHER_ASPECTS[:2])
        for ranking in rankings:
            yield from self._on_axis(ranking, _LOOSE if ranking is best else _SECOND)
        for at in range(len(_QUICK), len(SWEEPS)):
            yield self._own(best, SWEEPS[at + 1 : at + 2])
            for other in islice(rankings, 1, None):
                yield self._own(other, SWEEPS[at : at + 1])

    def glance(self, ranking: NamedSources) -> Iterator[Step]:
        """The cheapest steps, which solve most pictures."""
        yield self._own(ranking, _FIRST)
        yield from self._on_axis(ranking, _FIRST)

    def _leaves_corners_empty(self, ranking: NamedSources) -> bool:
        from solver.search.views import leaves_corners_empty

        return leaves_corners_empty(ranking[1], math.hypot(*self.size) / 2)

    def _likely_lenses(self, best: NamedSources) -> Iterator[Step]:
        if lenses := self._lenses(best):
            yield Step(best, _FIRST, chain(lenses.on_axis(), lenses.off_axis()))
            yield from self._oblong_lenses(best)

    def _oblong_lenses(self, best: NamedSources) -> Iterator[Step]:
        if self.leads.any_aspect and (lenses := self._lenses(best)):
            yield Step(best, _FIRST, chain.from_iterable(map(lenses.on_axis, _VIDEO_ASPECTS)))

    def _other_cameras(self, best: NamedSources) -> Iterator[Step]:
        if lenses := self._lenses(best):
            yield Step(best, _FIRST, lenses.off_centre())
            yield Step(best, _SECOND, lenses.on_axis())
        yield self._stretched(best, _FIRST, _OTHER_ASPECTS)

    def _own(self, ranking: NamedSources, sweeps: Sequence[Sweep]) -> Step:
        return Step(ranking, sweeps, map(self._stretch, self.leads.aspects))

    def _stretched(self, ranking: NamedSources, sweeps: Sequence[Sweep], aspects: Sequence[float]) -> Step:
        return Step(ranking, sweeps, map(self._stretch, aspects if self.leads.any_aspect else ()))

    def _stretch(self, aspect: float) -> "View | None":
        if aspect == 1:
            return None
        from solver.search.views import Stretch

        return Stretch(*self.size, aspect)

    def _lenses(self, ranking: NamedSources) -> "TrialLenses | None":
        from solver.search.views import TrialLenses

        _, xy = ranking
        possible = self.leads.any_lens and len(xy) >= MIN_SOURCES
        return TrialLenses(*self.size, xy, self.leads.aspects[0]) if possible else None

    def _on_axis(self, ranking: NamedSources, sweeps: Sequence[Sweep]) -> Iterator[Step]:
        if lenses := self._lenses(ranking):
            yield Step(ranking, sweeps, lenses.on_axis())
