"""The first stage: one pass over the catalogs, which serves every tier."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from catalogs.base.budget import Budget, require_disk
from catalogs.base.errors import InputError
from catalogs.base.progress import Progress
from catalogs.base.threads import on_threads
from catalogs.curation.neighbours import NeighbourRules, magnitude_differences, median_difference
from catalogs.runs import Run, full_batches, plan_buckets, rows_in_nodes, write_run
from catalogs.scan import require_rows
from catalogs.sky.keys import node_cone
from catalogs.sky.sphere import SKY_DEG2
from catalogs.stars import Ledger
from indexer.building.limits import RUN_ROW_BYTES, batch_rows, bucket_rows
from indexer.building.runner import Runner
from indexer.building.stages import Stage
from indexer.recipe.inputs import Sources

_FOOTPRINT_NODES, _CORE_SHARE = 500, 0.95
_MAP_PIXELS, _ROWS_PER_PIXEL = 200_000, 25
_LEAST_SHARED_STARS = 5


@dataclass(frozen=True)
class Scan:
    """The catalogs as sorted runs."""

    runs: list[Run]
    ledger: Ledger
    area_deg2: float  # roughly, and rather too much
    core_deg2: float  # the part of that where most rows are, which a few strays do not change

    @property
    def density_nside(self) -> int:
        """A power of two at which a map of the catalog is neither huge nor mostly noise."""
        pixels = min(self.ledger.rows_out / _ROWS_PER_PIXEL, _MAP_PIXELS) * SKY_DEG2 / self.core_deg2
        return 2 ** min(max(int(math.log2(pixels / 12) / 2), 0), 22)


def _areas_deg2(runs: list[Run], rows: int) -> list[float]:
    nodes = plan_buckets(runs, max(rows // _FOOTPRINT_NODES, 8))
    areas, counts = np.array([2 * math.degrees(node_cone(*node)[1]) ** 2 for node in nodes]), rows_in_nodes(runs, nodes)
    densest = np.argsort(areas / counts, kind="stable")
    core = densest[: np.searchsorted(np.cumsum(counts[densest]), _CORE_SHARE * rows) + 1]
    return [min(float(part.sum()), SKY_DEG2) for part in (areas, areas[core])]


def scanned(stage: Stage, sources: Sources, budget: Budget, progress: Progress) -> Scan:
    """Scan, unless an interrupted build has already."""
    if (record := stage.finished()) is None:
        stage.restart()
        ledger, expected, curate = Ledger(), sources.estimated_rows, sources.recipe.curate
        if not (curate.region or curate.magnitude or curate.filter):  # or else most rows may never be written
            require_disk(stage.folder.parent, expected * RUN_ROW_BYTES, f"sorting {expected:,} rows")
        batches = full_batches(sources.batches(ledger, batch_rows(budget), budget.threads), batch_rows(budget))
        jobs = ((stars, source, stage.folder / str(at)) for at, (stars, source) in enumerate(batches))
        runs = []
        for run in on_threads(write_run, jobs, budget.threads):
            runs.append(run)
            progress.update("Scanning", ledger.rows_in, max(expected, ledger.rows_in))
        progress.update("Scanning", 1, 1)
        require_rows(ledger, " and ".join(str(c.settings.path or c.survey) for c in sources.catalogs) or "the stand-in")
        areas = _areas_deg2(runs, ledger.rows_out)
        record = stage.finish({"runs": list(map(asdict, runs)), "ledger": asdict(ledger), "areas_deg2": areas})
    else:
        progress.notice("Resuming an interrupted build: the catalog is already scanned.")
    runs = [Run(**run | {"path": str(stage.folder / Path(run["path"]).name)}) for run in record["runs"]]
    return Scan(runs, Ledger(**record["ledger"]), *record["areas_deg2"])


def neighbour_rules(sources: Sources, scan: Scan, budget: Budget, run: Runner) -> NeighbourRules:
    """The settings of the curation that compares stars, with any automatic magnitude offsets measured."""
    curate, settings = sources.recipe.curate, [catalog.settings for catalog in sources.catalogs]
    overlap = curate.overlap_radius_arcsec if len(settings) > 1 else 0.0
    rules = NeighbourRules(curate.merge_radius_arcsec or 0.0, overlap, curate.remove_lines and bool(settings))
    if all(catalog.magnitude_offset != "auto" for catalog in settings):
        return rules
    buckets = plan_buckets(scan.runs, bucket_rows(budget, scan.ledger.rows_out))
    totals: dict = {}
    for histograms in run(magnitude_differences, ((scan.runs, node, overlap) for node in buckets)):
        totals |= {pair: totals.get(pair, 0) + histogram for pair, histogram in histograms.items()}
    offsets = [0.0] * len(settings)
    for later, catalog in enumerate(settings):
        if catalog.magnitude_offset == "auto":
            shared, earlier = max(
                (int(totals[later, at].sum()) if (later, at) in totals else 0, at) for at in range(later)
            )
            if shared < _LEAST_SHARED_STARS:
                raise InputError(
                    f"catalog[{later}] shares {shared} stars with the earlier ones, too few to measure its "
                    "magnitude_offset; give the offset as a number"
                )
            offsets[later] = round(offsets[earlier] + median_difference(totals[later, earlier]), 3)
    bright, faint = curate.magnitude or (None, None)
    limits = curate.magnitude and (-math.inf if bright is None else bright, math.inf if faint is None else faint)
    return NeighbourRules(rules.merge_radius_arcsec, overlap, rules.remove_lines, tuple(offsets), limits)
