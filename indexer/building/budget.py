"""Turn a memory limit into batch sizes, and refuse early what will not fit in memory or on disk."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from catalogs.errors import InputError
from catalogs.machine import core_count, physical_memory
from catalogs.sphere import SKY_DEG2
from indexer.schema import TierSettings
from indexer.wording import size_text
from solver.codes import bin_count, grid_for
from solver.index.writer import MAX_ROWS

DEFAULT_MEMORY = 4 * 10**9
PROGRAM_BYTES = 350 * 10**6  # Python, Numba, DuckDB and Arrow before any data
LEAST_MEMORY = 50 * 10**6
MAX_THREADS = 1024
# Peak bytes a row in each stage, with temporaries and ids of up to 24 characters.
_SCAN_ROW_BYTES, _BUCKET_ROW_BYTES, _TILE_BYTES = 200, 220, 60 * 10**6
_MOST_BATCH_ROWS, _MOST_BUCKET_ROWS = 2_000_000, 1_500_000  # larger ones are no faster
# A report needs about 0.5 GB for a small tier, and at most this for any.
_SMALL_REPORT_PATTERNS, _LARGE_REPORT_BYTES = 2_000_000, 1_400_000_000
RUN_ROW_BYTES = 20
STAR_BYTES, PATTERN_BYTES = 16, 14  # in the index, with 5-byte ids
_PATTERN_PIECE_BYTES = 19
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def _parsed_bytes(memory: str | int) -> int:
    found = re.fullmatch(r"(\d{1,15}\.?\d*)\s*([kmgt]i?)?b?", str(memory).strip().lower())
    if not found or (size := int(float(found[1]) * _UNITS[found[2] or ""])) < LEAST_MEMORY:
        raise InputError(f"the memory limit is {memory!r}; give a size with its unit, such as 500MB or 4GB")
    return size


@dataclass(frozen=True)
class Budget:
    """What a build may use. None of it changes a byte of the result."""

    memory: int
    threads: int

    @staticmethod
    def of(memory: str | int | None, threads: int | None) -> "Budget":
        if threads is not None and not 1 <= threads <= MAX_THREADS:
            raise InputError(f"threads is {threads}; give a number from 1 to {MAX_THREADS}")
        wanted = DEFAULT_MEMORY if memory is None else _parsed_bytes(memory)
        budget = Budget(int(min(wanted, physical_memory() * (0.5 if memory is None else 0.9))), 1)
        return Budget(budget.memory, max(min(threads or core_count(), budget.working // _TILE_BYTES), 1))

    @property
    def working(self) -> int:
        """Memory for data."""
        return max(int(0.8 * (self.memory - PROGRAM_BYTES)), self.memory // 8)

    @property
    def batch_rows(self) -> int:
        return min(self.working // (self.threads + 2) // _SCAN_ROW_BYTES, _MOST_BATCH_ROWS)

    def fits_report(self, patterns: int) -> bool:
        """Whether the maps of a tier with this many patterns can be drawn."""
        return self.memory >= _LARGE_REPORT_BYTES or patterns <= _SMALL_REPORT_PATTERNS

    def bucket_rows(self, rows: int) -> int:
        """Small enough for memory, and to give every thread several."""
        shared = max(rows // (3 * self.threads), 100_000)
        return min(self.working // self.threads // _BUCKET_ROW_BYTES, _MOST_BUCKET_ROWS, shared)


def upper_counts(tier: TierSettings, rows: int, area_deg2: float) -> tuple[int, int]:
    """The most stars and patterns that a tier can get from a catalog of this size and area."""
    cells = 12 * tier.cell_nside**2 * min(area_deg2 / SKY_DEG2, 1) + 9
    stars = min(rows, cells * tier.stars_per_cell)
    return int(stars), int(min(cells * tier.passes, stars * tier.highest_reuse / tier.stars_per_pattern))


def require_disk(folder: Path, needed: float, what: str) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{what} needs about {size_text(needed)} of disk beside {folder}, and {size_text(free)} is free; "
            "free some, or give --out on a larger disk"
        )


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
