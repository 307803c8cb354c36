from pathlib import Path

import astropy.units as u
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from pydantic import ValidationError

from catalogs.base.errors import InputError
from catalogs.catalog_file import LocalFile
from catalogs.curation.tally import require_rows
from catalogs.reading.scan import MissingCatalog, open_catalog
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from catalogs.surveys import profile
from catalogs.tables.parquet import ParquetTable

MAS = ARCSEC / 1000


def csv(**columns):
    rows = zip(*columns.values(), strict=True)
    return "\n".join(",".join(map(str, row)) for row in [columns, *rows]) + "\n"


def test_each_step_is_counted_in_order(written, scanned):
    path = written(
        "ra,dec,mag,ruwe,pmra,pmdec\n40,95,9,1,0,0\n80,0,9,1,0,0\n40,0,99.999,1,0,0\n40,0,9,2,0,0\n40,0,9,,0,0\n"
        "40,0,9,1,,\n40,0,20,1,0,0\n40,0,14.3,1,0,0\n"
    )
    curate = {"bad_rows": "drop", "region": {"cone": {"ra": 400, "dec": 0, "radius_deg": 1}}, "filter": "RUWE < 1.4"}
    curate |= {"epoch": 2000, "missing_motion": "drop", "magnitude": [None, 15.3]}
    stars, ledger = scanned(path, curate, epoch=2016, magnitude_offset=1)
    steps = ["bad rows", "region", "no magnitude", "filter", "no proper motion", "magnitude range"]
    assert list(ledger.removed.items()) == list(zip(steps, [1, 1, 1, 2, 1, 1], strict=True))
    assert (ledger.rows_in, ledger.rows_out, stars.mag.tolist()) == (8, 1, [np.float32(15.3)])
    lines = ledger.lines()
    assert (lines[0], lines[-2:]) == ("  rows in             8", ["  - magnitude range   1", "  rows out            1"])


def test_the_step_that_left_nothing_is_named(written, scanned):
    _, ledger = scanned(written("ra,dec,mag\n40,0,\n40,1,9\n"), {"filter": "mag > 10", "magnitude": [0, 20]})
    with pytest.raises(InputError, match="no star of mine is left: the step 'filter' removed the last 1 of 2"):
        require_rows(ledger, "mine")


def test_results_do_not_depend_on_order_batches_or_files(written, scanned):
    chance = np.random.default_rng(1)
    columns = {"id": np.array([*map(str, range(99)), "x"]), "ra": chance.uniform(-20, 20, 100)}
    columns |= {"dec": chance.uniform(-9, 9, 100), "mag": chance.choice([8.5, 9.5, 12, -999], 100)}
    curate = {"region": {"box": {"ra": [350, 10], "dec": [-5, 5]}}, "magnitude": [9, 13]}
    for part, rows in enumerate(np.array_split(chance.permutation(100), 3)):
        split = written(csv(**{name: values[rows] for name, values in columns.items()}), f"split/{part}.csv")
    results = [scanned(written(csv(**columns)), curate), scanned(split.parent, curate, batch_rows=7)]
    tables = [sorted(zip(it.ids.astype("S"), it.ra_deg, it.dec_deg, it.mag, strict=True)) for it, _ in results]
    assert tables[0] == tables[1] and len(tables[0]) > 5
    assert results[0][1] == results[1][1]
    assert results[0][0].ra_deg.min() >= 0


@pytest.mark.parametrize(
    ("header", "row", "settings"),
    [
        ("ra,dec", "12:30:00.0,-00:30:00", {}),
        ("RAJ2000,DEJ2000", "12 30 00,-0 30 00", {}),
        ("ra,dec", "12h30m00s,-0d30m00s", {}),
        ("ra,dec", "187°30′00″,−0°30′", {}),
        ("ra,dec", "187:30:00,-0:30:00", {"units": {"ra": "deg"}}),
        ("ra,dec", "12.5,-0.5", {"units": {"ra": "hour"}}),
        ("RA (h),Dec", "12.5,-0.5", {}),
        ("ra_rad,dec_rad", f"{np.radians(187.5)},{np.radians(-0.5)}", {}),
        ("ra,dec", "-172.5,-0.5", {}),
    ],
)
def test_positions_in_any_notation(written, scanned, header, row, settings):
    stars, _ = scanned(written(f"{header},mag\n{row},9\n"), **settings)
    np.testing.assert_allclose([stars.ra_deg[0], stars.dec_deg[0]], [187.5, -0.5], atol=1e-12)


@pytest.mark.parametrize(("unit", "per_degree", "word"), [("hour", 1 / 15, "hours"), ("rad", np.pi / 180, "radians")])
def test_positions_that_look_like_another_unit_are_refused_until_declared(written, scanned, unit, per_degree, word):
    ra, dec = np.linspace(1, 359, 50), np.linspace(-80, 80, 50)
    path = written(csv(ra=ra * per_degree, dec=np.radians(dec) if unit == "rad" else dec, mag=[9] * 50))
    with pytest.raises(InputError, match=f"looks like .*{word}"):
        scanned(path)
    np.testing.assert_allclose(scanned(path, units={"ra": unit})[0].ra_deg, ra)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("40,90.5,9", "line 3: column dec holds 90.5, which is no declination"),
        ("nan,0,9", "line 3: column ra holds nan"),
        (",0,9", "line 3: column ra holds no value"),
        ("-999,0,9", "line 3: column ra holds -999"),
        ("40,0,-inf", "line 3: column mag holds -inf"),
        ("40,zero,9", "line 3: column dec holds 'zero'"),
    ],
)
def test_a_bad_row_stops_the_scan_unless_it_may_be_dropped(written, scanned, row, message):
    path = written(f"ra,dec,mag\n40,1,9\n{row}\n")
    with pytest.raises(InputError, match=message):
        scanned(path)
    stars, ledger = scanned(path, {"bad_rows": "drop"})
    assert (stars.dec_deg.tolist(), ledger.removed["bad rows"]) == ([1], 1)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("RAJ2000,RA_ICRS,dec,mag", "could be the position: RAJ2000 and dec; RA_ICRS and dec"),
        ("ra,dec,gmag,rmag", "could be mag: gmag, rmag"),
        ("x,y,size,mag", "no column that is plainly ra"),
    ],
)
def test_unclear_columns_are_named(written, scanned, header, message):
    with pytest.raises(InputError, match=message):
        scanned(written(f"{header}\n40,41,9,10\n"))


def test_magnitudes_from_bands_expressions_and_policies(written, scanned):
    path = written("ra,dec,gmag,rmag\n40,1,10,9\n40,2,11,99.99\n40,3,0,\n")
    assert scanned(path, band="r")[0].mag.tolist() == [9]
    fallback = {"columns": {"mag": "coalesce(rmag, gmag - 0.5)"}}
    assert scanned(path, nulls=[0], **fallback)[0].mag.tolist() == [9, 10.5]
    assert scanned(path, {"missing_magnitude": "last"}, nulls={"GMAG": [0]}, **fallback)[0].mag.tolist() == [
        9,
        10.5,
        50,
    ]
    assert scanned(path, {"magnitude": [0, 1]}, band="r", magnitude_offset="auto")[0].mag.tolist() == [9]
    with pytest.raises(InputError, match="line 3 has no value in rmag"):
        scanned(path, {"missing_magnitude": "stop"}, band="r")


@pytest.mark.parametrize("unit", ["Jy", "mJy", "uJy", "nJy"])
def test_fluxes_become_ab_magnitudes(tmp_path, scanned, unit):
    flux = [3.0, 2500.0, -1.0] * u.Unit(unit)
    Table({"ra": [40.0] * 3, "dec": [1.0] * 3, "flux": flux}).write(tmp_path / "stars.fits")
    stars, ledger = scanned(tmp_path)
    np.testing.assert_allclose(stars.mag, flux[:2].to_value(u.ABmag), atol=1e-4)
    assert ledger.removed == {"no magnitude": 1}


@pytest.mark.filterwarnings("ignore::erfa.ErfaWarning")
@pytest.mark.parametrize("epoch", [1910.0, 2005.0, 2050.0])
def test_epochs_agree_with_astropy(written, scanned, epoch):
    chance = np.random.default_rng(2)
    ra, dec = np.r_[0, 359.99999, 10, 200, 269.45, chance.uniform(0, 360, 95)], chance.uniform(-89, 89, 100)
    pmra, pmdec = chance.normal(0, 300, (2, 100))
    dec[2:5], pmra[4], pmdec[4] = [89.9999, -89.9999, 4.74], -801.6, 10362.4  # both poles, and Barnard's star
    stars, _ = scanned(
        written(csv(ra=ra, dec=dec, pmra=pmra, pmdec=pmdec, phot_g_mean_mag=[9] * 100)), {"epoch": epoch}
    )
    motion = {"pm_ra_cosdec": pmra * u.mas / u.yr, "pm_dec": pmdec * u.mas / u.yr}
    start = SkyCoord(ra * u.deg, dec * u.deg, obstime=Time(2016.0, format="jyear", scale="tdb"), **motion)
    truth = start.apply_space_motion(Time(epoch, format="jyear", scale="tdb"))
    miss = separation_rad(unit_vectors(stars.ra_deg, stars.dec_deg), unit_vectors(truth.ra.deg, truth.dec.deg))
    assert miss.max() < 1 * MAS


def test_motions_follow_their_units_conventions_and_epochs(written, scanned):
    path = written("ra,dec,mag,pmra,pmdec,ref_epoch\n40,60,9,3.6,0,2010\n50,60,9,,,2010\n")
    stars, ledger = scanned(path, {"epoch": 2011}, units={"motion": "arcsec/yr"}, pmra_includes_cos_dec=False)
    np.testing.assert_allclose(stars.ra_deg, [40.001, 50], atol=1e-9)
    assert ledger.notices == ["1 stars have no proper motion, so they were not moved to epoch 2011"]
    with pytest.raises(InputError, match="no known epoch"):
        scanned(written("ra,dec,mag,pmra,pmdec\n40,60,9,1,1\n"), {"epoch": 2011})


def test_the_embedded_catalog_has_no_motions(scanned):
    still, _ = scanned(None, survey="gaia-bright")
    moved, _ = scanned(None, {"epoch": 1900}, survey="gaia-bright")
    assert len(still) == 482_176
    np.testing.assert_array_equal(still.dec_deg, moved.dec_deg)


@pytest.mark.parametrize(
    ("survey", "text", "kept"),
    [
        ("usnob", "usno_b1,r1_mag,r2_mag,b2_mag,ndet,flags\na,9,10,,0,s\nb,,,20,2,\nc,15,15,,3,Ms", [9.5, 18.8]),
        ("2mass", "j_m,ph_qual,gal_contam,mp_flg\n4,DDD,2,0\n15,UAA,0,0\n14,AUU,2,0\n13,AAA,0,1", [4, 14]),
        ("sdss", "objID,psfMag_r,r,mode,clean\n1,12,12,2,0\n2,-9999,20,1,1\n3,15,15,3,1", [12, 20]),
        ("galex", "NUVmag,FUVmag,Nafl\n13,14,4\n20,,1\n21,,2\n-999,20,0", [13, 20]),
        ("gaia", "Source,Gmag,BPmag,RPmag\n1,9,0,0\n2,,0,12", [9, 12.7]),
    ],
)
def test_a_survey_is_detected_and_its_cuts_keep_bright_stars(written, scanned, survey, text, kept):
    header, *rows = text.split("\n")
    path = written("\n".join([f"ra,dec,{header}", *(f"40,1,{row}" for row in rows)]))
    assert open_catalog(CatalogSettings(path=str(path)), Path()).resolved.survey == survey
    np.testing.assert_allclose(scanned(path)[0].mag, kept, rtol=1e-6)
    assert not any("quality" in step for step in scanned(path, quality_cuts=False)[1].removed)


def test_a_cut_without_its_column_is_skipped_with_a_notice(written, scanned):
    _, ledger = scanned(written("ra,dec,j_m,mp_flg\n40,1,9,0\n"), survey="2mass")
    assert ledger.notices == ["the quality cut 'upper limit in J' was skipped: there is no ph_qual column"]


def test_a_copied_profile_serves_a_sixth_survey(written, scanned):
    text = Path(profile.__file__).with_name("gaia.yaml").read_text().replace("name: gaia", "name: mine")
    own = written(text.replace("phot_g_mean_mag, Gmag", "brightness"), "mine.yaml")
    path = written("ra,dec,brightness\n40,1,9\n")
    catalog = open_catalog(CatalogSettings(path=path.name, survey="mine.yaml"), path.parent)
    assert (catalog.survey, catalog.band, catalog.epoch, catalog.side_files) == ("mine", "g", 2016, [LocalFile(own)])
    with pytest.raises(InputError, match=r"mine\.yaml.*'q'; list its spellings"):
        scanned(path, survey=str(written(text.replace("nullif(g, 0)", "q"), "mine.yaml")))
    with pytest.raises(InputError, match="choose one of 2mass, gaia"):
        scanned(path, survey="tycho")
    with pytest.raises(InputError, match="no band 'z'; choose one of g, bp, rp"):
        scanned(path, survey="gaia", band="z")


def test_folders_globs_and_missing_paths(written, scanned, tmp_path):
    for name in ("a [1]/one.csv", "a [1]/deep/two.csv", "a [1]/README.txt", "a [1]/.hidden.csv", "a [1]/plot.png"):
        written("ra,dec,mag\n40,1,9\n", name)
    stars, ledger = scanned(tmp_path / "a [1]")
    assert len(stars) == 2 and ".png were not read" in ledger.notices[0]
    assert len(open_catalog(CatalogSettings(path="**/t*.csv"), tmp_path / "a [1]").files) == 1
    for absent in ("nowhere", "*.parquet"):
        with pytest.raises(MissingCatalog):
            scanned(tmp_path / absent)


def test_a_hats_collection_gives_each_row_once(written, scanned, tmp_path):
    written("hats_primary_table_url=main\n", "collection.properties")
    written("hats_col_ra=a\nhats_col_dec=d\nhats_nrows=3\n", "main/hats.properties")
    leaves = ["main/dataset/Norder=0/Dir=0/Npix=4.parquet", "main/dataset/Norder=1/Dir=0/Npix=9/part0.parquet"]
    for name in (*leaves, "main/dataset/data_thumbnail.parquet", "margin/dataset/Norder=0/Dir=0/Npix=4.parquet"):
        pq.write_table(pa.table({"a": [40.0], "d": [1.0], "mag": [9.0]}), written("", name))
    stars, ledger = scanned(tmp_path)
    assert len(stars) == 2 and "declares 3 rows but holds 2" in ledger.notices[0]


def test_files_outside_the_region_are_counted_without_being_read(tmp_path, scanned, monkeypatch):
    for ra in (40.0, 90.0, 359.5):
        table = pa.table({"RAdeg": [ra, ra + 0.4], "DEdeg": [0.0, 0.1], "mag": [9.0, 9.0]})
        pq.write_table(table, tmp_path / f"{ra}.parquet")
    opened, read = [], ParquetTable._read

    def recorded(table, *args):
        for batch in read(table, *args):
            opened.append(table.path.stem)
            yield batch

    monkeypatch.setattr(ParquetTable, "_read", recorded)
    stars, ledger = scanned(tmp_path, {"region": {"cone": {"ra": 0.1, "dec": 0, "radius_deg": 0.3}}})
    assert (opened, stars.ra_deg.tolist(), ledger.removed["region"]) == (["359.5"], [359.9], 5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"magnitude": [20, 10]}, "brighter"),
        ({"epoch": float("nan")}, "finite"),
        ({"filter": "a <"}, "cannot read the expression"),
        ({"region": {}}, "exactly one"),
        ({"region": {"cone": {"ra": 0, "dec": 91, "radius_deg": 1}}}, "past the pole"),
        ({"region": {"box": {"ra": [5, 5], "dec": [0, 1]}}}, "no width"),
        ({"merge_radius": 1}, "Extra inputs"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        CurateSettings(**settings)
