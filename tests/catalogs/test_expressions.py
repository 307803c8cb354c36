import math
import operator
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import numpy as np
import pytest
from astropy.table import Table

from catalogs.base.errors import InputError
from catalogs.expressions import database
from catalogs.expressions.evaluate import Formulas
from catalogs.expressions.syntax import parse
from catalogs.expressions.values import BatchValues
from catalogs.tables import Batch

CELLS = {
    "a": ["1", "2", "", "-4", "0"],
    "b": ["2.5", "", "", "3", "0"],
    "q": ["AAU", "000", "", "it's", "s"],
    "B1s/g": ["1152921504606846977", "1152921504606846976", "", "6", "0"],
}


def evaluate(text, cells=CELLS):
    batch = Batch(Path("stars.csv"), range(len(cells["a"])), cells)
    return Formulas(parse(text), {}).evaluate(BatchValues(batch, {}))[0]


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
    with duckdb.connect() as database:
        expected = database.sql(f"SELECT ({text})::DOUBLE FROM (VALUES {rows}) t(a, b)").fetchall()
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


@pytest.mark.slow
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


def _known(function):
    """A function of numbers that gives None for None, as SQL's do."""
    return lambda *values: None if None in values else function(*values)


def _truth(value):
    return None if value is None else value != 0


def _remainder(a, b):
    return (abs(a) % abs(b)) * (1 if a > 0 else -1) if b else None


# Python's integers are exact at any size, so they are an oracle that shares nothing with DuckDB.
ORACLE = {
    "({} + {})": _known(operator.add),
    "({} - {})": _known(operator.sub),
    "({} % {})": _known(_remainder),
    "({} & {})": _known(operator.and_),
    "({} | {})": _known(operator.or_),
    "({} = {})": _known(operator.eq),
    "({} < {})": _known(operator.lt),
    "({} AND {})": lambda a, b: False if 0 in (a, b) else _truth(a) and _truth(b),
    "({} OR {})": lambda a, b: True if a or b else None if None in (a, b) else False,
    "coalesce({}, {})": lambda a, b: b if a is None else a,
    "nullif({}, {})": lambda a, b: None if a == b else a,
    "least({}, {})": lambda *values: min((it for it in values if it is not None), default=None),
    "if({}, {}, -7)": lambda a, b: b if a else -7,
    "(abs({}) - ({} IS NULL))": lambda a, b: None if a is None else abs(a) - (b is None),
}


@pytest.mark.slow
def test_whole_numbers_of_any_size_agree_with_python():
    chance = random.Random(0)
    pools = {
        "a": [0, 1, -3, 6, None],
        "id": [2**62 + 1, 2**62 + 2, -(2**63), 2**53 + 1, 5, None],
        "bits": [2**64 - 1, 2**63 + 1, 2**62 + 1, -1, None],
    }
    rows = 40
    leaves = {name: chance.choices(pool, k=rows) for name, pool in pools.items()}
    cells = {name: ["" if it is None else str(it) for it in values] for name, values in leaves.items()}
    leaves |= {str(value): [value] * rows for value in (0, 2, 10, 2**62 + 1, 2**64 - 1)}

    def expression(depth):
        if not depth:
            return chance.choice(list(leaves.items()))
        template, function = chance.choice(list(ORACLE.items()))
        (left, left_values), (right, right_values) = (expression(chance.randrange(depth)) for _ in range(2))
        return template.format(left, right), list(map(function, left_values, right_values))

    for _ in range(300):
        text, values = expression(4)
        expected = [math.nan if it is None else _remainder(it, 1009) for it in values]
        np.testing.assert_array_equal(evaluate(f"{text} % 1009", cells), expected, err_msg=text)


@pytest.mark.parametrize("suffix", ["parquet", "fits", "csv"])
@pytest.mark.parametrize("first", [np.int64(4295806720000000000), np.uint64(2**64 - 200)], ids=["signed", "unsigned"])
def test_filters_on_long_ids_are_exact(tmp_path, scanned, suffix, first):
    ids = first + np.arange(100, dtype=first.dtype)
    path = tmp_path / f"stars.{suffix}"
    Table({"id": ids, "parent": ids + 1, "ra": [40.0] * 100, "dec": [1.0] * 100, "mag": [9.0] * 100}).write(path)
    kept = {"id % 2 = 1": 50, "id <> parent": 100, "parent - id = 1": 100, f"id > {ids[89]}": 10, "id / 2 > 0": 100}
    assert {text: len(scanned(path, {"filter": text})[0]) for text in kept} == kept


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("7 / 2", 3.5),
        ("a / 0", math.nan),
        ("a % 0", math.nan),
        ("log10(-a)", math.nan),
        ("sqrt(-a)", math.nan),
        ("power(a, 1000) > 0", 1),
        ("a * 1e999 - 1e999 > 0", math.nan),
        ("0xFFFFFFFFFFFFFFFF * 0xFFFFFFFFFFFFFFFF * 2", 2.0**129),
        ("a = 15.3", 1),
        ("a < 1e300", 1),
        ("a & 1", math.nan),
        ("(a > 1) + (a > 2)", 2),
        ("nullif(" * 55 + "a" + ", 0)" * 55 + " = 15.3", 1),
    ],
    ids=lambda value: str(value)[:20],
)
def test_edge_cases_of_arithmetic(text, value):
    np.testing.assert_array_equal(evaluate(text, {"a": np.float32([15.3])}), [value])


def test_names_and_text_are_never_read_as_sql():
    cells = {"a": ["1", "2"], 'x" FROM batch; --': ["'); {0} $1", "a" * 200]}
    name = '"x"" FROM batch; --"'
    assert evaluate(f"{name} = '''); {{0}} $1'", cells).tolist() == [1, 0]
    assert evaluate(f"{name} LIKE '{'%a_' * 40}b'", cells).tolist() == [0, 0]


def test_the_database_reads_no_file_and_keeps_its_settings(written):
    for sql in (f"FROM read_csv('{written('a,b')}')", "SET threads = 2"):
        with pytest.raises(duckdb.Error, match=r"disabled|locked"):
            database.connection().cursor().execute(sql)


def test_threads_do_not_see_each_others_rows():
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda value: evaluate("a + 1", {"a": np.full(5000, value)}).mean(), range(40))
    assert list(found) == list(range(1, 41))


def test_only_an_expression_loads_duckdb_and_nothing_loads_pandas_or_astropy(tmp_path):
    path = tmp_path / "stars.fits"
    Table({"ra": [40.0], "dec": [1.0], "mag": [9.0], "q": ["s"]}, units={"ra": "deg", "mag": "mag"}).write(path)
    script = """if True:
        import pathlib, sys
        from catalogs.reading.scan import open_catalog
        from catalogs.settings import CatalogSettings, CurateSettings
        from catalogs.stars import Ledger
        catalog = open_catalog(CatalogSettings(path=sys.argv[1]), pathlib.Path())
        for text in (None, "mag < 10 AND q = 's'"):
            list(catalog.scan(CurateSettings(filter=text), Ledger(), pathlib.Path()))
            print(sorted({"duckdb", "pandas", "astropy"} & set(sys.modules)))
    """
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["[]", "['duckdb']"]
