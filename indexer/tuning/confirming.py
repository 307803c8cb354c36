"""Try a recipe with the real search, on fields that the tuning has not seen."""

import threading
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property

import numpy as np

from catalogs.base.progress import Progress
from catalogs.base.ranges import row_slices
from catalogs.base.threads import on_threads
from indexer.evaluation.depths import DepthRate, depth_rates
from indexer.evaluation.fields import Camera, Field
from indexer.evaluation.judging import Judged, judge
from indexer.evaluation.outcomes import percentiles
from indexer.evaluation.rates import Z_95, wilson_interval
from indexer.planning.optics import three_figures
from indexer.tuning.goal import LEAST_FIELDS, Goal
from indexer.tuning.results import SizeRate
from indexer.tuning.sample import SkySample
from indexer.tuning.shortcut import REJECTED, Shortcut, known_sources
from indexer.tuning.trial_tiers import TrialTier, built_tiers
from solver.trial import TrialSolver

_NOISE_FIELDS = 10
_NOISE_WORK_S = 0.1
_HYPOTHESIS_WORK_S = 6e-6  # to align and to reject a false one
_LONG_SEARCH_LOOKUPS = 20_000
# The searches of one size end after this much work for each field, on average. A usual one takes a tenth of it.
_MEAN_WORK_S = 0.04
_SPARE_SEARCHES = 60  # and so many more may run to their limit of work
_JOB_FIELDS = 25
_JOBS_AHEAD = 8  # per thread, so that one long search leaves no thread idle
_DEPTH_WORK_S = 0.05  # for a field at another depth, most of which are shallow and soon exhausted
# A confirmation may end after any of its parts, if a much stricter bound than the last one has reached the goal (the
# rule of Haybittle and Peto). All those looks add about 0.1% to the chance that a recipe passes which should not.
_PARTS = 8
EARLY_SIGMAS = 3.0


def lower_bound(solved: np.ndarray, patches: np.ndarray | None, sigmas: float = Z_95) -> float:
    """The lower end of the Wilson interval of a rate, by default of 95%.

    The fields of one patch share their stars, and so count as fewer independent ones. How many follows from the
    differences between patches that are next to each other in the order of density.
    """
    fields = float(len(solved))
    rate = float(solved.mean())
    if patches is not None and 0 < rate < 1:
        variance = (np.diff(np.bincount(patches, solved - rate)) ** 2).sum() / 2
        fields /= max(variance / (fields * rate * (1 - rate)), 1)
    return wilson_interval(rate * fields, fields, sigmas)[0]


def early_looks(count: int) -> list[int]:
    """After how many of some fields a confirmation may end, if its bound at EARLY_SIGMAS has reached the goal."""
    return [tried for part in range(1, _PARTS) if (tried := count * part // _PARTS) >= LEAST_FIELDS]


class Confirmation:
    """So many new fields of a camera."""

    def __init__(self, sample: SkySample, camera: Camera, count: int, goal: Goal, threads: int) -> None:
        self.sample = sample
        self.camera = camera
        self.fields = sample.new_fields(camera, count)
        self._goal = goal
        self._threads = threads

    @cached_property
    def _patches(self) -> np.ndarray | None:
        return self.sample.patches_of(self.fields)

    def _bound(self, solved: np.ndarray, sigmas: float) -> float:
        return lower_bound(solved, None if self._patches is None else self._patches[: len(solved)], sigmas)

    def _is_clear(self, solved: np.ndarray) -> bool:
        return self._goal.rate is not None and self._bound(solved, EARLY_SIGMAS) >= self._goal.rate

    def _judged(self, solver: TrialSolver, field: Field) -> Judged:
        return judge(solver, field, self._goal.scale_hint)

    def _missing_matches(self, tiers: Sequence[TrialTier]) -> tuple[float, float]:
        """The chance matches per lookup that the rest of the sky would add, and the CPU seconds per second of work."""
        rest = sum(it.whole.patterns for it in tiers) / sum(len(it.members) for it in tiers) - 1
        if self.sample.is_whole or rest <= 0:
            return 0.0, 1.0
        solver = TrialSolver(built_tiers(tiers), _NOISE_WORK_S)
        places = np.random.default_rng(0).random((_NOISE_FIELDS, self._goal.degradation.most_sources, 2))
        noise = [self._judged(solver, replace(self.fields[0], xy=xy * 2 * self.camera.half_px)) for xy in places]
        per_lookup = sum(it.hypotheses for it in noise) / max(sum(it.lookups for it in noise), 1)
        return rest * per_lookup, min(it.cpu_s / max(it.work_s, 1e-3) for it in noise)

    def by_depth(self, tiers: Sequence[TrialTier], rate: SizeRate, progress: Progress) -> list[DepthRate]:
        """The rates for cameras of other depths than that of the goal, which has the `rate`."""
        if not (built := built_tiers(tiers)):
            return []
        solver = TrialSolver(built, min(self._goal.work_s, _DEPTH_WORK_S), 0 if self.sample.is_whole else REJECTED)
        assumed = (rate.fields, rate.solved)
        return depth_rates(self.fields, lambda it: self._judged(solver, it).right, assumed, self._threads, progress)

    def _verdicts(self, solver: TrialSolver, shortcut: Shortcut, count: int) -> Generator[Judged | None, None, None]:
        """For each of the first `count` fields. One that the shortcut cannot solve has None, and gets no search."""
        ended = threading.Event()

        def some(numbers: slice) -> list[Judged | None]:
            keyed = list(map(self.fields.keyed_field, range(count)[numbers]))
            known = known_sources(((field.xy, keys) for field, keys in keyed), self.sample.stars.keys)
            return [
                self._judged(solver, field) if is_hopeful and not ended.is_set() else None
                for (field, _), is_hopeful in zip(keyed, shortcut.solved(known, self.camera), strict=True)
            ]

        jobs = zip(row_slices(count, _JOB_FIELDS))
        with closing(on_threads(some, jobs, self._threads, _JOBS_AHEAD * self._threads, ended)) as results:
            for verdicts in results:
                yield from verdicts

    def rate(
        self, tiers: Sequence[TrialTier], count: int, progress: Progress, step: str
    ) -> tuple[SizeRate, dict[int, str]]:
        """The rate on the first `count` fields, and the solver's status for each that fails, by its number.

        It ends early once the goal is clearly reached. A field that the shortcut cannot solve counts as failed without
        a search, which would be long and mostly vain.
        """
        solved = np.zeros(count, bool)
        late = set()
        times = []
        wrong = 0
        sigmas = Z_95
        if built := built_tiers(tiers):
            missing, cpu_per_work = self._missing_matches(tiers)
            rejected = 0 if self.sample.is_whole else max(REJECTED, round(missing * _LONG_SEARCH_LOOKUPS))
            solver = TrialSolver(built, self._goal.work_s, rejected)
            work_left_s = _MEAN_WORK_S * count + _SPARE_SEARCHES * min(self._goal.work_s, 1)
            looks = early_looks(count)
            verdicts = self._verdicts(solver, Shortcut(tiers, len(self.sample.stars)), count)
            for number, judged in enumerate(progress.counted(step, verdicts, count)):
                if judged:
                    further_s = judged.lookups * missing * _HYPOTHESIS_WORK_S
                    wrong += judged.wrong
                    work_left_s -= judged.work_s
                    if judged.timed_out or judged.work_s + further_s > self._goal.work_s:
                        late.add(number)
                    elif judged.right:
                        times.append(judged.cpu_s + further_s * cpu_per_work)
                        solved[number] = True
                if number + 1 in looks and self._is_clear(solved[: number + 1]):
                    sigmas = EARLY_SIGMAS
                if sigmas == EARLY_SIGMAS or work_left_s < 0:
                    solved = solved[: number + 1]
                    verdicts.close()
                    progress.update(step, count, count)
                    break
        statuses = {at: "timed_out" if at in late else "exhausted" for at in np.flatnonzero(~solved).tolist()}
        width, height = map(three_figures, self.camera.fov_deg)
        bound = self._bound(solved, sigmas)
        return SizeRate((width, height), len(solved), int(solved.sum()), wrong, bound, percentiles(times)), statuses
