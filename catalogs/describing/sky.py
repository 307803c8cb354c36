"""Running summaries of positions and magnitudes, in memory that does not grow with the catalog."""

from dataclasses import dataclass

import numpy as np

from catalogs.sky.cell_counts import CellCounts
from catalogs.sky.footprint import Footprint, SampledFootprint, with_sampled
from catalogs.sky.healpix import cells_of_keys
from catalogs.sky.keys import keys_of_positions

_MOST_CELLS = 250_000
_ROWS_PER_CELL = 10  # at this median, the counts of the cells give a useful range of densities
_RA_BINS_PER_DEG = 100
_RA_BINS = 360 * _RA_BINS_PER_DEG
_LEAST_RA_GAP_DEG = 10  # a catalog with no wider gap in RA goes all the way round
_MAG_EDGES = np.arange(-9000, 9001) / 100
_TURNOVER_BINS = 50  # the peak of the counts is sought in steps of half a magnitude


@dataclass(frozen=True)
class SkyExtent:
    ra_deg: tuple[float, float]  # eastward from the first to the second
    dec_deg: tuple[float, float]
    area_deg2: float  # holes included
    rows_per_deg2: float
    rows_per_deg2_range: tuple[float, float]  # the 5th and 95th percentile among the occupied cells off the rim


@dataclass(frozen=True)
class Depth:
    band: str
    missing: int
    brightest: float
    median: float
    faintest: float
    turnover: float  # where counts peak: about the limit of completeness


class ExtentTally:
    def __init__(self) -> None:
        self._rows = CellCounts.empty()
        self._sample = np.empty(0, np.int64)
        self._ra_seen = np.zeros(_RA_BINS, dtype=bool)
        self._south = 90.0
        self._north = -90.0

    def add(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> None:
        self._ra_seen[np.floor(ra_deg * _RA_BINS_PER_DEG).astype(int) % _RA_BINS] = True
        self._south = float(dec_deg.min(initial=self._south))
        self._north = float(dec_deg.max(initial=self._north))
        keys = keys_of_positions(ra_deg, dec_deg)
        self._sample = with_sampled(self._sample, keys)
        cells = cells_of_keys(self._rows.nside, keys)
        self._rows = self._rows.plus(cells).within(_MOST_CELLS)

    def _ra_range_deg(self) -> tuple[float, float]:
        """All but the widest gap."""
        seen = np.flatnonzero(self._ra_seen).tolist()
        gaps = np.diff(seen, append=seen[0] + _RA_BINS)
        widest = gaps.argmax()
        if gaps[widest] <= _LEAST_RA_GAP_DEG * _RA_BINS_PER_DEG:
            return 0.0, 360.0
        return seen[(widest + 1) % len(seen)] / _RA_BINS_PER_DEG, (seen[widest] + 1) / _RA_BINS_PER_DEG

    def result(self) -> SkyExtent | None:
        if not len(self._rows.cells):
            return None
        rows = self._rows.holding(_ROWS_PER_CELL)
        footprint = Footprint(rows.nside, rows.cells)
        area_deg2 = SampledFootprint(self._sample).true_deg2
        density = float(rows.counts.sum() / area_deg2)
        inner = rows.counts[~footprint.on_rim(footprint.rows_of(rows.cells))]
        low, high = np.percentile(inner, [5, 95]) / footprint.cell_deg2 if len(inner) else (density, density)
        return SkyExtent(
            ra_deg=self._ra_range_deg(),
            dec_deg=(self._south, self._north),
            area_deg2=area_deg2,
            rows_per_deg2=density,
            rows_per_deg2_range=(min(float(low), density), max(float(high), density)),
        )


class DepthTally:
    def __init__(self) -> None:
        self._counts = np.zeros(len(_MAG_EDGES) - 1, dtype=np.int64)
        self._brightest = np.inf
        self._faintest = -np.inf
        self._missing = 0

    def add(self, mag: np.ndarray) -> None:
        known = mag[np.isfinite(mag)].astype(np.float64)
        self._missing += len(mag) - len(known)
        self._counts += np.histogram(known, len(self._counts), (_MAG_EDGES[0], _MAG_EDGES[-1]))[0]
        self._brightest = round(float(known.min(initial=self._brightest)), 3)
        self._faintest = round(float(known.max(initial=self._faintest)), 3)

    def result(self, band: str) -> Depth | None:
        if not (total := self._counts.sum()):
            return None
        peak = self._counts.reshape(-1, _TURNOVER_BINS).sum(axis=1).argmax()
        turnover = _MAG_EDGES[peak * _TURNOVER_BINS + _TURNOVER_BINS // 2]
        return Depth(
            band=band,
            missing=self._missing,
            brightest=self._brightest,
            median=float(_MAG_EDGES[np.searchsorted(np.cumsum(self._counts), total / 2)]),
            faintest=self._faintest,
            turnover=float(np.clip(turnover, self._brightest, self._faintest)),
        )
