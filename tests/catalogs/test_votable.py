"""VOTables: what astropy alone would misread, what must never be opened, and the limits."""

import base64
import gzip
import struct

import numpy as np
import pytest
from astropy.io.votable import parse_single_table

from catalogs.base.errors import InputError
from catalogs.tables import open_table, votable, votable_rows
from tests.catalogs import nginx

FORMS = ["BINARY", "BINARY2"]


def field(name, datatype, size=None, inside="", more=""):
    size = f'arraysize="{size}"' if size else ""
    return f'<FIELD name="{name}" datatype="{datatype}" {size} {more}>{inside}</FIELD>'


def document(fields, data, before="", after="", table=""):
    return f"<VOTABLE><RESOURCE>{before}<TABLE {table}>{fields}<DATA>{data}</DATA></TABLE>{after}</RESOURCE></VOTABLE>"


def text_rows(*rows):
    body = "".join("<TR>" + "".join(f"<TD>{cell}</TD>" for cell in row) + "</TR>" for row in rows)
    return f"<TABLEDATA>{body}</TABLEDATA>"


def binary_rows(form, *rows, flags=None):
    """Rows of up to eight fields. `flags` are the null flags of each row."""
    flags = [bytes([it]) * (form == "BINARY2") for it in flags or [0] * len(rows)]
    stream = base64.encodebytes(b"".join(flag + row for flag, row in zip(flags, rows, strict=True))).decode()
    return f'<{form}><STREAM encoding="base64">{stream}</STREAM></{form}>'


def counted(content, count=None):
    return struct.pack(">I", len(content) if count is None else count) + content


def read(path, name, how="number"):
    return np.concatenate([getattr(batch, how)(name) for batch in open_table(path).batches([name], 2)]).tolist()


def test_text_is_neither_rounded_nor_cut_to_what_is_declared(written):
    fields = field("ra", "float") + field("id", "int") + field("name", "char", 3) + field("flag", "char")
    path = written(document(fields, text_rows(["359.12345678", 2**62 + 1, "J0001+5é", "AB"])))
    assert read(path, "ra") == [359.12345678]
    assert read(path, "id", "ids") == [2**62 + 1]
    assert read(path, "name", "text") + read(path, "flag", "text") == ["J0001+5é", "AB"]


def test_a_word_among_numbers_is_an_error_and_a_declared_null_is_not(written):
    fields = field("ra", "double") + field("mag", "short", inside='<VALUES null="-99"/>')
    path = written(document(fields, text_rows([1, -99], [2, ""], ["3.x", 7])))
    assert np.array_equal(read(path, "mag"), [np.nan, np.nan, 7], equal_nan=True)
    with pytest.raises(InputError, match=r"row 3: column ra holds '3\.x'"):
        read(path, "ra")


@pytest.mark.parametrize("row", [[1], [1, 2, 3], [], [1, "<b>2</b>"]])
def test_a_row_with_other_cells_than_the_fields_is_an_error(written, row):
    with pytest.raises(InputError, match="damaged or cut"):
        read(written(document(field("a", "int") + field("b", "int"), text_rows([1, 2], row))), "a")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["plain", "β Ori"])
def test_binary_cells_of_every_kind(written, form, name):
    fields = field("id", "long", inside='<VALUES null="-1"/>') + field("name", "char", "3*") + field("code", "char", 4)
    fields += field("wide", "unicodeChar", "*") + field("bit", "bit") + field("ok", "boolean")
    fields += field("pair", "float", "2x1") + field("some", "short", "*")
    first = (
        struct.pack(">q", 2**62 + 1) + counted(name.encode()) + "é\0x".encode() + counted("αβ".encode("utf-16-be"), 2)
    )
    first += b"\x80T" + struct.pack(">2f", 1.5, 2.5) + counted(struct.pack(">2h", 5, 6), 2)
    second = struct.pack(">q", -1) + counted(b"") + b"abcd" + counted(b"") + b"\0?" + bytes(8) + counted(b"")
    path = written(document(fields, binary_rows(form, first, second)))
    expected = {"id": [str(2**62 + 1), ""], "name": [name, ""], "code": ["é", "abcd"], "wide": ["αβ", ""]}
    expected |= {"bit": ["1", "0"], "ok": ["1", ""], "pair[1]": ["2.5", "0.0"], "some[1]": ["6", ""]}
    assert {column: read(path, column, "text") for column in expected} == expected


def test_the_null_flags_of_binary2_hold_for_every_kind_of_cell(written):
    fields = field("a", "int") + field("b", "char", 2) + field("c", "short", 2) + field("d", "short", "*")
    row = struct.pack(">i", 7) + b"ab" + struct.pack(">2h", 8, 9) + counted(struct.pack(">h", 3), 1)
    path = written(document(fields, binary_rows("BINARY2", row, row, flags=[0xF0, 0])))
    found = [read(path, name, "text") for name in ("a", "b", "c[1]", "d[0]")]
    assert found == [["", "7"], ["", "ab"], ["", "9"], ["", "3"]]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("lost", [1, 3, 6, 12])
def test_a_cut_binary_row_is_an_error(written, form, lost):
    row = struct.pack(">d", 1.5) + counted(b"abc")
    path = written(document(field("ra", "double") + field("id", "char", "*"), binary_rows(form, row, row[:-lost])))
    with pytest.raises(InputError, match="end inside row 2"):
        read(path, "ra")


def test_the_header_is_kept_as_it_was_written(written):
    fields = field(
        "R A", "double", inside="<DESCRIPTION>Right\n ascension</DESCRIPTION>", more='ID="a" unit="\'h:m:s\'"'
    )
    fields += '<GROUP ref="s"><FIELDref ref="a"/></GROUP><PARAM name="Epoch" value="2010"/>'
    before = '<COOSYS ID="s" system="odd" epoch="2015.5"/><TABLE><FIELD name="other"/></TABLE>'
    text = document(
        fields, text_rows([1]), before, f"<TABLE><DATA>{text_rows([2, 3])}</DATA></TABLE>", 'nrows="9999999999"'
    )
    table = open_table(written(text.replace("<", "<v:").replace("<v:/", "</v:")))
    (column,) = table.columns
    assert (column.name, column.unit, column.description) == ("R A", "'h:m:s'", "Right ascension")
    assert (column.system, table.keyword("EPOCH")) == (("odd", "", "2015.5"), "2010")
    assert [batch.number("R A").tolist() for batch in table.batches(["R A"])] == [[1]]
    assert "further tables" in table.notices[0]
    assert "cut short" in table.notices[1]


def test_a_cell_in_base64_is_refused(written):
    with pytest.raises(InputError, match="cells in Base64"):
        open_table(
            written(document(field("a", "float"), text_rows(["P4AAAA=="]).replace("<TD", '<TD encoding="base64"')))
        )


def test_no_link_is_followed(written, tmp_path):
    (tmp_path / "rows").write_bytes(bytes(8))
    with nginx.serving(tmp_path) as server:
        link = f'<STREAM href="{server.url}/rows"/>'
        linked = f"<TABLE>{field('a', 'int')}<DATA><BINARY>{link}</BINARY></DATA></TABLE>"
        plain = document(field("a", "int"), text_rows([1]), after=linked)
        assert read(written(f'<!DOCTYPE VOTABLE SYSTEM "{server.url}/rows">{plain}'), "a") == [1]
        refused = {
            f'<!DOCTYPE a [<!ENTITY % x SYSTEM "{server.url}/rows">%x;]>{plain}': "entities",
            f'<!DOCTYPE a [<!ENTITY x "1">]>{plain}': "entities",
            document(field("a", "int"), text_rows([linked])): "misplaced",
        }
        refused |= {document(field("a", "int"), f"<{it}>{link}</{it}>"): "linked" for it in [*FORMS, "FITS", "PARQUET"]}
        for text, message in refused.items():
            with pytest.raises(InputError, match=message):
                read(written(text), "a")
        assert not server.requests


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_past_the_limit_is_refused_unparsed(written, monkeypatch, pack):
    monkeypatch.setattr(votable, "MAX_BYTES", 2000)
    monkeypatch.setattr(votable, "outline_of", None)
    with pytest.raises(InputError, match=r"over 2 kB of XML.*save it as Parquet"):
        open_table(written(pack(document(field("a", "int"), text_rows(*[[1]] * 200)).encode())))


def test_a_small_file_cannot_ask_for_much_work(written, monkeypatch):
    monkeypatch.setattr(votable_rows, "MAX_BINARY_ROWS", 100)
    for size, message in ((None, "over 100 rows"), (10**8, "a row claims"), (10**12, "arraysize")):
        with pytest.raises(InputError, match=message):
            read(written(document(field("a", "unsignedByte", size), binary_rows("BINARY", bytes(200)))), "a[0]")


def test_a_file_is_parsed_once_until_it_changes(written, monkeypatch):
    parses = []

    def counting(*arguments, **options):
        parses.append(1)
        return parse_single_table(*arguments, **options)

    monkeypatch.setattr(votable_rows, "parse_single_table", counting)
    monkeypatch.setattr(votable, "_recent", {})
    for value in (1, 1, 2, 2):
        path = written(document(field("a", "int") + field("b", "int"), text_rows([value, 0])))
        assert read(path, "a") + read(path, "b") == [value, 0]
    assert len(parses) == 2
