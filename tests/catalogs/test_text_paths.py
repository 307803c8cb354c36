"""PyArrow and Python must read the same values, line numbers and errors from any delimited text."""

import gzip
import lzma
import random
import subprocess
import sys

import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from catalogs.base.errors import InputError
from catalogs.tables import arrow_text, open_table, text
from catalogs.tables.arrow_cells import ArrowText
from catalogs.tables.batch import Batch

NAMES = ["id", "ra", "unread", "mag", "note"]
ODD_IDS = ["007", "-0", "+5", "0x1F", "18446744073709551615", "9223372036854775807", "1e3", "", "null", "HD#1", "é"]
ODD_NUMBERS = ["", "null", "NULL", "NaN", "--", "INDEF", "+1.5", " 2.5 ", "1D2", "−3", "1e400", "inf", ".5", "5."]
ODD_NUMBERS += ["1_0", "0x10", "12:30:45.6", "-00 30 00", '"4.25"', '"1,234"', "#N/A", "word", '""']
ODD_NOTES = ['"a, b; c|d"', '"one\n#two\n\nthree"', '"say ""hi"""', ' "padded"', '5"', '"open', "é°", "a\xa0b", ""]


def random_table(chance):
    delimiter = chance.choice(",;|\t ")
    mark = chance.choice(".,") if delimiter in ";\t" else "."
    oddness = chance.choice([0, 0.003, 0.03])
    header = delimiter.join(NAMES)
    odd_lines = [header, "", "# a comment", delimiter.join("#1234"), delimiter * 4, delimiter.join(["---"] * 5)]

    def cell(usual, odd):
        return chance.choice(odd) if chance.random() < oddness else usual

    def number():
        return cell(f"{chance.uniform(-90, 90):.{chance.randint(4, 17)}f}".replace(".", mark), ODD_NUMBERS)

    lines = [header]
    for _ in range(150):
        identifier = cell(str(chance.randrange(10 ** chance.choice([3, 18]) * 9)), ODD_IDS)
        note = cell(chance.choice(["plain", '"quoted"']), ODD_NOTES)
        row = [identifier, number(), cell("x", ODD_NOTES), chance.choice([number(), "null"]), note]
        lines.append(cell(delimiter.join(row), odd_lines))
    content = "\n".join(lines) + chance.choice(["", "\n", "\n\x1a"])
    content = content.replace("\n", chance.choice(["\n", "\r\n", "\r"]))
    encoded = content.encode(chance.choice(["utf-8", "utf-8-sig", "cp1252", "utf-16"]), "replace")
    return chance.choice([bytes, gzip.compress, lzma.compress])(encoded)


def outcome(path):
    """All that a caller can see, row by row, since the two paths end their batches in different places."""
    rows = []
    try:
        table = open_table(path)
        for batch in table.batches(["id", "ra", "mag", "note"], rows=40):
            batch.lenient = True
            ra, marks = batch.angle("ra")
            columns = [batch.places, batch.ids("id").astype("S"), *batch.integer("id"), batch.text("note")]
            columns += [ra, [""] * len(batch) if marks is None else marks, batch.number("mag")]
            rows += zip(*(map(str, column) for column in columns), strict=True)
    except InputError as error:
        return str(error)
    return rows, table.notices


def test_both_paths_agree(written, monkeypatch):
    parse_block = arrow_text.parse_block
    parsed = []
    monkeypatch.setattr(arrow_text, "parse_block", lambda *block: parsed.append(parse_block(*block)) or parsed[-1])
    for seed in range(60):
        chance = random.Random(seed)
        path = written(random_table(chance))
        monkeypatch.setattr(text, "ARROW_FROM_BYTES", float("inf"))
        expected = outcome(path)
        monkeypatch.setattr(text, "ARROW_FROM_BYTES", 0)
        monkeypatch.setattr(arrow_text, "CHUNK_BYTES", chance.choice([200, 700, 3000]))
        assert outcome(path) == expected, f"seed {seed}"
    assert 0 < parsed.count(None) < len(parsed) / 2


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
@given(cells=st.lists(st.none() | st.text("aB7+ \t") | st.text("a \x1c\xa0é"), max_size=20), skipped=st.integers(0, 9))
@example(cells=["first", None, " 00424433+4116085 ", "", None, "A B"], skipped=1)
def test_text_in_arrow_is_stripped_as_python_strips_it(kind, cells, skipped):
    expected = [(cell or "").strip() for cell in cells[skipped:]]
    batch = Batch("x", range(len(expected)), {"name": ArrowText(pa.array(cells, kind)[skipped:])})
    assert batch.text("name").tolist() == expected
    assert batch.ids("name").astype("S").tolist() == [cell.encode() for cell in expected]


@pytest.mark.parametrize(("light", "loaded"), [(True, ""), (False, "pyarrow")])
def test_a_large_file_loads_pyarrow_unless_it_is_opened_as_light(written, light, loaded):
    program = (
        "import sys; from catalogs.tables import open_table\n"
        f"for batch in open_table(sys.argv[1], light={light}).batches(['id', 'x']):\n"
        "    batch.ids('id'), batch.number('x'), batch.text('x')\n"
        "print(*{'astropy', 'duckdb', 'pandas', 'pyarrow'} & set(sys.modules))"
    )
    path = written("id,x,y\n" + "123456,1.5,2.5\n123457,--,3.5\n" * 40_000)
    run = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == loaded
