"""The rows of delimited text, however they are quoted, interrupted and cut into blocks."""

import csv
import gzip
import io
import lzma
import random
import subprocess
import sys

import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from catalogs.tables import open_table, text_rows
from catalogs.tables.arrow_cells import ArrowText
from catalogs.tables.batch import Batch

NAMES = ["id", "ra", "unread", "mag", "note"]
ODD_IDS = ["007", "-0", "+5", "0x1F", "18446744073709551615", "9223372036854775807", "1e3", "", "null", "HD#1", "é"]
ODD_NUMBERS = ["", "null", "NULL", "NaN", "--", "INDEF", "+1.5", " 2.5 ", "1D2", "−3", "1e400", "inf", ".5", "5."]
ODD_NUMBERS += ["1_0", "0x10", "12:30:45.6", "-00 30 00", "1,234", "#N/A", "word"]
ODD_NOTES = ["a, b; c|d", "one\n#two\n\nthree", 'say "hi"', '5"', '"open', "é°", "a  b", ""]


def random_table(chance):
    """A file that Python's csv module wrote, with other lines between its rows; and the line and cells of each row."""
    delimiter = chance.choice(",;|\t ")
    oddness = chance.choice([0, 0.003, 0.03])
    header = delimiter.join(NAMES)
    odd_lines = [header, "", "# a comment", '# 5" wide', delimiter * 4, delimiter.join(["---"] * 5)]

    def cell(usual, odd):
        chosen = chance.choice(odd) if chance.random() < oddness else usual
        return chosen or ("null" if delimiter == " " else "")

    def number():
        return cell(f"{chance.uniform(-90, 90):.{chance.randint(4, 17)}f}", ODD_NUMBERS)

    text = io.StringIO()
    quoting = chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    notes = [note for note in ODD_NOTES if delimiter != " " or "\n" not in note]
    rows = {}
    text.write(header + "\n")
    for _ in range(150):
        if chance.random() < oddness:
            text.write(chance.choice(odd_lines) + "\n")
        row = [cell(str(chance.randrange(10**18)), ODD_IDS), number(), cell("x", notes), number(), cell("plain", notes)]
        rows[text.getvalue().count("\n") + 1] = ["" if value == "null" else value for value in row]
        writer.writerow(row)
    content = text.getvalue()[:-1] + chance.choice(["", "\n", "\n\x1a"])
    content = content.replace("\n", chance.choice(["\n", "\r\n", "\r"]))
    encoded = content.encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return chance.choice([bytes, gzip.compress, lzma.compress])(encoded), rows


def converted(table):
    """All that a caller can make of the cells, row by row."""
    rows = []
    for batch in table.batches(["id", "ra", "mag", "note"], rows=40):
        batch.lenient = True
        ra, marks = batch.angle("ra")
        columns = [batch.ids("id").astype("S"), *batch.integer("id"), batch.text("note")]
        columns += [ra, [""] * len(batch) if marks is None else marks, batch.number("mag")]
        rows += zip(*(map(str, column) for column in columns), strict=True)
    return rows


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_rows_come_back_as_they_were_written_with_their_lines(written, monkeypatch, seed):
    chance = random.Random(seed)
    content, expected = random_table(chance)
    path = written(content)
    monkeypatch.setattr(text_rows, "ROW_BLOCK_BYTES", chance.choice([200, 700, 30_000]))
    found = {}
    for batch in open_table(path).batches(NAMES, rows=40):
        found.update(zip(batch.places, map(list, zip(*map(batch.strings, NAMES), strict=True)), strict=True))
    assert found == expected
    assert converted(open_table(path, light=True)) == converted(open_table(path))


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
@given(cells=st.lists(st.none() | st.text("aB7+ \t") | st.text("a \x1c\xa0é"), max_size=20), skipped=st.integers(0, 9))
@example(cells=["first", None, " 00424433+4116085 ", "", None, "A B"], skipped=1)
def test_text_in_arrow_is_stripped_as_python_strips_it(kind, cells, skipped):
    expected = [(cell or "").strip() for cell in cells[skipped:]]
    batch = Batch("x", range(len(expected)), {"name": ArrowText(pa.array(cells, kind)[skipped:])})
    assert batch.text("name").tolist() == expected
    assert batch.ids("name").astype("S").tolist() == [cell.encode() for cell in expected]


@pytest.mark.parametrize(("light", "loaded"), [(True, ""), (False, "pyarrow.compute")])
def test_text_loads_no_library_that_it_does_not_need(written, light, loaded):
    program = (
        "import sys; from catalogs.tables import open_table\n"
        f"for batch in open_table(sys.argv[1], light={light}).batches(['id', 'x']):\n"
        "    batch.ids('id'), batch.number('x'), batch.text('x')\n"
        "print(*{'astropy', 'duckdb', 'pandas', 'pyarrow.compute', 'pydantic', 'numba', 'yaml'} & set(sys.modules))"
    )
    path = written("id,x,y\n" + "123456,1.5,2.5\n123457,--,3.5\n# a comment\n123458,4.5,5.5,\n")
    run = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == loaded
