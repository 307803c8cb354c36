"""Convert Astrometry.net index files to the native format, once, in the cache.

The sky tiles of one scale become one tier, so that a blind search pays once for them and no star is lost at a border.
"""

import math
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from catalogs.cube import keys_of_vectors
from catalogs.errors import InputError
from catalogs.files import cache_folder
from catalogs.sphere import ARCMIN
from catalogs.stars import joined_ids
from catalogs.store.runs import KeyedStars
from catalogs.tables.astrometry_net import StockFile, is_stock_index
from solver.codes import grid_for
from solver.index.layout import Packing, pack_patterns
from solver.index.manifest import FORMAT_VERSION, Json, digest_of, is_index, mark_verified, write_manifest
from solver.index.reader import chords
from solver.index.writer import save_piece, write_patterns, write_stars

_CHUNK = 1 << 20
_MEMORY_BYTES = 1 << 30
# Upstream's JITTER defaults to 1 arcsec whatever the catalog, which is no measurement; this suits all stock series.
_ERROR_ARCSEC = 0.3


def stock_files(path: Path) -> list[Path]:
    """The index files that a path names: itself, or those directly in it."""
    if path.is_file() and not is_stock_index(path):
        raise InputError(f"{path} is not an index; give a folder that `indexer build` wrote, or Astrometry.net files")
    if not path.is_dir():
        return [path] if path.is_file() else []
    files = sorted(path.iterdir())
    for file in files:
        if file.match("index-*.fits") and not is_stock_index(file):
            raise InputError(f"{file} is not a whole Astrometry.net index; download it again, or remove it")
    return list(filter(is_stock_index, files))


def converted(files: Sequence[Path], name: str) -> Path:
    """The folder of the native index that holds these files' stars and patterns."""
    identity = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    folder = cache_folder("converted") / digest_of([FORMAT_VERSION, name, identity])[:24]
    if is_index(folder):
        return folder
    opened = [StockFile(file) for file in files]
    print(f"Converting {len(files)} Astrometry.net index file(s), once, into {folder}", file=sys.stderr)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        draft = Path(scratch) / "index"
        draft.mkdir()
        manifest = _convert(opened, name, draft)
        try:
            draft.rename(folder)
        except OSError:
            if not is_index(folder):  # or else another process got there first
                raise
        else:
            mark_verified(folder, manifest)
    return folder


def _scale(file: StockFile) -> tuple[float, float, int]:
    low, high = (round(file.number(keyword) / ARCMIN, 5) for keyword in ("SCALE_L", "SCALE_U"))
    size = int(file.number("DIMQUADS", default=4))
    if not 0 <= low < high < 10_800 or size not in (3, 4, 5):
        raise file.damaged(f"it declares patterns of {size} stars and {low:g} to {high:g} arcmin")
    return max(low, high / 1000), high, size


def _convert(files: list[StockFile], name: str, folder: Path) -> Json:
    scales = sorted({_scale(file) for file in files})
    tiers = [
        _convert_tier([file for file in files if _scale(file) == scale], folder, at) for at, scale in enumerate(scales)
    ]
    contents = {
        "name": name,
        "simulated": any(file.cards.get("SIMULATE") == "T" for file in files),
        "epoch": None,
        "position_error_arcsec": max(file.number("POSERROR", default=_ERROR_ARCSEC) for file in files),
        "recipe": None,
        "catalogs": [],
        "converted_from": [{"name": file.path.name, "bytes": file.path.stat().st_size} for file in files],
        "ledger": None,
        "files": [],
        "tiers": tiers,
    }
    return write_manifest(folder, contents)


def _all_stars(files: list[StockFile]) -> KeyedStars:
    """Every star once, in key order: the tiles of a series repeat those of their margins."""
    keys = np.concatenate([keys_of_vectors(file.star_vectors()) for file in files])
    mags, ids = zip(*(file.brightness_and_ids() for file in files), strict=True)
    named = [part for part in ids if part is not None]
    stars = KeyedStars(keys, np.concatenate(mags), joined_ids(named) if len(named) == len(files) else None)
    return stars.take(np.unique(keys, return_index=True)[1])


def _pattern_chunks(file: StockFile, size: int, stars: int) -> Iterator[np.ndarray]:
    count = int(file.number("NQUADS"))
    for start in range(0, count, _CHUNK):
        patterns = np.array(file.table("quads", "u4", count, size)[start : start + _CHUNK], np.int64)
        if patterns.max() >= stars or (patterns[:, 0] == patterns[:, 1]).any():
            raise file.damaged("a pattern names a star that does not exist")
        yield patterns


def _convert_tier(files: list[StockFile], folder: Path, number: int) -> Json:
    low, high, size = _scale(files[0])
    stars = _all_stars(files)
    fields, star_file = write_stars(folder / f"tier-{number:02d}.stars", lambda: [stars])
    grid = grid_for(max(sum(int(file.number("NQUADS")) for file in files), 0), size)
    packing = Packing(size, grid, len(stars).bit_length(), *chords((low, high)))

    scratch, pieces = Path(tempfile.mkdtemp(dir=folder)), list[Path]()
    for file in files:
        vectors = file.star_vectors()
        numbers = np.searchsorted(stars.keys, keys_of_vectors(vectors))
        for patterns in _pattern_chunks(file, size, len(vectors)):
            pieces.append(scratch / str(len(pieces)))
            with pieces[-1].open("wb") as piece:
                save_piece(piece, *pack_patterns(patterns, vectors, numbers, packing))
    count, pattern_file = write_patterns(folder / f"tier-{number:02d}.patterns", pieces, packing, _MEMORY_BYTES)
    shutil.rmtree(scratch)

    cut = files[0].star_cards
    nside = int(files[0].number("CUTNSIDE", cut, 0))
    return {
        "nside": nside if 0 < nside < 1 << 20 else math.ceil(3520 / low),
        "diameter_arcmin": [low, high],
        "stars_per_pattern": size,
        "stars_per_cell": max(int(files[0].number("CUTNSWEP", cut, 10)), 1),
        "patterns": count,
        "bytes": star_file["bytes"] + pattern_file["bytes"],
        "grid": grid,
        **fields,
        "files": [star_file, pattern_file],
    }
