"""Evaluate an expression on a batch of rows.

Every value is a float, with NaN for null. Conditions are 1, 0 or NaN, which gives SQL's three-valued logic.
"""

import fnmatch
import functools
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.numbers import is_null, parse_number
from catalogs.expressions.syntax import Node
from catalogs.tables.batch import EXACT_IN_FLOAT, Batch, whole_numbers

# Archives write 99, 99.999, -99, -999 or -9999 for "not measured"; no real magnitude comes near.
NULL_MAGNITUDE = 90.0

_COMPARISONS = {"=": operator.eq, "<>": operator.ne, "<": operator.lt, "<=": operator.le}
_COMPARISONS |= {">": operator.gt, ">=": operator.ge}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": lambda a, b: np.where(b == 0, np.nan, a / b),
    "%": np.fmod,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "power": np.power,
    "log10": lambda a: np.where(a > 0, np.log10(a), np.nan),
    "least": lambda *values: functools.reduce(np.fmin, values),
    "greatest": lambda *values: functools.reduce(np.fmax, values),
    "coalesce": lambda *values: functools.reduce(lambda a, b: np.where(np.isnan(a), b, a), values),
    "nullif": lambda a, b: np.where(a == b, np.nan, a),
    "if": lambda condition, a, b: np.where(np.abs(condition) > 0, a, b),
    "not": lambda a: _condition(a == 0, np.isnan(a)),
}


def _condition(holds: Any, unknown: Any) -> np.ndarray:
    return np.where(unknown, np.nan, holds)


def _either(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    holds = (np.abs(a) > 0) | (np.abs(b) > 0)
    return _condition(holds, ~holds & (np.isnan(a) | np.isnan(b)))


def _both(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    fails = (a == 0) | (b == 0)
    return _condition(~fails, ~fails & (np.isnan(a) | np.isnan(b)))


def _is_text(node: Node) -> bool:
    return node.kind in ("text", "substr")


@dataclass
class Evaluator:
    """Evaluates trees whose columns are spelled as in the batch.

    Besides what the parser makes, a tree may hold "star" leaves (the curated ra, dec or mag) and "magnitude" nodes,
    which turn the usual sentinels into null.
    """

    batch: Batch
    nulls: Mapping[str, Sequence[float]]
    star: dict[str, np.ndarray] = field(default_factory=dict)
    _columns: dict[str, np.ndarray] = field(default_factory=dict)

    def values(self, node: Node) -> np.ndarray:
        """One number a row."""
        with np.errstate(all="ignore"):
            values = self._number(node)
        return values if values.ndim else np.full(len(self.batch), values)

    def holds(self, node: Node) -> np.ndarray:
        """Where a condition is true, rather than false or unknown."""
        return np.abs(self.values(node)) > 0

    def _column(self, name: str) -> np.ndarray:
        if name not in self._columns:
            values = self.batch.floats(name)
            if sentinels := self.nulls.get(name):
                values = np.where(np.isin(values, np.array(sentinels, dtype=values.dtype)), np.nan, values)
            self._columns[name] = values
        return self._columns[name]

    def _number(self, node: Node) -> np.ndarray:
        match node.kind:
            case "column":
                return self._column(str(node.value))
            case "star":
                return self.star[str(node.value)]
            case "number":
                return np.array(float(node.value))
            case "magnitude":
                values = self._number(node.operands[0])
                if values.min() > -NULL_MAGNITUDE and values.max() < NULL_MAGNITUDE:
                    return values
                return np.where((np.abs(values) >= NULL_MAGNITUDE) & np.isfinite(values), np.nan, values)
            case "flux_to_mag":
                flux = self._number(node.operands[0]).astype(np.float64)
                return float(node.value) - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))
            case "and" | "or":
                return functools.reduce(_both if node.kind == "and" else _either, map(self._number, node.operands))
            case "&" | "|":
                bits, null = self._integer(node)
                return _condition(bits, null)
            case "is null":
                return self._is_null(node.operands[0]).astype(float)
            case "like":
                return self._like(self._text(node.operands[0]), str(node.operands[1].value))
            case "text" | "substr":
                raise InputError("an expression uses text where it needs a number; put column names in double quotes")
        if node.kind in _COMPARISONS:
            return self._compare(_COMPARISONS[node.kind], *node.operands)
        return np.asarray(_FUNCTIONS[node.kind](*map(self._number, node.operands)))

    def _compare(self, compare: Callable[[Any, Any], Any], left: Node, right: Node) -> np.ndarray:
        if _is_text(left) or _is_text(right):
            a, b = self._text(left), self._text(right)
            return _condition(compare(a, b), False)
        if any(isinstance(side.value, int) and abs(side.value) >= EXACT_IN_FLOAT for side in (left, right)):
            (a, a_null), (b, b_null) = self._integer(left), self._integer(right)
            return _condition(compare(a, b), a_null | b_null)
        a, b = self._number(left), self._number(right)
        if np.float32 in (a.dtype, b.dtype) and 0 in (a.ndim, b.ndim):  # so that a stored 15.3 equals a typed 15.3
            a, b = a.astype(np.float32, copy=False), b.astype(np.float32, copy=False)
        return _condition(compare(a, b), np.isnan(a) | np.isnan(b))

    def _integer(self, node: Node) -> tuple[np.ndarray, np.ndarray]:
        """Exact 64-bit values and where they are null: flags and ids have more digits than a float."""
        if node.kind == "column":
            values, null = self.batch.integer(str(node.value))
            return values, null | np.isnan(self._column(str(node.value)))
        if node.kind == "number" and isinstance(node.value, int) and -(2**63) <= node.value < 2**64:
            return np.array((node.value + 2**63) % 2**64 - 2**63), np.array(False)
        if node.kind in ("&", "|"):
            (a, a_null), (b, b_null) = map(self._integer, node.operands)
            return a & b if node.kind == "&" else a | b, a_null | b_null
        return whole_numbers(self._number(node))

    def _text(self, node: Node) -> np.ndarray:
        """Text is never unknown: a missing flag is the empty text, so `flags <> 'x'` keeps unflagged rows."""
        if node.kind == "column":
            return self.batch.text(str(node.value))
        if node.kind == "text":
            return np.array(node.value)
        if node.kind == "substr":
            start, length = (int(operand.value) for operand in node.operands[1:])
            return _for_each_distinct(self._text(node.operands[0]), lambda text: text[start - 1 : start - 1 + length])
        raise InputError("an expression compares text with a number; put both in single quotes, or neither")

    def _is_null(self, node: Node) -> np.ndarray:
        if _is_text(node):
            return self._text(node) == ""
        try:
            null = np.isnan(self._number(node))
        except InputError:
            if node.kind != "column":
                raise
            return self._text(node) == ""
        if node.kind == "column" and self.batch.lenient and isinstance(self.batch.cells[str(node.value)], list):
            # Lenient reading turns words into NaN, but a word is not a missing value.
            return null & ~_for_each_distinct(self._text(node), _is_word)
        return null

    def _like(self, texts: np.ndarray, pattern: str) -> np.ndarray:
        wildcards = "".join({"%": "*", "_": "?", "*": "[*]", "?": "[?]", "[": "[[]"}.get(it, it) for it in pattern)
        expression = re.compile(fnmatch.translate(wildcards))  # which never backtracks
        return _for_each_distinct(texts, lambda text: expression.match(text) is not None).astype(float)


def _is_word(text: str) -> bool:
    return not is_null(text) and parse_number(text, decimal_comma=False) is None


def _for_each_distinct(texts: np.ndarray, function: Callable[[str], object]) -> np.ndarray:
    distinct, rows = np.unique(texts, return_inverse=True)
    return np.array([function(text) for text in distinct.tolist()])[rows].reshape(texts.shape)
