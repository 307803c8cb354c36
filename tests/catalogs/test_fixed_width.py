"""IPAC, CDS and DAOPHOT tables, whose headers astropy reads."""

import gzip

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from catalogs.base.errors import InputError
from catalogs.tables import open_table

RULE = "-" * 80
DESCRIPTION = f"""\
Byte-by-byte Description of file: stars.dat
{RULE}
   Bytes Format Units   Label   Explanations
{RULE}
   1-  6  A6    ---     Name    Name of the star
   8-  9  I2    h       RAh     Right ascension (J2000)
  10- 11  I2    min     RAm     Right ascension (J2000)
  12- 15  F4.1  s       RAs     Right ascension (J2000)
      17  A1    ---     DE-     Sign of the declination (J2000)
  18- 19  I2    deg     DEd     Declination (J2000)
  20- 21  I2    arcmin  DEm     Declination (J2000)
  23- 27  F5.2  mag     Vmag    ?=99.99 V magnitude
{RULE}
"""
ROWS = "a Cyg  013000.0 -0030  9.50\nb      120036.0 +4515 99.99\n"

DAOPHOT = "".join(
    f"{line:79}{end}\n" if end else f"{line}\n"
    for line, end in [
        ("#K IMAGE = field name %-23s", ""),
        ("#N ID    XCENTER   YCENTER", "\\"),
        ("#U ##    pixels    pixels", "\\"),
        ("#F %-9d  %-10.3f   %-10.3f", ""),
        ("#N       MAG", ""),
        ("#U       magnitudes", ""),
        ("#F       %-12.3f", ""),
        ("1        10.500    20.250", "\\"),
        ("         15.125", ""),
        ("2        30.500    40.250", "\\"),
        ("         INDEF", ""),
    ]
)


def column(table, name):
    return np.concatenate([batch.number(name) for batch in table.batches([name])])


@pytest.mark.parametrize(
    ("name", "content"),
    [("stars.dat", ROWS), ("stars.dat.07.gz", gzip.compress(ROWS.encode())), ("mrt.txt", DESCRIPTION + ROWS)],
    ids=["ReadMe", "part", "MRT"],
)
def test_a_cds_table_is_read_by_its_description(written, scanned, name, content):
    written(DESCRIPTION, "ReadMe")
    path = written(content, name)
    table = open_table(path)
    assert (table.format, table.column("Vmag").unit) == ("CDS", "mag")
    np.testing.assert_array_equal(column(table, "Vmag"), [9.5, np.nan])
    stars, _ = scanned(path, curate={"missing_magnitude": "last"})
    np.testing.assert_allclose([stars.ra_deg, stars.dec_deg], [[22.5, 180.15], [-0.5, 45.25]])


def test_positions_of_an_older_equinox_are_converted(written, scanned):
    stars, ledger = scanned(written(DESCRIPTION.replace("J2000", "B1950") + ROWS))
    truth = SkyCoord(22.5, -0.5, unit="deg", frame="fk4").icrs
    assert (stars.ra_deg[0], stars.dec_deg[0]) == pytest.approx((truth.ra.deg, truth.dec.deg), abs=1e-7)
    assert "from FK4 B1950" in ledger.notices[0]


def test_a_readme_is_not_a_table(written):
    with pytest.raises(InputError, match="give one of the files that it describes"):
        open_table(written(DESCRIPTION + "(End)  A. Author\n", "ReadMe"))


def test_a_readme_of_other_files_is_ignored(written):
    written(DESCRIPTION, "ReadMe")
    assert open_table(written("ra,dec\n1.5,2.5\n")).format == "text"


def test_a_daophot_row_takes_several_lines(written):
    table = open_table(written(DAOPHOT))
    assert (table.format, table.meta["IMAGE"], table.column("XCENTER").unit) == ("DAOPHOT", "field", "pixels")
    np.testing.assert_array_equal([column(table, "YCENTER"), column(table, "MAG")], [[20.25, 40.25], [15.125, np.nan]])


@pytest.mark.parametrize(("lost", "line"), [("         INDEF\n", 10), ("         15.125\n", 8)])
def test_a_daophot_row_that_lacks_a_line_is_refused(written, lost, line):
    with pytest.raises(InputError, match=f"line {line} starts a row that does not have 2 lines"):
        column(open_table(written(DAOPHOT.replace(lost, ""))), "MAG")


def test_an_ipac_type_may_be_cut_short_and_a_closing_bar_left_out(written):
    table = open_table(written("\\RowsRetrieved = 2\n|ra   |vmag |\n|d    |doub |\n|deg  |mag\n 150.1  12.5\n"))
    assert (table.format, table.column("vmag").unit, column(table, "vmag").tolist()) == ("IPAC", "mag", [12.5])
    assert "declares 2" in table.notices[0]
