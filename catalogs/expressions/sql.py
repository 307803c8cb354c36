"""Translate expressions into one DuckDB query on one batch of rows.

The SQL holds only this module's templates, generated names, and numbers that Python has printed. Columns arrive under
generated names and text as bound parameters, so nothing that a user or a file wrote is ever read as SQL.

Numbers are floats, and both NULL and NaN mean "missing". Whole numbers that a float cannot hold, such as 64-bit ids,
are integers of 64 or 128 bits, and stay exact through every operation that gives a whole number.
"""

import math
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.numbers import NULL_MAGNITUDE
from catalogs.expressions.syntax import COMPARISONS, MAX_CHARS, Expression
from catalogs.expressions.values import BatchValues

_DOUBLE_BITS = 53
_BIGINT_BITS = 63
_HUGEINT_BITS = 126
# Templates repeat their operands, so nested terms would grow exponentially. A longer term becomes a column of a
# subquery. Shorter ones stay in place, where DuckDB computes a fallback only for the rows that need it.
_LONGEST_TERM_CHARS = 1000
_INTEGER_TYPES = ("BIGINT", "HUGEINT")
_TEXT_KINDS = ("text", "substr")
# These give a whole number when their operands are whole.
_EXACT = ("+", "-", "*", "%", "abs", "nullif", "if", "coalesce", "least", "greatest")
# These can give NaN, as infinity minus infinity does.
_MAY_GIVE_NAN = ("+", "-", "*", "/", "%", "power")
# With more wildcards, DuckDB's LIKE can take exponential time. Its regular expressions cannot, but are slower.
_MOST_LIKE_WILDCARDS = 2
# None uses DuckDB's nullif, a macro that repeats its operand without making the SQL longer.
_TEMPLATES = {
    "+": "{0} + {1}",
    "-": "{0} - {1}",
    "*": "{0} * {1}",
    "/": "CASE WHEN {1} <> 0 THEN {0} / {1} END",
    "%": "CASE WHEN {1} <> 0 THEN {0} % {1} END",
    "nullif": "CASE WHEN {0} = {1} THEN NULL ELSE {0} END",
    "sqrt": "CASE WHEN {0} >= 0 THEN sqrt({0}) END",
    "log10": "CASE WHEN {0} > 0 THEN log10({0}) END",
    "power": "power(coalesce({0}, 'nan'), coalesce({1}, 'nan'))",
}
_MAGNITUDE = f"if(abs({{0}}) >= {NULL_MAGNITUDE} AND NOT isinf({{0}}), NULL, {{0}})"
# The float32 that is nearest to a number. DuckDB refuses to round a very large one to infinity.
_AS_FLOAT32 = "coalesce(TRY_CAST({0} AS FLOAT), sign({0}) * 'inf'::FLOAT)"
_AS_WHOLE = f"CASE WHEN abs({{0}}) < {2**_DOUBLE_BITS} AND {{0}} = trunc({{0}}) THEN {{0}}::BIGINT END"
# From a column as floats, as the bits of signed or unsigned integers, and where those are not valid.
_LONG_COLUMN = (
    "CASE WHEN {2} = 1 OR {0} IS NULL THEN {0}::HUGEINT "
    f"WHEN {{0}} > 0 AND {{1}} < 0 THEN {{1}}::HUGEINT + {2**64} ELSE {{1}} END"
)


class Term(NamedTuple):
    """A value of each row of the query. It prints as its SQL."""

    sql: str
    type: str
    bits: float = math.inf  # if every value is whole, their size is below 2**bits
    layer: int = 0  # how many subqueries it needs
    may_be_nan: bool = False

    def __str__(self) -> str:
        return self.sql

    def cast(self, type: str) -> "Term":
        """The same values in another type."""
        if type == self.type:
            return self
        term = self.without_nan() if type in _INTEGER_TYPES else self
        return term._replace(sql=f"{term}::{type}", type=type)

    def without_nan(self) -> "Term":
        """DuckDB takes NaN for the greatest number, so it must become NULL before it is compared or chosen."""
        return self._replace(sql=f"if(isnan({self}), NULL, {self})", may_be_nan=False) if self.may_be_nan else self


def _integer_type(bits: float) -> str:
    return "BIGINT" if bits <= _BIGINT_BITS else "HUGEINT"


def _common_type(terms: list[Term], bits: float) -> str:
    """The type in which some terms are combined, if the result needs `bits`."""
    if _DOUBLE_BITS < bits <= _HUGEINT_BITS:
        return _integer_type(bits)
    return "FLOAT" if all(term.type == "FLOAT" for term in terms) else "DOUBLE"


def _is_constant(expression: Expression) -> bool:
    return not any(part.kind in ("column", "curated") for part in expression.parts())


class BatchQuery:
    """A query in the making, with the arrays and the parameters that it reads."""

    def __init__(self, values: BatchValues) -> None:
        self.curated: dict[str, Term] = {}  # what the "curated" leaves stand for
        self._values = values
        self._inputs: dict[str, np.ndarray] = {}
        self._parameters: list[str] = []
        self._layers: dict[int, list[str]] = defaultdict(list)
        self._numbers: dict[str, Term] = {}  # by the repr of their expression, which tells 1 from 1.0
        self._texts: dict[Expression, Term] = {}

    def run(self, outputs: list[Term]) -> list[np.ndarray]:
        """The values of some terms, with NaN for a missing number and False for an unknown condition."""
        from catalogs.expressions.database import select  # DuckDB takes 0.15 s to start

        sql = "batch"
        for layer in sorted(self._layers):
            sql = f"(SELECT *, {', '.join(self._layers[layer])} FROM {sql})"
        filled = [
            f"coalesce({term}, {'false' if term.type == 'BOOLEAN' else repr('nan')}) AS result{at}"
            for at, term in enumerate(outputs)
        ]
        inputs = self._inputs or {"rows": np.zeros(len(self._values.batch), np.int8)}
        return select(f"SELECT {', '.join(filled)} FROM {sql}", self._parameters, inputs)

    def input(self, values: np.ndarray) -> Term:
        """Hand an array to the query. Only floats are given their type."""
        name = f"input{len(self._inputs)}"
        self._inputs[name] = values
        return Term(name, "FLOAT" if values.dtype == np.float32 else "DOUBLE")

    def step(self, template: str, type: str, *operands: Term, bits: float = math.inf) -> Term:
        """Combine some terms, which replace {0}, {1} and so on in the template."""
        sql = f"({template.format(*operands)})::{type}"
        layer = max(term.layer for term in operands)
        if len(sql) > _LONGEST_TERM_CHARS:
            layer += 1
            name = f"step{layer}_{len(self._layers[layer])}"
            self._layers[layer].append(f"{sql} AS {name}")
            sql = name
        return Term(sql, type, 1 if type == "BOOLEAN" else bits, layer)

    def condition(self, expression: Expression) -> Term:
        """An expression as true, false or unknown. Any number but 0 is true."""
        term = self.number(expression)
        return term if term.type == "BOOLEAN" else self.step("{0} <> 0", "BOOLEAN", term.without_nan())

    def floats(self, expression: Expression) -> Term:
        """An expression as float32 if it is made of such columns alone, and otherwise as float64."""
        term = self.number(expression)
        return term if term.type == "FLOAT" else term.cast("DOUBLE")

    def number(self, expression: Expression) -> Term:
        """An expression as a number or a condition. Raises `InputError` where text and numbers are mixed."""
        if expression.kind == "number":
            return constant(expression.value)
        if (key := repr(expression)) not in self._numbers:
            self._numbers[key] = self._translated(expression)
        return self._numbers[key]

    def _translated(self, expression: Expression) -> Term:
        kind, operands, value, _ = expression
        if kind == "column":
            return self._column(str(value))
        if (values := self._values.plain(expression)) is not None:
            return self.input(values)
        if kind in COMPARISONS:
            return self.step(f"{{0}} {kind} {{1}}", "BOOLEAN", *self._comparable(*operands))
        match kind:
            case "curated":
                return self.curated[str(value)]
            case "and" | "or":
                return self.step(f" {kind} ".join("{}" for _ in operands), "BOOLEAN", *map(self.condition, operands))
            case "not":
                return self.step("NOT {0}", "BOOLEAN", self.condition(operands[0]))
            case "is null":
                return self._is_null(operands[0])
            case "like":
                return self._like(operands[0], str(operands[1].value))
            case "&" | "|":
                return self._bitwise(kind, *map(self._whole, operands))
            case "magnitude":  # NaN counts as a large number here
                term = self.floats(operands[0])
                return self.step(_MAGNITUDE, term.type, term)
            case "flux_to_mag":
                template = f"{constant(value).cast('DOUBLE')} - 2.5::DOUBLE * {_TEMPLATES['log10']}"
                return self.step(template, "DOUBLE", self.number(operands[0]).cast("DOUBLE").without_nan())
            case "text" | "substr":
                raise InputError("an expression uses text where it needs a number", "put column names in double quotes")
        return self._function(kind, operands)

    def _column(self, name: str) -> Term:
        values = self._values.numbers(name)
        floats = self.input(values)
        if floats.type == "FLOAT" or (np.floor(values) < values).any():
            return floats
        largest = np.fmax.reduce(np.abs(values), initial=1)
        bits = math.frexp(largest)[1] if np.isfinite(largest) else math.inf
        if _common_type([floats], bits) == "DOUBLE":
            return floats._replace(bits=bits)
        exact, invalid = self._values.batch.integer(name)
        if invalid[np.abs(values) >= 2**_DOUBLE_BITS].all():  # they are stored as floats
            return floats
        if bits <= _BIGINT_BITS and not invalid.any():
            return self.step("if({0} IS NULL, NULL, {1})", "BIGINT", floats, self.input(exact), bits=bits)
        inputs = floats, self.input(exact), self.input(invalid.view("i1"))
        return self.step(_LONG_COLUMN, _integer_type(bits), *inputs, bits=bits)

    def _function(self, kind: str, operands: tuple[Expression, ...]) -> Term:
        terms = list(map(self.number, operands[1:] if kind == "if" else operands))
        sizes = [term.bits for term in terms]
        bits = sum(sizes) if kind == "*" else max(sizes) + (kind in ("+", "-"))
        if kind not in _EXACT:
            bits = math.inf
        type = _common_type(terms, bits)
        if kind in _MAY_GIVE_NAN:
            return self._arithmetic(kind, type, [term.cast(type) for term in terms], bits)
        known = [term.cast(type).without_nan() for term in terms]
        if kind == "if":
            known.insert(0, self.condition(operands[0]))
        if kind == "nullif" and terms[0].type == "FLOAT":
            type = "FLOAT"
        return self.step(_TEMPLATES.get(kind) or f"{kind}({', '.join('{}' for _ in known)})", type, *known, bits=bits)

    def _arithmetic(self, kind: str, type: str, terms: list[Term], bits: float) -> Term:
        if kind == "power" and type == "FLOAT":  # DuckDB computes it as a double
            return self.step(_AS_FLOAT32, type, self._arithmetic(kind, "DOUBLE", terms, bits).without_nan())
        term = self.step(_TEMPLATES[kind], type, *terms, bits=bits)
        return term._replace(may_be_nan=bits > _HUGEINT_BITS)

    def _comparable(self, left: Expression, right: Expression) -> list[Term]:
        """The two sides of a comparison, in one type."""
        if left.kind in _TEXT_KINDS or right.kind in _TEXT_KINDS:
            return [self._text(left), self._text(right)]
        terms = [self.number(left), self.number(right)]
        for side, other in ((0, 1), (1, 0)):
            # A stored float32 of 15.3 should equal a typed 15.3.
            if terms[other].type == "FLOAT" and _is_constant((left, right)[side]):
                terms[side] = self.step(_AS_FLOAT32, "FLOAT", terms[side].cast("DOUBLE").without_nan())
        type = _common_type(terms, max(term.bits for term in terms))
        return [term.cast(type).without_nan() for term in terms]

    def _whole(self, expression: Expression) -> Term:
        """A whole number, which is missing where the value is not whole."""
        term = self.number(expression)
        if term.type in _INTEGER_TYPES or term.bits <= _DOUBLE_BITS:
            return term
        return self.step(_AS_WHOLE, "BIGINT", term.cast("DOUBLE"), bits=_DOUBLE_BITS)

    def _bitwise(self, operator: str, left: Term, right: Term) -> Term:
        bits = max(left.bits, right.bits) + 1  # two negative numbers can give the next power of two
        type = _integer_type(bits)
        return self.step(f"{{0}} {operator} {{1}}", type, left.cast(type), right.cast(type), bits=bits)

    def _is_null(self, expression: Expression) -> Term:
        if expression.kind in _TEXT_KINDS:
            return self.step("{0} = ''", "BOOLEAN", self._text(expression))
        if expression.kind == "column":
            missing = self._values.missing(str(expression.value))
            return self.step("{0} = 1", "BOOLEAN", self.input(missing.view("i1")))
        return self.step("{0} IS NULL", "BOOLEAN", self.number(expression).without_nan())

    def _like(self, expression: Expression, pattern: str) -> Term:
        text = self._text(expression)
        if pattern.count("%") <= _MOST_LIKE_WILDCARDS:
            return self.step("{0} LIKE {1}", "BOOLEAN", text, self._bound(pattern))
        regex = re.escape(pattern).replace("%", ".*").replace("_", ".")
        return self.step("regexp_full_match({0}, {1}, 's')", "BOOLEAN", text, self._bound(regex))

    def _text(self, expression: Expression) -> Term:
        """Text is never unknown: a missing flag is the empty text, so `flags <> 'x'` keeps unflagged rows."""
        if expression.kind == "text":
            return self._bound(str(expression.value))
        if expression.kind == "substr":
            text, *limits = expression.operands
            start, length = (min(int(limit.value), MAX_CHARS) for limit in limits)
            return self.step(f"substr({{0}}, {start}, {length})", "VARCHAR", self._text(text))
        if expression.kind != "column":
            raise InputError("an expression compares text with a number", "put both in single quotes, or neither")
        if expression not in self._texts:
            self._texts[expression] = self.input(self._values.batch.text(str(expression.value)))
        return self._texts[expression]

    def _bound(self, text: str) -> Term:
        self._parameters.append(text.encode(errors="replace").decode())
        return Term(f"${len(self._parameters)}::VARCHAR", "VARCHAR")


def constant(value: str | float) -> Term:
    """A number as SQL. NaN is NULL."""
    if isinstance(value, int) and (bits := value.bit_length()) <= _HUGEINT_BITS:
        type = _integer_type(bits)
        return Term(f"'{value}'::{type}", type, bits)
    if math.isnan(number := float(value)):
        return Term("NULL::BIGINT", "BIGINT", bits=0)
    return Term(f"'{number!r}'::DOUBLE", "DOUBLE")
