"""Build a tier on a sample of the sky with the real builder, in a form that the real solver can search."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from indexer.building.in_memory import build_in_memory
from indexer.building.limits import TierCounts
from indexer.building.pattern_stage import packing_for
from indexer.planning.estimates import TierEstimate, tier_estimate
from indexer.recipe.settings import TierSettings
from indexer.tuning.sample import SkySample
from indexer.tuning.shapes import side_arcmin
from solver.index.reader import Tier
from solver.trial import tier_in_memory

_SMALLEST_SHARE = 0.15  # of a frame's side; smaller patterns are of stars that it does not show


class TrialTier(NamedTuple):
    settings: TierSettings
    tier: Tier | None  # None if it has no patterns
    members: np.ndarray  # the stars of each pattern, as rows of the sample
    whole: TierEstimate  # what a build of the whole catalog would make of it


def built_tiers(trials: Sequence[TrialTier]) -> list[Tier]:
    """The tiers of those that have patterns."""
    return [trial.tier for trial in trials if trial.tier]


def trial_tier(sample: SkySample, settings: TierSettings, threads: int) -> TrialTier:
    cut = sample.cut(settings.cell_nside, settings.stars_per_cell, threads)
    stars, members = build_in_memory(cut, settings, threads)
    rows = np.searchsorted(sample.stars.keys, stars.keys)
    weights = sample.weights[rows].astype(float)
    counts = TierCounts(round(weights.sum()), round(weights[members].sum() / settings.stars_per_pattern))
    whole = tier_estimate(settings, counts, sample.census.extra_bytes, sample.area_deg2)
    if not len(members):
        return TrialTier(settings, None, members, whole)
    inputs = sample.census.inputs
    description = settings.filled().model_dump() | {
        "kept_share": len(stars) / len(cut),
        "simulated": inputs.simulated,
        "position_error_arcsec": inputs.position_error_arcsec,
    }
    packing = packing_for(settings, len(stars), len(members))
    tier = tier_in_memory(description, stars, members, packing, min(len(members) / max(counts.patterns, 1), 1))
    return TrialTier(settings, tier, rows[members], whole)


def suited_tiers(
    sample: SkySample, tiers: Sequence[TierSettings], threads: int, any_depth: bool = False
) -> list[TrialTier]:
    """Build those of some tiers whose patterns fit in the sample's frames, and that it is deep enough for.

    With `any_depth`, a tier that is too deep is built from the stars that there are, which may flatter it.
    """
    smallest = _SMALLEST_SHARE * side_arcmin(sample.cameras[0]) if any_depth else math.inf
    fitting = (tier for tier in tiers if tier.diameter_arcmin[0] < side_arcmin(sample.cameras[-1]))
    useful = (tier for tier in fitting if sample.is_deep_enough(tier) or tier.diameter_arcmin[1] >= smallest)
    return [trial_tier(sample, tier, threads) for tier in useful]
