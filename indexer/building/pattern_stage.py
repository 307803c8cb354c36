"""The third and fourth stages: make a tier's patterns tile by tile, then order them for lookup."""

import itertools
import shutil
from pathlib import Path

import numpy as np

from catalogs.base.budget import Budget
from catalogs.base.errors import InputError
from catalogs.base.files import replacing
from catalogs.base.progress import Progress
from catalogs.sky.keys import Node, node_cone, vectors_of_keys
from catalogs.sky.quadtree import cone_scratch
from catalogs.spill import spilled_arrays
from indexer.building.quads import PatternRules, choose_patterns
from indexer.building.runner import Runner
from indexer.building.stages import Stage
from indexer.building.star_stage import STARS
from indexer.building.tiles import cell_candidates, near_tile, star_reach_rad, tile_cells, tile_shape, useful_tiles
from indexer.recipe.settings import TierSettings
from solver.codes import grid_for
from solver.index.layout import PackedPatterns, Packing, pack_patterns, stars_in_cone
from solver.index.manifest import Json
from solver.index.reader import chords, mapped_arrays, tier_label
from solver.index.writer import save_piece, write_patterns

PATTERNS = "patterns"
_MAX_TILES = 400_000


def make_tile(star_folder: Path, star_file: Json, tier: TierSettings, packing: Packing, node: Node, path: Path) -> None:
    """Save a tile's packed patterns, then its count a pass, and the stars of its capped passes with their uses."""
    arrays, shape = mapped_arrays(star_folder, star_file), tile_shape(tier, node)
    (centre, radius), reach = node_cone(*node), star_reach_rad(shape)
    numbers = np.sort(stars_in_cone(arrays["keys"], arrays["tree"], centre, radius + reach, cone_scratch()))
    numbers = numbers[near_tile(shape, arrays["keys"][numbers], reach)]
    brightest_first = np.argsort(arrays["mags"][numbers], kind="stable")
    vectors = vectors_of_keys(arrays["keys"][numbers])

    rules = PatternRules(
        packing.size, tier.passes, tier.compact_passes, tier.max_reuse, tier.highest_reuse, *packing[3:]
    )
    patterns = np.empty((0, packing.size), np.uint32)
    made_in_pass = np.zeros(tier.passes + tier.highest_reuse - tier.max_reuse, np.int64)
    if len(numbers) >= packing.size:
        cells = tile_cells(shape)
        patterns, made_in_pass = choose_patterns(
            shape, rules, cells, vectors, *cell_candidates(shape, cells, vectors, brightest_first)
        )
    uses = np.bincount(patterns[: made_in_pass[: tier.passes].sum()].ravel(), minlength=len(numbers))
    with replacing(path) as scratch, scratch.open("wb") as file:
        packed = pack_patterns(patterns, vectors, numbers, packing)
        save_piece(file, *packed, made_in_pass, numbers[uses > 0].astype(np.uint32), uses[uses > 0].astype(np.uint8))


def _tile_summary(paths: list[Path], tier: TierSettings, stars: int) -> Json:
    """Patterns a pass, and the reuse beyond the cap that comes of tiles not seeing each other's choices."""
    made, uses = np.zeros(tier.passes + tier.highest_reuse - tier.max_reuse, np.int64), np.zeros(stars, np.uint16)
    for path in paths:
        in_pass, numbers, counts = itertools.islice(spilled_arrays(path), len(PackedPatterns._fields), None)
        made += in_pass
        uses[numbers] += counts
    return {
        "tiles": len(paths),
        "patterns_per_pass": made[: tier.passes].tolist(),
        "patterns_per_relaxed_pass": made[tier.passes :].tolist(),
        "stars_over_cap_at_borders": int(np.count_nonzero(uses > tier.max_reuse)),
        "most_uses_before_relaxing": int(uses.max(initial=0)),
    }


def make_patterns(
    stage: Stage, star_stage: Stage, tier: TierSettings, budget: Budget, run: Runner, progress: Progress
) -> Json:
    """Finish a tier's patterns, keeping the tiles that an interrupted build finished."""
    if record := stage.finished():
        return record
    cut, label = star_stage.finished() or {}, tier_label(tier.diameter_arcmin)
    stars, size = cut["fields"]["stars"], tier.stars_per_pattern
    arrays = mapped_arrays(star_stage.folder, cut["file"])
    tiles = useful_tiles(arrays["keys"], arrays["tree"], tier, _MAX_TILES)
    if len(tiles) > _MAX_TILES:
        raise InputError(
            f"the tier {label} would spread {stars:,} stars over more than {_MAX_TILES:,} tiles; use larger patterns, "
            "or a region"
        )
    grid = grid_for(stars * min(tier.passes * size // tier.stars_per_cell + 1, tier.highest_reuse) // size, size)
    packing = Packing(size, grid, stars.bit_length(), *chords(tier.diameter_arcmin))

    (stage.folder / "tiles").mkdir(parents=True, exist_ok=True)
    paths = [stage.folder / "tiles" / str(node.first_key) for node in tiles]
    file = cut["file"] | {"name": STARS}
    jobs = [
        (star_stage.folder, file, tier, packing, *job) for job in zip(tiles, paths, strict=True) if not job[1].exists()
    ]
    if len(jobs) < len(tiles):
        progress.notice(f"Resuming {label}: {len(tiles) - len(jobs)} of {len(tiles)} tiles are already made.")
    with progress.timed("patterns"):
        for _ in progress.counted(label, run(make_tile, jobs), len(tiles), len(tiles) - len(jobs)):
            pass
    with progress.timed("order"):
        summary = _tile_summary(paths, tier, stars)
        count, file = write_patterns(stage.folder / PATTERNS, paths, packing, budget.working)
        record = stage.finish({"fields": {"patterns": count, "grid": grid, **summary}, "file": file})
        shutil.rmtree(stage.folder / "tiles")
    return record
