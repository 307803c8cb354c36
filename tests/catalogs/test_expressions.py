import random
from pathlib import Path

import duckdb
import numpy as np
import pytest

from catalogs.base.errors import InputError
from catalogs.expressions.evaluate import Evaluator
from catalogs.expressions.syntax import parse
from catalogs.tables import Batch

CELLS = {
    "a": ["1", "2", "", "-4", "0"],
    "b": ["2.5", "", "", "3", "0"],
    "q": ["AAU", "000", "", "it's", "s"],
    "B1s/g": ["1152921504606846977", "1152921504606846976", "", "6", "0"],
}


def evaluate(text):
    return Evaluator(Batch(Path("stars.csv"), range(5), CELLS), {}).values(parse(text))


@pytest.mark.parametrize(
    "text",
    [
        "a + b * 2 - -1",
        "a < b OR a = 2",
        "NOT (a < b AND a > 1)",
        "NOT a = 1 AND b IS NOT NULL",
        "a BETWEEN 0 AND 1 OR b NOT BETWEEN 1 AND 2.9",
        "a NOT IN (1, 2)",
        "a IN (1, NULL)",
        "coalesce(b, a, 7) % 2",
        "least(a, b) + greatest(a, 1) + abs(a)",
        "if(a > 0, nullif(a, 2), power(b, 2))",
        "a & 6 <> 0",
    ],
)
def test_numbers_and_nulls_follow_sql(text):
    rows = "(1, 2.5), (2, NULL), (NULL, NULL), (-4, 3), (0, 0)"
    expected = duckdb.connect().sql(f"SELECT ({text})::DOUBLE FROM (VALUES {rows}) t(a, b)").fetchall()
    np.testing.assert_array_equal(evaluate(text), np.array(expected, dtype=float).ravel())


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("q = '000'", [1]),
        ("q <> 's'", [0, 1, 2, 3]),
        ("q IN ('it''s', 's')", [3, 4]),
        ("q LIKE '%s'", [3, 4]),
        ("q NOT LIKE 'A_U'", [1, 2, 3, 4]),
        ("substr(q, 3, 1) = 'U'", [0]),
        ("q IS NULL", [2]),
        ('"B1s/g" & 1 = 1', [0]),
        ('"B1s/g" = 1152921504606846976', [1]),
        ('"B1s/g" & 0x1000000000000000 <> 0', [0, 1]),
    ],
)
def test_text_and_64_bit_flags(text, rows):
    assert np.flatnonzero(evaluate(text) == 1).tolist() == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a > 1; COPY x TO 'y'", "makes no sense"),
        ("a IN (SELECT 1 FROM read_csv('x'))", "expected"),
        ("read_text('x') = 'y'", "no function read_text"),
        ("__import__('os')", "no function"),
        ("1 < a < 3", "cannot be chained"),
        ("a >", "expected a column or a value"),
        ("(" * 500 + "a" + ")" * 500, "nested"),
        ("a" + "+a" * 500, "nested"),
        ("(" * 20 + "a" + " IN (1,2,3))" * 20, "too long"),
        ("a" * 5000, "longer than"),
        ("'a' + 1", "text where it needs a number"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_not_a_plain_condition_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        evaluate(text)


def test_fuzzed_expressions_are_evaluated_or_refused():
    words = (
        "a a b q 1 2.5 1e999 99999999999999999999 'x' NULL ( ) ( ) , + - * / % & | = < AND OR NOT IN IS LIKE BETWEEN"
    )
    words += " substr( coalesce( if( log10( power("
    chance, evaluated = random.Random(0), 0
    for _ in range(20_000):
        try:
            values = evaluate(" ".join(chance.choices(words.split(), k=chance.randint(1, 6))))
        except InputError:
            continue
        assert values.shape == (5,)
        evaluated += 1
    assert evaluated > 500
