"""The stars that a build would index, on a part of the sky. `plan` and `tune` try their tiers on these."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from catalogs.base.budget import Budget
from catalogs.base.ranges import spanned
from catalogs.base.threads import on_threads
from catalogs.curation.neighbours import NeighbourRules, curated_bucket
from catalogs.curation.offsets import with_measured_offsets
from catalogs.runs import KeyedStars, Run, plan_buckets
from catalogs.sky.keys import COVER_ROWS, cone_cover, vectors_of_keys
from catalogs.sky.vectors import Vector
from catalogs.stars import Ledger
from indexer.building.cut import brightest_per_cell, ranked
from indexer.building.limits import bucket_rows

Cone = tuple[Vector, float]  # a unit vector, and a radius in radians
MOST_HELD_ROWS = 5_000_000  # beyond this, faint rows are dropped before the curation
_SPARE = 2  # times the cut is then kept, for the rows that the curation will remove
_NO_STARS = KeyedStars(np.empty(0, np.int64), np.empty(0, np.float32))


def _cover(centre: Vector, radius_rad: float) -> np.ndarray:
    """Rows of the first key and the stop key of some ranges, which together hold a cone."""
    ranges = np.empty((COVER_ROWS, 2), np.int64)
    return ranges[: cone_cover(centre, min(radius_rad, math.pi), ranges)]


def cones_holding(sorted_keys: np.ndarray, cones: Iterable[Cone]) -> np.ndarray:
    """How many of some cones each star lies in."""
    counts = np.zeros(len(sorted_keys), np.uint16)
    for centre, radius in cones:
        rows = spanned(*np.searchsorted(sorted_keys, _cover(centre, radius)).T)
        counts[rows[vectors_of_keys(sorted_keys[rows]) @ centre >= math.cos(radius)]] += 1
    return counts


@dataclass(frozen=True)
class StarSelection:
    """The `keep` brightest stars of each HEALPix cell of `nside`, within some `cones` or else on all the sky."""

    nside: int
    keep: int
    cones: Sequence[Cone] = ()

    def of(self, stars: KeyedStars) -> KeyedStars:
        """Select from stars that are in key order."""
        if self.cones:
            stars = stars.take(cones_holding(stars.keys, self.cones) > 0)
        return stars.take(brightest_per_cell(ranked(stars), self.nside, self.keep))


@dataclass(frozen=True)
class _Surroundings:
    """The sky of a selection, with a margin for the neighbours that the curation looks at."""

    selection: StarSelection
    margin_rad: float

    @cached_property
    def _key_ranges(self) -> np.ndarray:
        return np.concatenate([_cover(centre, radius + self.margin_rad) for centre, radius in self.selection.cones])

    def holds(self, sorted_keys: np.ndarray) -> np.ndarray:
        """A mask of the stars in it, and of some others nearby."""
        if not self.selection.cones:
            return np.ones(len(sorted_keys), bool)
        starts, stops = np.searchsorted(sorted_keys, self._key_ranges).T
        steps = np.zeros(len(sorted_keys) + 1, np.int32)
        np.add.at(steps, starts, 1)
        np.add.at(steps, stops, -1)
        return np.cumsum(steps[:-1]) > 0


def _in_key_order(batches: Sequence[KeyedStars]) -> KeyedStars:
    stars = KeyedStars.joined(batches)
    return stars.take(np.argsort(stars.keys, kind="stable"))  # merges the sorted batches


class Sampler:
    """Collects the rows that some selections need, and curates them with the code of a build.

    Up to `MOST_HELD_ROWS`, the stars are exactly those of a build. Beyond that, a row is compared only with the bright
    rows around it, so that memory does not grow with the catalog.
    """

    def __init__(self, rules: NeighbourRules, selections: Sequence[StarSelection]) -> None:
        self._rules = rules
        self._selections = selections
        finest_first = sorted(selections, key=lambda selection: -selection.nside)
        self._surroundings = [_Surroundings(selection, rules.margin_rad) for selection in finest_first]
        self._batches: dict[int, list[KeyedStars]] = defaultdict(list)  # by the number of their catalog
        self._rows = 0
        self._most_rows = MOST_HELD_ROWS

    def add(self, batch: KeyedStars, catalog_number: int) -> None:
        """Take in a batch that has passed the row-wise curation, and is in key order."""
        batch = batch.take(np.logical_or.reduce([sky.holds(batch.keys) for sky in self._surroundings]))
        self._batches[catalog_number].append(batch)
        self._rows += len(batch)
        if self._rows > self._most_rows:
            for batches in self._batches.values():
                batches[:] = [self._without_faint(_in_key_order(batches))]
            self._rows = sum(len(batches[0]) for batches in self._batches.values())
            self._most_rows = max(MOST_HELD_ROWS, 2 * self._rows)  # so that the work stays in proportion

    def _without_faint(self, stars: KeyedStars) -> KeyedStars:
        """Each catalog is thinned alone, since their magnitudes may not yet be on one scale."""
        keep = _SPARE * max(selection.keep for selection in self._selections)
        kept = np.zeros(len(stars), bool)
        candidates = np.ones(len(stars), bool)
        for sky in self._surroundings:
            rows = np.flatnonzero(candidates & sky.holds(stars.keys))
            bright = brightest_per_cell(ranked(stars.take(rows)), sky.selection.nside, keep)
            kept[rows[bright]] = True
            candidates[rows[~bright]] = False  # too faint for a small cell, and so for the larger ones that follow
        return stars.take(kept)

    def _runs(self, folder: Path) -> Iterator[Run]:
        """Move the rows into sorted runs, as a build's scan leaves them."""
        while self._batches:
            catalog_number, batches = self._batches.popitem()
            stars = _in_key_order(batches)
            path = folder / str(catalog_number)
            stars.save(path)
            yield Run(str(path), len(stars), catalog_number, id_kind="")

    def selected(self, threads: int | None = None) -> list[KeyedStars]:
        """End the collecting. Returns the curated stars of each selection, in key order."""
        budget = Budget.of(None, threads)
        run = partial(on_threads, threads=budget.threads)
        with TemporaryDirectory(prefix="sky-indexer-", ignore_cleanup_errors=True) as folder:
            runs = list(self._runs(Path(folder)))
            buckets = plan_buckets(runs, bucket_rows(budget, self._rows), self._rules.margin_rad)
            # Two catalogs may share stars only outside the sample, so no offset has to be found.
            optional = self._rules.automatic_offsets
            rules = with_measured_offsets(self._rules, runs, buckets, run, Ledger(), optional)
            curated = run(curated_bucket, ((runs, bucket, rules) for bucket in buckets))
            stars = KeyedStars.joined([_NO_STARS, *(stars for stars, _ in curated)])
        return [selection.of(stars) for selection in self._selections]
