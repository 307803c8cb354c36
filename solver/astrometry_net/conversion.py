"""Convert Astrometry.net index files to the native format, holding one file's stars in memory at a time.

The sky tiles of one scale become one tier, so that a blind search pays once for them and no star is lost at a border.
Codes and trees are made afresh from the stars, so the files' own are never trusted.
"""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalogs.astrometry_net.reading import AstrometryNetFile
from catalogs.base.jit import hot_kernel
from catalogs.runs import KeyedStars
from catalogs.sky.keys import keys_of_vectors
from catalogs.sky.sphere import ARCMIN
from catalogs.sky.vectors import chord_squared, plus, row_vector, unit
from catalogs.stars import joined_ids
from solver.codes import grid_for
from solver.index.layout import Packing, pack_patterns
from solver.index.manifest import Json, write_manifest
from solver.index.reader import chords, mapped_arrays
from solver.index.writer import save_piece, write_patterns, write_stars

CONVERSION_VERSION = 1  # a change makes cached conversions stale
_CHUNK = 1 << 20
_SAMPLE_STRIDE = 1 << 10
_MEMORY_BYTES = 1 << 30
# Upstream's JITTER defaults to 1 arcsec whatever the catalog, which is no measurement; this suits all stock series.
_ERROR_ARCSEC = 0.3
_SLACK = 1.05  # on a pattern's declared size and circle, for rounded cards and stored positions


class _Scale(NamedTuple):
    low_arcmin: float
    high_arcmin: float
    size: int  # stars a pattern


def _scale(file: AstrometryNetFile) -> _Scale:
    low, high = (round(file.number(keyword) / ARCMIN, 5) for keyword in ("SCALE_L", "SCALE_U"))
    size = file.count("DIMQUADS", default=4)
    if not 0 <= low < high < 10_800 or size not in (3, 4, 5):
        raise file.damaged(f"it declares patterns of {size} stars and {low:g} to {high:g} arcmin")
    return _Scale(low, high, size)


def _quads(file: AstrometryNetFile) -> np.ndarray:
    return file.table("quads", "u4", file.count("NQUADS"), _scale(file).size)


def _tile(file: AstrometryNetFile) -> tuple[int, int]:
    """The nside and number of a file's sky tile; nside 0 for the whole sky."""
    number = int(file.number("HEALPIX", default=-1))
    return (max(file.count("HPNSIDE", default=1), 1), number) if number >= 0 else (0, -1)


def _position_error_arcsec(file: AstrometryNetFile) -> float:
    error = file.number("POSERROR", default=_ERROR_ARCSEC)
    if not 0 <= error <= 3600:
        raise file.damaged(f"POSERROR is {error:g} arcsec")
    return error


def _can_join(files: list[AstrometryNetFile], others: list[AstrometryNetFile]) -> bool:
    """Whether two sets of files are different tiles of one split of one scale."""
    kinds = {(_scale(file), _tile(file)[0], file.star_cards.get("CUTNSIDE")) for file in (files[0], others[0])}
    return len(kinds) == 1 and set(map(_tile, files)).isdisjoint(map(_tile, others))


def _tier_files(files: list[AstrometryNetFile]) -> list[list[AstrometryNetFile]]:
    """The files of each tier. Two series of one scale stay apart, or they would give every star a twin."""
    by_id: dict[object, list[list[AstrometryNetFile]]] = {}
    seen = set()
    for file in files:
        series = _scale(file), file.cards.get("INDEXID")
        content = series, _tile(file), len(_quads(file)), file.count("NSTARS"), *_quads(file)[:64].ravel().tolist()
        if content not in seen:  # or else it is a link, a copy, or the same index in the other byte order
            seen.add(content)
            _join(by_id.setdefault(series, []), [file])
    tiers: list[list[AstrometryNetFile]] = []
    for groups in by_id.values():
        for group in groups:  # some series give every tile an INDEXID of its own
            _join(tiers, group)
    return sorted(tiers, key=lambda tier: _scale(tier[0]))


def _join(groups: list[list[AstrometryNetFile]], files: list[AstrometryNetFile]) -> None:
    for group in groups:
        if _can_join(group, files):
            group.extend(files)
            return
    groups.append(files)


def convert(files: list[AstrometryNetFile], name: str, folder: Path) -> Json:
    """Write the native index of these files into an empty folder, and return its manifest."""
    simulated, epochs = any(file.simulated for file in files), {file.epoch for file in files}
    contents = {
        "name": name,
        "simulated": simulated,
        "stars": "simulated" if simulated else "real",
        "epoch": epochs.pop() if len(epochs) == 1 else None,
        "position_error_arcsec": max(map(_position_error_arcsec, files)),
        "recipe": None,
        "catalogs": [],
        "converted_from": [{"name": file.path.name, "bytes": file.path.stat().st_size} for file in files],
        "ledger": None,
        "files": [],
    }
    tiers = []
    for at, group in enumerate(_tier_files(files)):
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            tiers.append(_convert_tier(group, folder / f"tier-{at:02d}", Path(scratch)))
    return write_manifest(folder, contents | {"tiers": tiers})


def _save_run(file: AstrometryNetFile, stem: Path) -> np.ndarray:
    """Save a file's stars in key order, and return an even sample of the keys."""
    stars = KeyedStars(keys_of_vectors(file.star_vectors()), *file.brightness_and_ids())
    order = np.argsort(stars.keys)
    stars.take(order).save(stem)
    return stars.keys[order[::_SAMPLE_STRIDE]]


def _merged_stars(stems: list[Path], sample: np.ndarray) -> Iterator[KeyedStars]:
    """Every star once, in key order: the tiles of a series repeat those of their margins."""
    starts = [0, *np.sort(sample)[:: _CHUNK // _SAMPLE_STRIDE][1:].tolist()]
    for bounds in zip(starts, [*starts[1:], 2**63 - 1], strict=True):
        parts = []
        for run in map(KeyedStars.mapped, stems):
            parts.append(run.take(np.arange(*np.searchsorted(run.keys, bounds))))
        named = [part.ids for part in parts if part.ids is not None]
        keys, mag = np.concatenate([part.keys for part in parts]), np.concatenate([part.mag for part in parts])
        stars = KeyedStars(keys, mag, joined_ids(named) if len(named) == len(parts) else None)
        yield stars.take(np.unique(keys, return_index=True)[1])


@hot_kernel
def _are_shapely(patterns: np.ndarray, vectors: np.ndarray, chord_low: float, chord_high: float) -> bool:
    """Whether every pattern has A and B at a distance in range, and its other stars in the circle on AB."""
    for row in range(len(patterns)):
        a, b = row_vector(vectors, patterns[row, 0]), row_vector(vectors, patterns[row, 1])
        if not chord_low / _SLACK < math.sqrt(chord_squared(a, b)) < chord_high * _SLACK:
            return False
        middle = unit(plus(a, b))
        reach = chord_squared(middle, a) * _SLACK**2
        for at in range(2, patterns.shape[1]):
            if not chord_squared(middle, row_vector(vectors, patterns[row, at])) <= reach:
                return False
    return True


def _pattern_chunks(file: AstrometryNetFile, vectors: np.ndarray) -> Iterator[np.ndarray]:
    quads, bounds = _quads(file), chords(_scale(file)[:2])
    for start in range(0, len(quads), _CHUNK):
        patterns = quads[start : start + _CHUNK].astype(np.int64)
        if patterns.max() >= len(vectors):
            raise file.damaged("a pattern names a star that does not exist")
        if not _are_shapely(patterns, vectors, *bounds):
            raise file.damaged("the stars of a pattern are not as far apart as SCALE_L and SCALE_U say")
        yield patterns


def _convert_tier(files: list[AstrometryNetFile], stem: Path, scratch: Path) -> Json:
    low, high, size = _scale(files[0])
    low = max(low, high / 1000)  # the solver divides by it
    runs = [scratch / f"run-{at}" for at in range(len(files))]
    sample = np.concatenate(list(map(_save_run, files, runs)))
    fields, star_file = write_stars(stem.with_suffix(".stars"), lambda: _merged_stars(runs, sample))
    keys = mapped_arrays(stem.parent, star_file)["keys"] if fields["stars"] else np.empty(0, np.int64)
    grid = grid_for(sum(len(_quads(file)) for file in files), size)
    packing = Packing(size, grid, len(keys).bit_length(), *chords((low, high)))

    pieces: list[Path] = []
    for file in files:
        vectors = file.star_vectors()
        numbers = np.searchsorted(keys, keys_of_vectors(vectors))
        for patterns in _pattern_chunks(file, vectors):
            pieces.append(scratch / f"piece-{len(pieces)}")
            with pieces[-1].open("wb") as piece:
                save_piece(piece, *pack_patterns(patterns, vectors, numbers, packing))
    count, pattern_file = write_patterns(stem.with_suffix(".patterns"), pieces, packing, _MEMORY_BYTES)

    nside, per_cell = (files[0].number(keyword, files[0].star_cards, 0) for keyword in ("CUTNSIDE", "CUTNSWEP"))
    return {
        "nside": int(nside) if 1 <= nside < 1 << 20 else min(math.ceil(3520 / max(low, high / 2)), 1 << 19),
        "diameter_arcmin": [low, high],
        "stars_per_pattern": size,
        "stars_per_cell": int(per_cell) if 1 <= per_cell <= 10_000 else 10,
        "patterns": count,
        "bytes": star_file["bytes"] + pattern_file["bytes"],
        "grid": grid,
        **fields,
        "files": [star_file, pattern_file],
    }
