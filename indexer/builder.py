"""A build from end to end: the stages of `indexer.building`, and then the report."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from catalogs.base.budget import PROGRAM_BYTES, Budget
from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.base.messages import Message, Option
from catalogs.base.progress import Progress
from catalogs.base.publishing import Staging, staged
from catalogs.base.wording import size_text
from catalogs.in_memory import SPARE_KIND
from catalogs.regions.region import RegionLike
from catalogs.remote.command import asking_once
from catalogs.runs import Run
from catalogs.surveys.profile import EMBEDDED
from indexer.building.assembly import (
    Assembly,
    assemble,
    made_tier,
    new_log,
    publish_index,
    replace_log,
    without_patterns,
)
from indexer.building.destination import Destination
from indexer.building.limits import fits_report, require_room
from indexer.building.pattern_stage import make_patterns, order_patterns
from indexer.building.reuse import CuratedCatalog, MadeTier, Reuse
from indexer.building.runner import Runner, started_runner
from indexer.building.scan_stage import scan_catalogs
from indexer.building.stages import FINISHED, TierStages, keep_only, open_stages
from indexer.building.star_stage import cut_stars
from indexer.recipe.fetching import Servers, fetch_command, fetched, wanted_fetches
from indexer.recipe.inputs import RecipeInputs, open_inputs
from indexer.recipe.limiting import limited_to
from indexer.recipe.loading import RecipeLike, recipe_for
from indexer.recipe.opening import CatalogArguments, at_given_paths, given_paths, with_survey
from indexer.recipe.targets import TargetsLike
from solver.index.manifest import DENSITY, Manifest, mark_verified
from solver.index.reader import Index


@asking_once()
def build(
    recipe: RecipeLike,
    out: PathLike | None = None,
    *,
    catalog: CatalogArguments | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    report: bool = True,
    progress: Progress | None = None,
    region: RegionLike | None = None,
    targets: TargetsLike | None = None,
    radius: float | None = None,
    fetch: bool = False,
    all_sky: bool = False,
    url: Servers = None,
    survey: str | None = None,
    band: str | None = None,
    force: bool = False,
) -> Index:
    """Build a recipe's index, and return it opened.

    - `recipe`: anything that `load_recipe` takes.
    - `out`: the index's folder. The default is `indices/NAME`.
    - `catalog`: the stars to use in place of the recipe's first path: a file, folder, glob or URL, a pandas DataFrame,
      an astropy Table or an Arrow table. A table is kept beside the index, where `evaluate` and `check` find it.
      All of a list count. Files that show a survey are read as that survey, in the band nearest to the recipe's.
    - `threads`: how many to use. The default is one per core.
    - `memory`: the most to use, in bytes or as text such as "4GB". The default is 4 GB, or half the machine's if that
      is less. Mapped files do not count.
    - `scheduler`: the address of a dask cluster, or "local" to start one on this machine.
    - `report`: whether to draw the report, in the folder `report` of the index.
    - `progress`: receives notices and progress. The default prints the notices.
    - `region`: a part of the sky in place of the recipe's own, as for `catalogs.read`: `(188, 14.45, 1)` is a cone.
    - `targets`: fields in place of the recipe's region, and as well as any `region`: a table of `name`, `ra`, `dec` and
      perhaps `radius`, as a path, a DataFrame or an astropy Table; a folder or glob of FITS exposures; or a list.
    - `radius`: in degrees, of each target that has none, or around each exposure. The default suits the tiers.
    - `fetch`: download the stars that the recipe can keep of each survey, unless its path has a copy of them.
    - `all_sky`: let `fetch` download more than a quarter of the sky.
    - `url`: another Parquet or TAP server for `fetch`, or a dictionary of them by survey. No other is asked.
    - `survey`, `band`: the survey and the band of `catalog` or of `fetch`, whatever the recipe and the files say.
    - `force`: build into the folder whatever it holds. Files there that are not an index's own are still kept.

    An interrupted build resumes when it is run again, and the index that it replaces stays whole until the end. That
    may be any index if `out` names its folder, and otherwise one of a recipe of the same name on the same catalog,
    whose region the new one keeps or adds to. All the work of that index that still applies is reused, and the result
    has the bytes of a fresh build.

    Raises `InputError` if the recipe or a catalog cannot be used, no tier gets a pattern, the build would not fit in
    memory or on the disk, the folder holds anything else, another build is writing it, a download fails or is too
    large, or a stand-in would replace an index of a catalog. Raises `OSError` if writing fails.
    """
    budget = Budget.of(memory, threads)
    progress = progress or Progress()
    if fetch and catalog is not None:
        raise InputError(
            Message("{} and {} both say where the stars come from", Option("fetch", True), Option("catalog")),
            "give only one of them",
        )
    if not fetch and (all_sky or url):
        raise InputError(
            Message("{} and {} are for a download", Option("all_sky", True), Option("url")),
            Message("add {}, or give a catalog's URL with {}", Option("fetch", True), Option("catalog")),
        )
    loaded = with_survey(recipe_for(recipe, has_stars=catalog is not None), survey, band, fetch)
    loaded = limited_to(loaded, region, progress, targets, radius)
    paths = given_paths(catalog, SPARE_KIND)
    fetches = wanted_fetches(loaded, url, all_sky, progress) if fetch else {}
    destination = Destination(at_given_paths(loaded, paths), fetches, None if out is None else Path(out), force, report)
    if destination.is_remote:  # a refusal wastes no download
        destination.require(destination.folder(None), None)
    inputs = open_inputs(fetched(loaded, fetches, progress) if fetch else loaded, paths or None)
    folder = destination.folder(inputs)
    destination.require(folder, inputs)
    _give_notices(inputs, recipe, budget, progress)

    with staged(folder, resumable=f"*/*{FINISHED}") as staging:
        reuse = Reuse(folder)
        draft = _draft_index(staging, inputs, budget, scheduler, reuse, report, progress)
        manifest = draft.assembly.manifest
        destination.require(folder, inputs)
        reuse.require_untouched()
        log = new_log(folder, inputs, budget, scheduler is not None, progress)
        reuse.note.manifest = manifest["sha256"]
        has_report = False
        if reuse.is_installed(manifest):
            if has_report := reuse.has_report(inputs.portable_recipe()):
                reuse.note_report()
            replace_log(staging, log, reuse.note)
        else:
            publish_index(staging, draft.assembly, log, reuse.note, progress)
        keep_only(staging.folder, [reuse.note.scan])
        mark_verified(folder, manifest)
        reuse.say_what_was_reused(draft.tiers, progress)
        index = Index(folder)
        if report and not has_report and _draw_report(index, draft.runs, staging, reuse, budget, progress):
            reuse.note_report()
            replace_log(staging, log, reuse.note)
        elif inputs.recipe.curate.region:
            _name_empty_fields(index, progress)
        reuse.prune()
    return index


def fresh_manifest(inputs: RecipeInputs, scratch: Path, progress: Progress) -> Manifest:
    """The manifest of a build that reuses nothing. It leaves files in the folder `scratch`, and nowhere else."""
    staging = Staging(scratch / inputs.index_name, scratch)
    return _draft_index(staging, inputs, Budget.of(None, None), None, Reuse(None), False, progress).assembly.manifest


class _DraftIndex(NamedTuple):
    """An index in its staging folder, with the scan from which its report is drawn."""

    assembly: Assembly
    tiers: list[TierStages]
    runs: list[Run]


def _draft_index(
    staging: Staging,
    inputs: RecipeInputs,
    budget: Budget,
    scheduler: str | None,
    reuse: Reuse,
    report: bool,
    progress: Progress,
) -> _DraftIndex:
    """Scan, cut, make patterns and order them, as far as no earlier build has."""
    for each in inputs.catalogs:
        each.fetch_footers(progress)
    stages = open_stages(staging.folder, inputs)
    tiers = stages.tiers
    curated = reuse.start(stages.scan, stages.curation_key)
    made = {tier.key: same for tier in tiers if curated and (same := reuse.same_tier(tier))}
    waiting = list({tier.key: tier for tier in tiers if tier.key not in made}.values())
    runs: list[Run] = []
    needs_report = report and not reuse.has_report(inputs.portable_recipe())
    if not curated or waiting or needs_report or not _has_patterns(made):
        with started_runner(budget.threads, scheduler) as run, ThreadPoolExecutor(1) as loader:
            with progress.timed("scan"):
                scan = scan_catalogs(stages, inputs, budget, run if scheduler else None, reuse, progress)
            unfinished = [tier.settings for tier in waiting if not tier.patterns.finished]
            require_room(staging.folder, unfinished, scan.ledger.rows_out, scan.area_deg2, budget)
            with progress.timed("cut"):
                cut_stars(waiting, inputs, scan, budget, run, progress)
            if needs_report and budget.threads > 1 and fits_report(budget, sys.maxsize):
                # The stages from here on leave the interpreter idle, and load no library themselves.
                loader.submit(import_module, "indexer.report")
            made |= {tier.key: _finished_tier(tier, budget, run, reuse, progress) for tier in waiting}
        if not curated:
            cut = waiting[0].stars
            curated = CuratedCatalog(cut.record.ledger, scan.density_nside, cut.folder / DENSITY)
        if not _has_patterns(made):
            raise without_patterns(scan, curated.ledger, min(tier.settings.diameter_arcmin[0] for tier in tiers))
        runs = scan.runs
    assembly = assemble(staging.draft, inputs, curated, [made[tier.key] for tier in tiers], budget.threads)
    return _DraftIndex(assembly, tiers, runs)


def _has_patterns(made: dict[str, MadeTier]) -> bool:
    return any(tier.entry["patterns"] for tier in made.values())


def _finished_tier(tier: TierStages, budget: Budget, run: Runner, reuse: Reuse, progress: Progress) -> MadeTier:
    """Give patterns to a tier whose stars are cut."""
    if not tier.patterns.finished:
        if same := reuse.tier_of_same_cut(tier):
            return same
        with progress.timed("patterns"):
            tiles = make_patterns(tier, run, reuse, progress)
        with progress.timed("order"):
            order_patterns(tier, tiles, budget, run)
    reuse.note.kept_tiles[tier.key] = tier.patterns.record.kept_tiles
    return made_tier(tier)


def _give_notices(inputs: RecipeInputs, given: RecipeLike, budget: Budget, progress: Progress) -> None:
    if not inputs.catalogs:
        wanted = next(each.path or each.survey for each in inputs.recipe.catalogs if each.survey != EMBEDDED)
        command = fetch_command(inputs.recipe, str(given) if isinstance(given, str | os.PathLike) else "RECIPE")
        progress.notice(
            Message(
                "The recipe's catalog, {}, is not there, so this builds its stand-in. THE STARS ARE SIMULATED: the "
                "index solves simulated fields only. For the real sky, give your copy with {}{}",
                wanted,
                Option("catalog"),
                f", or download the stars of a region:\n    {command}" if command else ".",
            )
        )
    elif inputs.simulated:
        progress.notice("The catalog's stars are simulated: the index solves simulated fields only.")
    if budget.memory < PROGRAM_BYTES + budget.working:
        progress.notice(
            f"The program itself needs about {size_text(PROGRAM_BYTES)}, so it may exceed this memory limit."
        )


def _draw_report(
    index: Index, runs: list[Run], staging: Staging, reuse: Reuse, budget: Budget, progress: Progress
) -> bool:
    """Returns whether it could."""
    if not fits_report(budget, max(tier.patterns for tier in index.tiers)):
        progress.notice(f"The report would not fit in {size_text(budget.memory)}; `indexer report` draws it.")
        return False
    from indexer.report.memo import ReportMemo
    from indexer.report.writing import write_build_report  # loads matplotlib

    progress.update("Report", 0, 1)
    memo_folder = reuse.restore_memo(staging.folder)
    memo = ReportMemo(memo_folder)
    unserved = write_build_report(index, runs, budget.threads, memo)
    reuse.keep_memo(memo_folder, memo.checksums())
    progress.update("Report", 1, 1)
    for text in unserved:
        progress.notice(text)
    return True


def _name_empty_fields(index: Index, progress: Progress) -> None:
    """Without the report's trials, only the fields that have no stars at all are known to be unserved."""
    from indexer.coverage.field_names import empty_fields_notice

    if text := empty_fields_notice(index):
        progress.notice(text)
