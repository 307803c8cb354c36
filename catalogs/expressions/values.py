"""The values that expressions read from a batch of rows: its columns, with the catalog's sentinels as NaN."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.numbers import NULL_MAGNITUDE, is_null, parse_number
from catalogs.expressions.syntax import Expression
from catalogs.tables import Batch


def measured_magnitudes(values: np.ndarray) -> np.ndarray:
    """Magnitudes with NaN in place of the finite numbers that mean "not measured"."""
    if np.fmin.reduce(values) > -NULL_MAGNITUDE and np.fmax.reduce(values) < NULL_MAGNITUDE:
        return values
    return np.where((np.abs(values) >= NULL_MAGNITUDE) & np.isfinite(values), np.nan, values)


@dataclass
class BatchValues:
    """A batch, and the numbers that mean "missing" in each of its columns."""

    batch: Batch
    sentinels: Mapping[str, Sequence[float]]
    _numbers: dict[str, np.ndarray] = field(default_factory=dict)

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN for null. A float32 column stays float32."""
        if name not in self._numbers:
            values = self.batch.floats(name)
            if sentinels := self.sentinels.get(name):
                with np.errstate(over="ignore"):
                    values = np.where(np.isin(values, np.array(sentinels, values.dtype)), np.nan, values)
            self._numbers[name] = values
        return self._numbers[name]

    def plain(self, expression: Expression) -> np.ndarray | None:
        """The values of one column, as they are or as magnitudes; None for an expression that needs a query."""
        if expression.kind == "column":
            return self.numbers(str(expression.value))
        if expression.kind == "order":  # counts grow with depth about as they do among real stars
            return 2.5 * np.log10(np.asarray(self.batch.places, float))
        if expression.kind not in ("magnitude", "flux_to_mag"):
            return None
        if (values := self.plain(expression.operands[0])) is None:
            return None
        if expression.kind == "magnitude":
            return measured_magnitudes(values)
        return float(expression.value) - 2.5 * np.log10(np.where(values > 0, values, np.nan), dtype=np.float64)

    def missing(self, name: str) -> np.ndarray:
        """Where a column of numbers or of words has no value."""
        try:
            missing = np.isnan(self.numbers(name))
        except InputError:
            return self.batch.text(name) == ""
        if self.batch.lenient and self.batch.holds_text(name):
            # Lenient reading turns words into NaN, but a word is not a missing value.
            texts = self.batch.text(name)[missing].tolist()
            words = {text for text in set(texts) if not is_null(text) and parse_number(text, False) is None}
            missing[missing] = [text not in words for text in texts]
        return missing
