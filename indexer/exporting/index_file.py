"""Write one Astrometry.net index file."""

import json
import math
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from catalogs.astrometry_net.kdtree import CODE_EXTENT, STAR_EXTENT, Extent, Tree, build_kdtree
from catalogs.astrometry_net.reading import BIG_ENDIAN, EXPORTER, LITTLE_ENDIAN, PROVENANCE
from catalogs.base.jit import hot_kernel
from catalogs.fits.writing import Card, header_text, write_table
from catalogs.sky.healpix import cell_side_rad, cells_of_keys
from catalogs.sky.sphere import ARCMIN
from indexer.exporting.pages import row_slices
from indexer.exporting.patterns import Patterns
from indexer.exporting.tiling import Tiling
from solver.index.manifest import Json
from solver.index.reader import Tier

_ENDIAN: Card = ("ENDIAN", LITTLE_ENDIAN if sys.byteorder == "little" else BIG_ENDIAN, "byte order of the raw tables")
_PROVENANCE_KEYS = ("name", "simulated", "epoch", "built_by", "sha256", "recipe", "catalogs", "converted_from")


@dataclass(frozen=True)
class TierExport:
    """What the files of one tier have in common."""

    tier: Tier
    manifest: Json
    tiling: Tiling
    series: str
    index_id: int


def _write_raw(file: BinaryIO, name: str, values: np.ndarray, order: np.ndarray | None = None) -> None:
    """A table that is declared as text and holds numbers in this machine's byte order."""
    width = values[:1].nbytes
    chunks = [values] if order is None else (values.take(order[rows], axis=0) for rows in row_slices(len(values)))
    write_table(file, {name: f"{width}A"}, (len(values), width), chunks)


def _write_tree(file: BinaryIO, name: str, tree: Tree, extent: Extent, cards: list[Card]) -> None:
    (count, axes), kind = tree.points.shape, f"u{8 * tree.points.itemsize}"
    shape: list[Card] = [
        _ENDIAN,
        ("KDT_NAME", name, ""),
        ("KDT_NDAT", count, "points"),
        ("KDT_NDIM", axes, "axes"),
        ("KDT_NNOD", 2 * len(tree.last_rows) - 1, "nodes"),
        ("KDT_VER", 1, ""),
        ("KDT_EXT", "double", "type of the decoded points"),
        ("KDT_INT", kind, "type of the splits"),
        ("KDT_DATA", kind, "type of the stored points"),
        ("KDT_LINL", False, ""),
    ]
    write_table(file, {f"kdtree_header_{name}": "0A"}, (0, 0), [], cards + shape)
    _write_raw(file, f"kdtree_lr_{name}", tree.last_rows)
    _write_raw(file, f"kdtree_split_{name}", tree.splits)
    _write_raw(file, f"kdtree_range_{name}", extent.table(axes))
    _write_raw(file, f"kdtree_data_{name}", tree.points)


def _place_cards(tiling: Tiling, cell: int) -> list[Card]:
    return [
        ("HEALPIX", tiling.number(cell), "sky tile: (face * nside + x) * nside + y"),
        ("HPNSIDE", max(tiling.nside, 1), "nside of the sky tiles"),
        ("ALLSKY", not tiling.nside, "is the tier in one file?"),
    ]


def _primary_cards(job: TierExport, cell: int, patterns: int, stars: int) -> list[Card]:
    tier = job.tier
    cards: list[Card] = [
        ("SIMPLE", True, ""),
        ("BITPIX", 8, ""),
        ("NAXIS", 0, ""),
        ("EXTEND", True, ""),
        _ENDIAN,
        ("AN_FILE", "QUAD", ""),
        ("DIMQUADS", tier.stars_per_pattern, "stars a pattern"),
        ("NQUADS", patterns, "patterns"),
        ("NSTARS", stars, "stars"),
        ("SCALE_L", tier.diameter_arcmin[0] * ARCMIN, "[rad] smallest distance from A to B"),
        ("SCALE_U", tier.diameter_arcmin[1] * ARCMIN, "[rad] largest distance from A to B"),
        ("INDEXID", job.index_id, "shared by the tiles of a tier"),
        *_place_cards(job.tiling, cell),
        ("EXPORTER", EXPORTER, "the last table holds the recipe"),
        ("SERIES", job.series, ""),
        ("IDXNAME", tier.index_name, ""),
        ("IDXSHA", job.manifest["sha256"], ""),
        ("SIMULATE", tier.simulated, "THE STARS ARE SIMULATED" if tier.simulated else "the stars are real"),
        ("POSERROR", float(job.manifest["position_error_arcsec"]), "[arcsec] error of the positions"),
    ]
    if tier.epoch is not None:
        cards.append(("POSEPOCH", float(tier.epoch), "[yr] epoch of the ICRS positions"))
    return cards


def _cut_cards(job: TierExport) -> list[Card]:
    curate = (job.manifest["recipe"] or {}).get("curate", {})
    return [
        ("JITTER", float(job.manifest["position_error_arcsec"]), "[arcsec] error of the positions"),
        ("CUTNSIDE", job.tier.nside, "nside of the cut"),
        ("CUTNSWEP", job.tier.entry["stars_per_cell"], "stars a cell"),
        ("CUTDEDUP", float(curate.get("merge_radius_arcsec") or 0), "[arcsec] merge radius"),
        ("CUTMARG", math.floor(job.tiling.margin_rad / cell_side_rad(job.tier.nside)), "[cells] margin of the tile"),
    ]


def _sweeps(tier: Tier, numbers: np.ndarray) -> np.ndarray:
    """Each star's rank, scaled to a byte, when every cell gives its brightest star, then its second, and so on."""
    by_mag = np.argsort(tier.arrays["mags"][numbers], kind="stable").astype(np.uint32)
    cells = cells_of_keys(tier.nside, tier.arrays["keys"][numbers])[by_mag]
    by_cell = np.argsort(cells, kind="stable")
    rounds = np.empty(len(numbers), np.uint8)
    _count_rounds(cells, by_cell, rounds)
    del cells, by_cell
    ranked, sweeps = by_mag[np.argsort(rounds, kind="stable")], np.empty(len(numbers), np.uint8)
    for rows in row_slices(len(numbers)):
        sweeps[ranked[rows]] = np.arange(rows.start, rows.stop) * 256 // len(numbers)
    return sweeps


@hot_kernel
def _count_rounds(cells: np.ndarray, by_cell: np.ndarray, rounds: np.ndarray) -> None:
    cell, taken = -1, 0
    for star in by_cell:
        taken = taken + 1 if cells[star] == cell else 0
        cell, rounds[star] = cells[star], min(taken, 255)


@hot_kernel
def _renumber(stars: np.ndarray, run_numbers: np.ndarray, run_rows: np.ndarray, places: np.ndarray) -> None:
    """Replace numbers in the tier by places in the star tree. The file's stars are runs of consecutive numbers."""
    for at in range(len(stars)):
        run, span = 0, len(run_numbers)
        while span > 1:
            half = span >> 1
            run += half * (run_numbers[run + half] <= stars[at])
            span -= half
        stars[at] = run_rows[run] + stars[at] - run_numbers[run]
    for at in range(len(stars)):  # in a loop of their own, the cache misses overlap
        stars[at] = places[stars[at]]


def _star_tree(tier: Tier, numbers: np.ndarray, members: np.ndarray) -> Tree:
    """The tree of a file's stars. `members` is renumbered to match."""
    points = np.empty((len(numbers), 3), np.uint32)
    for rows in row_slices(len(numbers)):
        points[rows] = STAR_EXTENT.stored(tier.vectors(numbers[rows]))
    tree, places = build_kdtree(points), np.empty(len(numbers), np.uint32)
    places[tree.order] = np.arange(len(numbers), dtype=np.uint32)
    run_rows = np.flatnonzero(np.diff(numbers, prepend=-2) > 1)
    _renumber(members.reshape(-1), numbers[run_rows], run_rows, places)
    return tree


def _write_tag_along(file: BinaryIO, tier: Tier, numbers: np.ndarray, order: np.ndarray) -> None:
    id_type = tier.ids(numbers[:1]).dtype
    row = np.dtype([("mag", ">f4"), ("id", id_type.newbyteorder(">"))])

    def chunk(rows: slice) -> np.ndarray:
        stars = numbers[order[rows]]
        table = np.empty(len(stars), row)
        table["mag"], table["id"] = tier.magnitudes(stars), tier.ids(stars)
        return table

    forms = {"mag": "1E", "id": f"{id_type.itemsize}A" if id_type.kind == "S" else "1K"}
    cards: list[Card] = [("TUNIT1", "mag", ""), ("AN_FILE", "TAGALONG", "")]
    write_table(file, forms, (len(numbers), row.itemsize), map(chunk, row_slices(len(numbers))), cards)


def _write_provenance(file: BinaryIO, manifest: Json) -> None:
    """JSON in ASCII, one line a row: unlike header cards, that holds any text of any length."""
    text = json.dumps({key: manifest[key] for key in _PROVENANCE_KEYS if key in manifest}, indent=1)
    lines = np.array(text.encode("ascii").split(b"\n"))
    cards: list[Card] = [("EXTNAME", "PROVENANCE", "")]
    write_table(file, {PROVENANCE: f"{lines.itemsize}A"}, (len(lines), lines.itemsize), [lines], cards)


def write_index_file(path: Path, job: TierExport, cell: int, numbers: np.ndarray, patterns: Patterns) -> None:
    """Write a tile, given its stars' numbers in the tier, in order. The patterns are overwritten."""
    place, sweeps = _place_cards(job.tiling, cell), _sweeps(job.tier, numbers)
    stars, codes = _star_tree(job.tier, numbers, patterns.members), build_kdtree(patterns.codes)
    code_rules: list[Card] = [
        ("CIRCLE", True, "stars lie in the circle on AB"),
        ("CXDX", True, "they are in order of x"),
        ("CXDXLT1", True, "their mean x is at most 1/2"),
    ]
    with path.open("wb") as file:
        file.write(header_text(_primary_cards(job, cell, len(codes.order), len(numbers))).encode("ascii"))
        _write_raw(file, "quads", patterns.members, codes.order)
        _write_tree(file, "codes", codes, CODE_EXTENT, [("AN_FILE", "CKDT", ""), *place, *code_rules])
        _write_tree(file, "stars", stars, STAR_EXTENT, [("AN_FILE", "SKDT", ""), *place, *_cut_cards(job)])
        write_table(file, {"sweep": "1B"}, (len(numbers), 1), [sweeps[stars.order]])
        _write_tag_along(file, job.tier, numbers, stars.order)
        _write_provenance(file, job.manifest)
