"""The order of a search: which sweeps run over which sources, and in which views of them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, product
from typing import TYPE_CHECKING, NamedTuple

from solver.attempt import Attempt
from solver.camera.pixels import NamedSources
from solver.search.lockstep import Sweep

if TYPE_CHECKING:
    from solver.search.trial_lenses import Place
    from solver.search.views import FrameView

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
# Edges of the bands of field size, as the tangent of the frame's radius: 28° to 136° across the diagonal. A pattern
# far off axis is stretched, so each band codes the sources as its own typical lens would have seen them.
LENS_BANDS = ((0.0, 0.25), (0.25, 0.6), (0.6, 1.1), (1.1, 2.5))
_FIRST, _SECOND, _LOOSE = SWEEPS[:1], SWEEPS[1:2], SWEEPS[3:4]
_QUICK = SWEEPS[:2]  # every ranking gets these before the best one gets the long sweeps
_GLANCE = (SWEEPS[0]._replace(depth=24),)  # this solves most pictures, in a quarter of the first sweep's time
# With the scale unknown, most of a sweep's work goes on chance hits, which grow as the fourth power of the tolerance.
# A *scout* has under half of the tolerance. It costs a fifth as much, and finds most patterns of well-centred stars.
_SCOUT_SLACK = 0.45
_CROWDED = Sweep(depth=40, crowd=9, slack=_SCOUT_SLACK)
_DEEP = Sweep(depth=150, crowd=4, done_depth=40, done_crowd=4, slack=_SCOUT_SLACK)
_MIDDLE = Sweep(depth=70, crowd=9, done_depth=40, done_crowd=9, slack=_SCOUT_SLACK)
_PACKED = Sweep(depth=40, crowd=16, done_depth=40, done_crowd=9, slack=_SCOUT_SLACK)
_SCOUTED_SPAN = 8  # within a smaller factor of scales, few hits are by chance
_BEST, _OTHERS = slice(1), slice(1, None)
_READY = slice(3)  # the rankings that need no further detection
SHORT_SEARCH_S = 1.8  # of work, which takes about a second
_PAUSE_DEPTHS = (_GLANCE[0].depth, 70, 140, 190, 240)  # the first sweeps stop here, so that views can have a turn
_VIEW_SHARE = 0.07  # of the work on the frame as it is, that other views may add until that work ends
_LENS_STEPS = 4  # the first of the views
_SHORT_WORK_S = 0.1  # for the glance, which crowded sources make slow; and for each step when there is no hope
# Verification forgives about 5% of the aspect. Video has the first ones, and 2 comes from binning or interlace.
_VIDEO_ASPECTS = (1.1, 1 / 1.1)
_OTHER_ASPECTS = tuple(aspect**sign for aspect in (2.0, 1.21, 1.33, 1.47, 1.62, 1.8) for sign in (1, -1))


class Step(NamedTuple):
    """Some sweeps over one ranking, in each of some views. None is the frame as it is."""

    ranking: NamedSources
    sweeps: Sequence[Sweep]
    views: "Iterable[FrameView | None]"
    most_work_s: float = math.inf
    bands: slice = slice(None)  # of the scales, from the narrowest fields on


class Leads(NamedTuple):
    """What a search knows beyond its hints, and what else it may try."""

    aspects: tuple[float, ...] = (1.0,)  # the shapes of a pixel that get every sweep, the likeliest first
    any_aspect: bool = True
    any_lens: bool = True
    other_images: Iterable[NamedSources] = ()  # of the same exposure
    may_scout: bool = True


def _in_parts(sweep: Sweep) -> Iterator[Sweep]:
    """A sweep that pauses at some depths. The parts try the same patterns in the same order."""
    for depth in _PAUSE_DEPTHS:
        if sweep.done_depth < depth < sweep.depth:
            yield sweep._replace(depth=depth)
            sweep = sweep._replace(done_depth=depth, done_crowd=sweep.crowd)
    yield sweep


_, *_QUICK_PARTS = chain.from_iterable(map(_in_parts, _QUICK))  # after the glance


class Steps:
    """The steps for a frame, in about the order of their chance of success for their cost."""

    def __init__(self, attempt: Attempt, leads: Leads, is_narrow: bool = False, scale_span: float = 1.0) -> None:
        """A frame that `is_narrow` at every scale which it may have is not tried through lenses.

        `scale_span` is the greatest of those scales over the least.
        """
        self.attempt = attempt
        self.leads = leads
        self.any_lens = leads.any_lens and not is_narrow
        self.may_scout = leads.may_scout and scale_span > _SCOUTED_SPAN
        self.gave_up = False

    def near_last(self, best: NamedSources) -> Iterator[Step]:
        yield self._own(best, _QUICK)

    def with_header(self, best: NamedSources) -> Iterator[Step]:
        """The steps that a header's hints get."""
        yield self._own(best, _QUICK)
        yield self._on_axis(best, _FIRST)
        yield self._own(best, SWEEPS[2:4])

    def blind(self, rankings: Iterable[NamedSources], patience_s: Callable[[], float | None]) -> Iterator[Step]:
        """The frame as it is, with views of it in between.

        `patience_s` is asked once the first step has failed. If it gives a limit of work, there is little hope: a short
        search comes first, and the whole one gets what that leaves.
        """
        best = next(iter(rankings))
        start_s = self.attempt.work_s
        yield self._own(best, _GLANCE, _SHORT_WORK_S)
        whole = self._whole_search(best, rankings, was_cut=self.attempt.work_s > start_s + _SHORT_WORK_S)
        if (most_s := patience_s()) is None:
            yield from whole
            return
        yield from self._until(self._short_search(best, rankings), start_s + SHORT_SEARCH_S, _SHORT_WORK_S)
        self.may_scout = False
        yield from self._until(whole, start_s + most_s)
        self.gave_up = self.attempt.work_s >= start_s + most_s

    def first_look(self, ranking: NamedSources) -> Iterator[Step]:
        yield self._own(ranking, _FIRST)
        yield self._on_axis(ranking, _FIRST)

    def _until(self, steps: Iterator[Step], end_s: float, each_s: float = math.inf) -> Iterator[Step]:
        """Some steps, until the search's work has reached `end_s`. None takes more than `each_s`."""
        while (left_s := end_s - self.attempt.work_s) > 0 and (step := next(steps, None)):
            yield step._replace(most_work_s=min(each_s, left_s))

    def _short_search(self, best: NamedSources, rankings: Iterable[NamedSources]) -> Iterator[Step]:
        """If a picture has only a few stars, they are among the first sources of some ranking."""
        views = self._other_views(best, rankings)
        yield next(views)
        yield self._own(best, _QUICK_PARTS[:1])
        for image in self.leads.other_images:
            yield from self.first_look(image)
        yield from self._scouting(rankings, _CROWDED, slice(None))
        yield from self._scouting(rankings, _MIDDLE, _BEST)
        for other in islice(rankings, 1, None):
            yield from self.first_look(other)
        yield from islice(views, _LENS_STEPS - 1)
        yield from self._scouting(rankings, _PACKED, _BEST)
        yield from self._scouting(rankings, _MIDDLE, _OTHERS)
        yield from self._scouting(rankings, _DEEP, _READY)
        yield from (self._own(best, [part]) for part in _QUICK_PARTS[1:])

    def _scouting(self, rankings: Iterable[NamedSources], scout: Sweep, which: slice) -> Iterator[Step]:
        for ranking in islice(rankings, which.start, which.stop) if self.may_scout else ():
            yield self._own(ranking, [scout])

    def _whole_search(self, best: NamedSources, rankings: Iterable[NamedSources], was_cut: bool) -> Iterator[Step]:
        views = self._other_views(best, rankings)
        if self.any_lens and self._leaves_corners_empty(best):
            # Such sources are likely to be from a fisheye, and make the frame's own sweeps slow.
            yield from islice(views, _LENS_STEPS)
        if was_cut:
            yield self._own(best, _GLANCE)
        on_views_s = 0.0
        for step in self._own_sweeps(best, rankings):
            yield step
            while on_views_s < _VIEW_SHARE * self.attempt.work_s and (view := next(views, None)):
                before_s = self.attempt.work_s
                yield view
                on_views_s += self.attempt.work_s - before_s
        yield from views

    def _own_sweeps(self, best: NamedSources, rankings: Iterable[NamedSources]) -> Iterator[Step]:
        """The best ranking stays one sweep ahead of the others."""
        yield self._own(best, _QUICK_PARTS[:1])
        yield from self._scouting(rankings, _CROWDED, _BEST)
        yield from self._scouting(rankings, _DEEP, _READY)
        yield from self._scouting(rankings, _MIDDLE, _BEST)
        yield from self._with_pauses(best, *_SECOND)
        for image in self.leads.other_images:
            yield from self.first_look(image)
        yield from self._scouting(rankings, _CROWDED, _OTHERS)
        yield from self._scouting(rankings, _PACKED, _BEST)
        yield from self._with_pauses(best, SWEEPS[len(_QUICK)])
        for image in self.leads.other_images:
            yield self._own(image, _SECOND)
        for other in islice(rankings, 1, None):
            yield self._own(other, _QUICK)
        for at in range(len(_QUICK), len(SWEEPS)):
            yield self._own(best, SWEEPS[at + 1 : at + 2])
            for other in islice(rankings, 1, None):
                yield self._own(other, SWEEPS[at : at + 1])

    def _other_views(self, best: NamedSources, rankings: Iterable[NamedSources]) -> Iterator[Step]:
        video = _VIDEO_ASPECTS if self.leads.any_aspect else ()
        rare = _OTHER_ASPECTS if self.leads.any_aspect else ()
        yield self._on_axis(best, _FIRST)
        yield from (Step(best, _GLANCE, self._windows(best, "on_axis", aspect)) for aspect in video)
        yield Step(best, _FIRST, self._windows(best, "off_axis"))
        yield from (Step(best, _GLANCE, [self._stretch(aspect)]) for aspect in video + rare)
        yield Step(best, _FIRST, self._windows(best, "off_centre"))
        yield from (Step(best, _GLANCE, self._windows(best, "on_axis", aspect)) for aspect in rare)
        yield from (self._on_axis(other, _FIRST) for other in islice(rankings, 1, None))
        yield from (Step(best, _QUICK_PARTS[:1], [self._stretch(aspect)]) for aspect in video + rare)
        yield from (self._on_axis(ranking, _SECOND) for ranking in chain(self.leads.other_images, rankings))
        yield from (Step(best, _SECOND, [self._stretch(aspect)]) for aspect in video + rare[:2])
        yield self._on_axis(best, _LOOSE)

    def _own(self, ranking: NamedSources, sweeps: Sequence[Sweep], most_work_s: float = math.inf) -> Step:
        return Step(ranking, sweeps, map(self._stretch, self.leads.aspects), most_work_s)

    def _with_pauses(self, ranking: NamedSources, sweep: Sweep) -> Iterator[Step]:
        """One band of scales after another, so that a narrow field does not wait for the wide ones."""
        for band, part in product(range(len(LENS_BANDS)), _in_parts(sweep)):
            yield self._own(ranking, [part])._replace(bands=slice(band, band + 1))

    def _on_axis(self, ranking: NamedSources, sweeps: Sequence[Sweep]) -> Step:
        return Step(ranking, sweeps, self._windows(ranking, "on_axis"))

    def _stretch(self, aspect: float) -> "FrameView | None":
        if aspect == 1:
            return None
        from solver.search.views import Stretch

        return Stretch(*self.attempt.size, aspect)

    def _windows(self, ranking: NamedSources, place: "Place", stretch: float = 1.0) -> "Iterable[FrameView]":
        _, xy = ranking
        if not self.any_lens or len(xy) < MIN_SOURCES:
            return ()
        from solver.search.trial_lenses import trial_windows

        return trial_windows(self.attempt.size, xy, place, self.leads.aspects[0] * stretch)

    def _leaves_corners_empty(self, ranking: NamedSources) -> bool:
        from solver.search.trial_lenses import leaves_corners_empty

        return leaves_corners_empty(ranking[1], self.attempt.radius_px)
