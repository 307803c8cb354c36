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
        "mag_err\tycentroid\txcentroid\tg_mag\n1\t19.25\t9\t9\n2\t39\t29.5\t3\n0\t4\t49\t-99\n",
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
    assert "1 sources lie outside" in read("x,y,flux\n1,1,1\n99,1,1\n", size=(10, 10)).notices[-1]


def test_fits_tables_with_a_size_a_vector_and_a_choice_of_detector(tmp_path):
    parts = [
        table("CCD", X=[10, 30.5, 50 + shift], Y=[20.25, 40, 5], FLUX_APER=[[5, 0], [9, 0], [1, 7]]) for shift in (0, 2)
    ]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(tmp_path / "a.xyls")
    sources = read_input(tmp_path / "a.xyls")
    assert (sources.xy.tolist(), sources.width, sources.height) == (XY, 64, 48)
    assert "solving HDU 1, not 2; `hdu`" in sources.notices[0]
    second = read_input(tmp_path / "a.xyls", hdu=2)
    assert (second.xy[2, 0], [notice.code for notice in second.notices]) == (51, ["origin_assumed"])


def test_the_table_with_pixel_positions_is_found_among_others(tmp_path):
    stars, found = table("REF", RA=[1.0], DEC=[2.0]), table("SRC", X=[30.5, 10, 50], Y=[40, 20.25, 5], MAG=[1, 2, 3])
    fits.HDUList([fits.PrimaryHDU(), stars, found]).writeto(tmp_path / "a.fits")
    assert read_input(tmp_path / "a.fits").xy.tolist() == XY


def test_rows_with_no_finite_position_are_left_out_and_counted(read):
    sources = read("x,y,mag\n30.5,40,1\nnan,3,0\n10,20.25,2\n4,inf,0\n5,,0\n50,5,3\n")
    assert sources.xy.tolist() == XY
    assert "3 of 6 rows have no position and are left out" in sources.notices


@pytest.mark.parametrize(
    ("names", "origin"),
    [
        ("xcentroid,ycentroid,flux", 0),
        ("x_centroid,y_centroid,segment_flux", 0),
        ("x_fit,y_fit,flux_fit", 0),
        ("xcenter,ycenter,aperture_sum", 0),
        ("x_peak,y_peak,peak_value", 0),
        ("base_SdssCentroid_x,base_SdssCentroid_y,base_PsfFlux_instFlux", 0),
        ("x,y,cflux", 0),
        ("XWIN_IMAGE,YWIN_IMAGE,FLUX_AUTO", 1),
        ("XCENTER,YCENTER,MERR", 1),
        ("x,y,flux", 1),
    ],
)
def test_column_names_give_the_origin_unless_the_caller_does(read, names, origin):
    text = f"{names}\n10,20,1\n"
    sources = read(text)
    assert sources.xy.tolist() == [[10 - origin, 20 - origin]]
    assert any(f"as {origin}-based" in notice and "`origin" in notice for notice in sources.notices)
    for given in (0, 1):
        sources = read(text, origin=given)
        assert sources.xy.tolist() == [[10 - given, 20 - given]]
        assert "`origin" not in " ".join(sources.notices)


def as_csv(**columns):
    return "\n".join(",".join(map(str, row)) for row in [columns, *zip(*columns.values(), strict=True)]) + "\n"


@pytest.mark.parametrize(("name", "first", "second"), [("EXT_NUMBER", 1, 2), ("CCDNUM", 9.0, 10.0), ("chip", "A", "B")])
def test_one_detector_is_taken_from_a_pooled_list(read, name, first, second):
    xy = np.random.default_rng(0).uniform(0, 500, (40, 2))
    columns = {"x": xy[:, 0], "y": xy[:, 1], name: [second, first] * 20}
    sources = read(as_csv(**columns), origin=0)
    assert np.array_equal(sources.xy, xy[1::2])
    assert any(name in notice and "`detector" in notice for notice in sources.notices)
    label = str(second).removesuffix(".0")
    for choice, expected in ((label, xy[::2]), (f"{name}={label}", xy[::2]), ("all", xy)):
        assert np.array_equal(read(as_csv(**columns), origin=0, detector=choice).xy, expected)
    side_by_side = columns | {"x": xy[:, 0] + [500, 0] * 20}
    assert len(read(as_csv(**side_by_side)).xy) == 40


def test_a_list_that_pools_both_detectors_and_visits(read):
    xy = np.random.default_rng(1).uniform(0, 500, (80, 2))
    text = as_csv(x=xy[:, 0], y=xy[:, 1], visit=[7] * 40 + [8] * 40, ccd=[1, 2] * 40, exposure=[1.5, 2.5] * 40)
    assert np.array_equal(read(text, origin=0).xy, xy[:40:2])
    assert np.array_equal(read(text, origin=0, detector="visit=8,2").xy, xy[41::2])


def test_only_rival_positions_that_differ_get_a_notice(read):
    x, y = np.random.default_rng(2).uniform(1, 500, (2, 30))
    harmless = {"x": x, "y": y, "X_IMAGE": x + 0.1, "Y_IMAGE": y, "pm_x": x / 1e3, "pm_y": y / 1e3, "flux": x}
    assert read(as_csv(**harmless), origin=1, size=(500, 500)).notices == []
    (notice,) = read(as_csv(**harmless, x_ref=x + 30, y_ref=y - 40), origin=1, size=(500, 500)).notices
    assert notice == "using x and y, not x_ref,y_ref (50 pixels away); `columns` chooses others"


STARS = [(1, 10, 20.25, 15.5), (2, 30.5, 40, 12.25), (3, 50, 5, 99.999)]


@pytest.mark.parametrize("rest", ["    0.500    0.100\n", "   15.100\n      101.500  3.10  0.02  0.0100\n\n"])
def test_lists_of_the_standalone_daophot(read, rest):
    header = " NL    NX    NY  LOWBAD HIGHBAD  THRESH\n  1    64    48    10.0 30000.0   25.00\n\n"
    sources = read(header + "".join("{:7d}{:9.3f}{:9.3f}{:9.3f}".format(*star) + rest for star in STARS))
    assert (sources.xy.tolist(), sources.width, sources.height) == (XY, 64, 48)


def test_lists_of_the_daophot_in_iraf(read):
    header = [
        "#K IRAF       = NOAO/IRAFV2.16          version    %-23s",
        "#",
        "#N ID    XCENTER   YCENTER   MAG         \\",
        "#U ##    pixels    pixels    magnitudes  \\",
        "#F %-9d  %-10.3f   %-10.3f   %-12.3f",
        "#",
        "#N         SHARPNESS   PERROR     \\",
        "#U         ##          perrors    \\",
        "#F         %-23.3f     %-13s",
        "#",
    ]
    rows = ["{:<9d}{:<10.3f}{:<10.3f}{:<12.3f}".format(*star).ljust(79) + "\\" for star in STARS]
    lines = [*header, *(f"{row}\n{'':11}{0.5:<12}No_error" for row in rows)]
    assert read("\n".join(lines).replace("99.999", "INDEF ") + "\n").xy.tolist() == XY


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
        ("x,y\nnan,3\n4,inf\n", {}, "none with a position"),
        ("x,y,ccd\n1,2,1\n3,4,2\n", {"detector": 3}, "no row with ccd = 3; choose among 1 and 2"),
        ("x,y\n1,2\n", {"detector": 3}, "no column that shows detector 3"),
        (" NL  NX  NY\n 1 64 48\n\n 1 10.0 oops\n", {}, "line 4"),
        ("x,y\n" + "5,5\n" * 3000, {}, "3000 rows but 1 different"),
    ],
)
def test_refusals_name_the_cause(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


def test_too_many_sources(read, monkeypatch):
    monkeypatch.setattr("solver.inputs.list_reading.MAX_ROWS", 2)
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
