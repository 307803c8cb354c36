"""Turn a budget into the batch sizes of a build, and refuse early what will not fit in memory or on disk."""

from pathlib import Path
from typing import NamedTuple

from catalogs.base.budget import PROGRAM_BYTES, Budget, require_disk
from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.base.wording import size_text
from catalogs.sky.sphere import SKY_DEG2
from indexer.recipe.settings import TierSettings
from solver.index.writer import MAX_ROWS

# Peak bytes per row in each stage, with temporaries and ids of up to 24 characters.
_SCAN_ROW_BYTES = 200
_BUCKET_ROW_BYTES = 220
# Larger batches and buckets are no faster.
_MOST_BATCH_ROWS = 2_000_000
_MOST_BUCKET_ROWS = 1_500_000
# Smaller ones are not worth splitting to keep threads busy.
_SMALL_BATCH_ROWS = 500_000
_SMALL_BUCKET_ROWS = 100_000
# A report needs about 0.5 GB for a small tier, and at most this for any.
_SMALL_REPORT_PATTERNS = 2_000_000
_LARGE_REPORT_BYTES = 1_400_000_000
# Bytes on disk, with ids of 5 bytes in the index. A star there may have a motion too.
RUN_ROW_BYTES = 20
_STAR_BYTES = 24
_PATTERN_BYTES = 14
_PATTERN_PIECE_BYTES = 27


class TierCounts(NamedTuple):
    stars: int
    patterns: int


def batch_rows(budget: Budget, rows: int) -> int:
    """Each thread holds one batch that it sorts, and the next. All threads get some of a catalog's `rows`."""
    shared = max(rows // budget.threads + 1, _SMALL_BATCH_ROWS)
    return min(budget.working // (2 * budget.threads) // _SCAN_ROW_BYTES, _MOST_BATCH_ROWS, shared)


def bucket_rows(budget: Budget, rows: int) -> int:
    """Small enough for memory, and to give every thread several."""
    shared = max(rows // (3 * budget.threads), _SMALL_BUCKET_ROWS)
    return min(budget.working // budget.threads // _BUCKET_ROW_BYTES, _MOST_BUCKET_ROWS, shared)


def fits_report(budget: Budget, patterns: int) -> bool:
    """Whether the maps of a tier with this many patterns can be drawn."""
    return budget.memory >= _LARGE_REPORT_BYTES or patterns <= _SMALL_REPORT_PATTERNS


def upper_counts(tier: TierSettings, rows: int, area_deg2: float) -> TierCounts:
    """The most stars and patterns that a tier can get from a catalog of this size and area."""
    cells = 12 * tier.cell_nside**2 * min(area_deg2 / SKY_DEG2, 1) + 9  # even a point can touch a few
    stars = min(rows, cells * tier.stars_per_cell)
    patterns = min(cells * tier.passes, stars * tier.highest_reuse / tier.stars_per_pattern)
    return TierCounts(int(stars), int(patterns))


def require_room(folder: Path, tiers: list[TierSettings], rows: int, area_deg2: float, budget: Budget) -> None:
    """Check the tiers still to be built against the format's limits, the memory limit and the disk."""
    counts = [upper_counts(tier, rows, area_deg2) for tier in tiers]
    for tier, (stars, patterns) in zip(tiers, counts, strict=True):
        name = "the tier {:g}-{:g} arcmin".format(*tier.diameter_arcmin)
        if max(stars, patterns) > MAX_ROWS:
            raise InputError(
                f"{name} could have {patterns:,} patterns, and a tier holds {MAX_ROWS:,}",
                "use fewer passes, or build the sky as several regions",
            )
        needed = patterns // 4 + 5 * stars  # with the smallest slab of patterns, and the count of uses
        if needed > budget.working:
            raise InputError(
                f"{name} needs about {size_text(needed / 0.8 + PROGRAM_BYTES)} of memory, and the limit is "
                f"{size_text(budget.memory)}",
                Message("raise the build's {}", Option("memory")),
            )
    kept = sum(stars * (_STAR_BYTES + RUN_ROW_BYTES) + patterns * _PATTERN_BYTES for stars, patterns in counts)
    pieces = max((patterns for _, patterns in counts), default=0) * _PATTERN_PIECE_BYTES
    require_disk(folder, kept + pieces, "the index")
