"""An export from end to end."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from catalogs.base.budget import Budget, require_disk
from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.base.progress import Progress
from catalogs.base.publishing import staged, writing_to
from indexer.exporting.index_file import TierExport, write_index_file
from indexer.exporting.pages import CHUNK_BYTES, release_pages
from indexer.exporting.patterns import TilePatterns
from indexer.exporting.series import Series, series_name
from indexer.exporting.tiling import MAX_TILE_NSIDE, TileStars, choose_tiling
from solver.opening import open_index

_HEADER_BYTES = 100_000  # of a file, with the padding of its tables and the recipe


@dataclass(frozen=True)
class ExportedFile:
    path: Path
    index_id: int
    diameter_arcmin: tuple[float, float]
    tile_nside: int  # 0 where the tier is one file
    tile: int  # in Astrometry.net's numbering; -1 where the tier is one file
    stars: int
    patterns: int
    bytes: int


@dataclass(frozen=True)
class Export:
    """The files that were written, by tier and tile."""

    folder: Path
    files: list[ExportedFile]
    simulated: bool

    @property
    def config_lines(self) -> list[str]:
        """What astrometry.cfg needs in order to use the files. They are also a whole config file."""
        return [f"add_path {self.folder}", "autoindex", "inparallel"]


def export(
    index: PathLike,
    out: PathLike,
    *,
    memory: str | int | None = None,
    threads: int | None = None,
    tile_nside: int | None = None,
    margin_deg: float | None = None,
    index_id: int | None = None,
    progress: Progress | None = None,
) -> Export:
    """Write an index into the folder `out` as Astrometry.net index files, one a tier.

    A tier that is large, or too large for `memory`, is split into sky tiles; `tile_nside` sets the split of every tier,
    and 0 forbids one. A tile also holds the stars within `margin_deg` of it. Tiers are numbered from `index_id`. An
    earlier export of the same name is replaced, once all the new files are whole.
    """
    budget, progress, folder = Budget.of(memory, threads), progress or Progress(), Path(out).resolve()
    _check_options(folder, tile_nside, margin_deg)
    opened = open_index(index)
    tilings = {}
    for at, tier in enumerate(opened.tiers):
        if tier.patterns:
            tilings[at] = choose_tiling(tier, budget, tile_nside, margin_deg)
        else:
            progress.notice(f"The tier {tier.label} has no patterns, so it gets no file.")
    if not tilings:
        raise InputError(f"{opened.name} has no patterns, so there is nothing to export; give another index")
    if opened.simulated:
        progress.notice("THE STARS ARE SIMULATED: these files solve simulated fields only.")

    series = Series(folder, series_name(opened))
    with writing_to(folder), staged(folder / series.name) as staging:
        first_id = series.first_index_id(len(opened.tiers), index_id)
        (draft := staging.draft).mkdir()
        jobs = {
            at: TierExport(opened.tiers[at], opened.manifest, tiling, series.name, first_id + at)
            for at, tiling in tilings.items()
        }
        require_disk(folder, _disk_bytes(list(jobs.values())), "the export")
        files = [file for at, job in jobs.items() for file in _write_tier(job, at, series, draft, budget, progress)]
        stale = staging.publish_beside(series.earlier_files())
    if stale:
        progress.notice(f"Removed {len(stale)} file(s) of an earlier export of {series.name}, which these replace.")
    return Export(folder, files, opened.simulated)


def _check_options(folder: Path, tile_nside: int | None, margin_deg: float | None) -> None:
    if tile_nside is not None and tile_nside not in range(MAX_TILE_NSIDE + 1):
        raise InputError(f"the tile nside is {tile_nside}; give a whole number from 0 to {MAX_TILE_NSIDE}")
    if margin_deg is not None and not 0 <= margin_deg <= 90:
        raise InputError(f"the margin is {margin_deg}; give an angle from 0 to 90 degrees")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for --out")
    if "\n" in str(folder) or "\r" in str(folder):
        raise InputError(f"{str(folder)!r} has a line break, which astrometry.cfg cannot hold; give another --out")


def _disk_bytes(jobs: list[TierExport]) -> float:
    """The files' size. Patterns that wait for their tile take no more than they will in its file."""
    total = 0.0
    for job in jobs:
        tier, tiling = job.tier, job.tiling
        star_bytes = 18 + max(tier.arrays["ids"].shape[1], 8)
        total += tier.stars * star_bytes * min(tiling.star_factor(), tiling.files) + tiling.files * _HEADER_BYTES
        total += tier.patterns * (8 * tier.stars_per_pattern - 7)
    return total


def _write_tier(
    job: TierExport, number: int, series: Series, draft: Path, budget: Budget, progress: Progress
) -> list[ExportedFile]:
    tier, tiling = job.tier, job.tiling
    waiting = TilePatterns(tier, tiling.nside, draft)
    coders = max(min(budget.threads, (budget.working - tier.arrays["keys"].nbytes) // CHUNK_BYTES), 1)
    with ThreadPoolExecutor(coders) as pool:
        for done in waiting.deal(pool, coders):
            progress.update(f"Coding {tier.label}", done, tier.patterns)
    stars = TileStars(tier, tiling)

    def write_tile(cell: int) -> ExportedFile:
        name, patterns = series.file_name(number, tiling, cell), waiting.take(cell)
        numbers = stars.numbers(cell, patterns.members)
        write_index_file(draft / name, job, cell, numbers, patterns)
        release_pages(tier)
        sizes = len(numbers), len(patterns.members), (draft / name).stat().st_size
        place = tiling.nside, tiling.number(cell)
        return ExportedFile(series.folder / name, job.index_id, tier.diameter_arcmin, *place, *sizes)

    cells = sorted(waiting.cells, key=tiling.number)
    writers = max(min(budget.threads, int(budget.working // (tiling.fullest_bytes + CHUNK_BYTES))), 1)
    pool = ThreadPoolExecutor(writers)
    try:
        return list(progress.counted(f"Writing {tier.label}", pool.map(write_tile, cells), len(cells)))
    finally:
        pool.shutdown(cancel_futures=True)
