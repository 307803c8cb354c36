"""Put catalogs on one magnitude scale, by the median difference over the stars that two of them share."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from catalogs.base.errors import InputError
from catalogs.curation.neighbours import NeighbourRules, in_node, superseded_by
from catalogs.runs import Run, read_bucket
from catalogs.sky.keys import Node
from catalogs.sky.sphere import ARCSEC
from catalogs.stars import Ledger

_BIN_MAG = 0.01
_EDGES = np.arange(-60.005, 60.01, _BIN_MAG)  # differences are counted in bins, so that buckets can be added up
_LEAST_SHARED_STARS = 5

Histograms = dict[tuple[int, int], np.ndarray]  # by the numbers of a later and an earlier catalog


def _differences(runs: Sequence[Run], bucket: Node, radius_arcsec: float) -> Histograms:
    """Count the earlier minus the later magnitude of the stars that catalogs share in a bucket."""
    stars, catalog_numbers = read_bucket(runs, bucket, radius_arcsec * ARCSEC)
    leader = superseded_by(stars, catalog_numbers, merge_arcsec=0.0, overlap_arcsec=radius_arcsec)
    inside = in_node(stars, bucket)
    rows = inside.start + np.flatnonzero(leader[inside] >= 0)
    pairs = np.column_stack([catalog_numbers[rows], catalog_numbers[leader[rows]]])
    differences = stars.mag[leader[rows]] - stars.mag[rows]
    return {
        tuple(pair): np.histogram(differences[(pairs == pair).all(axis=1)], _EDGES)[0]
        for pair in np.unique(pairs, axis=0).tolist()
    }


def _median(histogram: np.ndarray) -> float:
    middle = np.searchsorted(np.cumsum(histogram), histogram.sum() / 2)
    return round(float(_EDGES[middle]) + _BIN_MAG / 2, 3)


def with_measured_offsets(
    rules: NeighbourRules,
    runs: Sequence[Run],
    buckets: Sequence[Node],
    run: Callable[..., Iterable[Histograms]],
    ledger: Ledger,
    optional: Collection[int] = (),
) -> NeighbourRules:
    """The rules with their automatic offsets measured, and noted in the ledger.

    A catalog is tied to the earlier one with which it shares the most stars. `run(task, jobs)` does the work.
    Those that are `optional` keep their own scale if they share too few.
    """
    if not rules.automatic_offsets:
        return rules
    totals: Histograms = defaultdict(lambda: np.zeros(len(_EDGES) - 1, np.int64))
    for histograms in run(_differences, ((runs, bucket, rules.overlap_radius_arcsec) for bucket in buckets)):
        for pair, histogram in histograms.items():
            totals[pair] += histogram
    offsets = list(rules.offsets_mag)
    for later in rules.automatic_offsets:
        shared, earlier = max((int(totals[later, at].sum()), at) for at in range(later))
        if shared < _LEAST_SHARED_STARS and later in optional:
            ledger.notice(f"catalog[{later}] shares too few stars with the earlier ones to be put on their scale")
            continue
        if shared < _LEAST_SHARED_STARS:
            raise InputError(
                f"catalog[{later}] shares {shared} stars with the earlier ones, too few to measure its "
                "magnitude_offset",
                "give the offset as a number",
            )
        offsets[later] = round(offsets[earlier] + _median(totals[later, earlier]), 3)
        ledger.notice(f"catalog[{later}] was put on the common magnitude scale by adding {offsets[later]:+.3f}")
    return replace(rules, offsets_mag=tuple(offsets))
