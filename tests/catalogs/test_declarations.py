"""What a file declares is believed: frames, epochs, units, masks and types. astropy is the authority."""

import gzip

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.time import Time

import indexer
from catalogs.base.errors import InputError
from catalogs.describing import describe
from catalogs.settings import CatalogSettings
from tests.skies import random_stars

STARS = random_stars(40, 150, 41, 0.5)
SKY = SkyCoord(STARS["ra"], STARS["dec"], unit="deg")
BARNARD = SkyCoord(
    269.452077 * u.deg, 4.693365 * u.deg, pm_ra_cosdec=-801.551 * u.mas / u.yr, pm_dec=10362.394 * u.mas / u.yr
)


def angles(frame, **attributes):
    spherical = SKY.transform_to(SkyCoord(0, 0, unit="deg", frame=frame, **attributes).frame).spherical
    return spherical.lon.deg, spherical.lat.deg


def miss_mas(stars, truth=SKY):
    return SkyCoord(stars.ra_deg, stars.dec_deg, unit="deg").separation(truth).mas.max()


def csv(written, header="", **columns):
    rows = (",".join(map(str, row)) for row in zip(*np.broadcast_arrays(*columns.values()), strict=True))
    return written(header + "\n".join([",".join(columns), *rows]))


def votable(written, head, **fields):
    """Each field is its attributes and its values."""
    declared = "".join(f'<FIELD name="{name}" datatype="double" {more}' for name, (more, _) in fields.items())
    rows = zip(*np.broadcast_arrays(*(values for _, values in fields.values())), strict=True)
    body = "".join("<TR>" + "".join(f"<TD>{value}</TD>" for value in row) + "</TR>" for row in rows)
    table = f"<TABLE>{declared}<DATA><TABLEDATA>{body}</TABLEDATA></DATA></TABLE>"
    return written(f"<VOTABLE><RESOURCE>{head}{table}</RESOURCE></VOTABLE>", "stars.vot")


@pytest.mark.parametrize("ref", ['ref="s"/>', "/>"])
@pytest.mark.parametrize(
    ("coosys", "frame", "attributes"),
    [
        ('system="eq_FK4" equinox="B1950"', "fk4", {}),
        ('system="eq_FK4" equinox="1900.0"', "fk4", {"equinox": "B1900"}),
        ('system="eq_FK5" equinox="J1975"', "fk5", {"equinox": "J1975"}),
        ('system="FK5"', "fk5", {}),
        ('system="ICRS" equinox="J2000"', "icrs", {}),
    ],
)
def test_a_coosys_is_believed(written, scanned, ref, coosys, frame, attributes):
    ra, dec = angles(frame, **attributes)
    stars, ledger = scanned(votable(written, f'<COOSYS ID="s" {coosys}/>', ra=(ref, ra), dec=(ref, dec), mag=("/>", 9)))
    assert miss_mas(stars) < 1
    assert any(f"from {frame.upper()}" in text for text in ledger.notices) == (frame != "icrs")


def test_viziers_j2000_is_the_icrs(written, scanned):
    head = '<DESCRIPTION>VizieR Astronomical Server</DESCRIPTION><COOSYS ID="s" system="eq_FK5" equinox="J2000"/>'
    path = votable(written, head, ra=('ref="s"/>', STARS["ra"]), dec=('ref="s"/>', STARS["dec"]), mag=("/>", 9))
    assert scanned(path)[0].ra_deg.tolist() == STARS["ra"].tolist()


@pytest.mark.parametrize(
    ("cards", "frame", "attributes"),
    [
        ({"RADESYS": "FK4", "EQUINOX": 1950.0}, "fk4", {}),
        ({"EQUINOX": 1950.0}, "fk4", {}),
        ({"EPOCH": 1950.0}, "fk4", {}),
        ({"RADECSYS": "FK4-NO-E"}, "fk4noeterms", {}),
        ({"EQUINOX": 2025.5}, "fk5", {"equinox": "J2025.5"}),
        ({"RADESYS": "ICRS", "RADE1": "FK4", "EQUI1": 1875.0}, "fk4", {"equinox": "B1875"}),
        ({"TCTYP1": "GLON-TAN"}, "galactic", {}),
        ({"EQUINOX": 2000.0}, "icrs", {}),
    ],
)
def test_fits_keywords_are_believed(tmp_path, scanned, cards, frame, attributes):
    table = fits.BinTableHDU(Table([*angles(frame, **attributes), STARS["mag"]], names=["RA", "DEC", "MAG"]))
    table.header.update(cards)
    table.writeto(tmp_path / "stars.fits")
    assert miss_mas(scanned(tmp_path / "stars.fits")[0]) < 1


@pytest.mark.parametrize("name", ["stars.ecsv", "stars.parquet", "stars.fits"])
@pytest.mark.parametrize(
    ("frame", "attributes"),
    [("fk4", {}), ("fk5", {"equinox": "J1975"}), ("galactic", {}), ("barycentricmeanecliptic", {}), ("icrs", {})],
)
def test_a_skycoord_column_keeps_its_frame(tmp_path, scanned, name, frame, attributes):
    place = SkyCoord(*angles(frame, **attributes), unit="deg", frame=frame, **attributes)
    Table({"place": place, "mag": STARS["mag"]}).write(tmp_path / name)
    assert miss_mas(scanned(tmp_path / name)[0]) < 1


@pytest.mark.parametrize(
    ("lon", "lat", "frame"),
    [
        ("RAB1950", "DEB1950", "fk4"),
        ("ra1950", "dec1950", "fk4"),
        ("ALPHA_B1950", "DELTA_B1950", "fk4"),
        ("l", "b", "galactic"),
        ("GLON", "GLAT", "galactic"),
        ("ecl_lon", "ecl_lat", "barycentricmeanecliptic"),
        ("SGL", "SGB", "supergalactic"),
        ("ra_fit", "dec_fit", "icrs"),
    ],
)
def test_names_give_the_frame(written, scanned, lon, lat, frame):
    path = csv(written, **dict(zip((lon, lat), angles(frame), strict=True)), mag=STARS["mag"])
    assert miss_mas(scanned(path)[0]) < 1
    assert miss_mas(scanned(path, columns={"ra": lon, "dec": lat})[0]) < 1
    assert describe(CatalogSettings(path=str(path))).footprint.dec_deg == pytest.approx((40.5, 41.5), abs=0.2)


@pytest.mark.parametrize(
    ("description", "frame"),
    [("Right ascension (B1950)", "fk4"), ("RA, equinox 1950.0", "fk4"), ("RA (Smith 1975), J2000", "icrs")],
)
def test_a_description_gives_the_frame(written, scanned, description, frame):
    ra, dec = angles(frame)
    path = votable(
        written, "", ra=(f"><DESCRIPTION>{description}</DESCRIPTION></FIELD>", ra), dec=("/>", dec), mag=("/>", 9)
    )
    assert miss_mas(scanned(path)[0]) < 1


def test_rows_may_have_equinoxes_of_their_own(written, scanned):
    old = np.arange(40) % 2 == 0
    ra, dec = np.where(old, angles("fk4"), angles("icrs"))
    assert miss_mas(scanned(csv(written, ra=ra, dec=dec, equinox=np.where(old, "B1950", "2000"), mag=9))[0]) < 1


def test_the_recipe_comes_before_the_file(written, scanned):
    ra, dec = angles("fk4", equinox="B1900")
    path = csv(written, "# RADESYS = GAPPT\n", ra=ra, dec=dec, mag=9)
    with pytest.raises(InputError, match=r"GAPPT.*frame: icrs"):
        scanned(path)
    assert miss_mas(scanned(path, frame="fk4", equinox=1900)[0]) < 1


def test_fk4_motions_are_converted_with_their_positions(written, scanned):
    """Stars at rest in the ICRS move in the FK4."""
    then, later = (angles("fk4", obstime=year) for year in ("J1950", "J2050"))
    east = (later[0] - then[0]) * np.cos(np.radians(then[1])) * 36_000
    path = csv(written, RAB1950=then[0], DEB1950=then[1], pmra=east, pmdec=(later[1] - then[1]) * 36_000, mag=9)
    assert np.abs(east).min() > 0.2  # 14 mas in 70 years
    assert miss_mas(scanned(path, {"epoch": 2020}, epoch=1950)[0]) < 1


def barnard_at(year):
    start = SkyCoord(BARNARD, obstime=Time("J2000"), distance=1e3 * u.au * 400, radial_velocity=0 * u.km / u.s)
    return start.apply_space_motion(Time(f"J{year}"))


MOTION = {"pmra": [-801.551], "pmdec": [10362.394], "phot_g_mean_mag": [8.2]}
POSITION = {"ra": [269.452077], "dec": [4.693365]}


@pytest.mark.parametrize(
    "make",
    [
        lambda write: csv(write, RAJ2000=POSITION["ra"], DEJ2000=POSITION["dec"], **MOTION),
        lambda write: csv(write, RAJ2000=POSITION["ra"], DEJ2000=POSITION["dec"], ref_epoch=2016, **MOTION),
        lambda write: csv(write, ra_epoch2000=POSITION["ra"], dec_epoch2000=POSITION["dec"], **MOTION),
        lambda write: csv(write, epoch=2000.0, **POSITION, **MOTION),
        lambda write: csv(write, Epoch="J2000.0", **POSITION, **MOTION),
        lambda write: csv(write, ref_epoch=2000.0, **POSITION, **MOTION),
        lambda write: csv(write, "# epoch: 2000.0\n", **POSITION, **MOTION),
        lambda write: votable(
            write,
            '<COOSYS ID="s" system="ICRS" epoch="J2000"/>',
            **{name: ('ref="s"/>', values) for name, values in (POSITION | MOTION).items()},
        ),
    ],
)
def test_gaia_positions_at_another_epoch_are_moved_from_it(written, scanned, make):
    path = make(written)
    assert miss_mas(scanned(path, {"epoch": 2016})[0], barnard_at(2016)) < 2
    assert describe(CatalogSettings(path=str(path))).epoch == 2000


def test_the_date_of_usnob_plates_is_no_epoch(written, scanned):
    path = csv(written, RAJ2000=[40.0], DEJ2000=5.0, pmRA=100, pmDE=0, Epoch=1975.5, R2mag=15)
    assert scanned(path, {"epoch": 2000}, survey="usnob")[0].ra_deg.tolist() == [40.0]
    with pytest.raises(InputError, match="no known epoch"):
        scanned(path, {"epoch": 2000})


@pytest.mark.parametrize(
    ("more", "epoch"),
    [({}, None), ({"ref_epoch": 2015.5}, 2015.5), ({"ref_epoch": 2015.5, "pmra": 9, "pmdec": 4}, 2050)],
)
def test_the_manifest_has_the_recipes_epoch_only_if_stars_were_moved(written, tmp_path, more, epoch):
    stars = random_stars(300, 150, 41, 0.3)
    catalog = {"path": str(csv(written, **stars, **more))}
    recipe = {"name": "x", "catalog": catalog, "curate": {"epoch": 2050}, "tiers": [{"diameter_arcmin": [8, 11]}]}
    assert indexer.build(recipe, tmp_path / "index", report=False).manifest["epoch"] == epoch
    assert indexer.check(tmp_path / "index", rebuild=True) == []


@pytest.mark.parametrize("name", ["stars.ecsv", "stars.parquet", "stars.fits"])
def test_a_masked_value_is_null(tmp_path, scanned, name):
    table = Table({"ra": [41.0, 42, 43], "dec": [4.0, 5, 6], "Vmag": MaskedColumn([9.0, 0, 8], mask=[0, 1, 0])})
    table["Vmag"].info.serialize_method = dict.fromkeys(["ecsv", "parquet", "fits", None], "data_mask")
    table.write(tmp_path / name)
    stars, ledger = scanned(tmp_path / name)
    assert (stars.mag.tolist(), ledger.removed["no magnitude"]) == ([9, 8], 1)


@pytest.mark.parametrize("rows", [30, 90_000], ids=["python", "arrow"])
@pytest.mark.parametrize("condition", ["NOT twin", "twin = false", "twin = 0", "twin = 'False'"])
def test_booleans_in_text_are_conditions(written, scanned, rows, condition):
    text = "ra,dec,mag,twin\n" + '10,20,9,"True"\n30,40,8,"False"\n50,60,7,"False"\n' * (rows // 3)
    assert len(scanned(written(text), {"filter": condition})[0]) == rows * 2 // 3


@pytest.mark.parametrize(
    ("name", "unit", "values", "mags"),
    [
        ("mag", "Jy", [3631, 36.31], [0, 5]),
        ("flux", "mag", [9, 12], [9, 12]),
        ("Vmag", "mmag", [9500, 12250], [9.5, 12.25]),
    ],
)
def test_a_declared_unit_says_what_a_brightness_is(tmp_path, scanned, name, unit, values, mags):
    Table({"ra": [41.0, 42], "dec": [3.0, 4], name: values * u.Unit(unit)}).write(tmp_path / "stars.ecsv")
    stars, ledger = scanned(tmp_path / "stars.ecsv")
    assert stars.mag.tolist() == pytest.approx(mags, abs=1e-3)
    assert unit == "mag" or f"declared in {unit}" in ledger.notices[0]


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"mag": STARS["mag"], "pmra": 4.0, "pmdec": -3.0}, None),
        ({"mag": 10 ** (9 - 0.4 * STARS["mag"])}, "implausible for that unit"),
        ({"flux": STARS["mag"]}, "look like magnitudes"),
    ],
)
def test_implausible_values_get_a_warning(written, scanned, columns, warning):
    path = csv(written, ra=STARS["ra"], dec=STARS["dec"], **columns)
    notices = scanned(path, {"epoch": 2020} if "pmra" in columns else {}, epoch=2016)[1].notices
    assert [warning in text for text in notices] == [True] if warning else notices == []


def test_the_bulk_files_of_2mass_get_their_names(written, scanned):
    cells = ["0"] * 60
    cells[:7] = ["10.5", "20.25", "0.1", "0.1", "90", "00420000+2015000 ", "12.5"]
    rows = [[*cells[:18], quality, *cells[19:]] for quality in ("AAA", "UAA")]
    path = written(gzip.compress("".join("|".join(row) + "\n" for row in rows).encode()), "psc_aaa.gz")
    for settings in ({}, {"survey": "2mass"}, {"survey": "2mass", "columns": {"ra": "col1", "dec": "col2"}}):
        stars, _ = scanned(path, **settings)
        assert (stars.ids.tolist(), stars.mag.tolist()) == ([b"00420000+2015000"], [12.5])
