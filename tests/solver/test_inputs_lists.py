"""Source lists: which columns are read, in what order the rows come, and what is said about it."""

import csv

import numpy as np
import pytest
from astropy.io import fits

from catalogs.base.errors import InputError
from solver.inputs import read_input

# The rows of every sample, 0-based and brightest first.
XY = [[29.5, 39.0], [9.0, 19.25], [49.0, 4.0]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "list.txt").write_bytes(text.encode(encoding))
        return read_input(tmp_path / "list.txt", **options)

    return read


def table(name, **columns):
    made = [
        fits.Column(key, f"{np.size(values[0])}E", array=np.array(values, float)) for key, values in columns.items()
    ]
    return fits.BinTableHDU.from_columns(made, fits.Header({"IMAGEW": 64, "IMAGEH": 48}), name=name)


@pytest.mark.parametrize(
    "text",
    [
        "x,y,flux\n10,20.25,50\n30.5,40,900\n50,5,7\n",
        "X (px); Y (px); Vmag\r\n10;20,25;9,5\r\n30,5;40;-1\r\n50;5;12\r\n",
        "mag_err\tycentroid\txcentroid\tg_mag\n1\t20.25\t10\t9\n2\t40\t30.5\t3\n0\t5\t50\t-99\n",
        "# 1 X_IMAGE\n# 2 Y_IMAGE\n# 3 FLUX_RADIUS\n# 4 MAG_AUTO\n10 20.25 9 -5\n30.5 40 1 -8\n50 5 5 99\n",
        "fuv_x_image,fuv_y_image,nuv_x_image,nuv_y_image,fuv_mag,nuv_mag\n"
        "-99,-99,10,20.25,1,9\n3,3,30.5,40,2,8\n-99,-99,50,5,0,10\n",
        "id,x,y,flux\n1,10,20.25,50\n2,30.5,40,900\n3,50,5,7\nTotal,90.5,65.25,957\n",
        "30.5 40\n10 20.25\n50 5\n",
        "10 20.25 50\n30.5 40 900\n50 5 7\n",
        "1 10 20.25 11.5\n2 30.5 40 8\n3 50 5 12\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_lists_come_brightest_first(read, text, encoding):
    assert read(text, encoding).xy.tolist() == XY


def test_options_choose_columns_origin_and_size(read):
    text = "a,b,flux,mag\n9,19.25,1,2\n29.5,39,1,1\n49,4,1,3\n"
    sources = read(text, columns=["A", "b", "mag"], origin=0, size=(64, 48))
    assert (sources.xy.tolist(), sources.width, sources.height, sources.notices) == (XY, 64, 48, [])


def test_whatever_is_left_out_or_assumed_is_said(read):
    sources = read("x,y\n30.5,40\n-99,-99\n10,20.25\n-999,3\n10,20.25\n7,-9999\n50,5\n")
    assert (sources.xy.tolist(), sources.width, sources.height) == (XY, 50, 40)
    said = " ".join(sources.notices)
    for notice in ("no flux or magnitude", "3 of 7 rows have no position", "1 rows repeat", "no picture size"):
        assert notice in said
    assert "1 sources lie outside" in read("x,y,flux\n1,1,1\n99,1,1\n", size=(10, 10)).notices[0]


def test_fits_tables_with_a_size_a_vector_and_a_choice_of_detector(tmp_path):
    parts = [
        table("CCD", X=[10, 30.5, 50 + shift], Y=[20.25, 40, 5], FLUX_APER=[[5, 0], [9, 0], [1, 7]]) for shift in (0, 2)
    ]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(tmp_path / "a.xyls")
    sources = read_input(tmp_path / "a.xyls")
    assert (sources.xy.tolist(), sources.width, sources.height) == (XY, 64, 48)
    assert read_input(tmp_path / "a.xyls", hdu=2).xy[2, 0] == 51


def test_a_cut_fits_table_is_refused(tmp_path):
    table("XY", X=np.arange(2000), Y=np.arange(2000)).writeto(tmp_path / "a.xyls")
    (tmp_path / "a.xyls").write_bytes((tmp_path / "a.xyls").read_bytes()[:9000])
    with pytest.raises(InputError, match="cut"):
        read_input(tmp_path / "a.xyls")


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("ra,dec,mag\n1,2,3\n", {}, "no columns of pixel positions among: ra, dec, mag"),
        ("x,y\n1,2\n", {"columns": ["x", "z"]}, "no column 'z'"),
        ("x,y\n1,2\n", {"columns": ["x"]}, "name x, y"),
        ("x,y\n1,2\n", {"size": (0, 5)}, "size is"),
        ("x,y\n1,2\n", {"origin": 2}, "origin is 2"),
        ("x,y,X,Y\n1,2,3,4\n", {}, "two pairs"),
        ("x,y\n-99,-99\n", {}, "none with a position"),
        ("x,y\n1,2\nnan,3\n4,inf\n5,\n", {}, "3 of 4 rows have no finite position, first row 2"),
        ("x,y\n" + "5,5\n" * 3000, {}, "3000 rows but 1 different"),
    ],
)
def test_refusals_name_the_cause(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


def test_too_many_sources(read, monkeypatch):
    monkeypatch.setattr("solver.inputs.source_list.MAX_ROWS", 2)
    with pytest.raises(InputError, match="more than 2 sources"):
        read("x,y\n1,2\n3,4\n5,6\n")


def test_every_real_list_reads_without_options(shared_data):
    with (shared_data / "cases.csv").open() as stream:
        cases = [case for case in csv.DictReader(stream) if case["source_list"] == "1"]
    assert cases
    for case in cases:
        sources = read_input(shared_data / case["file"])
        assert len(sources.xy) > 100
        assert 0.8 < sources.width / int(case["width_px"]) <= 1.01, case["file"]
