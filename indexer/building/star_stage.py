"""The second stage: curate and cut the scanned stars bucket by bucket, and write each tier's file of stars.

A cell on a bucket's edge is cut on both sides, and the survivors near edges are then cut once more together.
"""

import copy
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalogs.base.budget import Budget
from catalogs.base.files import file_digest
from catalogs.base.held_files import remove_folder
from catalogs.base.jit import kernel
from catalogs.base.progress import Progress
from catalogs.base.threads import on_threads
from catalogs.curation.neighbours import NeighbourRules, curated_bucket
from catalogs.curation.offsets import with_measured_offsets
from catalogs.curation.tally import require_rows
from catalogs.runs import KeyedStars, Run, plan_buckets, runs_in_nodes
from catalogs.sky.healpix import CELL_RADIUS_SIDES, cell_side_rad, cells_of_keys
from catalogs.sky.keys import STEPS_PER_RAD, Node, steps_inside
from catalogs.stars import Ledger
from indexer.building.cut import brightest_per_cell, occupied_cells, ranked
from indexer.building.limits import bucket_rows
from indexer.building.runner import Runner
from indexer.building.stages import STARS, ScanRecord, StarRecord, TierStages
from indexer.recipe.inputs import RecipeInputs
from solver.index.manifest import DENSITY
from solver.index.writer import write_stars

_EDGE_ROW_BYTES = 100


class _TierCut(NamedTuple):
    """How one tier is cut, and the folder for its survivors."""

    nside: int
    keep: int
    folder: Path

    def stars_path(self, bucket: Node) -> Path:
        return self.folder / str(bucket.first_key)

    def edge_path(self, bucket: Node) -> Path:
        """The mask of the survivors whose cells may reach into another bucket."""
        return self.folder / f"{bucket.first_key}.edge.npy"


@kernel
def _near_edge(keys: np.ndarray, level: int, steps: int) -> np.ndarray:
    near = np.empty(len(keys), np.bool_)
    for row in range(len(keys)):
        near[row] = steps_inside(keys[row], level) <= steps
    return near


def _cut_bucket(
    runs: Sequence[Run], bucket: Node, rules: NeighbourRules, cuts: Sequence[_TierCut], density_nside: int
) -> tuple[Ledger, np.ndarray]:
    """Curate a bucket and save each cut of it. Returns the rows removed, and rows of HEALPix cell and star count."""
    stars, ledger = curated_bucket(runs, bucket, rules)
    ranking = ranked(stars)
    for cut in cuts:
        kept = stars.take(np.flatnonzero(brightest_per_cell(ranking, cut.nside, cut.keep)))
        kept.save(cut.stars_path(bucket))
        cell_steps = int(2 * CELL_RADIUS_SIDES * cell_side_rad(cut.nside) * STEPS_PER_RAD)
        np.save(cut.edge_path(bucket), _near_edge(kept.keys, bucket.level, cell_steps))
    cells, rows = occupied_cells(ranking, density_nside)
    return ledger, np.column_stack([cells, np.bincount(rows)])


def _cut_edges(cut: _TierCut, buckets: Sequence[Node], memory_bytes: int) -> list[np.ndarray]:
    """For each bucket, which of its stars near an edge survive. Cells are taken in as many shares as memory needs."""
    ends = np.cumsum([np.load(cut.edge_path(bucket)).sum() for bucket in buckets])
    kept = np.empty(ends[-1], bool)
    shares = len(kept) * _EDGE_ROW_BYTES // memory_bytes + 1
    for share in range(shares):
        masks = []
        parts = []
        for bucket in buckets:
            stars = KeyedStars.mapped(cut.stars_path(bucket))
            stars = KeyedStars(stars.keys, stars.mag).take(np.flatnonzero(np.load(cut.edge_path(bucket))))
            mask = cells_of_keys(cut.nside, stars.keys) % shares == share if shares > 1 else np.ones(len(stars), bool)
            masks.append(mask)
            parts.append(stars.take(mask))
        kept[np.concatenate(masks)] = brightest_per_cell(ranked(KeyedStars.joined(parts)), cut.nside, cut.keep)
    return np.split(kept, ends[:-1])


def _survivors(cut: _TierCut, bucket: Node, edge_kept: np.ndarray) -> KeyedStars:
    edge = np.load(cut.edge_path(bucket))
    kept = ~edge
    kept[edge] = edge_kept
    return KeyedStars.mapped(cut.stars_path(bucket)).take(kept)


def _summed_density(parts: list[np.ndarray]) -> np.ndarray:
    cells, counts = np.concatenate(parts).T
    distinct, where = np.unique(cells, return_inverse=True)
    return np.column_stack([distinct, np.bincount(where, counts)]).astype("<i8")


def cut_stars(
    tiers: list[TierStages], inputs: RecipeInputs, scan: ScanRecord, budget: Budget, run: Runner, progress: Progress
) -> None:
    """Finish the stars of every tier that lacks them, in one pass over the buckets. Tiers may share their stars."""
    waiting = list({tier.stars.name: tier for tier in tiers if not tier.stars.finished}.values())
    if not waiting:
        return
    cuts = []
    for settings, stage, _ in waiting:
        stage.restart()
        cuts.append(_TierCut(settings.cell_nside, settings.stars_per_cell, stage.folder / "buckets"))
        cuts[-1].folder.mkdir()
    rules = inputs.neighbour_rules
    buckets = plan_buckets(scan.runs, bucket_rows(budget, scan.ledger.rows_out), rules.margin_rad)
    ledger = copy.deepcopy(scan.ledger)
    optional = [at for at, it in enumerate(inputs.catalogs) if it.settings.magnitude_offset == "auto_or_zero"]
    rules = with_measured_offsets(rules, scan.runs, buckets, run, ledger, optional)
    near = runs_in_nodes(scan.runs, buckets, rules.margin_rad)
    jobs = [(runs, bucket, rules, cuts, scan.density_nside) for runs, bucket in zip(near, buckets, strict=True)]
    densities = []
    for removed, density in progress.counted("Cutting", run(_cut_bucket, jobs), len(jobs)):
        ledger.add(removed)
        densities.append(density)
    require_rows(ledger, "the catalog")
    density = _summed_density(densities)

    for (_, stage, _), cut in zip(waiting, cuts, strict=True):
        np.save(stage.folder / DENSITY, density)
        edges = zip(buckets, _cut_edges(cut, buckets, budget.working), strict=True)
        pieces = partial(on_threads, _survivors, [(cut, *edge) for edge in edges], budget.threads)
        fields, file = write_stars(stage.folder / STARS, pieces)
        stage.finish(StarRecord(fields, file, ledger, file_digest(stage.folder / DENSITY)))
        remove_folder(cut.folder)
