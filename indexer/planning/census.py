"""One pass over a catalog: how many rows it has, and a random sample of them."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from catalogs.curation.tally import require_rows
from catalogs.runs import KeyedStars, in_sky_order
from catalogs.sky.footprint import SAMPLE_STARS, SampledFootprint
from catalogs.sky.keys import keys_of_positions
from catalogs.stars import Ledger, Stars
from indexer.recipe.inputs import RecipeInputs
from solver.index.writer import IdExtent

_HELD_ROWS = 5_000_000  # a catalog this small is not read a second time


def _bare(stars: Stars) -> Stars:
    return replace(stars, ids=None, motions=None)


class Census:
    """The rows that pass a recipe's row-wise curation.

    Each batch is also given to `collect`, in key order and with the number of its catalog.
    """

    def __init__(
        self, inputs: RecipeInputs, collect: Callable[[KeyedStars, int], None] | None = None, may_be_empty: bool = False
    ) -> None:
        self.inputs = inputs
        self.ids = IdExtent()
        self.motion_bytes = 0  # per star
        self.rows = 0
        self._held: list[tuple[Stars, int]] = []
        ledger = Ledger()
        rng = np.random.default_rng(0)
        started = time.perf_counter()
        # Every row draws a random ticket, and the sample is the rows with the lowest.
        keys = np.empty(0, np.int64)
        tickets = np.empty(0)
        for stars, catalog_number in inputs.batches(ledger):
            self.rows += len(stars)
            if collect:
                collecting = time.perf_counter()
                collect(in_sky_order(_bare(stars)), catalog_number)
                started += time.perf_counter() - collecting  # which a build does not do
            else:
                self._held = [*self._held, (_bare(stars), catalog_number)] if self.rows <= _HELD_ROWS else []
            self.ids.include(stars.ids)
            if stars.motions is not None:
                self.motion_bytes = stars.motions[:1].nbytes
            drawn = rng.random(len(stars))
            lucky = np.flatnonzero(drawn < (tickets.max() if len(tickets) == SAMPLE_STARS else 1))
            keys = np.concatenate([keys, keys_of_positions(stars.ra_deg[lucky], stars.dec_deg[lucky])])
            tickets = np.concatenate([tickets, drawn[lucky]])
            if len(tickets) > SAMPLE_STARS:
                kept = np.argpartition(tickets, SAMPLE_STARS)[:SAMPLE_STARS]
                keys = keys[kept]
                tickets = tickets[kept]
        self.read_seconds = time.perf_counter() - started
        if not may_be_empty:
            require_rows(ledger, "the catalog")
        self.sample = np.sort(keys)

    @cached_property
    def footprint(self) -> SampledFootprint:
        return SampledFootprint(self.sample)

    @property
    def area_deg2(self) -> float:
        """Of the footprint; never quite 0, even for stars in a line."""
        return max(self.footprint.inside_deg2, 1e-8)

    @property
    def extra_bytes(self) -> int:
        """For the id and the motion of a star."""
        return self.ids.width + self.motion_bytes

    def sorted_batches(self) -> Iterator[tuple[KeyedStars, int]]:
        """The rows again, as `collect` would get them."""
        batches = self._held or self.inputs.batches(Ledger())
        return ((in_sky_order(_bare(stars)), catalog_number) for stars, catalog_number in batches if len(stars))
