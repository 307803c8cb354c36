"""Try a recipe with the real search, on fields that the tuning has not seen."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from catalogs.base.progress import Progress
from catalogs.base.threads import on_threads
from indexer.evaluation.depths import DepthRate, depth_rates
from indexer.evaluation.fields import Camera, Field
from indexer.evaluation.judging import Judged, judge
from indexer.evaluation.outcomes import percentiles
from indexer.evaluation.rates import wilson_interval
from indexer.planning.optics import three_figures
from indexer.tuning.goal import Goal
from indexer.tuning.results import SizeRate
from indexer.tuning.sample import SkySample
from indexer.tuning.shortcut import REJECTED, KnownFields, Shortcut
from indexer.tuning.trial_tiers import TrialTier, built_tiers
from solver.trial import TrialSolver

_NOISE_FIELDS = 10
_NOISE_WORK_S = 0.1
_HYPOTHESIS_WORK_S = 6e-6  # to align and to reject a false one
_LONG_SEARCH_LOOKUPS = 20_000
# The searches of one size end after this much work for each field, on average. A usual one takes a tenth of it.
_MEAN_WORK_S = 0.04
_BATCH_FIELDS = 250
_DEPTH_WORK_S = 0.05  # for a field at another depth, most of which are shallow and soon exhausted


def lower_bound(solved: np.ndarray, patches: np.ndarray | None) -> float:
    """The lower end of the 95% Wilson interval of a rate.

    The fields of one patch share their stars, and so count as fewer independent ones. How many follows from the
    differences between patches that are next to each other in the order of density.
    """
    fields = float(len(solved))
    rate = float(solved.mean())
    if patches is not None and 0 < rate < 1:
        variance = (np.diff(np.bincount(patches, solved - rate)) ** 2).sum() / 2
        fields /= max(variance / (fields * rate * (1 - rate)), 1)
    return wilson_interval(rate * fields, fields)[0]


class Confirmation:
    """So many new fields of a camera."""

    def __init__(self, sample: SkySample, camera: Camera, count: int, goal: Goal, threads: int) -> None:
        self.sample = sample
        self.camera = camera
        self.fields = sample.new_fields(camera, count)
        self.known = KnownFields.of(self.fields, sample.stars.keys)
        self._goal = goal
        self._threads = threads

    @cached_property
    def _patches(self) -> np.ndarray | None:
        return self.sample.patches_of(self.fields)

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

    def rate(
        self, tiers: Sequence[TrialTier], count: int, progress: Progress, step: str
    ) -> tuple[SizeRate, dict[int, str]]:
        """The rate on the first `count` fields, and the solver's status for each that fails, by its number.

        A field that the shortcut cannot solve counts as failed without a search, which would be long and mostly vain.
        """
        first = self.known._replace(starts=self.known.starts[: count + 1])
        hopeful = Shortcut(tiers, len(self.sample.stars)).solved(first, self._threads)
        statuses = dict.fromkeys(np.flatnonzero(~hopeful).tolist(), "exhausted")
        times = []
        wrong = 0
        if hopeful.any():
            missing, cpu_per_work = self._missing_matches(tiers)
            rejected = 0 if self.sample.is_whole else max(REJECTED, round(missing * _LONG_SEARCH_LOOKUPS))
            solver = TrialSolver(built_tiers(tiers), self._goal.work_s, rejected)
            numbers = np.flatnonzero(hopeful).tolist()
            results = on_threads(
                lambda at: self._judged(solver, self.fields[at]), zip(numbers), self._threads, _BATCH_FIELDS
            )
            work_s = 0.0
            for number, judged in zip(numbers, progress.counted(step, results, len(numbers)), strict=True):
                further_s = judged.lookups * missing * _HYPOTHESIS_WORK_S
                is_late = judged.timed_out or judged.work_s + further_s > self._goal.work_s
                wrong += judged.wrong
                if judged.right and not is_late:
                    times.append(judged.cpu_s + further_s * cpu_per_work)
                else:
                    statuses[number] = "timed_out" if is_late else "exhausted"
                work_s += judged.work_s
                if work_s > _MEAN_WORK_S * count + _BATCH_FIELDS * min(self._goal.work_s, 1) / 4:
                    count = number + 1
                    results.close()
                    break
        statuses = {number: statuses[number] for number in sorted(statuses) if number < count}
        solved = ~np.isin(np.arange(count), list(statuses))
        bound = lower_bound(solved, None if self._patches is None else self._patches[:count])
        width, height = map(three_figures, self.camera.fov_deg)
        return SizeRate((width, height), count, int(solved.sum()), wrong, bound, percentiles(times)), statuses
