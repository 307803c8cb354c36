"""The second stage: curate the scanned stars among their neighbours, and write each tier's star file."""

import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np

from catalogs.base.budget import Budget
from catalogs.base.progress import Progress
from catalogs.runs import plan_buckets
from catalogs.scan import require_rows
from catalogs.stars import Ledger
from indexer.building.cut import Cut, CutStars, cut_bucket
from indexer.building.limits import bucket_rows
from indexer.building.runner import Runner
from indexer.building.scanning import Scan, neighbour_rules
from indexer.building.stages import Stage, link_or_copy
from indexer.recipe.inputs import Sources
from indexer.recipe.settings import TierSettings
from solver.index.manifest import DENSITY
from solver.index.writer import write_stars

STARS = "stars"


def _summed_density(parts: list[np.ndarray]) -> np.ndarray:
    cells, counts = np.concatenate(parts).T
    distinct, where = np.unique(cells, return_inverse=True)
    return np.column_stack([distinct, np.bincount(where, counts)]).astype("<i8")


def _save_density(density: np.ndarray, folders: list[Path]) -> None:
    np.save(folders[0] / DENSITY, density)
    for folder in folders[1:]:
        link_or_copy(folders[0] / DENSITY, folder / DENSITY)


def cut_stars(
    stages: list[tuple[Stage, TierSettings]],
    sources: Sources,
    scan: Scan,
    budget: Budget,
    run: Runner,
    progress: Progress,
) -> None:
    """Finish every unfinished stage, in one pass over the buckets."""
    waiting = list({stage.name: (stage, tier) for stage, tier in stages if stage.finished() is None}.values())
    if not waiting:
        return
    cuts = []
    for stage, tier in waiting:
        stage.restart()
        cuts.append(Cut(tier.cell_nside, tier.stars_per_cell, stage.folder / "buckets"))
        cuts[-1].folder.mkdir()
    rules = neighbour_rules(sources, scan, budget, run)
    buckets = plan_buckets(scan.runs, bucket_rows(budget, scan.ledger.rows_out))
    jobs = [(scan.runs, node, rules, cuts, scan.density_nside) for node in buckets]
    ledger, densities = Ledger(), []
    ledger.add(scan.ledger)
    for removed, density in progress.counted("Cutting", run(cut_bucket, jobs), len(jobs)):
        ledger.add(removed)
        densities.append(density)
    require_rows(ledger, "the catalog")
    for number, offset in enumerate(rules.offsets_mag):
        if sources.recipe.catalogs[number].magnitude_offset == "auto":
            ledger.notice(f"catalog[{number}] was put on the common magnitude scale by adding {offset:+.3f}")
    _save_density(_summed_density(densities), [stage.folder for stage, _ in waiting])

    for (stage, _), cut in zip(waiting, cuts, strict=True):
        fields, file = write_stars(stage.folder / STARS, CutStars(cut, buckets, budget.working).pieces)
        stage.finish({"fields": fields, "file": file, "ledger": asdict(ledger)})
        shutil.rmtree(cut.folder)
