"""Delimited text as people and their programs save it."""

import bz2
import gzip
import lzma

import numpy as np
import pytest

from catalogs.base import streams
from catalogs.base.errors import InputError
from catalogs.tables import open_table, text_rows

ROWS = "150.123,2.234,12.345\n150.201,-2.251,\n151.875,1.512,14.101\n"
CLEAN = "ra,dec,mag\n" + ROWS
EXPECTED = [[150.123, 150.201, 151.875], [2.234, -2.251, 1.512], [12.345, np.nan, 14.101]]
SPACED = ROWS.replace(",\n", ",nan\n").replace(",", "  ")

ORDINARY = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": ("Étoiles à 20°\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "semicolons, decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs, decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces, decimal commas": "ra dec mag\n" + SPACED.replace(".", ","),
    "quoted decimal commas": '"' + CLEAN.replace(",", '","').replace(".", ",").rstrip().replace("\n", '"\n"') + '"',
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "case and spaces": " RA , Dec,MAG \n" + ROWS,
    "title": "Stars of field 7\n\n" + CLEAN,
    "padded title": "Stars of field 7,,\n,,\n" + CLEAN,
    "title as wide as the table": "My best stars\nra dec mag\n" + SPACED,
    "units row": "ra,dec,mag\ndeg,deg,mag\n" + ROWS,
    "units row in words": "ra,dec,mag\ndegrees (J2000),degrees (J2000),Vega\n" + ROWS,
    "row of types": "ra,dec,mag\ndouble,double,float32\n" + ROWS,
    "spaced header above tabs": "ra dec mag\n" + ROWS.replace(",", "\t"),
    "units in the names": "RA (deg),Dec [deg],mag\n" + ROWS,
    "units in spaced names": "RA (deg) Dec (deg) mag\n" + SPACED,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "closing commas": CLEAN.replace("\n", ",\n"),
    "closing commas on the rows only": "ra,dec,mag\n" + ROWS.replace("\n", ",\n"),
    "a closing comment": CLEAN.replace("14.101", "14.101,# the last, and faintest"),
    "spaces before quotes": CLEAN.replace(",", ", ").replace("2.234", '"2.234"'),
    "commented header": "# made on Monday\n# ra dec mag\n" + SPACED,
    "commented header with units": "# Columns:\n#  ra  dec  mag\n# (deg) (deg)\n" + SPACED,
    "SkyServer": "#Table1\n" + CLEAN,
    "VizieR": "#INFO\tx\n\nra\tdec\tmag\ndeg\tdeg\tmag\n---\t---\t---\n" + ROWS.replace(",", "\t") + "\n#END#\n",
    "SExtractor": "#   1 RA  Position [deg]\n#   2 DEC  Position [deg]\n#   3 MAG  Kron\n" + SPACED,
    "aligned with a gap": "ra      dec    mag\n------- ------ ------\n150.123  2.234 12.345\n150.201 -2.251\n"
    "151.875  1.512 14.101\n",
    "Markdown": "| ra | dec | mag |\n|---|---|---|\n" + "".join(f"|{row}|\n" for row in ROWS.replace(",", "|").split()),
    "concatenated": CLEAN.replace("\n151", "\nra,dec,mag\n151"),
    "typographic minus, Fortran exponent": CLEAN.replace("-", "−").replace("12.345", "1.2345D1"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


def numbers(path, names=("ra", "dec", "mag"), rows=2):
    batches = list(open_table(path).batches(names, rows))
    return [np.concatenate([batch.number(name) for batch in batches]) for name in names]


@pytest.mark.parametrize("kind", ORDINARY)
def test_an_ordinary_file_reads_like_a_clean_one(written, kind):
    np.testing.assert_array_equal(numbers(written(ORDINARY[kind], "it's é.dat")), EXPECTED)


def test_a_damaged_first_row_is_not_taken_for_a_header(written):
    with pytest.raises(InputError, match="line 1: column col2 holds 'abc'"):
        numbers(written("1.5,abc,def\n" + ROWS), ["col2"])


@pytest.mark.parametrize("comment", ["", "# my bright stars\n"])
def test_columns_without_a_header_are_numbered(written, comment):
    np.testing.assert_array_equal(numbers(written(comment + SPACED), ["col1", "col2", "col3"]), EXPECTED)


def test_units_and_keywords_are_kept(written):
    table = open_table(written("# IMAGEW = 2048\nRA (hours),Dec,mag\n,deg,\n" + ROWS))
    assert [column.unit for column in table.columns] == ["hours", "deg", ""]
    assert (table.find("ra"), table.find("size"), table.meta["IMAGEW"]) == ("RA (hours)", None, 2048)


def test_a_sextractor_vector_takes_several_cells(written):
    path = written("#   1 X_IMAGE\n#   2 FLUX_APER  Flux [count]\n#   5 Y_IMAGE\n1 10 20 30 2\n")
    assert np.ravel(numbers(path, ["FLUX_APER[0]", "FLUX_APER[2]", "Y_IMAGE"])).tolist() == [10, 30, 2]


@pytest.mark.slow
def test_quoted_line_breaks_survive_the_edges_of_blocks(written, monkeypatch):
    monkeypatch.setattr(text_rows, "ROW_BLOCK_BYTES", 1000)
    rows = 600
    path = written("ra,note,dec\n" + "".join(f'{k},"one\n#two\n\nthree, ""4""",{-k}\n' for k in range(rows)))
    np.testing.assert_array_equal(numbers(path, ["ra", "dec"], 10_000), [np.arange(rows), -np.arange(rows)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n\n# nothing\n", "holds no rows"),
        ("Dear colleague\nhere is the list I promised\n", "not a table"),
        (CLEAN + "152.0,1\n", "line 5 has 2 cells where the table has 3"),
        (CLEAN + "152.0,1,2,3\n", "line 5 has 4 cells"),
        ("ra,dec,mag\n150.0,1\n" + ROWS, "line 2 has 2 cells"),
        ("ra,dec,mag\nfoo,bar,baz\n" + ROWS, "line 2: column ra holds 'foo'"),
        (CLEAN.replace("150.123", "#DIV/0!"), "line 2: column ra holds '#DIV/0!'"),
        (CLEAN.replace("14.101", "14_101"), "line 4: column mag holds '14_101'"),
        (CLEAN.replace("14.101", '"14,101"'), "line 4: .* decimal or a thousands"),
        (CLEAN + '1,2,"3\n4,5,6\n', "line 5: a quotation mark is never closed"),
        (CLEAN + '1,2,"3\n' + "4,5,6\n" * 30_000 + '7"\n', "line 5: a quotation mark is never closed"),
        (CLEAN + '1,2,"3\n"\n\n# note\n4,5\n', "line 9 has 2 cells"),
        ("ra,dec,mag,mag\n1,2,3,4\n", "'mag' could be"),
        ("ra,dec,magn\n" + ROWS, "no column 'mag'.*Did you mean 'magn'"),
        ("<html><body>502</body></html>", "web page"),
        (b"\x89PNG\r\n\x1a\n", "a picture"),
        (bytes(range(256)) * 9, "not a table in any known format"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        ("1," * 600_000, "a line of over"),
        ("1," * 20_000, "past the limit of 10,000"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_file_is_refused_with_its_cause(written, content, message):
    with pytest.raises(InputError, match=rf"stars\.csv.*{message}"):
        numbers(written(content))


def test_rows_that_were_commented_out_are_mentioned(written):
    table = open_table(written(CLEAN.replace("150.123", "#150.123")))
    assert sum(map(len, table.batches(["ra"]))) == 2
    assert "rows that start with #" in table.notices[0]


def test_a_file_that_expands_without_bound_is_refused(written, monkeypatch):
    monkeypatch.setattr(streams, "EXPANSION_FLOOR_BYTES", 1 << 20)
    with pytest.raises(InputError, match="expands to over"):
        numbers(written(gzip.compress(b"ra,dec,mag\n" + b"1,2,3\n" * 1_000_000)), rows=100_000)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1237653651835781245", "-7"], [1237653651835781245, -7]),
        (["007", "8"], [b"007", b"8"]),
        (["18446744073709551615", ""], [b"18446744073709551615", b""]),
        (["α Cen", "1"], ["α Cen".encode(), b"1"]),
    ],
)
def test_ids_stay_exact(written, cells, expected):
    [batch] = open_table(written("id,ra,dec\n" + "".join(f"{cell},1.5,2.5\n" for cell in cells))).batches(["id"])
    assert batch.ids("id").tolist() == expected


def test_a_gzip_file_may_have_several_members_and_padding(written):
    header, rows = (gzip.compress(part.encode()) for part in ("ra,dec,mag\n", ROWS))
    np.testing.assert_array_equal(numbers(written(header + rows + bytes(100))), EXPECTED)
