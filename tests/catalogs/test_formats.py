"""Every format against astropy or PyArrow as the writer, whole and then damaged."""

import gzip
import io
import json
import random
from datetime import date
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits, votable
from astropy.table import MaskedColumn, Table

from catalogs.base.errors import InputError
from catalogs.describing import describe
from catalogs.settings import CatalogSettings
from catalogs.tables import open_table

IDS = [1237653651835781245, 2, 3]
RA, DEC = [10.5, 200.25, 359.75], [-89.5, 0.0, 45.125]


def stars(vector=True):
    table = Table({"id": IDS, "ra": RA, "dec": DEC, "flag": ["000", "a b", "AUU"]}, units={"ra": "deg", "dec": "deg"})
    table["mag"] = MaskedColumn([9.5, 0, 11.25], mask=[False, True, False], dtype="f4")
    table["count"] = MaskedColumn([1, 2, 0], mask=[False, False, True], dtype="i2", fill_value=-1)
    if vector:
        table["psf"] = np.arange(9.0).reshape(3, 3)
    return table


def as_text(format):
    stream = io.StringIO()
    stars(vector=format == "ascii.ecsv").write(stream, format=format)
    return stream.getvalue().encode()


def as_votable(form):
    stream = io.BytesIO()
    document = votable.from_table(stars())
    document.get_first_table().get_field_by_id("count").values.null = -1
    document.to_xml(stream, tabledata_format=form)
    return stream.getvalue()


def as_fits(*before):
    stream = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *before, fits.table_to_hdu(stars())]).writeto(stream)
    return stream.getvalue()


def as_parquet():
    columns = {name: stars()[name].tolist() for name in stars().colnames}
    stream = io.BytesIO()
    pq.write_table(pa.table(columns), stream)
    return stream.getvalue()


def ldac_head():
    return fits.BinTableHDU(Table({"Field Header Card": ["SIMPLE"]}), name="LDAC_IMHEAD")


WRITERS = {
    "FITS": as_fits,
    "FITS, gzip": lambda: gzip.compress(as_fits(), mtime=0),
    "FITS, LDAC": lambda: as_fits(fits.ImageHDU(np.ones((9, 9))), ldac_head()),
    "VOTable, text": lambda: as_votable("tabledata"),
    "VOTable, binary": lambda: as_votable("binary"),
    "VOTable, binary2": lambda: as_votable("binary2"),
    "IPAC": lambda: as_text("ascii.ipac"),
    "ECSV": lambda: as_text("ascii.ecsv"),
    "text": lambda: as_text("ascii.csv"),
    "Parquet": as_parquet,
    "JSON": lambda: json.dumps([{name: stars()[name].tolist()[k] for name in stars().colnames} for k in range(3)]),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_recognised_by_content_and_read_exactly(written, kind):
    table = open_table(written(WRITERS[kind](), "no [hint] 'here'*.bin"))
    assert table.format == kind.partition(",")[0]
    names = ["ID", "ra", "dec", "flag", "mag", "count", *(["psf[2]"] if table.find("psf") else [])]
    first, second = table.batches(names, rows=2)
    assert first.ids("ID").tolist() + second.ids("ID").tolist() == IDS
    assert first.text("flag").tolist() == ["000", "a b"]
    expected = {"ra": RA, "dec": DEC, "mag": [9.5, np.nan, 11.25], "count": [1, 2, np.nan], "psf[2]": [2, 5, 8]}
    for name in set(names) & set(expected):
        np.testing.assert_array_equal(np.r_[first.number(name), second.number(name)], expected[name])
    assert table.column("ra").unit == ("" if kind in ("text", "Parquet", "JSON") else "deg")


@pytest.mark.slow
@pytest.mark.parametrize("kind", WRITERS)
def test_fuzzed_files_are_read_or_refused_but_never_crash(written, scanned, kind):
    whole, chance = WRITERS[kind](), random.Random(kind)
    whole = whole if isinstance(whole, bytes) else whole.encode()
    busy = [at for at in range(len(whole)) if whole[at : at + 3] not in (b"   ", bytes(3))]
    refused = 0
    for attempt in range(60):
        data = bytearray(whole)
        for _ in range(chance.randint(1, 3)):
            at = chance.choice(busy)
            data[at : at + chance.choice([1, 1, 1, 0, 4])] = chance.choice(
                [chance.randbytes(1), *(b'9 - " | , \n'.split(b" "))]
            )
        path = written(bytes(data[: chance.randrange(len(data))] if attempt % 6 == 0 else data))
        try:
            found, _ = scanned(path)
            assert np.isfinite([found.ra_deg, found.dec_deg, found.mag]).all()
            describe(CatalogSettings(path=str(path)))
        except InputError as error:
            assert "stars.csv" in str(error)
            refused += 1
    assert refused > 0


def test_fits_scaling_bits_and_ascii_tables(tmp_path):
    columns = [
        fits.Column("big", "K", bzero=2**63, array=np.array([2**64 - 1, 5], dtype=np.uint64)),
        fits.Column("bits", "10X", array=np.arange(20).reshape(2, 10) == 9),
        fits.Column("good", "L", array=[True, False]),
        fits.Column("scaled", "I", array=[3, 4]),
    ]
    extension = fits.BinTableHDU.from_columns(columns)
    extension.header.update(TSCAL4=0.5, TZERO4=10)
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"IMAGEW": 640})), extension]).writeto(tmp_path / "binary")
    table = open_table(tmp_path / "binary")
    [batch] = table.batches(["big", "bits[9]", "good", "scaled"])
    assert batch.ids("big").tolist() == [b"18446744073709551615", b"5"]
    assert [batch.number(name).tolist() for name in ("bits[9]", "good", "scaled")] == [[1, 0], [1, 0], [11.5, 12]]
    assert table.meta["IMAGEW"] == 640

    fits.TableHDU.from_columns(
        [fits.Column("n", "I4", array=[1, 2]), fits.Column("ra", "D20.10", array=RA[:2])]
    ).writeto(tmp_path / "ascii")
    [batch] = open_table(tmp_path / "ascii").batches(["ra"])
    assert batch.number("ra").tolist() == RA[:2]


def test_every_detector_of_a_mosaic_is_scanned(written, scanned):
    found, _ = scanned(written(as_fits(ldac_head(), fits.table_to_hdu(stars()), ldac_head())))
    assert found.ra_deg.tolist() == [10.5, 359.75] * 2


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (lambda: as_fits()[: 2 * 2880 + 70], "ra", "holds 1 rows, but its header declares 3"),
        (lambda: as_fits()[:2880], "ra", "no table in it"),
        (as_fits, "psf", r"holds 3 values per row.*psf\[0\]"),
        (as_fits, "psf[3]", "count from 0 to 2"),
        (as_parquet, "psf", r"holds vectors.*psf\[0\]"),
        (lambda: as_parquet()[:-20], "ra", "damaged or cut Parquet"),
        (lambda: as_votable("tabledata")[:-200], "ra", "damaged or cut VOTable"),
        (lambda: '<!DOCTYPE a [<!ENTITY x SYSTEM "stars.csv">]><VOTABLE>&x;</VOTABLE>', "ra", "declares XML entities"),
        (lambda: '<VOTABLE><INFO name="QUERY_STATUS" value="ERROR">No table</INFO></VOTABLE>', "ra", "error.*No table"),
        (lambda: "# %ECSV 1.0\n# datatype: " + "[" * 5000 + "\nra\n", "ra", "nested too deeply"),
        (lambda: "[" * 100_000, "ra", "not valid JSON"),
        (lambda: as_text("ascii.ipac").rstrip()[:-14], "ra", "line 7 .*cut short"),
    ],
)
def test_a_damaged_or_misused_file_is_refused(written, content, name, message):
    with pytest.raises(InputError, match=message):
        list(open_table(written(content())).batches([name]))


def test_a_votable_that_the_server_truncated_says_so(written, scanned):
    overflow = as_votable("binary2").replace(b"</TABLE>", b'</TABLE><INFO name="QUERY_STATUS" value="OVERFLOW"/>')
    assert "truncated by the server at 3 rows" in scanned(written(overflow))[1].notices[0]


def test_parquet_column_names_stay_text(tmp_path, scanned):
    odd = 'm"; DROP TABLE x; --'
    pq.write_table(pa.table({"ra": RA, "RA": [41.0, 42, 43], "dec": DEC, odd: [5, 6, 7]}), tmp_path / "a.parquet")
    found, _ = scanned(tmp_path, columns={"ra": "RA", "mag": odd})
    assert (found.ra_deg.tolist(), found.mag.tolist()) == ([41, 42, 43], [5, 6, 7])


@pytest.mark.parametrize(
    ("values", "kind", "name", "expected"),
    [
        ([True, None, False], pa.bool_(), "x", ["1", "", "0"]),
        (["a", None, "a"], pa.dictionary(pa.int8(), pa.string()), "x", ["a", "", "a"]),
        ([Decimal("1.50"), None, Decimal("-2.25")], pa.decimal128(5, 2), "x", ["1.50", "", "-2.25"]),
        ([date(2016, 1, 2), None, None], pa.date32(), "x", ["2016-01-02", "", ""]),
        ([b"ab", None, b"c"], pa.binary(), "x", ["ab", "", "c"]),
        ([None, None, None], pa.null(), "x", ["", "", ""]),
        ([{"a": 1}, None, {"a": 2}], pa.struct([("a", pa.int8())]), "x", ["{'a': 1}", "", "{'a': 2}"]),
        ([None, [1], [2, 3]], pa.list_(pa.int64()), "x[1]", ["", "", "3"]),
        ([["a"], [], ["b"]], pa.large_list(pa.string()), "x[0]", ["a", "", "b"]),
        ([[1, 2], [3, None], [5, 6]], pa.list_(pa.float32(), 2), "x[1]", ["2.0", "", "6.0"]),
    ],
)
def test_parquet_types(tmp_path, values, kind, name, expected):
    pq.write_table(pa.table({"x": pa.array(values, kind)}), tmp_path / "a.parquet")
    batches = open_table(tmp_path / "a.parquet").batches([name], rows=2)
    assert [cell for batch in batches for cell in batch.text(name)] == expected


def test_parquet_units_are_found_in_the_header_that_astropy_stores(tmp_path):
    table = stars(vector=False)
    table["yes"] = MaskedColumn([1.0, 2.0, 3.0], unit="deg / yr")
    table.meta["note"] = {"unit": table["ra"].unit}
    table.write(tmp_path / "a.parquet")
    read = open_table(tmp_path / "a.parquet")
    assert [read.column(name).unit for name in ("ra", "mag", "yes")] == ["deg", "", "deg / yr"]
