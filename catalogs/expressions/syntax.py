"""The grammar of filters, cuts and magnitudes: SQL's expressions, with no way to name a file, a table or a program."""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from catalogs.base.errors import InputError

MAX_CHARS = 4000
MAX_DEPTH = 60
# The least and the greatest number of arguments.
FUNCTIONS = {"abs": (1, 1), "sqrt": (1, 1), "log10": (1, 1), "power": (2, 2), "flux_to_mag": (1, 1), "if": (3, 3)}
FUNCTIONS |= {"coalesce": (1, 50), "least": (1, 50), "greatest": (1, 50), "nullif": (2, 2), "substr": (3, 3)}

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>0[xX][0-9a-fA-F]{1,16}|(?:\d{1,40}(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?)(?![\w.])
    |(?P<word>\w+(?:\[\d+\])?)|(?P<quoted>"(?:[^"]|"")+"(?:\[\d+\])?)|(?P<text>'(?:[^']|'')*')
    |(?P<symbol><=|>=|<>|!=|==|[-+*/%&|<>=(),]))""",
    re.VERBOSE,
)
_KEYWORDS = {"and", "or", "not", "is", "null", "in", "between", "like", "true", "false"}
_NOT, _COMPARE, _NEGATE = 3, 4, 8
_BINDING = {"or": 1, "and": 2, "&": 5, "|": 5, "+": 6, "-": 6, "*": 7, "/": 7, "%": 7}
_BINDING |= dict.fromkeys(["=", "<>", "<", "<=", ">", ">=", "is", "in", "between", "like", "not"], _COMPARE)


class Node(NamedTuple):
    """An operator or function with its operands, or a leaf: a "column", "number" or "text" with its value."""

    kind: str
    operands: tuple["Node", ...] = ()
    value: str | float = ""
    depth: int = 1

    def columns(self) -> Iterator[str]:
        """The column names in the expression."""
        if self.kind == "column":
            yield str(self.value)
        for operand in self.operands:
            yield from operand.columns()


def column(name: str) -> Node:
    return Node("column", value=name)


@functools.lru_cache(maxsize=512)
def parse(text: str) -> Node:
    """The tree of an expression."""
    parser = _Parser(text)
    tree = parser.expression(0)
    parser.expect("end")
    return tree


def _token(match: re.Match[str]) -> Node:
    text = match[match.lastgroup or 0]
    match match.lastgroup:
        case "number":
            is_integer = text.isdecimal() or text[:2].lower() == "0x"
            return Node("number", value=int(text, 10 if text.isdecimal() else 16) if is_integer else float(text))
        case "text":
            return Node("text", value=text[1:-1].replace("''", "'"))
        case "quoted":
            name, _, element = text[1:].rpartition('"')
            return column(name.replace('""', '"') + element)
        case "word":
            return Node(text.lower()) if text.lower() in _KEYWORDS else column(text)
    return Node({"==": "=", "!=": "<>"}.get(text, text))


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text.strip()
        self.tokens: list[Node] = []
        self.nesting = at = 0
        if len(text) > MAX_CHARS:
            raise self.error(f"it is longer than {MAX_CHARS} characters")
        while at < len(self.text):
            if not (match := _TOKEN.match(self.text, at)):
                raise self.error(f"{self.text[at:].strip()[:20]!r} makes no sense here")
            self.tokens.append(_token(match))
            at = match.end()
        self.tokens = [Node("end"), *reversed(self.tokens)]

    def error(self, reason: str) -> InputError:
        return InputError(
            f"cannot read the expression {self.text[:100]!r}: {reason}; write it like "
            """"ruwe < 1.4 AND flag <> 'x'", with double quotes around an unusual column name"""
        )

    def accept(self, kind: str) -> bool:
        if found := self.tokens[-1].kind == kind:
            self.tokens.pop()
        return found

    def expect(self, kind: str) -> None:
        if not self.accept(kind):
            found = self.tokens[-1]
            raise self.error(f"expected {kind!r} but found {found.value or found.kind!r}")

    def node(self, kind: str, *operands: Node) -> Node:
        if kind in ("and", "or") and operands[0].kind == kind:  # a long list of conditions is not deep
            operands = (*operands[0].operands, *operands[1:])
        if (depth := 1 + max(operand.depth for operand in operands)) > MAX_DEPTH:
            raise self.error(f"it is nested more than {MAX_DEPTH} deep")
        return Node(kind, operands, depth=depth)

    def expression(self, binding: int) -> Node:
        """Read operators for as long as they bind more tightly than `binding`."""
        self.nesting += 1
        if self.nesting > MAX_DEPTH:
            raise self.error(f"it is nested more than {MAX_DEPTH} deep")
        left = self.operand()
        compared = False
        while (strength := _BINDING.get(self.tokens[-1].kind, 0)) > binding:
            if strength != _COMPARE:
                left = self.node(self.tokens.pop().kind, left, self.expression(strength))
            elif compared:
                raise self.error("comparisons cannot be chained, so use BETWEEN or AND")
            else:
                left, compared = self.comparison(left), True
        self.nesting -= 1
        return left

    def comparison(self, left: Node) -> Node:
        negated = self.accept("not")
        if self.accept("in"):
            self.expect("(")
            result = self.node("or", *(self.node("=", left, choice) for choice in self.arguments()))
        elif self.accept("between"):
            low = self.expression(_COMPARE)
            self.expect("and")
            result = self.node("and", self.node(">=", left, low), self.node("<=", left, self.expression(_COMPARE)))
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
        if sum(1 for _ in zip(range(MAX_CHARS), _walk(result), strict=False)) == MAX_CHARS:
            raise self.error("it is too long")  # IN and BETWEEN repeat their subject, so nesting them multiplies it
        return self.node("not", result) if negated else result

    def arguments(self) -> list[Node]:
        found = [self.expression(0)]
        while self.accept(","):
            found.append(self.expression(0))
        self.expect(")")
        return found

    def operand(self) -> Node:
        token = self.tokens.pop()
        if token.kind == "column" and self.accept("("):
            return self.call(str(token.value).lower())
        if token.kind in ("column", "number", "text"):
            return token
        if token.kind in ("true", "false", "null"):
            return Node("number", value={"true": 1, "false": 0, "null": float("nan")}[token.kind])
        if token.kind == "not":
            return self.node("not", self.expression(_NOT))
        if token.kind in ("-", "+"):
            inner = self.expression(_NEGATE)
            if token.kind == "-" and inner.kind == "number" and not isinstance(inner.value, str):
                return Node("number", value=-inner.value)
            return self.node(token.kind, Node("number", value=0), inner)
        if token.kind == "(":
            inner = self.expression(0)
            self.expect(")")
            return inner
        raise self.error(f"expected a column or a value but found {token.kind!r}")

    def call(self, name: str) -> Node:
        if name not in FUNCTIONS:
            raise self.error(f"there is no function {name}, only {', '.join(sorted(FUNCTIONS))}")
        arguments = self.arguments()
        if not FUNCTIONS[name][0] <= len(arguments) <= FUNCTIONS[name][1]:
            raise self.error(f"{name} cannot take {len(arguments)} arguments")
        if name == "substr" and not all(isinstance(it.value, int) and it.value > 0 for it in arguments[1:]):
            raise self.error("substr takes a text, a start counted from 1, and a length")
        if name == "flux_to_mag" and arguments[0].kind != "column":
            raise self.error("flux_to_mag takes the name of a column")
        return self.node(name, *arguments)


def _walk(node: Node) -> Iterator[Node]:
    yield node
    for operand in node.operands:
        yield from _walk(operand)
