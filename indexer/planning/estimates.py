"""The stars, patterns, bytes and time of a build, before it is run."""

from dataclasses import asdict, dataclass
from typing import Any

from catalogs.base.budget import core_count
from catalogs.base.progress import Progress
from catalogs.base.wording import duration, rounded, size_text
from indexer.building.limits import upper_counts
from indexer.planning.census import Census
from indexer.planning.optics import cell_deg2, filling_mag
from indexer.planning.patches import Patches, Trial
from indexer.recipe.settings import TierSettings
from solver.codes import bin_count, grid_for
from solver.index.reader import tier_label
from solver.index.writer import MAX_ROWS

_STAR_BYTES, _PATTERN_BYTES, _BIN_BYTES, _USUAL_ID_BYTES = 10.5, 12, 4, 8  # a star's share of the tree is the half
_PADDING_BYTES = 600
# To sort and cut a row, and to index a star or a pattern, on the machine of docs/performance.md. Timing the trial
# builds does worse: their scattered patches leave tiles mostly empty.
_ROW_CPU_S, _ENTRY_CPU_S = 0.2e-6, 1e-6
_FILLED = 0.8


@dataclass(frozen=True)
class TierEstimate:
    diameter_arcmin: tuple[float, float]
    nside: int
    stars: int
    patterns: int
    bytes: int
    stars_per_cell: float  # on average over the footprint
    cpu_s: float

    @property
    def label(self) -> str:
        return tier_label(self.diameter_arcmin)


@dataclass(frozen=True)
class Estimate:
    """What a build will make. Without a catalog to sample, the figures are those of tiers with every cell full."""

    tiers: list[TierEstimate]
    area_deg2: float
    rows: int | None  # None without a catalog
    simulated: bool
    cpu_s: float
    warnings: list[str]

    @property
    def bytes(self) -> int:
        return sum(tier.bytes for tier in self.tiers)

    def as_json(self) -> dict[str, Any]:
        return asdict(self) | {"bytes": self.bytes}

    def __str__(self) -> str:
        area = f"{self.area_deg2:,.0f}" if self.area_deg2 >= 100 else f"{self.area_deg2:.3g}"
        if self.rows is None:
            lines = [f"At most, with every cell full on {area} square degrees:"]
        else:
            kind = "simulated " * self.simulated
            lines = [f"Estimated from a sample of {self.rows:,} {kind}stars on {area} square degrees:"]
        lines.append(f"{'tier':<22}{'nside':>7}{'stars':>15}{'a cell':>8}{'patterns':>15}{'size':>10}")
        lines += [
            f"{it.label:<22}{it.nside:>7}{rounded(it.stars):>15}{it.stars_per_cell:>8.1f}{rounded(it.patterns):>15}"
            f"{size_text(it.bytes):>10}"
            for it in self.tiers
        ]
        time = f"{duration(self.cpu_s)} of CPU, or {duration(self.cpu_s / core_count())} on this machine's cores"
        return "\n".join([*lines, f"In all {size_text(self.bytes)}; about {time}."])


def _tier_estimate(tier: TierSettings, trial: Trial, id_bytes: int, area_deg2: float) -> TierEstimate:
    stars, patterns, size = round(trial.stars), round(trial.patterns), tier.stars_per_pattern
    # Stars are named relative to star A. A pattern across the edge of a node with too many of them needs a full row.
    reach = 2 ** ((64 - stars.bit_length()) // (size - 1) - 1)
    far_bytes = 4 * size * min(5 / reach**0.5, 1) * (stars > reach)
    bins = bin_count(grid_for(max(patterns, 1), size), size)
    total = stars * (_STAR_BYTES + id_bytes) + patterns * (_PATTERN_BYTES + far_bytes) + bins * _BIN_BYTES
    cpu_s = _ENTRY_CPU_S * (stars + patterns)
    per_cell = min(stars * cell_deg2(tier) / area_deg2, tier.stars_per_cell)
    return TierEstimate(
        tier.diameter_arcmin, tier.cell_nside, stars, patterns, round(total) + _PADDING_BYTES, per_cell, cpu_s
    )


def _warning(tier: TierSettings, found: TierEstimate) -> str | None:
    if max(found.stars, found.patterns) > MAX_ROWS:
        return f"the tier {found.label} would pass the limit of {MAX_ROWS:,} stars or patterns; give a smaller region"
    if found.stars_per_cell < _FILLED * tier.stars_per_cell:
        effect = "fields where stars are sparse may fail" if found.patterns else "it gets next to no patterns"
        return (
            f"the catalog is too shallow to fill the tier {found.label}: it has {found.stars_per_cell:.2g} stars a "
            f"cell of {tier.stars_per_cell}, so {effect}; filling it takes a depth of about magnitude "
            f"{filling_mag(tier):g}"
        )
    return None if found.patterns else f"the catalog covers too little sky for the tier {found.label}; leave it out"


def _warnings(tiers: list[TierSettings], found: list[TierEstimate]) -> list[str]:
    return list(filter(None, map(_warning, tiers, found)))


def estimate(census: Census, tiers: list[TierSettings], progress: Progress | None = None) -> Estimate:
    """Build each tier on sampled patches of a catalog, and scale up."""
    patches = [Patches(tier, census, max(it.stars_per_cell for it in tiers)) for tier in tiers]
    finest_first = sorted(patches, key=lambda patch: -patch.tier.cell_nside)
    for batch in census.sorted_batches():
        for patch in patches:
            patch.count(batch)
        for patch in finest_first:
            batch = patch.collect(batch)
    trials = list((progress or Progress()).counted("Trial builds", (it.trial() for it in patches), len(patches)))
    found = [_tier_estimate(*both, census.id_bytes, census.area_deg2) for both in zip(tiers, trials, strict=True)]
    cpu_s = census.read_seconds + _ROW_CPU_S * census.rows + sum(tier.cpu_s for tier in found)
    return Estimate(found, census.area_deg2, census.rows, census.sources.simulated, cpu_s, _warnings(tiers, found))


def upper_estimate(tiers: list[TierSettings], area_deg2: float) -> Estimate:
    """For a catalog that is not at hand."""
    trials = [Trial(*upper_counts(tier, 2**62, area_deg2)) for tier in tiers]
    found = [_tier_estimate(*both, _USUAL_ID_BYTES, area_deg2) for both in zip(tiers, trials, strict=True)]
    return Estimate(found, area_deg2, None, False, sum(tier.cpu_s for tier in found), _warnings(tiers, found))
