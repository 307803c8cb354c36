"""A build from end to end: the stages of `indexer.building`, and then the report."""

from pathlib import Path

from catalogs.base.budget import PROGRAM_BYTES, Budget
from catalogs.base.files import PathLike
from catalogs.base.progress import Progress
from catalogs.base.publishing import staged
from catalogs.base.wording import size_text
from catalogs.runs import Run
from catalogs.surveys.profile import EMBEDDED
from indexer.building.assembly import assemble, publish_index, require_replaceable, write_log
from indexer.building.limits import fits_report, require_room
from indexer.building.pattern_stage import make_patterns, order_patterns
from indexer.building.runner import started_runner
from indexer.building.scan_stage import scan_catalogs
from indexer.building.stages import FINISHED, keep_only, open_stages
from indexer.building.star_stage import cut_stars
from indexer.recipe.inputs import RecipeInputs, open_inputs
from indexer.recipe.loading import RecipeLike, load_recipe
from solver.index.manifest import mark_verified
from solver.index.reader import Index


def build(
    recipe: RecipeLike,
    out: PathLike | None = None,
    *,
    catalog: PathLike | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    report: bool = True,
    progress: Progress | None = None,
) -> Index:
    """Build a recipe's index, and return it opened.

    - `recipe`: anything that `load_recipe` takes.
    - `out`: the index's folder. The default is `indices/NAME`.
    - `catalog`: a file, folder or glob to read in place of the recipe's first path.
    - `threads`: how many to use. The default is one per core.
    - `memory`: the most to use, in bytes or as text such as "4GB". The default is 4 GB, or half the machine's if that
      is less. Mapped files do not count.
    - `scheduler`: the address of a dask cluster, or "local" to start one on this machine.
    - `report`: whether to draw the report, in the folder `report` of the index.
    - `progress`: receives notices and progress. The default prints the notices.

    An interrupted build resumes when it is run again, and the index that it replaces stays whole until the end.

    Raises `InputError` if the recipe or a catalog cannot be used, no tier gets a pattern, the build would not fit in
    memory or on the disk, `out` is something other than an index, another build is writing it, or a stand-in would
    replace an index of a catalog. Raises `OSError` if writing fails.
    """
    budget = Budget.of(memory, threads)
    progress = progress or Progress()
    inputs = open_inputs(load_recipe(recipe), catalog)
    folder = (Path("indices", inputs.index_name) if out is None else Path(out)).resolve()
    require_replaceable(folder, inputs)
    _give_notices(inputs, budget, progress)

    with staged(folder, resumable=f"*/{FINISHED}") as staging:
        scan_stage, tiers = open_stages(staging.folder, inputs)
        with started_runner(budget.threads, scheduler) as run:
            with progress.timed("scan"):
                scan = scan_catalogs(scan_stage, inputs, budget, progress)
            unfinished = [tier.settings for tier in tiers if not tier.patterns.finished]
            require_room(staging.folder, unfinished, scan.ledger.rows_out, scan.area_deg2, budget)
            with progress.timed("cut"):
                cut_stars(tiers, inputs, scan, budget, run, progress)
            for tier in tiers:
                if not tier.patterns.finished:
                    with progress.timed("patterns"):
                        tiles = make_patterns(tier, run, progress)
                    with progress.timed("order"):
                        order_patterns(tier, tiles, budget)

        manifest = assemble(staging.draft, inputs, scan, tiers)
        write_log(staging.draft, inputs, budget, scheduler, progress)
        publish_index(staging, inputs)
        keep_only(staging.folder, [scan_stage.name])
        mark_verified(folder, manifest)
        index = Index(folder)
        if report:
            _draw_report(index, scan.runs, budget, progress)
    return index


def _give_notices(inputs: RecipeInputs, budget: Budget, progress: Progress) -> None:
    if not inputs.catalogs:
        wanted = next(each.path or each.survey for each in inputs.recipe.catalogs if each.survey != EMBEDDED)
        progress.notice(
            f"The recipe's catalog, {wanted}, is not there, so this builds its stand-in. THE STARS ARE SIMULATED: the "
            "index solves simulated fields only. For the real sky, download the catalog with `indexer catalog fetch "
            "--recipe RECIPE`, or give your copy with --catalog PATH."
        )
    elif inputs.simulated:
        progress.notice("The catalog's stars are simulated: the index solves simulated fields only.")
    if budget.memory < PROGRAM_BYTES + budget.working:
        progress.notice(
            f"The program itself needs about {size_text(PROGRAM_BYTES)}, so it may exceed this memory limit."
        )


def _draw_report(index: Index, runs: list[Run], budget: Budget, progress: Progress) -> None:
    """The report cuts its trial fields from the sorted runs, which saves reading the catalog again."""
    if not fits_report(budget, max(tier.patterns for tier in index.tiers)):
        progress.notice(f"The report would not fit in {size_text(budget.memory)}; `indexer report` draws it.")
        return
    from indexer.report import write_report  # loads matplotlib

    progress.update("Report", 0, 1)
    write_report(index, runs=runs, threads=budget.threads)
    progress.update("Report", 1, 1)
