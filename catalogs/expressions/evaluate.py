"""Evaluate a table's magnitude, quality cuts and filters on a batch of rows, with one query at most."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from catalogs.expressions.sql import BatchQuery, constant
from catalogs.expressions.syntax import Expression
from catalogs.expressions.values import BatchValues


@dataclass(frozen=True)
class Formulas:
    """Expressions whose columns are spelled as in the table."""

    magnitude: Expression
    conditions: Mapping[str, Expression]
    missing_mag: float = math.nan  # the `mag` that conditions see in a row that has none

    def columns(self) -> set[str]:
        """The columns that must be read."""
        return {name for tree in (self.magnitude, *self.conditions.values()) for name in tree.columns()}

    def evaluate(self, values: BatchValues, **curated: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The magnitudes, with NaN for null, and where each condition is true rather than false or unknown.

        `curated` are the arrays that "curated" leaves other than mag stand for. A magnitude that is one column of
        magnitudes or fluxes needs no query.
        """
        mag = values.plain(self.magnitude)
        if mag is not None and not self.conditions:
            return mag, {}
        query = BatchQuery(values)
        term = query.floats(self.magnitude) if mag is None else query.input(mag)
        used = {part.value for tree in self.conditions.values() for part in tree.parts() if part.kind == "curated"}
        query.curated = {name: query.input(array) for name, array in curated.items() if name in used}
        if "mag" in used:
            fallback = constant(self.missing_mag).cast(term.type)
            query.curated["mag"] = query.step("coalesce({0}, {1})", term.type, term.without_nan(), fallback)
        outputs = list(map(query.condition, self.conditions.values()))
        if mag is None:
            mag, *holds = query.run([term, *outputs])
        else:
            holds = query.run(outputs)
        return mag, dict(zip(self.conditions, holds, strict=True))
