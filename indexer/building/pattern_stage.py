"""The third and fourth stages: make a tier's patterns tile by tile, then order them for lookup."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalogs.base.budget import Budget
from catalogs.base.files import replacing
from catalogs.base.held_files import remove_file, remove_folder
from catalogs.base.jit import hot_kernel, kernel, wide
from catalogs.base.progress import Progress
from catalogs.sky.keys import Node, node_cone, vectors_of_keys
from catalogs.sky.quadtree import cone_scratch
from catalogs.spill import spill_arrays, spilled_arrays
from indexer.building.idle_stars import renumbered_tiles, write_used_stars
from indexer.building.passes import ChosenPatterns, PatternRules, choose_patterns
from indexer.building.reuse import Reuse
from indexer.building.runner import Runner
from indexer.building.stages import PATTERNS, STARS, TILES, PatternRecord, TierStages
from indexer.building.tile_choices import files_by_tile, remove_damaged, save_choices, saved_choices, tile_key
from indexer.building.tiles import near_tile, star_reach_rad, tile_cells, tile_shape, useful_tiles
from indexer.building.windows import start_search
from indexer.recipe.settings import TierSettings
from solver.codes import grid_for
from solver.index.layout import Packing, pack_patterns, stars_in_cone
from solver.index.manifest import FileEntry, PassFields
from solver.index.reader import chords, mapped_arrays, tier_label
from solver.index.writer import write_patterns

# Tiles with few stars are made in batches, each of which is one task and one file. A batch takes about 50 ms, and
# walking the cells of one tile takes as long as a few hundred stars do.
_BATCH_STARS = 20_000
_TILE_STARS = 200
_CHOICES = "choices"
_EARLIER_CHOICES = "earlier-choices"


class _NearbyStars(NamedTuple):
    """The stars in and around a tile."""

    numbers: np.ndarray
    keys: np.ndarray
    vectors: np.ndarray
    order: np.ndarray  # their rows, brightest first


class MadeTiles(NamedTuple):
    tiles: int
    pieces: list[Path]  # a file for each batch
    kept: str | None  # restores their choices from the cache


class _TierJob(NamedTuple):
    """What all the batches of a tier share."""

    star_folder: Path
    star_file: FileEntry
    settings: TierSettings
    key: str
    packing: Packing
    choices: Path


class _SavedBatch(NamedTuple):
    choices: str | None  # the name of their file
    tiles: int  # those that have enough stars for a pattern
    reused_tiles: int


def _tile_stars(keys: np.ndarray, mags: np.ndarray, tree: np.ndarray, tier: TierSettings, tile: Node) -> _NearbyStars:
    shape = tile_shape(tier, tile)
    centre, radius = node_cone(*tile)
    reach = star_reach_rad(shape)
    numbers = np.sort(stars_in_cone(keys, tree, centre, radius + reach, cone_scratch()))
    numbers = numbers[near_tile(shape, keys[numbers], reach)]
    near_keys = keys[numbers]
    return _NearbyStars(numbers, near_keys, vectors_of_keys(near_keys), np.argsort(mags[numbers], kind="stable"))


def _chosen_patterns(stars: _NearbyStars, tier: TierSettings, tile: Node) -> ChosenPatterns:
    """A tile's patterns, as rows of its stars."""
    chord_low, chord_high = chords(tier.diameter_arcmin)
    rules = PatternRules(
        size=tier.stars_per_pattern,
        passes=tier.passes,
        compact_passes=tier.compact_passes,
        max_reuse=tier.max_reuse,
        relaxed_reuse=tier.highest_reuse,
        chord_low=chord_low,
        chord_high=chord_high,
    )
    shape = tile_shape(tier, tile)
    cells = tile_cells(shape)
    search = start_search(shape, cells, stars.vectors, stars.order, size=rules.size, most_per_cell=rules.passes)
    return choose_patterns(search, rules)


def tile_patterns(keys: np.ndarray, mags: np.ndarray, tree: np.ndarray, tier: TierSettings, tile: Node) -> np.ndarray:
    """A row of star numbers for each pattern of a tile."""
    stars = _tile_stars(keys, mags, tree, tier, tile)
    if len(stars.numbers) < tier.stars_per_pattern:
        return np.empty((0, tier.stars_per_pattern), np.int64)
    return stars.numbers[_chosen_patterns(stars, tier, tile).members]


@kernel
def _uses(members: np.ndarray, capped: int, stars: int) -> np.ndarray:
    """For each star, how many of the first `capped` patterns it is in, and how many of the others."""
    uses = np.zeros((stars, 2), np.uint8)
    for row, pattern in enumerate(members):
        for star in pattern:
            uses[star, wide(row >= capped)] += 1
    return uses


def _save_piece(path: Path, made: list[tuple[_NearbyStars, ChosenPatterns]], job: _TierJob) -> None:
    """Save the patterns of some tiles, their counts, and each tile's stars with their uses.

    The patterns are packed, unless their stars are still to be numbered anew.
    """
    numbers = np.concatenate([stars.numbers for stars, _ in made])
    parts = []
    uses = []
    first_row = 0
    for stars, chosen in made:
        parts.append(chosen.members + np.uint32(first_row))
        first_row += len(stars.numbers)
        uses.append(_uses(chosen.members, chosen.per_pass.sum(), len(stars.numbers)))
    members = np.concatenate(parts)
    with replacing(path) as scratch, scratch.open("wb") as piece:
        if job.settings.drop_idle_stars:
            spill_arrays(piece, numbers[members].astype(np.uint32))
        else:
            vectors = np.concatenate([stars.vectors for stars, _ in made])
            spill_arrays(piece, *pack_patterns(members, vectors, numbers, job.packing))
        spill_arrays(piece, np.sum([chosen.per_pass for _, chosen in made], axis=0))
        spill_arrays(piece, np.sum([chosen.per_relaxed_cap for _, chosen in made], axis=0))
        spill_arrays(piece, numbers.astype(np.uint32), np.concatenate(uses))


def _save_batch(job: _TierJob, tiles: list[Node], earlier: set[Path], path: Path) -> _SavedBatch:
    """Save the patterns of some tiles at `path`, if any has stars. The `earlier` files may have their choices."""
    arrays = mapped_arrays(job.star_folder, job.star_file)
    known = {key: chosen for file in earlier for key, chosen in saved_choices(file)}
    choices = {}
    made = []
    for tile in tiles:
        stars = _tile_stars(arrays["keys"], arrays["mags"], arrays["tree"], job.settings, tile)
        if len(stars.numbers) >= job.settings.stars_per_pattern:
            key = tile_key(job.key, tile, stars.keys, stars.order)
            chosen = known.get(key) or _chosen_patterns(stars, job.settings, tile)
            # A search has room for a pattern in every pass over every cell, which a batch should not hold on to.
            choices[key] = chosen._replace(members=chosen.members.astype(np.uint32))
            made.append((stars, choices[key]))
    if made:
        _save_piece(path, made, job)
    return _SavedBatch(save_choices(job.choices, choices), len(choices), len(choices.keys() & known.keys()))


def _batches(tiles: list[Node], keys: np.ndarray) -> Iterator[list[Node]]:
    starts = np.searchsorted(keys, [tile.first_key for tile in tiles])
    stops = np.searchsorted(keys, [tile.stop_key for tile in tiles])
    first = work = 0
    for end, stars in enumerate((stops - starts).tolist(), 1):
        work += stars + _TILE_STARS
        if work >= _BATCH_STARS or end == len(tiles):
            yield tiles[first:end]
            first = end
            work = 0


@hot_kernel
def _add_uses(numbers: np.ndarray, counts: np.ndarray, capped_uses: np.ndarray, uses: np.ndarray) -> None:
    for row, star in enumerate(numbers):
        capped_uses[star] += counts[row, 0]
        uses[star] += counts[row, 0] + counts[row, 1]


def _pass_fields(tiles: MadeTiles, tier: TierSettings, stars: int) -> PassFields:
    """Patterns per pass, and the reuse beyond the cap: where tiles do not see each other's choices, and in all."""
    per_pass = np.zeros(tier.passes, np.int64)
    per_relaxed_cap = np.zeros(tier.highest_reuse - tier.max_reuse, np.int64)
    capped_uses, uses = np.zeros((2, stars), np.uint16)
    for path in tiles.pieces:
        *_, capped, relaxed, numbers, counts = spilled_arrays(path)
        per_pass += capped
        per_relaxed_cap += relaxed
        _add_uses(numbers, counts, capped_uses, uses)
    return PassFields(
        tiles=tiles.tiles,
        patterns_per_pass=per_pass.tolist(),
        patterns_per_relaxed_pass=per_relaxed_cap.tolist(),
        stars_over_cap_at_borders=int(np.count_nonzero(capped_uses > tier.max_reuse)),
        most_uses_before_relaxing=int(capped_uses.max(initial=0)),
        stars_over_cap=int(np.count_nonzero(uses > tier.max_reuse)),
        most_uses=int(uses.max(initial=0)),
    )


def packing_for(settings: TierSettings, stars: int, patterns: int = 0) -> Packing:
    """The grid is sized for the expected number of patterns; in a tier that drops stars, for the true number."""
    size = settings.stars_per_pattern
    uses_per_star = min(settings.passes * size // settings.stars_per_cell + 1, settings.highest_reuse)
    grid = grid_for(patterns if settings.drop_idle_stars else stars * uses_per_star // size, size)
    return Packing(size, grid, stars.bit_length(), *chords(settings.diameter_arcmin))


def _packing(tier: TierStages) -> Packing:
    return packing_for(tier.settings, tier.stars.record.fields["stars"])


def make_patterns(tier: TierStages, run: Runner, reuse: Reuse, progress: Progress) -> MadeTiles:
    """Save the patterns of a tier's tiles. Only those that no earlier or interrupted build has chosen are searched."""
    star_file = tier.stars.record.file
    stars = mapped_arrays(tier.stars.folder, star_file)
    tiles = useful_tiles(stars["keys"], stars["tree"], tier.settings)
    for name in (PATTERNS, STARS):  # if they failed their checksums; an index may have other names for them
        remove_file(tier.patterns.folder / name)
    pieces, choices, earlier = (tier.patterns.folder / name for name in (TILES, _CHOICES, _EARLIER_CHOICES))
    for folder in (pieces, earlier):
        remove_folder(folder)
        folder.mkdir(parents=True)
    choices.mkdir(exist_ok=True)
    remove_damaged(choices)
    label = tier_label(tier.settings.diameter_arcmin)
    if resumed := files_by_tile(choices.iterdir()):
        progress.notice(f"Resuming {label}: {len(resumed)} of {len(tiles)} tiles are already made.")
    reuse.restore_tiles(tier, earlier)
    files = files_by_tile(earlier.iterdir()) | resumed

    shared = _TierJob(tier.stars.folder, star_file, tier.settings, tier.key, _packing(tier), choices)
    jobs = [
        (shared, batch, {files[tile.first_key] for tile in batch if tile.first_key in files}, pieces / str(at))
        for at, batch in enumerate(_batches(tiles, stars["keys"]))
    ]
    saved = list(progress.counted(label, run(_save_batch, jobs), len(jobs)))
    reuse.count_tiles(0 if resumed else sum(it.reused_tiles for it in saved), sum(it.tiles for it in saved))
    kept = reuse.keep_tiles(choices, sorted(it.choices for it in saved if it.choices))
    return MadeTiles(len(tiles), [path for *_, path in jobs if path.exists()], kept)


def order_patterns(tier: TierStages, tiles: MadeTiles, budget: Budget, run: Runner) -> None:
    """Write a tier's file of patterns, in the order of their codes, from the files of its tiles."""
    packing = _packing(tier)
    fields = _pass_fields(tiles, tier.settings, tier.stars.record.fields["stars"])
    pieces = tiles.pieces
    kept = None
    if tier.settings.drop_idle_stars:
        kept = write_used_stars(tier, pieces)
        count = sum(fields["patterns_per_pass"]) + sum(fields["patterns_per_relaxed_pass"])
        packing = packing_for(tier.settings, kept.fields["stars"], count)
        pieces = renumbered_tiles(tier.patterns.folder, kept.file, pieces, packing, run)
    count, file = write_patterns(tier.patterns.folder / PATTERNS, pieces, packing, budget.working, budget.threads)
    tier.patterns.finish(PatternRecord(count, packing.grid, fields, file, kept, tiles.kept))
    for name in (TILES, _CHOICES, _EARLIER_CHOICES):
        remove_folder(tier.patterns.folder / name)
