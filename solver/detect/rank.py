"""Turn measurements into a list with each source once, best first."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from solver.detect import measure as m
from solver.detect.stellarity import centredness, likeness

MAX_SOURCES = 2000
# Enough rows to leave MAX_SOURCES once those seen at two levels are merged.
MAX_MERGED = 3000
# A source less like a star than this is dropped, and counted under its gravest doubt.
MIN_LIKENESS = 0.003
# Two measurements whose centres differ by less than this share of a radius are the core and the halo of one star.
CONCENTRIC = 0.3
# Cells along each side for an even spread: the first 25 sources then cover the whole frame.
SPREAD_CELLS = 5


@dataclass(frozen=True, eq=False)
class Ranking:
    """Sources, best first: 0-based pixel positions (n, 2), fluxes in pixel values, and what was left out, by reason."""

    name: str
    xy: np.ndarray
    flux: np.ndarray
    rejected: dict[str, int]


def ranked(name: str, table: np.ndarray, *, by: int = m.FLUX, rigour: float = 1.0, hot_pixels: int = 0) -> Ranking:
    """Order by one column times each source's likeness to a star, raised to the power `rigour`."""
    rejected = Counter({"hot pixel": hot_pixels})
    if len(table) == 0:
        return Ranking(name, np.empty((0, 2)), np.empty(0), dict(+rejected))
    factors = likeness(table)
    stacked = np.array(list(factors.values()))
    trust = stacked.prod(axis=0) ** rigour
    unlike = trust < MIN_LIKENESS
    rejected.update(np.array(list(factors))[stacked[:, unlike].argmin(axis=0)].tolist())

    score = table[:, by] * trust
    rows = np.flatnonzero(~unlike)
    rows = rows[np.argsort(-score[rows], kind="stable")[:MAX_MERGED]]
    # The highest well-centred view of a source comes first, so it gives the position and a blend yields to its
    # members. Flux has a small say, so that a lump on a large star does not stand for it.
    claim = table[:, m.PEAK] * table[:, m.FLUX] ** 0.25 * trust * centredness(table)
    rows = rows[np.argsort(-claim[rows], kind="stable")]
    xy, flux, score = table[rows][:, [m.X, m.Y]], table[rows, m.FLUX], score[rows]
    owner = m.owners(table[rows, m.X], table[rows, m.Y], table[rows, m.RADIUS])
    same = np.hypot(*(xy - xy[owner]).T) < CONCENTRIC * table[rows, m.RADIUS]
    rejected["part of another source"] = int(np.sum(~same))
    np.maximum.at(flux, owner[same & (score > score[owner])], flux[same & (score > score[owner])])
    np.maximum.at(score, owner[same], score[same])

    own = np.flatnonzero(owner == np.arange(len(owner)))
    best = own[np.argsort(-score[own], kind="stable")[:MAX_SOURCES]]
    return Ranking(name, np.ascontiguousarray(xy[best]), flux[best], dict(+rejected))


def spread(name: str, ranking: Ranking, width: int, height: int) -> Ranking:
    """The best source of every cell of a grid, then the second best of each, and so on."""
    column, row = np.clip((ranking.xy + 0.5) / (width, height) * SPREAD_CELLS, 0, SPREAD_CELLS - 1).astype(int).T
    cell = row * SPREAD_CELLS + column
    by_cell = np.argsort(cell, kind="stable")
    place = np.empty(len(cell), int)
    place[by_cell] = np.arange(len(cell)) - np.searchsorted(cell[by_cell], cell[by_cell])
    order = np.argsort(place, kind="stable")
    return Ranking(name, ranking.xy[order], ranking.flux[order], ranking.rejected)
