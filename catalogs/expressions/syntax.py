"""The grammar of filters, cuts and magnitudes: SQL's expressions, with no way to name a file, a table or a program."""

import functools
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from catalogs.base.errors import InputError

MAX_CHARS = 4000
MAX_DEPTH = 60
_MOST_ARGUMENTS = 50
# The numbers of arguments that each function takes.
FUNCTIONS = {
    **dict.fromkeys(["abs", "sqrt", "log10", "flux_to_mag"], (1,)),
    **dict.fromkeys(["power", "nullif"], (2,)),
    **dict.fromkeys(["if", "substr"], (3,)),
    **dict.fromkeys(["coalesce", "least", "greatest"], range(1, _MOST_ARGUMENTS + 1)),
}
COMPARISONS = ("=", "<>", "<", "<=", ">", ">=")

_TOKEN = re.compile(
    r"""\s*(?:(?P<hex>0[xX][0-9a-fA-F]{1,16})(?![\w.])
    |(?P<number>(?:\d{1,40}(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?)(?![\w.])
    |(?P<word>\w+(?:\[\d+\])?)|(?P<quoted>"(?:[^"]|"")+"(?:\[\d+\])?)|(?P<text>'(?:[^']|'')*')
    |(?P<symbol><=|>=|<>|!=|==|[-+*/%&|<>=(),]))""",
    re.VERBOSE,
)
_KEYWORDS = {"and", "or", "not", "is", "null", "in", "between", "like", "true", "false"}
_CONSTANTS = {"true": 1, "false": 0, "null": float("nan")}
# How tightly the operators bind, from the loosest to the tightest.
_OR, _AND, _NOT, _COMPARE, _BITS, _ADD, _MULTIPLY, _NEGATE = range(1, 9)
_STRENGTHS = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys([*COMPARISONS, "is", "in", "between", "like", "not"], _COMPARE),
    **dict.fromkeys("&|", _BITS),
    **dict.fromkeys("+-", _ADD),
    **dict.fromkeys("*/%", _MULTIPLY),
}


class Expression(NamedTuple):
    """An operator or function with its operands, or a leaf: a "column", "number" or "text" with its value.

    Curation adds three kinds. A "curated" leaf is the curated ra, dec or mag. An "order" leaf is a magnitude made from
    the row's number. A "magnitude" turns the numbers that mean "not measured" into null. Curation also sets the value
    of each "flux_to_mag" to its zero point.
    """

    kind: str
    operands: tuple["Expression", ...] = ()
    value: str | float = ""
    depth: int = 1

    def parts(self) -> Iterator["Expression"]:
        """The expression and everything in it."""
        yield self
        for operand in self.operands:
            yield from operand.parts()

    def columns(self) -> list[str]:
        """The column names in the expression."""
        return [str(part.value) for part in self.parts() if part.kind == "column"]


def column(name: str) -> Expression:
    """The expression that is just one column."""
    return Expression("column", value=name)


@functools.lru_cache(maxsize=512)
def parse(text: str) -> Expression:
    """The tree of an expression. Raises `InputError` for anything outside the grammar."""
    parser = _Parser(text)
    tree = parser.expression()
    parser.expect("end")
    return tree


def _token(match: re.Match[str]) -> Expression:
    text = match[match.lastgroup or 0]
    match match.lastgroup:
        case "hex":
            return Expression("number", value=int(text, 16))
        case "number":
            return Expression("number", value=int(text) if text.isdecimal() else float(text))
        case "text":
            return Expression("text", value=text[1:-1].replace("''", "'"))
        case "quoted":
            name, _, element = text[1:].rpartition('"')
            return column(name.replace('""', '"') + element)
        case "word":
            return Expression(text.lower()) if text.lower() in _KEYWORDS else column(text)
    return Expression({"==": "=", "!=": "<>"}.get(text, text))


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text.strip()
        self.tokens: list[Expression] = []
        self.nesting = at = 0
        if len(text) > MAX_CHARS:
            raise self.error(f"it is longer than {MAX_CHARS} characters")
        while at < len(self.text):
            if not (match := _TOKEN.match(self.text, at)):
                raise self.error(f"{self.text[at:].strip()[:20]!r} makes no sense here")
            self.tokens.append(_token(match))
            at = match.end()
        self.tokens = [Expression("end"), *reversed(self.tokens)]

    def error(self, reason: str) -> InputError:
        return InputError(
            f"cannot read the expression {self.text[:100]!r}: {reason}",
            "write it like "
            """"ruwe < 1.4 AND flag <> 'x'", with double quotes around an unusual column name""",
        )

    def accept(self, kind: str) -> bool:
        if found := self.tokens[-1].kind == kind:
            self.tokens.pop()
        return found

    def expect(self, kind: str) -> None:
        if not self.accept(kind):
            found = self.tokens[-1]
            raise self.error(f"expected {kind!r} but found {found.value or found.kind!r}")

    def node(self, kind: str, *operands: Expression) -> Expression:
        if kind in ("and", "or") and operands[0].kind == kind:  # a long list of conditions is not deep
            operands = (*operands[0].operands, *operands[1:])
        depth = 1 + max(operand.depth for operand in operands)
        self.require_shallow(depth)
        return Expression(kind, operands, depth=depth)

    def require_shallow(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self.error(f"it is nested more than {MAX_DEPTH} deep")

    def expression(self, looser: int = 0) -> Expression:
        """Read operators for as long as they bind more tightly than `looser`."""
        self.nesting += 1
        self.require_shallow(self.nesting)
        left = self.operand()
        compared = False
        while (strength := _STRENGTHS.get(self.tokens[-1].kind, 0)) > looser:
            if strength != _COMPARE:
                left = self.node(self.tokens.pop().kind, left, self.expression(strength))
            elif compared:
                raise self.error("comparisons cannot be chained, so use BETWEEN or AND")
            else:
                left = self.comparison(left)
                compared = True
        self.nesting -= 1
        return left

    def comparison(self, left: Expression) -> Expression:
        negated = self.accept("not")
        if self.accept("in"):
            self.expect("(")
            result = self.node("or", *(self.node("=", left, choice) for choice in self.arguments()))
        elif self.accept("between"):
            low = self.expression(_COMPARE)
            self.expect("and")
            high = self.expression(_COMPARE)
            result = self.node("and", self.node(">=", left, low), self.node("<=", left, high))
        elif self.accept("like"):
            pattern = self.tokens[-1]
            self.expect("text")
            result = self.node("like", left, pattern)
        elif negated:
            raise self.error("after NOT, expected IN, BETWEEN or LIKE")
        elif self.accept("is"):
            negated = self.accept("not")
            self.expect("null")
            result = self.node("is null", left)
        else:
            result = self.node(self.tokens.pop().kind, left, self.expression(_COMPARE))
        # IN and BETWEEN repeat their subject, so nesting them multiplies it.
        if any(islice(result.parts(), MAX_CHARS - 1, None)):
            raise self.error("it is too long")
        return self.node("not", result) if negated else result

    def arguments(self) -> list[Expression]:
        found = [self.expression()]
        while self.accept(","):
            found.append(self.expression())
        self.expect(")")
        return found

    def operand(self) -> Expression:
        token = self.tokens.pop()
        if token.kind == "column" and self.accept("("):
            return self.call(str(token.value).lower())
        if token.kind in ("column", "number", "text"):
            return token
        if token.kind in _CONSTANTS:
            return Expression("number", value=_CONSTANTS[token.kind])
        if token.kind == "not":
            return self.node("not", self.expression(_NOT))
        if token.kind in ("-", "+"):
            inner = self.expression(_NEGATE)
            if token.kind == "-" and inner.kind == "number" and not isinstance(inner.value, str):
                return Expression("number", value=-inner.value)
            return self.node(token.kind, Expression("number", value=0), inner)
        if token.kind == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        raise self.error(f"expected a column or a value but found {token.kind!r}")

    def call(self, name: str) -> Expression:
        if name not in FUNCTIONS:
            raise self.error(f"there is no function {name}, only {', '.join(sorted(FUNCTIONS))}")
        arguments = self.arguments()
        if len(arguments) not in FUNCTIONS[name]:
            raise self.error(f"{name} cannot take {len(arguments)} arguments")
        if name == "substr" and not all(isinstance(it.value, int) and it.value > 0 for it in arguments[1:]):
            raise self.error("substr takes a text, a start counted from 1, and a length")
        if name == "flux_to_mag" and arguments[0].kind != "column":
            raise self.error("flux_to_mag takes the name of a column")
        return self.node(name, *arguments)
