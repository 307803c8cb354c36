"""Turn a budget into the batch sizes of a build, and refuse early what will not fit in memory or on disk."""

from pathlib import Path

from catalogs.base.budget import PROGRAM_BYTES, Budget, require_disk
from catalogs.base.errors import InputError
from catalogs.base.wording import size_text
from catalogs.sky.sphere import SKY_DEG2
from indexer.recipe.settings import TierSettings
from solver.codes import bin_count, grid_for
from solver.index.writer import MAX_ROWS

# Peak bytes a row in each stage, with temporaries and ids of up to 24 characters.
_SCAN_ROW_BYTES, _BUCKET_ROW_BYTES = 200, 220
_MOST_BATCH_ROWS, _MOST_BUCKET_ROWS = 2_000_000, 1_500_000  # larger ones are no faster
# A report needs about 0.5 GB for a small tier, and at most this for any.
_SMALL_REPORT_PATTERNS, _LARGE_REPORT_BYTES = 2_000_000, 1_400_000_000
RUN_ROW_BYTES = 20
STAR_BYTES, PATTERN_BYTES = 16, 14  # in the index, with 5-byte ids
_PATTERN_PIECE_BYTES = 19


def batch_rows(budget: Budget) -> int:
    return min(budget.working // (budget.threads + 2) // _SCAN_ROW_BYTES, _MOST_BATCH_ROWS)


def bucket_rows(budget: Budget, rows: int) -> int:
    """Small enough for memory, and to give every thread several."""
    shared = max(rows // (3 * budget.threads), 100_000)
    return min(budget.working // budget.threads // _BUCKET_ROW_BYTES, _MOST_BUCKET_ROWS, shared)


def fits_report(budget: Budget, patterns: int) -> bool:
    """Whether the maps of a tier with this many patterns can be drawn."""
    return budget.memory >= _LARGE_REPORT_BYTES or patterns <= _SMALL_REPORT_PATTERNS


def upper_counts(tier: TierSettings, rows: int, area_deg2: float) -> tuple[int, int]:
    """The most stars and patterns that a tier can get from a catalog of this size and area."""
    cells = 12 * tier.cell_nside**2 * min(area_deg2 / SKY_DEG2, 1) + 9
    stars = min(rows, cells * tier.stars_per_cell)
    return int(stars), int(min(cells * tier.passes, stars * tier.highest_reuse / tier.stars_per_pattern))


def require_room(folder: Path, tiers: list[TierSettings], rows: int, area_deg2: float, budget: Budget) -> None:
    """Check the tiers still to be built against the format's limits, the memory limit and the disk."""
    counts = [upper_counts(tier, rows, area_deg2) for tier in tiers]
    for tier, (stars, patterns) in zip(tiers, counts, strict=True):
        name = "the tier {:g}-{:g} arcmin".format(*tier.diameter_arcmin)
        if max(stars, patterns) > MAX_ROWS:
            raise InputError(
                f"{name} could have {patterns:,} patterns, and a tier holds {MAX_ROWS:,}; use fewer passes, or build "
                "the sky as several regions"
            )
        directory = 8 * bin_count(grid_for(patterns, tier.stars_per_pattern), tier.stars_per_pattern)
        if (needed := directory + patterns // 5 + 4 * stars) > budget.working:
            raise InputError(
                f"{name} needs about {size_text(needed / 0.8 + PROGRAM_BYTES)} of memory, and the limit is "
                f"{size_text(budget.memory)}; raise --memory"
            )
    kept = sum(stars * (STAR_BYTES + RUN_ROW_BYTES) + patterns * PATTERN_BYTES for stars, patterns in counts)
    require_disk(
        folder, kept + max((patterns for _, patterns in counts), default=0) * _PATTERN_PIECE_BYTES, "the index"
    )
