"""The first stage: one pass over the catalogs, which serves every tier."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from catalogs.base.budget import Budget, require_disk
from catalogs.base.progress import Progress
from catalogs.base.threads import on_threads
from catalogs.runs import Run, full_batches, plan_buckets, rows_in_nodes, write_run
from catalogs.scan import require_rows
from catalogs.sky.keys import node_cone
from catalogs.sky.sphere import SKY_DEG2
from catalogs.stars import Ledger
from indexer.building.limits import RUN_ROW_BYTES, batch_rows
from indexer.building.stages import ScanRecord, Stage
from indexer.recipe.inputs import RecipeInputs

# The catalog's area is that of about this many nodes with equal numbers of rows.
_AREA_NODES = 500
_LEAST_NODE_ROWS = 8
_CORE_SHARE = 0.95


def _areas_deg2(runs: list[Run], rows: int) -> list[float]:
    """The area of all the rows, and of the densest `_CORE_SHARE` of them."""
    nodes = plan_buckets(runs, max(rows // _AREA_NODES, _LEAST_NODE_ROWS))
    areas = np.array([2 * math.degrees(node_cone(*node)[1]) ** 2 for node in nodes])
    counts = rows_in_nodes(runs, nodes)
    densest = np.argsort(areas / counts, kind="stable")
    core = densest[: np.searchsorted(np.cumsum(counts[densest]), _CORE_SHARE * rows) + 1]
    return [min(float(part.sum()), SKY_DEG2) for part in (areas, areas[core])]


def scan_catalogs(stage: Stage[ScanRecord], inputs: RecipeInputs, budget: Budget, progress: Progress) -> ScanRecord:
    """Save the rows that pass the row-wise curation as sorted runs, unless an interrupted build has done so."""
    if stage.finished:
        progress.notice("Resuming an interrupted build: the catalog is already scanned.")
        # The staging folder may have been moved since.
        runs = [replace(run, path=str(stage.folder / Path(run.path).name)) for run in stage.record.runs]
        return replace(stage.record, runs=runs)
    stage.restart()
    expected = inputs.estimated_rows
    curate = inputs.recipe.curate
    if not (curate.region or curate.magnitude or curate.filter):  # or else most rows may never be written
        require_disk(stage.folder.parent, expected * RUN_ROW_BYTES, f"sorting {expected:,} rows")
    ledger = Ledger()
    rows = batch_rows(budget)
    batches = full_batches(inputs.batches(ledger, rows, budget.threads), rows)
    jobs = ((*batch, stage.folder / str(at)) for at, batch in enumerate(batches))
    runs = []
    for run in on_threads(write_run, jobs, budget.threads):
        runs.append(run)
        progress.update("Scanning", ledger.rows_in, max(expected, ledger.rows_in))
    progress.update("Scanning", 1, 1)
    names = [str(catalog.settings.path or catalog.survey) for catalog in inputs.catalogs]
    require_rows(ledger, " and ".join(names) or "the stand-in")
    stage.finish(ScanRecord(runs, ledger, *_areas_deg2(runs, ledger.rows_out)))
    return stage.record
