"""Running summaries of positions and magnitudes, in memory that does not grow with the catalog."""

from dataclasses import dataclass

import healpy
import numpy as np

from catalogs.sky.sphere import SKY_DEG2

_FINEST_ORDER = 18
_MOST_CELLS = 250_000
# With this many rows to a cell, few cells inside the footprint are empty by chance.
_ROWS_PER_CELL = 10
_RA_BINS = 36_000
_MAG_EDGES = np.arange(-9000, 9001) / 100


@dataclass(frozen=True)
class Footprint:
    ra_deg: tuple[float, float]  # eastward from the first to the second
    dec_deg: tuple[float, float]
    area_deg2: float  # of the occupied cells, so a little more than the truth
    rows_per_deg2: float
    rows_per_deg2_range: tuple[float, float]  # the 5th and 95th percentile among the cells


@dataclass(frozen=True)
class Depth:
    band: str
    missing: int
    brightest: float
    median: float
    faintest: float
    turnover: float  # where counts peak: about the limit of completeness


class FootprintTally:
    def __init__(self) -> None:
        self._order = _FINEST_ORDER
        self._cells: np.ndarray = np.zeros(0, dtype=np.int64)
        self._counts: np.ndarray = np.zeros(0)
        self._ra_seen = np.zeros(_RA_BINS, dtype=bool)
        self._south, self._north = 90.0, -90.0

    def add(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> None:
        if not len(ra_deg):
            return
        self._ra_seen[np.floor(ra_deg * (_RA_BINS / 360)).astype(int) % _RA_BINS] = True
        self._south, self._north = min(self._south, dec_deg.min()), max(self._north, dec_deg.max())
        cells = healpy.ang2pix(2**self._order, ra_deg, dec_deg, nest=True, lonlat=True)
        cells, counts = np.unique(cells, return_counts=True)
        self._merge(np.concatenate([self._cells, cells]), np.concatenate([self._counts, counts]))
        while len(self._cells) > _MOST_CELLS:
            self._coarsen()

    def _merge(self, cells: np.ndarray, counts: np.ndarray) -> None:
        self._cells, which = np.unique(cells, return_inverse=True)
        self._counts = np.bincount(which, counts)

    def _coarsen(self) -> None:
        self._order -= 1
        self._merge(self._cells >> 2, self._counts)

    def result(self) -> Footprint | None:
        if not len(self._cells):
            return None
        while self._order > 0 and len(self._cells) > 1 and np.median(self._counts) < _ROWS_PER_CELL:
            self._coarsen()
        cell_deg2 = SKY_DEG2 / (12 * 4**self._order)
        seen = np.flatnonzero(self._ra_seen)
        gaps = np.diff(seen, append=seen[0] + _RA_BINS) * (360 / _RA_BINS)
        widest = gaps.argmax()
        west, east = seen[(widest + 1) % len(seen)] * 360 / _RA_BINS, (seen[widest] + 1) * 360 / _RA_BINS
        low, high = np.percentile(self._counts, [5, 95]) / cell_deg2
        return Footprint(
            ra_deg=(float(west), float(east)) if gaps[widest] > 10 else (0.0, 360.0),
            dec_deg=(float(self._south), float(self._north)),
            area_deg2=len(self._cells) * cell_deg2,
            rows_per_deg2=float(self._counts.mean() / cell_deg2),
            rows_per_deg2_range=(float(low), float(high)),
        )


class DepthTally:
    def __init__(self) -> None:
        self._counts = np.zeros(len(_MAG_EDGES) - 1, dtype=np.int64)
        self._brightest, self._faintest, self._missing = np.inf, -np.inf, 0

    def add(self, mag: np.ndarray) -> None:
        known = mag[np.isfinite(mag)].astype(np.float64)
        self._missing += len(mag) - len(known)
        self._counts += np.histogram(known, len(self._counts), (_MAG_EDGES[0], _MAG_EDGES[-1]))[0]
        self._brightest, self._faintest = known.min(initial=self._brightest), known.max(initial=self._faintest)

    def result(self, band: str) -> Depth | None:
        if not (total := self._counts.sum()):
            return None
        median = _MAG_EDGES[np.searchsorted(np.cumsum(self._counts), total / 2)]
        turnover = _MAG_EDGES[50 * self._counts.reshape(-1, 50).sum(axis=1).argmax() + 25]
        ends = round(float(self._brightest), 3), round(float(self._faintest), 3)
        return Depth(band, self._missing, ends[0], float(median), ends[1], float(np.clip(turnover, *ends)))
