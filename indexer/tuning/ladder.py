"""Choose the tiers for every band of field sizes, from the narrowest, and share a limit on bytes among them."""

import math
from dataclasses import dataclass

import numpy as np

from catalogs.base.progress import Progress
from indexer.building.limits import upper_counts
from indexer.evaluation.fields import Camera
from indexer.evaluation.placing import placed_frames
from indexer.planning.estimates import TierEstimate, tier_estimate
from indexer.planning.optics import three_figures, tiers_for_field
from indexer.recipe.settings import Ladder, TierSettings
from indexer.tuning.bench import Bench, Trial
from indexer.tuning.excerpt import Excerpt, Excerpts
from indexer.tuning.goal import Goal
from indexer.tuning.sample import SkySample
from indexer.tuning.search import Aim, best_tier, sized
from indexer.tuning.shapes import STARTS, first_tier, side_arcmin

_STEP = "Trying recipes"
_SIZING_TRIALS = 35  # about so many for each band, beside those of shapes
# Tiers for wide fields are small. Once all that are left cost this share of the index with the paper's settings, they
# keep those, whose surplus of patterns serves frames that trees or clouds partly hide.
_CHEAP_SHARE = 0.08
_BAND_SHARE = 0.5  # of the bytes that are left, as a first guess
# The tiers of narrower bands can solve a wide frame alone, but only if it shows their faint stars. For short exposures,
# each band's own tier is at least as large as a usual one with this share of its stars.
_LEAST_SHARE = 0.5
# The share of a limit that an estimate may take, if it is from all the stars, or from patches.
_WHOLE_MARGIN = 0.98
_PATCH_MARGIN = 0.93


@dataclass
class Band:
    """One or two sizes of field. A band has no `bench` and no `tuned` tier if the paper's tiers serve it."""

    cameras: list[Camera]
    excerpt: Excerpt
    bench: Bench | None = None
    tuned: Trial | None = None
    least_bytes: float = 0.0


def papers_tiers(narrowest: Camera, widest: Camera) -> list[TierSettings]:
    """The paper's settings, with the diameters that `plan` gives to one camera, or a ladder of them for a range."""
    if narrowest == widest:
        return [tier.settings.filled() for tier in tiers_for_field(narrowest.fov_deg)]
    ends = [three_figures(end) for end in (side_arcmin(narrowest) / math.sqrt(8), side_arcmin(widest))]
    return [tier.filled() for tier in Ladder.model_validate({"diameter_arcmin": ends}).tiers()]


def full_estimate(tier: TierSettings, excerpt: Excerpt) -> TierEstimate:
    """With every cell as full as the number of rows allows."""
    counts = upper_counts(tier, round(excerpt.census.rows / excerpt.share), excerpt.area_deg2)
    return tier_estimate(tier, counts, excerpt.census.extra_bytes, excerpt.area_deg2)


def _best_shares(options: list[list[Trial]], most_bytes: float) -> list[Trial]:
    """One trial of each band: from the smallest, take the step that fits and saves most failures per byte."""
    chosen = [min(trials, key=lambda trial: trial.bytes) for trials in options]
    while True:
        spare = most_bytes - sum(trial.bytes for trial in chosen)
        steps = [
            ((now.mean - other.mean) * len(other.failures) / max(other.bytes - now.bytes, 1), at, other)
            for at, (now, trials) in enumerate(zip(chosen, options, strict=True))
            for other in trials
            if other.mean < now.mean and other.bytes - now.bytes <= spare
        ]
        if not steps:
            return chosen
        _, at, chosen_next = max(steps, key=lambda step: step[0])
        chosen[at] = chosen_next


class TunedLadder:
    """Making one runs the search. `wide_tiers` have the paper's settings."""

    def __init__(
        self,
        goal: Goal,
        excerpts: Excerpts,
        stars_per_pattern: int,
        shapes: int,
        rng: np.random.Generator,
        threads: int,
        progress: Progress,
    ) -> None:
        self.goal = goal
        self.bands: list[Band] = []
        self.wide_tiers: dict[TierSettings, TierEstimate] = {}
        self.most_bytes = math.inf
        self._progress = progress
        self._tried = 0
        self._expected = min(len(goal.bands), 4) * (shapes + _SIZING_TRIALS)
        for cameras in goal.bands:
            band = Band(cameras, excerpts.for_cameras(cameras))
            if band.excerpt.share == 1 and not self.bands:  # refuse a field that does not fit before any search
                placed_frames({"the catalog": band.excerpt.census.footprint}, goal.bands[-1][-1].half_size, 1, seed=0)
            if not (self.wide_tiers or self._take_wide_tiers(band)):
                sample = SkySample(band.excerpt, cameras, goal.degradation, goal.search_fields, rng)
                margin = _WHOLE_MARGIN if sample.is_whole else _PATCH_MARGIN
                self.most_bytes = min(self.most_bytes, margin * (goal.most_bytes or math.inf))
                band.bench = Bench(sample, goal.search_fields, self.tiers, threads, self._tick)
                if self.bands:
                    firsts = [first_tier(cameras[0], stars_per_pattern, _LEAST_SHARE)]
                    band.least_bytes = band.bench.trial(firsts[0]).bytes
                else:
                    firsts = [first_tier(cameras[0], stars_per_pattern, start=start) for start in STARTS]
                aim = self._aim_within_share(band, self.bytes, is_last=cameras == goal.bands[-1])
                if goal.rate:
                    aim = Aim(goal.aimed_failure, self.most_bytes, min(band.least_bytes, self.most_bytes / 2))
                band.tuned = best_tier(band.bench, firsts, aim, shapes, rng)
            self.bands.append(band)
        if len(self.bands) > 1 and (self.bytes > self.most_bytes or goal.rate is None):
            self._share_bytes()
        progress.update(_STEP, 1, 1)

    def _tick(self) -> None:
        self._tried += 1
        self._progress.update(_STEP, self._tried, max(self._expected, self._tried + 5))

    @property
    def estimates(self) -> dict[TierSettings, TierEstimate]:
        """The tiers that have patterns, from the smallest."""
        tuned = {it.tuned.settings: it.tuned.whole for it in self.bands if it.tuned and it.tuned.whole.patterns}
        return tuned | self.wide_tiers

    @property
    def tiers(self) -> list[TierSettings]:
        return list(self.estimates)

    @property
    def bytes(self) -> int:
        return sum(tier.bytes for tier in self.estimates.values())

    def _aim_within_share(self, band: Band, spent: float, is_last: bool) -> Aim:
        share = (self.most_bytes - spent) * (1 if is_last else _BAND_SHARE)
        return Aim(most_bytes=share, least_bytes=min(band.least_bytes, _BAND_SHARE * share))

    def _take_wide_tiers(self, band: Band) -> bool:
        tiers = papers_tiers(band.cameras[0], self.goal.bands[-1][-1])
        estimates = {tier: full_estimate(tier, band.excerpt) for tier in tiers}
        if sum(it.bytes for it in estimates.values()) <= _CHEAP_SHARE * min(self.bytes, self.most_bytes):
            self.wide_tiers = estimates
        return bool(self.wide_tiers)

    def _share_bytes(self) -> None:
        """Divide the limit so that the most fields solve, counting every size alike."""
        tuned = [(band, band.bench, band.tuned) for band in self.bands if band.bench and band.tuned]
        wide_bytes = spent = sum(tier.bytes for tier in self.wide_tiers.values())
        options = []
        for band, bench, trial in tuned:
            aim = self._aim_within_share(band, spent, is_last=band is self.bands[-1])
            fitting = sized(bench, trial, aim)  # so that some choice is within the limit
            spent += fitting.bytes
            options.append([fitting, *(it for it in bench.trials.values() if it.bytes >= aim.least_bytes)])
        shares = _best_shares(options, self.most_bytes - wide_bytes)
        for (band, _, _), trial in zip(tuned, shares, strict=True):
            band.tuned = trial
        band, bench, _ = tuned[0]
        band.tuned = sized(bench, shares[0], Aim(most_bytes=self.most_bytes - self.bytes + shares[0].bytes))
