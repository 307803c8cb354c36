"""Try tiers on one set of fields, and keep the results."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from indexer.planning.estimates import TierEstimate
from indexer.recipe.settings import TierSettings
from indexer.tuning.sample import SkySample
from indexer.tuning.shortcut import Shortcut, known_sources
from indexer.tuning.trial_tiers import TrialTier, suited_tiers, trial_tier


def depth_of(failure: float) -> float:
    """ln(-ln f) for a share f that fails.

    If a frame has many chances that each fail, -ln f grows in step with their number. So this is nearly a straight line
    against the logarithm of the bytes.
    """
    return math.log(-math.log(failure))


class Trial(NamedTuple):
    """A tier, its size on the `whole` catalog, and how many of so many `fields` of each size fail."""

    settings: TierSettings
    whole: TierEstimate
    fields: int
    failures: tuple[int, ...]

    @property
    def bytes(self) -> int:
        return self.whole.bytes

    @property
    def worst(self) -> float:
        """The share that fails at the hardest size. As with `mean`, half a field keeps it from being 0 or 1."""
        return (max(self.failures) + 0.5) / (self.fields + 1)

    @property
    def mean(self) -> float:
        return (sum(self.failures) + 0.5) / (self.fields * len(self.failures) + 1)


class Bench:
    """So many `fields` of each of a sample's cameras. Each tier is tried together with the `helpers` that suit them."""

    def __init__(
        self, sample: SkySample, fields: int, helpers: Sequence[TierSettings], threads: int, tick: Callable[[], None]
    ) -> None:
        self.sample = sample
        self.fields = fields
        self.trials: dict[TierSettings, Trial] = {}
        self._threads = threads
        self._tick = tick
        self._known = [
            (known_sources(map(sample.new_fields(camera, fields).sources, range(fields)), sample.stars.keys), camera)
            for camera in sample.cameras
        ]
        self._helpers = suited_tiers(sample, helpers, threads)

    def failures(self, *tiers: TrialTier) -> tuple[int, ...]:
        """For each size, with some tiers and the helpers."""
        shortcut = Shortcut([*tiers, *self._helpers], len(self.sample.stars))
        return tuple(shortcut.failures(known, camera, self._threads) for known, camera in self._known)

    def trial(self, settings: TierSettings) -> Trial:
        if settings not in self.trials:
            tier = trial_tier(self.sample, settings, self._threads)
            self.trials[settings] = Trial(settings, tier.whole, self.fields, self.failures(tier))
            self._tick()
        return self.trials[settings]
