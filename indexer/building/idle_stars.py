"""Drop the stars of a tier that are in no pattern, once all its tiles are made, and number the others anew."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from catalogs.base.files import replacing
from catalogs.sky.keys import vectors_of_keys
from catalogs.spill import spill_arrays, spilled_arrays
from indexer.building.runner import Runner
from indexer.building.stages import STARS, TILES, StarRecord, TierStages
from solver.index.layout import Packing, pack_patterns
from solver.index.manifest import FileEntry
from solver.index.reader import mapped_arrays
from solver.index.writer import write_some_stars

_USED = Path(TILES, "used")  # the old numbers of the stars that stay


def write_used_stars(tier: TierStages, tiles: list[Path]) -> StarRecord:
    """Write a file of the stars that the tiles name, beside the tier's patterns."""
    cut = tier.stars.record
    is_used = np.zeros(cut.fields["stars"], bool)
    for path in tiles:
        is_used[spilled_arrays(path)[0]] = True
    used = np.flatnonzero(is_used).astype(np.uint32)
    with (tier.patterns.folder / _USED).open("wb") as file:
        spill_arrays(file, used)
    entry = write_some_stars(tier.patterns.folder / STARS, mapped_arrays(tier.stars.folder, cut.file), used)
    fields = cut.fields.copy()
    fields["stars"] = len(used)
    fields["kept_share"] = len(used) / len(is_used) if len(used) else 1.0
    return replace(cut, fields=fields, file=entry)


def _packed_path(tile: Path) -> Path:
    return tile.with_suffix(".packed")


def _pack_tile(folder: Path, stars: FileEntry, packing: Packing, tile: Path) -> None:
    old_members = spilled_arrays(tile)[0]
    old_numbers, rows = np.unique(old_members, return_inverse=True)
    numbers = np.searchsorted(spilled_arrays(folder / _USED)[0], old_numbers)
    vectors = vectors_of_keys(mapped_arrays(folder, stars)["keys"][numbers])
    with replacing(_packed_path(tile)) as scratch, scratch.open("wb") as piece:
        spill_arrays(
            piece, *pack_patterns(rows.reshape(old_members.shape).astype(np.uint32), vectors, numbers, packing)
        )


def renumbered_tiles(folder: Path, stars: FileEntry, tiles: list[Path], packing: Packing, run: Runner) -> list[Path]:
    """Pack each tile's patterns with the numbers that their stars have in the new file. Returns the packed files."""
    for _ in run(_pack_tile, [(folder, stars, packing, tile) for tile in tiles]):
        pass
    return list(map(_packed_path, tiles))
