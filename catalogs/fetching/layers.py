"""Fetch a survey in layers of magnitude, the brightest first, and go deeper only where a cut's cells are not full.

A cell is full once it has as many curated stars as the cut keeps, all of them within the layers fetched so far. Only
a brighter star can make another a duplicate, so no fainter row can change those stars.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from catalogs.curation.binding import Binding
from catalogs.curation.neighbours import NeighbourRules, curated_bucket
from catalogs.curation.rows import RowCurator
from catalogs.curation.tally import ScanTally
from catalogs.fetching.adql import BINS_PER_MAG, MARGIN_MAG
from catalogs.fetching.failures import BadQuery, SlowQuery
from catalogs.fetching.open_cells import OpenCells, boxes_around
from catalogs.fetching.request import Download
from catalogs.fetching.transfer import MOST_BOXES, TapTransfer
from catalogs.runs import Run, full_batches, plan_buckets, write_run
from catalogs.sky.boxes import clipped_boxes, padded_boxes
from catalogs.stars import Stars
from catalogs.tables import open_table

_SAMPLE_ROWS = 200_000
_MOST_BINS = 5000
_LEAST_SAMPLED_ROWS = 5
_DENSEST_PER_DEG2 = 300_000  # of a survey in the galactic plane
# Without a sample: stars are about ten times as many 2.5 mag deeper, and few are brighter or fainter than these.
_DEX_PER_MAG = 0.4
_FIRST_MAG = 8.0
_LAST_MAG = 30.0
# These trade rows against requests: see `benchmarks/fetching.py`. A fill is a cell's rows over the stars it keeps.
_FIRST_FILL = 0.4
_MOST_FIRST_SHARE = 1 / 16  # of the rows, since they may crowd into a part of the region
_AIMED_FILL = 1.4
_LEAST_GROWTH = 1.4
_MOST_GROWTH = 8.0  # the sample may be of other sky, so it is not trusted farther
# Once this share of the cells is full, others are nearly so, and a thick layer would overfill those.
_UNEVEN_SHARE = 0.03
_MOST_UNEVEN_GROWTH = 2.0
_CHEAP_SHARE = 0.06  # of the stars to keep: a layer of so few rows costs less than a further request
_BOX_SHARE = 0.008  # of the stars to keep: the rows that one more box in a query must save
_BOX_ROWS = (4, 100)
_LEAST_BOXES = 3 * MOST_BOXES  # that any layer may have
_STARS_PER_BOX = 300  # a layer may have more only at this rate
_FRAGMENTS_ACROSS = 500  # the region, but at least eight across a cell
_BUCKET_ROWS = 1_500_000


class MagnitudeSample:
    """How the number of a survey's rows grows with depth, going by a histogram of some of them."""

    def __init__(self, histogram: Sequence[tuple[int, int]] | None) -> None:
        bins, rows = np.array(sorted(histogram or [(0, 0)])).T
        self.rows = int(rows.sum())
        self.is_complete = histogram is not None and self.rows < _SAMPLE_ROWS
        self._mags = (bins + 1) / BINS_PER_MAG
        self._cumulative = np.cumsum(rows)

    @property
    def faintest_mag(self) -> float:
        return float(self._mags[-1])

    def rows_to(self, mag: float) -> float:
        return float(np.interp(mag, self._mags, self._cumulative))

    def mag_of(self, rows: float) -> float:
        """The depth that holds so many rows of the sample."""
        return float(self._mags[np.searchsorted(self._cumulative, rows).clip(max=len(self._mags) - 1)])

    def deeper(self, mag: float, growth: float) -> float:
        """The depth at which there are `growth` times as many rows as at `mag`."""
        rows = growth * self.rows_to(mag)
        if rows * _LEAST_GROWTH < self.rows:
            return max(self.mag_of(rows), mag + 1 / BINS_PER_MAG)
        if self.is_complete:
            return math.inf
        mag += math.log10(growth) / _DEX_PER_MAG
        return mag if mag < _LAST_MAG else math.inf

    def growth(self, mag: float, deeper_mag: float) -> float | None:
        """How many times as many rows there are at a greater depth; None if the sample does not reach it."""
        return self.rows_to(deeper_mag) / self.rows_to(mag) if self.rows_to(mag) < self.rows else None


class LayeredFetch:
    """The download of the rows that meet a `condition`, and lie within `drift_deg` of where the recipe puts them."""

    def __init__(self, download: Download, transfer: TapTransfer, condition: str, drift_deg: float) -> None:
        self._download = download
        self._transfer = transfer
        self._condition = condition
        merge_arcsec = download.curate.merge_radius_arcsec or 0.0
        self._margin_deg = drift_deg + merge_arcsec / 3600 + 1e-6
        self._rules = NeighbourRules(merge_arcsec, 0.0, False, (), None, (0.0,))
        self._area_deg2 = download.area_deg2
        cuts = sorted(download.cuts, key=lambda cut: -cut.stars_per_deg2)
        finest_deg = min(math.sqrt(self._area_deg2) / _FRAGMENTS_ACROSS, cuts[0].side_deg / 8)
        self._open = [OpenCells(cut, download.region, finest_deg) for cut in cuts]
        self._densest = self._open[0]
        self._runs: list[Run] = []
        self._sample = self._sampled()
        transfer.has_few_rows = self._sample.is_complete

    def run(self, fetched: list[Path]) -> None:
        """Fetch layers until every cell is full or the catalog is exhausted. The stars in `fetched` count too."""
        depth, faintest = self._download.magnitudes
        deeper, rows_per_deg2 = self._first_layer()
        self._transfer.folder.limited_depth = deeper < faintest
        for layer in itertools.count(1):
            files = self._fetch_layer(layer, depth, min(deeper, faintest), rows_per_deg2)
            if deeper >= faintest:
                return
            depth = deeper
            self._add_runs([*fetched, *files] if layer == 1 else files)
            self._close_full_cells(depth)
            if not self._open:
                return
            deeper, rows_per_deg2 = self._next_layer(depth)
            if self._runs and not files and depth >= self._sample.faintest_mag:
                deeper = math.inf  # the catalog seems to have ended

    def _sampled(self) -> MagnitudeSample:
        """It is kept in the record, since a download that resumes must come to the same layers."""
        transfer = self._transfer
        if not transfer.folder.is_started:
            region = self._download.region
            brightest, _ = self._download.magnitudes
            conditions = [transfer.query.in_cone(region.bounding_cone()) if region else ""]
            conditions.append(transfer.query.in_layer(brightest, math.inf, with_missing=False))
            with suppress(BadQuery, SlowQuery):
                answer = transfer.client.ask(transfer.query.histogram(conditions, _SAMPLE_ROWS), _MOST_BINS)
                if not answer.truncated:
                    transfer.folder.note(histogram=[(int(row[0]), int(row[1])) for row in answer.table])
        return MagnitudeSample(transfer.folder.record.histogram)

    def _first_layer(self) -> tuple[float, float]:
        """Its depth, and a guess of its rows per square degree."""
        sample = self._sample
        wanted_per_deg2 = _FIRST_FILL * self._densest.cut.stars_per_deg2
        brightest, _ = self._download.magnitudes
        if not sample.rows:
            return math.inf if sample.is_complete else max(_FIRST_MAG, brightest + 1), wanted_per_deg2
        if sample.is_complete:
            most_per_deg2 = likely_per_deg2 = sample.rows / self._area_deg2
        else:
            most_per_deg2, likely_per_deg2 = _DENSEST_PER_DEG2, self._transfer.query.archive.rows_per_deg2
        share = min(wanted_per_deg2 / most_per_deg2, _MOST_FIRST_SHARE)
        return sample.mag_of(max(share * sample.rows, _LEAST_SAMPLED_ROWS)), share * likely_per_deg2

    def _next_layer(self, depth: float) -> tuple[float, float]:
        """Its depth, and a guess of its rows per square degree. The cut that needs the most stars decides."""
        cells = self._open[0]
        keep = cells.cut.keep
        counts = cells.counts.astype(np.int64)
        stars = max(int(counts.sum()), 1)
        # The mean number of other stars in a star's cell is the local density, however much of the sky is empty.
        local = max((counts * (counts - 1)).sum() / stars, stars / len(counts))
        full_share = cells.full_cells / max(cells.full_cells + int(np.count_nonzero(counts)), 1)
        is_uneven = full_share > _UNEVEN_SHARE
        filling = np.clip(_AIMED_FILL * keep / local, _LEAST_GROWTH, _MOST_UNEVEN_GROWTH if is_uneven else _MOST_GROWTH)
        growth = max(filling, 1 + _CHEAP_SHARE * self._densest.stars_to_keep / (stars + len(counts) / 2))
        deeper = self._sample.deeper(depth, growth)
        # The boxes also take in parts of the full cells beside the open ones.
        local = max(local, _AIMED_FILL * keep * full_share)
        return deeper, local * ((self._sample.growth(depth, deeper) or growth) - 1) / cells.cut.side_deg**2

    def _fetch_layer(self, layer: int, depth: float, deeper: float, rows_per_deg2: float) -> list[Path]:
        download = self._download
        kept = self._densest.stars_to_keep
        spare_deg2 = np.clip(_BOX_SHARE * kept, *_BOX_ROWS) / max(rows_per_deg2, 1e-9)
        while len(boxes := boxes_around(self._open, spare_deg2)) > max(kept / _STARS_PER_BOX, _LEAST_BOXES):
            spare_deg2 *= 2
        boxes = padded_boxes(boxes, self._margin_deg)
        if download.region and download.region.box:
            boxes = np.vstack([clipped_boxes(boxes, limits) for limits in download.region.boxes(self._margin_deg)])
        with_missing = download.keeps_missing and deeper == download.magnitudes[1]
        conditions = [self._transfer.query.in_layer(depth, deeper, with_missing), self._condition]
        return self._transfer.fetch(f"layer {layer}", boxes, self._margin_deg, conditions, rows_per_deg2)

    def _add_runs(self, files: list[Path]) -> None:
        """Curate and sort the rows of some files, as a build's scan does."""
        for parts, _ in full_batches(((stars, 0) for path in files for stars in self._curated(path)), _BUCKET_ROWS):
            self._runs.append(write_run(parts, 0, self._transfer.folder.scratch(f"run{len(self._runs)}")))

    def _curated(self, path: Path) -> Iterator[Stars]:
        download = self._download
        binding = Binding(open_table(path), download.settings, download.profile, download.profile.epoch)
        for rows in RowCurator(binding, download.curate, ScanTally()).scan(_BUCKET_ROWS):
            yield Stars(rows.stars.ra_deg, rows.stars.dec_deg, rows.stars.mag)

    def _close_full_cells(self, depth: float) -> None:
        certain_mag = depth + float(self._download.settings.magnitude_offset) - MARGIN_MAG
        for cells in self._open:
            cells.counts[:] = 0
        for bucket in plan_buckets(self._runs, _BUCKET_ROWS, self._rules.margin_rad):
            stars, _ = curated_bucket(self._runs, bucket, self._rules)
            for cells in self._open:
                cells.count(stars.keys[stars.mag <= certain_mag])
        for cells in self._open:
            cells.close_full_cells()
        self._open = [cells for cells in self._open if len(cells.cells)]
