"""The first stage: one pass over the catalogs, which serves every tier. Its parts run at once, and are kept."""

import math
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import replace
from itertools import starmap
from pathlib import Path

import numpy as np

from catalogs.base.budget import Budget, require_disk
from catalogs.base.errors import InputError
from catalogs.base.files import file_digest
from catalogs.base.held_files import remove_file
from catalogs.base.progress import Progress
from catalogs.base.threads import on_threads
from catalogs.curation.tally import ScanTally, require_rows
from catalogs.reading.parts import ScanPart
from catalogs.runs import Run, full_batches, plan_buckets, rows_in_nodes, write_run
from catalogs.sky.keys import node_cone
from catalogs.sky.sphere import SKY_DEG2
from catalogs.stars import Ledger, Stars
from indexer.building.identity import scan_key
from indexer.building.limits import RUN_ROW_BYTES, batch_rows
from indexer.building.reuse import Reuse
from indexer.building.runner import Runner
from indexer.building.stages import FINISHED, PartRecord, ScanRecord, Stages, save_record, saved_record, whole_record
from indexer.recipe.inputs import RecipeInputs, StandIn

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


class _RowCounter:
    """Shows the rows that all the threads have read, and stops those threads when the scan has ended."""

    def __init__(self, progress: Progress, expected: int) -> None:
        self.ended = threading.Event()
        self._progress = progress
        self.expected = expected
        self._rows = 0
        self._lock = threading.Lock()

    def add(self, rows: int) -> None:
        with self._lock:
            if self.ended.is_set():
                raise CancelledError
            self._rows += rows
            self._progress.update("Scanning", self._rows, max(self.expected, self._rows))


def _save_run(parts: list[Stars], catalog: int, path: Path) -> tuple[Run, str]:
    """Returns the run and its checksum."""
    remove_file(path)  # the cache may have another name for the same file
    return write_run(parts, catalog, path), file_digest(path)


def _scan_part(
    part: ScanPart | StandIn, catalog: int, record: Path, rows: int, threads: int, counter: _RowCounter | None
) -> int:
    """Save a part as sorted runs of at most `rows`, and then its record. Returns the number of rows that it read."""
    tally = ScanTally()

    def batches() -> Iterator[tuple[Stars, int]]:
        counted = 0
        for curated in part.rows(tally, rows, threads):
            if counter:
                counter.add(tally.ledger.rows_in - counted)
                counted = tally.ledger.rows_in
            yield curated.stars, catalog

    jobs = (
        (*batch, record.with_name(f"{record.name.removesuffix(FINISHED)}{at}"))
        for at, batch in enumerate(full_batches(batches(), rows))
    )
    saved = list(on_threads(_save_run, jobs, threads) if threads > 1 else starmap(_save_run, jobs))
    checksums = {Path(run.path).name: checksum for run, checksum in saved}
    save_record(PartRecord([run for run, _ in saved], tally, checksums), record)
    return tally.ledger.rows_in


def _in_folder(runs: list[Run], folder: Path) -> list[Run]:
    """The staging folder may have been moved since the runs were saved."""
    return [replace(run, path=str(folder / Path(run.path).name)) for run in runs]


def _scan_parts(
    waiting: list[tuple[ScanPart | StandIn, int, Path]], budget: Budget, cluster: Runner | None, counter: _RowCounter
) -> None:
    if cluster:
        for rows in cluster(_scan_part, [(*job, batch_rows(budget, counter.expected), 1, None) for job in waiting]):
            counter.add(rows)
        return
    spare_threads = max(budget.threads // max(len(waiting), 1), 1)  # for each part, if there are few
    jobs = [(*job, batch_rows(budget, counter.expected), spare_threads, counter) for job in waiting]
    list(on_threads(_scan_part, jobs, budget.threads, ahead=math.inf, ended=counter.ended))


def scan_catalogs(
    stages: Stages, inputs: RecipeInputs, budget: Budget, cluster: Runner | None, reuse: Reuse, progress: Progress
) -> ScanRecord:
    """Save the rows that pass the row-wise curation as sorted runs, unless an earlier build has done so."""
    stage = stages.scan
    if stage.resume():
        progress.notice("Resuming an interrupted build: the catalog is already scanned.")
    elif not reuse.restore_scan(stage):
        _scan(stages, inputs, budget, cluster, progress)
    reuse.keep_scan(stage, progress)
    return replace(stage.record, runs=_in_folder(stage.record.runs, stage.folder))


def _scan(stages: Stages, inputs: RecipeInputs, budget: Budget, cluster: Runner | None, progress: Progress) -> None:
    stage = stages.scan
    stage.folder.mkdir(exist_ok=True)
    parts = [(*part, stage.folder / f"{at}.{FINISHED}") for at, part in enumerate(inputs.parts(progress))]
    waiting = [(part, catalog, record) for part, catalog, record in parts if not whole_record(PartRecord, record)]
    if len(waiting) < len(parts):
        progress.notice(f"Resuming the scan: {len(parts) - len(waiting)} of {len(parts)} parts are already done.")
    expected = inputs.estimated_rows * len(waiting) // len(parts)
    curate = inputs.recipe.curate
    if not (curate.region or curate.magnitude or curate.filter):  # or else most rows may never be written
        require_disk(stage.folder.parent, expected * RUN_ROW_BYTES, f"sorting {expected:,} rows")
    _scan_parts(waiting, budget, cluster, _RowCounter(progress, expected))
    progress.update("Scanning", 1, 1)
    if scan_key(inputs, stages.digests) != stages.scan_key:
        stage.restart()
        raise InputError("the catalog or its region changed while it was being read", "run the build again")

    records = [(saved_record(PartRecord, record), catalog) for _, catalog, record in parts]
    runs = _in_folder([run for record, _ in records for run in record.runs], stage.folder)
    ledger = Ledger()
    inputs.conclude(((record.tally, catalog) for record, catalog in records), ledger)
    require_rows(ledger, " and ".join(catalog.label for catalog in inputs.catalogs) or "the stand-in")
    checksums = {name: checksum for record, _ in records for name, checksum in record.checksums.items()}
    area_deg2, core_deg2 = _areas_deg2(runs, ledger.rows_out)
    stage.finish(ScanRecord(runs, ledger, area_deg2, core_deg2, checksums))
