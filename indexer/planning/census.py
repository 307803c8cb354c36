"""One pass over a catalog: how many rows it has, and a random sample of them."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from catalogs.runs import KeyedStars, in_sky_order
from catalogs.scan import require_rows
from catalogs.sky.footprint import SAMPLE_STARS, SampledFootprint
from catalogs.sky.keys import keys_of_positions
from catalogs.stars import Ledger, Stars
from indexer.recipe.inputs import Sources

_HELD_ROWS = 5_000_000  # a catalog this small is not read a second time


class Census:
    """The rows that pass a recipe's row-wise curation."""

    def __init__(self, sources: Sources) -> None:
        self.sources, self.ledger = sources, Ledger()
        self._held: list[Stars] = []
        self._id_ends: list[int] = []
        self._id_characters = 0
        rng, started = np.random.default_rng(0), time.perf_counter()
        positions, tickets, rows = np.empty((0, 2)), np.empty(0), 0
        for stars, _ in sources.batches(self.ledger):
            rows += len(stars)
            self._held = [*self._held, replace(stars, ids=None)] if rows <= _HELD_ROWS else []
            self._note_ids(stars.ids)
            drawn = rng.random(len(stars))
            lucky = np.flatnonzero(drawn < (tickets.max() if len(tickets) == SAMPLE_STARS else 1))
            positions = np.concatenate([positions, np.column_stack([stars.ra_deg[lucky], stars.dec_deg[lucky]])])
            tickets = np.concatenate([tickets, drawn[lucky]])
            if len(tickets) > SAMPLE_STARS:
                kept = np.argpartition(tickets, SAMPLE_STARS)[:SAMPLE_STARS]
                positions, tickets = positions[kept], tickets[kept]
        self.read_seconds = time.perf_counter() - started
        require_rows(self.ledger, "the catalog")
        self.rows = rows
        self.sample = np.sort(keys_of_positions(positions[:, 0].copy(), positions[:, 1].copy()))

    def _note_ids(self, ids: np.ndarray | None) -> None:
        if ids is not None and len(ids):
            if ids.dtype.kind == "S":
                self._id_characters = max(self._id_characters, int(np.char.str_len(ids).max()))
            else:
                self._id_ends += [int(ids.min()), int(ids.max())]

    @property
    def id_bytes(self) -> int:
        """What a star's id takes in an index."""
        return (
            self._id_characters or (max(self._id_ends, default=0) - min(self._id_ends, default=0)).bit_length() + 7 >> 3
        )

    @cached_property
    def area_deg2(self) -> float:
        """Of the footprint; never quite 0, even for stars in a line."""
        return max(SampledFootprint(self.sample).inside_deg2, 1e-8)

    def sorted_batches(self) -> Iterator[KeyedStars]:
        """The rows again, each batch in sky order."""
        batches = self._held or (replace(stars, ids=None) for stars, _ in self.sources.batches(Ledger()))
        return (in_sky_order(stars) for stars in batches if len(stars))
