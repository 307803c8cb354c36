"""Build a tier on a sample of the sky with the real builder, in a form that the real solver can search."""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from catalogs.runs import KeyedStars
from catalogs.sky.keys import vectors_of_keys
from catalogs.spill import spill_arrays
from indexer.building.in_memory import build_in_memory
from indexer.building.limits import TierCounts
from indexer.building.pattern_stage import packing_for
from indexer.planning.estimates import TierEstimate, tier_estimate
from indexer.recipe.settings import TierSettings
from indexer.tuning.sample import SkySample
from indexer.tuning.shapes import side_arcmin
from solver.codes import code_axes
from solver.index.layout import pack_patterns
from solver.index.reader import Index, Tier
from solver.index.writer import write_patterns, write_stars

_MEMORY_BYTES = 1 << 28
_SMALLEST_SHARE = 0.15  # of a frame's side; smaller patterns are of stars that it does not show


class TrialTier(NamedTuple):
    settings: TierSettings
    tier: Tier | None  # None if it has no patterns
    members: np.ndarray  # the stars of each pattern, as rows of the sample
    whole: TierEstimate  # what a build of the whole catalog would make of it


class TrialIndex(Index):
    """Trial tiers, which have no folder, as an index."""

    def __init__(self, tiers: Sequence[TrialTier]) -> None:
        self.tiers = [it.tier for it in tiers if it.tier]


def _mapped_tier(
    sample: SkySample, settings: TierSettings, stars: KeyedStars, members: np.ndarray, kept_share: float
) -> Tier:
    """The files are removed at once, and last as long as they are mapped."""
    packing = packing_for(settings, len(stars), len(members))
    with tempfile.TemporaryDirectory(prefix="sky-indexer-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        fields, star_file = write_stars(folder / "stars", lambda: [stars])
        with (folder / "piece").open("wb") as piece:
            vectors = vectors_of_keys(stars.keys)
            spill_arrays(piece, *pack_patterns(members.astype(np.uint32), vectors, np.arange(len(stars)), packing))
        count, pattern_file = write_patterns(folder / "patterns", [folder / "piece"], packing, _MEMORY_BYTES)
        made = {"patterns": count, "grid": packing.grid, "kept_share": kept_share, "files": [star_file, pattern_file]}
        entry: Any = {**settings.filled().model_dump(), **fields, **made}
        inputs = sample.census.inputs
        error = inputs.position_error_arcsec
        manifest: Any = {"name": "trial", "simulated": inputs.simulated, "epoch": None, "position_error_arcsec": error}
        tier = Tier(folder, entry, manifest)
    tier.folder = Path()  # refinement takes the tiers of one folder for one index
    return tier


def trial_tier(sample: SkySample, settings: TierSettings, threads: int) -> TrialTier:
    cut = sample.cut(settings.cell_nside, settings.stars_per_cell)
    stars, members = build_in_memory(cut, settings, threads)
    rows = np.searchsorted(sample.stars.keys, stars.keys)
    weights = sample.weights[rows].astype(float)
    counts = TierCounts(round(weights.sum()), round(weights[members].sum() / settings.stars_per_pattern))
    whole = tier_estimate(settings, counts, sample.census.extra_bytes, sample.area_deg2)
    if not len(members):
        return TrialTier(settings, None, members, whole)
    tier = _mapped_tier(sample, settings, stars, members, kept_share=len(stars) / len(cut))
    # A small tier is searched with a wider tolerance, which the whole one will not get.
    share = min(len(members) / max(counts.patterns, 1), 1)
    tier.record["free_tolerance"] *= share ** (1 / code_axes(settings.stars_per_pattern))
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
