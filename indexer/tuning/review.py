"""Confirm the tiers that a search chose, enlarge those that fall short, and set other recipes beside them."""

import math
from collections.abc import Sequence

import numpy as np

from catalogs.base.messages import Message, Option
from catalogs.base.progress import Progress
from catalogs.base.wording import size_text
from indexer.evaluation.depths import DepthRate
from indexer.planning.estimates import TierEstimate
from indexer.recipe.settings import TierSettings
from indexer.tuning.advice import shortfall
from indexer.tuning.bench import depth_of
from indexer.tuning.confirming import Confirmation
from indexer.tuning.goal import LEAST_FIELDS
from indexer.tuning.ladder import Band, TunedLadder, full_estimate
from indexer.tuning.results import Score, SizeRate, rate_text
from indexer.tuning.sample import SkySample
from indexer.tuning.search import USUAL_SLOPE
from indexer.tuning.shapes import resized
from indexer.tuning.trial_tiers import suited_tiers

_ATTEMPTS = 3  # each has new fields
_GROWTH = (1.06, 1.6)  # the least and the greatest factor of bytes between them
_AT_THE_LIMIT = 0.75  # an index with this share of the bytes that are allowed was held back by them
_MAX_SIZE = Option("max_size")
_SOLVE_RATE = Option("solve_rate")


class Review:
    """Making one confirms a ladder, and may change its tiers. `others` are the recipes to compare it with."""

    def __init__(
        self,
        ladder: TunedLadder,
        others: Sequence[Sequence[TierSettings]],
        rng: np.random.Generator,
        threads: int,
        progress: Progress,
    ) -> None:
        self._ladder = ladder
        self._goal = ladder.goal
        self._rng = rng
        self._threads = threads
        self._progress = progress
        self._estimates: dict[TierSettings, TierEstimate] = {}
        self._shortfalls: list[tuple[SizeRate, str, str]] = []
        self.by_depth: list[DepthRate] = []  # of the narrowest fields
        rates: list[SizeRate] = []
        other_rates: list[list[SizeRate]] = [[] for _ in others]
        for band in ladder.bands:
            confirmations = self._confirm(band, rates)
            for tiers, own in zip(others, other_rates, strict=True):
                own += self._rates_of_other(tiers, confirmations)
        self.tuned = Score(ladder.bytes, rates)
        self.others = [Score(self._bytes(tiers), own) for tiers, own in zip(others, other_rates, strict=True)]

    def _bytes(self, tiers: Sequence[TierSettings]) -> int:
        excerpt = self._ladder.bands[-1].excerpt
        return sum((self._estimates.get(tier) or full_estimate(tier, excerpt)).bytes for tier in tiers)

    def _rates_of_other(self, tiers: Sequence[TierSettings], confirmations: list[Confirmation]) -> list[SizeRate]:
        sample = confirmations[0].sample
        built = suited_tiers(sample, tiers, self._threads, any_depth=True)
        self._estimates = {
            it.settings: it.whole for it in built if sample.is_deep_enough(it.settings)
        } | self._estimates
        count = LEAST_FIELDS // min(len(self._goal.sizes_deg), 4)
        return [it.rate(built, count, self._progress, "Comparing")[0] for it in confirmations]

    def _is_short(self, rate: SizeRate) -> bool:
        return rate.lower_bound < (self._goal.rate or 0) or not rate.solved

    def _confirm(self, band: Band, rates: list[SizeRate]) -> list[Confirmation]:
        """Add the rates of a band's sizes to the list, and return the fields that gave them."""
        goal = self._goal
        expected = [0.0] * len(band.cameras)
        if band.tuned:
            expected = [(failures + 0.5) / band.tuned.fields for failures in band.tuned.failures]
        if band.tuned and band.tuned.worst <= 3 * (1 - (goal.rate or 1)):
            expected = [min(failure, goal.aimed_failure) for failure in expected]  # a few failures are mostly chance
        counts = list(map(goal.confirming_fields, expected))
        for attempt in range(1, _ATTEMPTS + 1):
            sample = SkySample(band.excerpt, band.cameras, goal.degradation, max(counts), self._rng)
            built = suited_tiers(sample, self._ladder.tiers, self._threads)
            confirmations = []
            results = []
            for camera, count in zip(band.cameras, counts, strict=True):
                step = f"Confirming at {camera.fov_deg[0]:.3g} degrees" + ", again" * (attempt > 1)
                self._progress.update(step, 0, 1)
                confirmations.append(Confirmation(sample, camera, count, goal, self._threads))
                results.append(confirmations[-1].rate(built, count, self._progress, step))
            short = [rate for rate, _ in results if self._is_short(rate)]
            if not short or attempt == _ATTEMPTS or not self._enlarge(band, min(it.solve_rate for it in short)):
                break
            counts = [goal.confirming_fields(goal.aimed_failure)] * len(counts)
        if not rates:
            self.by_depth = confirmations[0].by_depth(built, results[0][0], self._progress)
        for confirmation, (rate, statuses) in zip(confirmations, results, strict=True):
            rates.append(rate)
            if self._is_short(rate):
                self._shortfalls.append((rate, *shortfall(confirmation, built, statuses)))
        return confirmations

    def _enlarge(self, band: Band, solve_rate: float) -> bool:
        """Give a band's tier more cells, if the search had it near the goal. Returns whether to try again."""
        aimed = self._goal.aimed_failure
        if not (band.bench and band.tuned):
            return 1 - solve_rate < 2 * aimed  # more fields may settle it
        if not (solve_rate and aimed) or depth_of(aimed) - depth_of(band.tuned.worst) > 0.25:
            return False
        factor = math.exp((depth_of(aimed) - depth_of(max(1 - solve_rate, aimed))) / USUAL_SLOPE)
        larger = resized(band.tuned.settings, float(np.clip(factor, *_GROWTH)))
        if larger is None or not band.bench.sample.is_deep_enough(larger):
            return False
        trial = band.bench.trial(larger)
        if self._ladder.bytes - band.tuned.bytes + trial.bytes > self._ladder.most_bytes:
            return False
        band.tuned = trial
        return True

    def shortfalls(self) -> list[tuple[str, str]]:
        """Why the goal is not reached, as pairs of a problem and its remedy. Empty if it is reached."""
        goal = self._goal
        if goal.most_bytes and self.tuned.bytes > goal.most_bytes:
            return [(f"no recipe was found that fits in {size_text(goal.most_bytes)}", Message("raise {}", _MAX_SIZE))]
        if not self._shortfalls or (goal.rate is None and self.tuned.solve_rate):
            return []
        worst, reason, remedy = min(self._shortfalls, key=lambda each: each[0].lower_bound)
        found = f"at {worst.fov_deg[0]:g} degrees, {rate_text(worst.solve_rate)} of the fields solve"
        found += f" (at least {rate_text(worst.lower_bound)})"
        if goal.most_bytes and self.tuned.bytes > _AT_THE_LIMIT * self._ladder.most_bytes:
            limit = f"{size_text(goal.most_bytes)} holds too few stars and patterns"
            remedy = Message("raise {}, lower {}, or give a smaller region", _MAX_SIZE, _SOLVE_RATE)
            return [(f"{found}, because {limit}", remedy)]
        shortfalls = [(f"{found}, and more bytes gain little: {reason}", remedy)]
        widest = max(rate.fov_deg for rate, _, _ in self._shortfalls)
        if good := [size.fov_deg for size in self.tuned.sizes if size.fov_deg > widest]:
            start = Option("fov_deg", good[0])
            remedy = Message("start there with {}, or give {} in place of {}", start, _MAX_SIZE, _SOLVE_RATE)
            shortfalls.append((f"the goal is reached from {good[0][0]:g} degrees up", remedy))
        return shortfalls
