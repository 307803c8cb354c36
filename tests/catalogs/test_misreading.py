"""Simulated tables that could be misread: each gives the right values, or is refused with the cause."""

import re

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

import catalogs
from catalogs.base.errors import InputError
from catalogs.sky.footprint import scattered
from catalogs.sky.sphere import SKY_DEG2, ra_dec_deg, unit_vectors


def cone(ra, dec, radius_deg, count=400):
    centres = np.repeat(unit_vectors(ra, dec)[None], count, axis=0)
    return ra_dec_deg(scattered(centres, np.radians(radius_deg), np.random.default_rng(3)))


def box(west, east, south, north, count=400):
    return np.random.default_rng(4).uniform([west, south], [east, north], (count, 2)).T


def saved(folder, name="stars.csv", **columns):
    frame = pd.DataFrame(columns)
    if name.endswith(".csv"):
        frame.to_csv(folder / name, index=False)
    else:
        Table({key: np.array(column.tolist()) for key, column in frame.items()}).write(folder / name)
    return folder / name


def in_parts(ra, dec):
    sky = SkyCoord(ra, dec, unit="deg")
    hours, ra_minutes, ra_seconds = sky.ra.hms
    signs, degrees, minutes, seconds = sky.dec.signed_dms
    whole = [values.astype(int) for values in (hours, ra_minutes, degrees, minutes)]
    return [*whole[:2], ra_seconds, np.where(signs < 0, "-", "+"), *whole[2:], seconds]


@pytest.mark.parametrize("name", ["stars.csv", "stars.fits", "stars.parquet", "stars.ecsv"])
@pytest.mark.parametrize(
    "names",
    [
        "RAh RAm RAs DE- DEd DEm DEs",
        "ra_h ra_m ra_s dec_sign dec_d dec_m dec_s",
        "RA_hour RA_min RA_sec Dec_sgn Dec_deg Dec_arcmin Dec_arcsec",
        "RAh2000 RAm2000 RAs2000 DE-2000 DEd2000 DEm2000 DEs2000",
    ],
)
def test_positions_in_parts_are_joined(tmp_path, name, names):
    ra, dec = cone(0.2, -0.3, 1.5)
    stars = catalogs.read(saved(tmp_path, name, **dict(zip(names.split(), in_parts(ra, dec), strict=True)), mag=9.0))
    np.testing.assert_allclose(stars[["ra", "dec"]].T, [ra, dec], atol=1e-9)


@pytest.mark.parametrize(
    ("header", "row", "columns"),
    [
        ("ra_h,ra_m,ra_s,dec_d,dec_m,dec_s", "12,30,36,-00,30,36", {}),
        ("ra_h,ra_m,ra_s,dec_d,dec_m,dec_s", "12,30,36,0,-30,-36", {}),
        ("ra_h,ra_m,ra_s,dec_d,dec_m,dec_s", "12,30,36,-0,30,36", {"ra": "ra_s", "dec": "dec_d"}),
        ("RAh,RAm,DE-,DEd,DEm", "12,30.6,-,0,30.6", {"ra": "RA", "dec": "DE"}),
        ("RA (h),RA (m),RA (s),Dec (deg),Dec (arcmin),Dec (arcsec)", "12,30,36,-0,30,36", {}),
        ("ra,ra_m,ra_s,dec,dec_m,dec_s", "12,30,36,-0,30,36", {}),
        ("ra,dec_sign,dec", "12:30:36,-,00:30:36", {}),
        ("ra_d,ra_m,dec_d,dec_m", "187,39,-0,30.6", {}),
        ("ra,dec_sign,dec_deg", "187.65,S,0.51", {}),
        ("ra_deg,dec_deg,ra_min,ra_max,dec_min,dec_max", "187.65,-0.51,10,200,-5,5", {}),
        ("ra,dec,RAh,RAm,DEd,DEm", "187.65,-0.51,12,31,-0,31", {}),
    ],
)
def test_parts_in_other_forms(written, header, row, columns):
    stars = catalogs.read(written(f"{header},mag\n{row},9\n"), columns=columns)
    assert (stars.ra[0], stars.dec[0]) == pytest.approx((187.65, -0.51))


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("ra_h,ra_s,dec_d,dec_s", "12,36,40,36", "no column of minutes"),
        ("ra_m,ra_s,dec_m,dec_s", "30,36,30,36", "no column of hours"),
        ("ra_h,ra_m,ra_s,dec_d,dec_m,dec_s", "12,30,,40,30,36", "1 of 1 rows have no position"),
        ("ra_s,dec_s", "36,36", "no column of hours"),
        ("ra_h,ra_m,dec_d,dec_m", "12,75,40,30", "columns ra_h, ra_m hold 12 75, which is no right ascension"),
        ("ra_h,ra_m,dec_sign,dec_d,dec_m", "12,30,x,40,30", "which is no declination"),
    ],
)
def test_parts_that_make_no_position_are_refused(written, header, row, cause):
    with pytest.raises(InputError, match=cause):
        catalogs.read(written(f"{header},mag\n{row},9\n"))


@pytest.mark.parametrize("name", ["stars.csv", "stars.fits", "stars.ecsv"])
def test_a_sign_that_integers_have_lost_is_refused(tmp_path, name):
    ra, dec = cone(80, 0, 0.5)
    parts = dict(zip(["ra_h", "ra_m", "ra_s", "sign", "dec_d", "dec_m", "dec_s"], in_parts(ra, dec), strict=True))
    del parts["sign"]
    with pytest.raises(InputError, match=r"sign .* may be lost"):
        catalogs.read(saved(tmp_path, name, **parts, mag=9.0))


@pytest.mark.parametrize(
    ("place", "unit"),
    [
        (cone(150, 41, 0.3), "rad"),
        (cone(3, 0, 0.3), "rad"),
        (box(-170, -160, -80, -70), "rad"),
        (cone(200, 10, 1, count=2), "rad"),
        (np.sort(box(0, 360, -90, 90, count=50_000)), "rad"),
        (cone(150, 41, 0.3), "hour"),
        (cone(100, 88, 5), "hour"),
        (box(30, 45, 2, 3), "hour"),
        (box(-20, 20, -1, 2), "hour"),
        (box(10, 11, 41, 42), "deg"),
    ],
)
def test_positions_of_an_unclear_unit_are_refused_until_it_is_given(tmp_path, place, unit):
    ra, dec = place
    written_ra, written_dec = {"rad": np.radians(place), "hour": (ra / 15, dec), "deg": place}[unit]
    path = saved(tmp_path, ra=written_ra, dec=written_dec, mag=9)
    with pytest.raises(InputError, match=f"units: {{ra: {unit}"):
        catalogs.read(path)
    assert any(f"units: {{ra: {unit}" in text for text in catalogs.describe(path).warnings)
    np.testing.assert_allclose(catalogs.read(path, units={"ra": unit})[["ra", "dec"]].T, [ra % 360, dec], atol=1e-9)


def detector():
    offsets = np.exp(0.5j) * ([1, 1j] @ box(-0.1, 0.1, -0.07, 0.07))
    return 6 + offsets.real / np.cos(np.radians(72)), -72 + offsets.imag


@pytest.mark.parametrize(
    ("place", "names"),
    [
        (cone(10.7, 41.3, 0.3), "ra dec mag"),
        (cone(12, 85, 0.5), "ra dec mag"),
        (detector(), "ra dec mag"),
        (np.sort(box(0, 30, 0, 1, count=50_000)), "ra dec mag"),
        (box(1, 2, 0, 1), "ra_deg dec_deg mag"),
        (box(1, 2, 0, 1), "ALPHA_J2000 DELTA_J2000 mag"),
        (box(1, 2, 0, 1), "ra dec phot_g_mean_mag"),
    ],
)
def test_degrees_are_read_where_something_settles_them(tmp_path, place, names):
    stars = catalogs.read(saved(tmp_path, **dict(zip(names.split(), [*place, 9], strict=True))))
    np.testing.assert_allclose(stars[["ra", "dec"]].T, place)
    assert len(catalogs.read(stars)) == len(stars)


@pytest.mark.parametrize(
    ("unit", "per_mas"),
    [("arcsec/yr", [1e-3, 1e-3]), ("deg/yr", [1 / 3.6e6] * 2), ("uas/yr", [1e3, 1e3]), ("s/yr", [1 / 7500, 1e-3])],
)
def test_motions_of_an_unclear_unit_are_refused_until_it_is_given(tmp_path, unit, per_mas):
    motions = np.random.default_rng(5).normal(0, 8, (300, 2))
    pmra, pmdec = (motions * per_mas).T
    path = saved(tmp_path, ra=np.linspace(50, 51, 300), dec=60, mag=9, pmra=pmra, pmdec=pmdec)
    with pytest.raises(InputError, match=r"units: \{motion: "):
        catalogs.read(path, epoch=2000)
    np.testing.assert_allclose(catalogs.read(path, epoch=2000, units={"motion": unit})[["pmra", "pmdec"]], motions)
    assert "pmra" not in catalogs.read(path, epoch=2000, curate={"keep_motions": False})
    assert "pmra" not in catalogs.read(path)  # with no epoch, nothing could use them


@pytest.mark.parametrize(
    ("survey", "header"),
    [
        ("2mass", "angDist,ra,dec,2MASS,RAJ2000*,DEJ2000*,Jmag,Hmag,Kmag"),
        ("2mass", "RAJ2000,DEJ2000,ra*,dec*,j_m,h_m,k_m"),
        ("2mass", "ra_01,dec_01,ra*,dec*,j_m,h_m,k_m"),
        ("2mass", "ra,dec,ra_2mass*,dec_2mass*,j_m,h_m,k_m"),
        ("gaia", "ra,dec,Source,RA_ICRS*,DE_ICRS*,Gmag,RAJ2000,DEJ2000"),
        ("gaia", "angDist,RA_ICRS,DE_ICRS,DR3Name,RAdeg*,DEdeg*,Gmag"),
        ("gaia", "angDist,ra,dec,source_id,ra_1*,dec_1*,phot_g_mean_mag"),
        ("usnob", "RAJ2000,DEJ2000,usno_b1,ra*,dec*,r1_mag"),
        ("sdss", "ra,dec,RA_ICRS*,DE_ICRS*,umag,gmag,rmag,imag,zmag"),
        ("galex", "ra,dec,RAJ2000*,DEJ2000*,NUVmag,FUVmag"),
    ],
)
def test_a_crossmatch_is_read_at_the_surveys_own_positions(written, survey, header):
    row = ",".join("50.5" if "*" in name else "50" for name in header.split(","))
    stars = catalogs.read(written(f"{header.replace('*', '')}\n{row}\n"))
    assert (stars.attrs["sky_indexer"]["survey"], stars.ra[0], stars.dec[0]) == (survey, 50.5, 50.5)


def test_a_join_that_hides_the_surveys_positions_is_refused(written):
    with pytest.raises(InputError, match="ra and dec; ra_2 and dec_2"):
        catalogs.read(written("ra,dec,ra_2,dec_2,phot_g_mean_mag\n50,50,51,51,9\n"))


@pytest.mark.parametrize(
    "header",
    [
        "RA_ICRS,DE_ICRS,Gmag,BPmag,RPmag,gmag,rmag,imag,zmag,Jmag",
        "RA_ICRS,DE_ICRS,Gmag,BPmag,RPmag,dupvar",
        "objid,RA,Dec,plx,pmra,pmdec,Gaia,BP,RP,g,r,i,z,J,H,K",
        "ra,dec,Vmag,phot_g_mean_mag",
    ],
)
def test_a_catalog_that_copies_gaias_magnitudes_is_not_gaia(written, header):
    assert catalogs.describe(written(f"{header}\n{','.join(['40'] * len(header.split(',')))}\n")).survey is None


@pytest.mark.parametrize("column", ["designation", "DR3Name"])
@pytest.mark.parametrize(
    "epochs", [{"DR1": 2015.0}, {"DR2": 2015.5}, {"EDR3": 2016.0}, {"DR4": 2017.5}, {"DR2": 2015.5, "DR3": 2016.0}]
)
def test_the_release_of_gaia_gives_its_epoch(tmp_path, column, epochs):
    names = {column: [f"Gaia {release} 7" for release in epochs]}
    path = saved(tmp_path, **names, ra=50, dec=0, pmra=0, pmdec=3600, phot_g_mean_mag=9)
    stars = catalogs.read(path, curate={"epoch": 2030})
    np.testing.assert_allclose(2030 - stars.dec * 1000, list(epochs.values()), atol=1e-4)
    assert stars.attrs["ledger"]["notices"] == []


def test_an_assumed_epoch_is_named(tmp_path):
    path = saved(tmp_path, ra=[50], dec=0, pmra=0, pmdec=9, phot_g_mean_mag=9)
    assert "assumed to be at epoch 2016.0" in catalogs.read(path, curate={"epoch": 2030}).attrs["ledger"]["notices"][0]
    assert catalogs.read(path, curate={"keep_motions": False}).attrs["ledger"]["notices"] == []


@pytest.mark.parametrize("first", [0, 1])
def test_other_tables_of_a_fits_file_are_not_judged(tmp_path, first):
    stars = fits.table_to_hdu(Table({"ra": [50.0], "dec": [1.0], "mag": [9.0]}))
    tree = fits.BinTableHDU.from_columns([fits.Column("tree_header", "0A")])
    fits.HDUList([fits.PrimaryHDU(), *[stars, tree][:: 1 - 2 * first]]).writeto(tmp_path / "stars.fits")
    assert catalogs.read(tmp_path / "stars.fits").ra.tolist() == [50]


def test_rows_with_no_position_are_left_out_up_to_one_percent_of_the_catalog(tmp_path):
    saved(tmp_path, "a.csv", ra=[np.nan, 50, 50], dec=[1, np.nan, 1], mag=9)
    saved(tmp_path, "b.csv", ra=np.linspace(50, 51, 197), dec=2, mag=9)
    ledger = catalogs.read(tmp_path).attrs["ledger"]
    assert (ledger["removed"]["no position"], ledger["rows_out"]) == (2, 198)
    assert "no position" not in catalogs.read(tmp_path / "b.csv").attrs["ledger"]["removed"]
    saved(tmp_path, "b.csv", ra=np.linspace(50, 51, 196), dec=2, mag=9)
    with pytest.raises(InputError, match=r"a.csv line 2: .* 2 of 199 rows have no position, which is over 1%"):
        catalogs.read(tmp_path)


@pytest.mark.parametrize(("dec", "radius_deg", "count"), [(47, 0.05, 500), (90, 2, 2000), (-20, 70, 5000)])
def test_the_area_of_a_cone_is_described(dec, radius_deg, count):
    ra, dec = cone(200, dec, radius_deg, count)
    found = catalogs.describe(pd.DataFrame({"ra": ra, "dec": dec, "mag": 9.0})).footprint
    assert found.area_deg2 == pytest.approx(SKY_DEG2 * (1 - np.cos(np.radians(radius_deg))) / 2, rel=0.05)


@pytest.mark.parametrize(
    ("text", "flag", "key"),
    [
        ("ra,dec,mag\n1,1,9\n", "--ra-unit", "units: {ra"),
        ("ra,dec,mag,pmra,pmdec,ref_epoch\n50,1,9,0.01,0.01,2000\n", "--motion-unit", "units: {motion"),
        ("ra,dec,mag_1,mag_2\n50,1,9,9\n", "--mag", "columns: {mag"),
        ("ra,dec\n50,1\n", "--ranking", "ranking: order"),
        ("ra,dec,mag\n50,1,9\n50,95,9\n", "--drop-bad-rows", "bad_rows: drop"),
    ],
)
def test_a_message_names_only_what_its_command_takes(run_here, written, text, flag, key):
    path = written(text)
    refusal = run_here("catalog", "ingest", path, "--out", "out", status=2).stderr
    assert flag in refusal
    for command, said in (("ingest", refusal), ("describe", run_here("catalog", "describe", path).stdout)):
        offered = re.findall(r"--[a-z-]+", run_here("catalog", command, "--help").stdout)
        assert set(re.findall(r"--[a-z-]+", said)) <= set(offered)
    refusal = run_here("build", "gaia_bright", "--catalog", path, status=2).stderr
    assert key in refusal and "--" not in refusal
