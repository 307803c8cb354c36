"""Turn measurements into a list with each source once, best first."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel
from solver.detect.filters import highest_first
from solver.detect.stellarity import StarSigns, centredness, star_signs, stellarity

MAX_SOURCES = 2000
# Enough rows to leave MAX_SOURCES once those seen at two levels are merged.
MAX_MERGED = 3000
# A source less like a star than this is dropped, and counted under its gravest doubt.
MIN_STELLARITY = 0.003
# A peak within this many half-peak radii of a source, and half a pixel more, is part of it.
OWNED_RADII = 1.4
# Flux has this small power in the choice among overlapping peaks, so that a lump on a large star does not stand for it.
CLAIM_FLUX_POWER = 0.25
# Two measurements whose centres differ by less than this share of a radius are the core and the halo of one star.
CONCENTRIC = 0.3
# Cells along each side for an even spread: the first 25 sources then cover the whole frame.
SPREAD_CELLS = 5


@dataclass(frozen=True, eq=False)
class Ranking:
    """The sources of a picture in one order, best first.

    - `name`: how they were found and ordered, such as `"brightness"`.
    - `xy`: an array of shape (n, 2) of pixel positions, with n at most 3,000. The centre of the first pixel is (0, 0).
    - `flux`: each source's summed pixel values above the sky. It serves for ranking, and not for photometry.
    - `rejected`: how many peaks were left out, by reason.
    - `stellarity`: how much each source looks like a star of this picture, from 0 to 1.
    - `shared_error_px`: how far all the positions may be off alike, as the middles of uneven trails may be.
    - `signs`: the solver's own evidence of whether the sources are stars at all.
    """

    name: str
    xy: np.ndarray
    flux: np.ndarray
    rejected: dict[str, int]
    stellarity: np.ndarray = field(default_factory=lambda: np.empty(0))
    shared_error_px: float = 0.0
    signs: StarSigns = field(default_factory=StarSigns)


def ranked(name: str, table: np.ndarray, *, by: str = "flux", rigour: float = 1.0, hot_pixels: int = 0) -> Ranking:
    """Order measurements by one field times each source's stellarity, raised to the power `rigour`."""
    rejected = Counter({"hot pixel": hot_pixels})
    if len(table) == 0:
        return Ranking(name, np.empty((0, 2)), np.empty(0), dict(+rejected))
    factors = stellarity(table)
    stacked = np.array(list(factors.values()))
    trust = stacked.prod(axis=0) ** rigour
    unlike = trust < MIN_STELLARITY
    rejected.update(np.array(list(factors))[stacked[:, unlike].argmin(axis=0)].tolist())

    score = table[by] * trust
    rows = _highest_first(score, np.flatnonzero(~unlike))[:MAX_MERGED]
    rows, owner, same = merged_views(table, trust, rows)
    x, y, flux = (table[column][rows] for column in ("x", "y", "flux"))
    score = score[rows]
    rejected["part of another source"] = int(np.sum(~same))
    better = same & (score > score[owner])
    np.maximum.at(flux, owner[better], flux[better])
    np.maximum.at(score, owner[better], score[better])

    best = _highest_first(score, np.flatnonzero(owner == np.arange(len(owner))))[:MAX_SOURCES]
    trust = trust[rows[best]]
    signs = star_signs(table.take(rows[best]), trust)
    return Ranking(name, np.column_stack([x[best], y[best]]), flux[best], dict(+rejected), trust, signs=signs)


class Views(NamedTuple):
    """Measurements, of which several may be of one source."""

    rows: np.ndarray  # of the table, with the best view of each source before its others
    owner: np.ndarray  # for each, the place in `rows` of the source that it belongs to
    is_concentric: np.ndarray  # whether it has the centre of that source, and is not just a part


def merged_views(table: np.ndarray, trust: np.ndarray, rows: np.ndarray) -> Views:
    """Find which of some `rows` of measurements overlap."""
    # The highest well-centred view of a source comes first, so it gives the position and a blend yields to its members.
    rows = _highest_first(table["peak"] * table["flux"] ** CLAIM_FLUX_POWER * trust * centredness(table), rows)
    x, y, radius = (table[column][rows] for column in ("x", "y", "radius"))
    owner = _owners(x, y, radius) if len(rows) <= MAX_MERGED else _owners_by_tree(x, y, radius)
    return Views(rows, owner, np.hypot(x - x[owner], y - y[owner]) < CONCENTRIC * radius)


def distinct(places: np.ndarray, radius_px: float) -> np.ndarray:
    """Which of some places, given as x + iy, are not part of a source of that radius at an earlier one."""
    return _owners(places.real.copy(), places.imag.copy(), np.full(len(places), radius_px)) == np.arange(len(places))


def _highest_first(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rows[highest_first(values[rows])]


def _owners(x: np.ndarray, y: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """For each source, the first earlier one that it overlaps, or else itself. Only sources of their own can own."""
    owner = np.empty(len(x), np.int64)
    _find_owners(x, y, radius, np.empty((3, len(x))), np.empty_like(owner), owner)
    return owner


def _owners_by_tree(x: np.ndarray, y: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """As `_owners`, whose time grows as the square of the sources. A search does not wait for SciPy to load."""
    from scipy.spatial import KDTree

    xy = np.column_stack([x, y])
    reach = OWNED_RADII * radius + 0.5
    near = KDTree(xy).query_ball_point(xy, reach)
    pairs = np.sort([np.repeat(np.arange(len(x)), list(map(len, near))), np.concatenate(near)], axis=0)
    earlier, later = pairs[:, np.lexsort(pairs)]
    overlap = np.hypot(*(xy[earlier] - xy[later]).T) < np.maximum(reach[earlier], radius[later])
    owner = list(range(len(x)))
    for first, second in zip(earlier[overlap].tolist(), later[overlap].tolist(), strict=True):
        if owner[first] == first and owner[second] == second:
            owner[second] = first
    return np.array(owner)


@hot_kernel
def _find_owners(
    x: np.ndarray, y: np.ndarray, radius: np.ndarray, kept: np.ndarray, kept_rows: np.ndarray, owner: np.ndarray
) -> None:
    """`kept` is scratch for the x, the y and the reach of each source of its own, and `kept_rows` for its row."""
    count = 0
    for n in range(len(x)):
        first = count
        for k in range(count):
            across = x[n] - kept[0, k]
            down = y[n] - kept[1, k]
            reach = kept[2, k] if kept[2, k] > radius[n] else radius[n]
            first = min(first, k if across * across + down * down < reach * reach else count)
        if first == count:
            kept_rows[count] = n
            kept[0, count] = x[n]
            kept[1, count] = y[n]
            kept[2, count] = OWNED_RADII * radius[n] + 0.5
            count += 1
        owner[n] = kept_rows[first]


def spread(name: str, ranking: Ranking, width: int, height: int) -> Ranking:
    """The best source of every cell of a grid, then the second best of each, and so on."""
    column, row = np.clip((ranking.xy + 0.5) / (width, height) * SPREAD_CELLS, 0, SPREAD_CELLS - 1).astype(int).T
    cell = row * SPREAD_CELLS + column
    by_cell = np.argsort(cell, kind="stable")
    place = np.empty(len(cell), int)
    place[by_cell] = np.arange(len(cell)) - np.searchsorted(cell[by_cell], cell[by_cell])
    order = np.argsort(place, kind="stable")
    return replace(
        ranking, name=name, xy=ranking.xy[order], flux=ranking.flux[order], stellarity=ranking.stellarity[order]
    )
