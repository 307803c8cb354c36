"""A build from end to end."""

import json
import os
import platform
from datetime import UTC, datetime
from pathlib import Path

from catalogs.base.budget import PROGRAM_BYTES, Budget
from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.base.jit import project_digest
from catalogs.base.progress import Progress
from catalogs.base.publishing import staged
from catalogs.base.wording import size_text
from indexer.building.limits import fits_report, require_room
from indexer.building.pattern_stage import PATTERNS, make_patterns
from indexer.building.runner import started_runner
from indexer.building.scanning import Scan, scanned
from indexer.building.stages import Stage, keep_only, link_or_copy, publish_index, require_replaceable
from indexer.building.star_stage import STARS, cut_stars
from indexer.recipe.inputs import Sources, open_sources
from indexer.recipe.loading import RecipeLike, load_recipe
from indexer.version import __version__
from solver.index.manifest import DENSITY, LOG, Json, file_entry, mark_verified, write_manifest
from solver.index.reader import Index


class _Stages:
    """The stages of one recipe. Each is named by what it depends on, so a change invalidates only what follows it."""

    def __init__(self, folder: Path, sources: Sources) -> None:
        recipe = sources.recipe
        self.scan = Stage(folder, "scan", project_digest(), sources.identity())
        curated = (self.scan.name, recipe.as_json()["curate"])
        self.stars = [Stage(folder, "stars", curated, tier.nside, tier.stars_per_cell) for tier in recipe.tiers]
        self.patterns = [
            Stage(folder, "patterns", stars.name, tier.model_dump())
            for stars, tier in zip(self.stars, recipe.tiers, strict=True)
        ]
        keep_only(folder, [stage.name for stage in (self.scan, *self.stars, *self.patterns)])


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
    """Build a recipe's index in `out`, by default indices/<name>, and open it.

    `catalog` replaces the recipe's path. `memory` is bytes, or text such as "4GB". `scheduler` is the address of a
    dask cluster, or "local". An interrupted build resumes; the index that it replaces stays whole until the end.
    """
    budget, progress = Budget.of(memory, threads), progress or Progress()
    sources = open_sources(load_recipe(recipe), None if catalog is None else Path(catalog))
    name, tiers = sources.recipe.name + ("" if sources.catalogs else "-simulated"), sources.recipe.tiers
    shown = Path("indices", name) if out is None else Path(out)
    folder = shown.resolve()
    require_replaceable(folder)
    _give_notices(sources, budget, progress)

    with staged(folder, resumable="*/finished.json") as staging:
        stages = _Stages(staging.folder, sources)
        with started_runner(budget.threads, scheduler) as run:
            with progress.timed("scan"):
                scan = scanned(stages.scan, sources, budget, progress)
            unfinished = [tier for tier, stage in zip(tiers, stages.patterns, strict=True) if not stage.finished()]
            require_room(staging.folder, unfinished, scan.ledger.rows_out, scan.area_deg2, budget)
            with progress.timed("cut"):
                cut_stars(list(zip(stages.stars, tiers, strict=True)), sources, scan, budget, run, progress)
            for stage, star_stage, tier in zip(stages.patterns, stages.stars, tiers, strict=True):
                make_patterns(stage, star_stage, tier, budget, run, progress)

        (draft := staging.draft).mkdir()
        manifest = _assemble(draft, name, stages, sources, scan)
        _write_log(draft, sources, budget, scheduler, progress)
        publish_index(staging)
        keep_only(staging.folder, [stages.scan.name])
        mark_verified(folder, manifest)
        index = Index(folder)
        if report and not fits_report(budget, max(tier.patterns for tier in index.tiers)):
            progress.notice(f"The report would not fit in {size_text(budget.memory)}; `indexer report` draws it.")
        elif report:
            from indexer.report import write_report

            progress.update("Report", 0, 1)
            write_report(index, runs=scan.runs)
            progress.update("Report", 1, 1)
    return index


def _give_notices(sources: Sources, budget: Budget, progress: Progress) -> None:
    if not sources.catalogs:
        wanted = next(
            catalog.path or catalog.survey for catalog in sources.recipe.catalogs if catalog.survey != "gaia-bright"
        )
        progress.notice(
            f"The recipe's catalog, {wanted}, is not there, so this builds its stand-in. THE STARS ARE SIMULATED: the "
            "index solves simulated fields only. For the real sky, download the catalog with `indexer catalog fetch "
            "--recipe RECIPE`, or give your copy with --catalog PATH."
        )
    elif sources.simulated:
        progress.notice("The catalog's stars are simulated: the index solves simulated fields only.")
    if budget.memory < PROGRAM_BYTES + budget.working:
        progress.notice(
            f"The program itself needs about {size_text(PROGRAM_BYTES)}, so it may exceed this memory limit."
        )


def _assemble(draft: Path, name: str, stages: _Stages, sources: Sources, scan: Scan) -> Json:
    """Link the finished stages' files into a draft of the index, and write its manifest."""
    tiers = []
    for at, tier in enumerate(sources.recipe.tiers):
        entry: Json = {"nside": tier.nside, **tier.model_dump(mode="json")}
        files = []
        for stage, kind in ((stages.stars[at], STARS), (stages.patterns[at], PATTERNS)):
            record = stage.finished() or {}
            entry |= record["fields"]
            files.append(record["file"] | {"name": f"tier-{at:02d}.{kind}"})
            link_or_copy(stage.folder / kind, draft / files[-1]["name"])
        tiers.append(entry | {"bytes": sum(file["bytes"] for file in files), "files": files})
    ledger = (stages.stars[0].finished() or {})["ledger"]
    ledger["rows_out"] = ledger["rows_in"] - sum(ledger["removed"].values())
    if not any(tier["patterns"] for tier in tiers):
        raise InputError(
            f"no tier has a single pattern: {ledger['rows_out']:,} stars on about {scan.area_deg2:.3g} square degrees "
            "do not suit these diameters; `indexer plan` shows which a catalog can fill"
        )
    link_or_copy(stages.stars[0].folder / DENSITY, draft / DENSITY)
    contents = {
        "name": name,
        "simulated": sources.simulated,
        "stars": "simulated" if sources.simulated else "real",
        "epoch": sources.epoch,
        "position_error_arcsec": sources.position_error_arcsec,
        "built_by": f"sky-indexer {__version__}",
        "recipe": sources.portable_recipe(),
        "catalogs": sources.described(),
        "ledger": ledger | {"notices": [_without_folders(text, sources) for text in ledger["notices"]]},
        "catalog_density_nside": scan.density_nside,
        "files": [file_entry(draft / DENSITY)],
        "tiers": tiers,
    }
    return write_manifest(draft, contents)


def _without_folders(text: str, sources: Sources) -> str:
    folders = {str(path.parent) for catalog in sources.catalogs for path in catalog.files if path.parent.name}
    for folder in sorted(folders, key=len, reverse=True):
        text = text.replace(folder + os.sep, "")
    return text


def _write_log(draft: Path, sources: Sources, budget: Budget, scheduler: str | None, progress: Progress) -> None:
    """Everything that differs between two builds of the same index."""
    log = {
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "host": platform.node(),
        "threads": budget.threads,
        "memory_bytes": budget.memory,
        "scheduler": scheduler,
        "seconds": progress.seconds,
        "recipe_base": str(sources.recipe.base.absolute()),
        "recipe": sources.recipe.as_json(),
    }
    (draft / LOG).write_text(json.dumps(log, indent=1) + "\n")
