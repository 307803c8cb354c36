"""The stars, patterns, bytes and time of a build, before it is run."""

from dataclasses import asdict, dataclass
from typing import Any

from catalogs.base.budget import core_count
from catalogs.base.progress import Progress
from catalogs.base.wording import duration, rounded, size_text
from catalogs.sky.sphere import SKY_DEG2
from indexer.building.limits import TierCounts, upper_counts
from indexer.building.pattern_stage import packing_for
from indexer.planning.census import Census
from indexer.planning.optics import cell_deg2, filling_mag
from indexer.planning.patches import TrialPatches
from indexer.planning.sampler import Sampler
from indexer.recipe.loading import Recipe
from indexer.recipe.settings import TierSettings
from solver.codes import bin_count
from solver.index.reader import tier_label
from solver.index.writer import MAX_ROWS

_STAR_BYTES = 10.8  # a key, a magnitude and a share of the tree
_PATTERN_BYTES = 12
_BIN_BYTES = 4
_USUAL_ID_BYTES = 8
_PADDING_BYTES = 600
# To sort and cut a row, and to index a star or a pattern, on a 2.6 GHz Xeon. Timing the trial
# builds does worse: their scattered patches leave tiles mostly empty.
_ROW_CPU_S = 0.2e-6
_ENTRY_CPU_S = 1e-6
_FILLED = 0.8  # a tier with less than this share of its stars gets a warning
_ENDLESS_ROWS = 2**62


@dataclass(frozen=True)
class TierEstimate:
    """What a build will make of one tier.

    - `diameter_arcmin`, `nside`: the tier's settings.
    - `stars`, `patterns`, `bytes`: its expected size.
    - `stars_per_cell`: the average over the catalog's footprint.
    - `cpu_s`: the CPU time to index it, in seconds.
    """

    diameter_arcmin: tuple[float, float]
    nside: int
    stars: int
    patterns: int
    bytes: int
    stars_per_cell: float
    cpu_s: float

    @property
    def label(self) -> str:
        return tier_label(self.diameter_arcmin)


@dataclass(frozen=True)
class Estimate:
    """What a build will make. Without a catalog to sample, the figures are those of tiers with every cell full.

    - `tiers`: a `TierEstimate` for each tier.
    - `area_deg2`: the area that the catalog covers, in square degrees.
    - `rows`: the rows that pass the row-wise curation, or None without a catalog.
    - `simulated`: whether the stars are simulated.
    - `cpu_s`: the CPU time of the whole build, in seconds.
    - `warnings`: a sentence for each tier that would be too sparse or too large.
    """

    tiers: list[TierEstimate]
    area_deg2: float
    rows: int | None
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
        lines.append(f"{'tier':<22}{'nside':>7}{'stars':>15}{'per cell':>10}{'patterns':>15}{'size':>10}")
        lines += [
            f"{it.label:<22}{it.nside:>7}{rounded(it.stars):>15}{it.stars_per_cell:>10.1f}{rounded(it.patterns):>15}"
            f"{size_text(it.bytes):>10}"
            for it in self.tiers
        ]
        time = f"{duration(self.cpu_s)} of CPU, or {duration(self.cpu_s / core_count())} on this machine's cores"
        return "\n".join([*lines, f"In all {size_text(self.bytes)}; about {time}."])


def tier_estimate(tier: TierSettings, counts: TierCounts, extra_bytes: int, area_deg2: float) -> TierEstimate:
    """The size of a tier with these counts, whose stars have `extra_bytes` for their ids and motions."""
    stars, patterns = counts
    size = tier.stars_per_pattern
    # Stars are named relative to star A. A pattern across the edge of a node with too many of them needs a full row.
    reach = 2 ** ((64 - stars.bit_length()) // (size - 1) - 1)
    far_share = min(5 / reach**0.5, 1) if stars > reach else 0
    pattern_bytes = _PATTERN_BYTES + 4 * size * far_share
    bins = bin_count(packing_for(tier, stars, patterns).grid, size)
    return TierEstimate(
        diameter_arcmin=tier.diameter_arcmin,
        nside=tier.cell_nside,
        stars=stars,
        patterns=patterns,
        bytes=round(
            stars * (_STAR_BYTES + extra_bytes) + patterns * pattern_bytes + bins * _BIN_BYTES + _PADDING_BYTES
        ),
        stars_per_cell=min(stars * cell_deg2(tier) / area_deg2, tier.stars_per_cell),
        cpu_s=_ENTRY_CPU_S * (stars + patterns),
    )


def _warning(tier: TierSettings, found: TierEstimate) -> str | None:
    if max(found.stars, found.patterns) > MAX_ROWS:
        return f"the tier {found.label} would pass the limit of {MAX_ROWS:,} stars or patterns; give a smaller region"
    if found.stars_per_cell < _FILLED * tier.stars_per_cell and not tier.drop_idle_stars:
        effect = "fields where stars are sparse may fail" if found.patterns else "it gets next to no patterns"
        return (
            f"the catalog is too shallow to fill the tier {found.label}: it has {found.stars_per_cell:.2g} stars per "
            f"cell, not {tier.stars_per_cell}, so {effect}; filling it takes a depth of about magnitude "
            f"{filling_mag(tier):g}"
        )
    return None if found.patterns else f"the catalog covers too little sky for the tier {found.label}; leave it out"


def _warnings(tiers: list[TierSettings], found: list[TierEstimate]) -> list[str]:
    return list(filter(None, map(_warning, tiers, found)))


def estimate(census: Census, tiers: list[TierSettings], progress: Progress | None = None) -> Estimate:
    """Build each tier on sampled patches of a catalog, and scale up."""
    patches = [TrialPatches(tier, census) for tier in tiers]
    sampler = Sampler(census.inputs.neighbour_rules, [patch.selection for patch in patches])
    for batch, catalog_number in census.sorted_batches():
        sampler.add(batch, catalog_number)
        for patch in patches:
            patch.count(batch)
    built = (
        tier_estimate(patch.tier, patch.tier_counts(stars), census.extra_bytes, census.area_deg2)
        for patch, stars in zip(patches, sampler.selected(), strict=True)
    )
    found = list((progress or Progress()).counted("Trial builds", built, len(patches)))
    return whole_estimate(census, found, _warnings(tiers, found))


def whole_estimate(census: Census, tiers: list[TierEstimate], warnings: list[str], share: float = 1.0) -> Estimate:
    """The estimate of a build of some tiers, from the census of a `share` of its catalog."""
    cpu_s = (census.read_seconds + _ROW_CPU_S * census.rows) / share + sum(tier.cpu_s for tier in tiers)
    rows = round(census.rows / share)
    return Estimate(tiers, census.area_deg2 / share, rows, census.inputs.simulated, cpu_s, warnings)


def upper_estimate_of(recipe: Recipe) -> Estimate:
    """The most that a recipe's tiers can hold on its region."""
    region = recipe.curate.region
    return upper_estimate(recipe.tiers, region.anchored(recipe.base).area_deg2() if region else SKY_DEG2)


def upper_estimate(tiers: list[TierSettings], area_deg2: float) -> Estimate:
    """The most that the tiers can hold on an area, for a catalog that is not at hand."""
    found = [
        tier_estimate(tier, upper_counts(tier, _ENDLESS_ROWS, area_deg2), _USUAL_ID_BYTES, area_deg2) for tier in tiers
    ]
    cpu_s = sum(tier.cpu_s for tier in found)
    return Estimate(found, area_deg2, rows=None, simulated=False, cpu_s=cpu_s, warnings=_warnings(tiers, found))
