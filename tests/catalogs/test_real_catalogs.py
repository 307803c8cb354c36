"""Extracts as the archives delivered them."""

import csv
import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

from catalogs.curation.lines import false_line_sources
from catalogs.describing import describe
from catalogs.reading.scan import open_catalog
from catalogs.settings import CatalogSettings
from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from catalogs.tables import open_table

# The survey that should be detected, the number of rows, and what a user would have to say.
CATALOGS = {
    "2mass_m16_truncated_irsa.tbl": ("2mass", 929, {}),
    "2mass_m31_irsa.tbl": ("2mass", 2412, {}),
    "2mass_m51_irsa.tbl": ("2mass", 502, {}),
    "2mass_m51_vizier.xml": ("2mass", 70, {}),
    "2mass_ngc188_vizier.ecsv": ("2mass", 5014, {}),
    "2mass_ngc188_vizier.fits": ("2mass", 5014, {}),
    "2mass_ra127_dec1_vizier.vot": ("2mass", 683, {}),
    "cosmos_deep_ks_irsa.fits": (None, 481, {"columns": {"flux": "ks_flux_aper2"}}),
    "gaia_dr1_galactic_centre_archive.vot": ("gaia", 4517, {}),
    "gaia_dr1_ra203_dec38_scamp.cat": (None, 4403, {}),
    "gaia_lmc_stsci.ecsv": (None, 2132, {}),
    "gaia_ngc188.fits": ("gaia", 4977, {}),
    "gaia_ngc6791.cat": ("gaia", 5940, {}),
    "galex_ais_491_sg12_coadd_xd-mcat.fits.gz": ("galex", 4322, {}),
    "hats_delve_dr2_cone": (None, 18423, {"band": "r"}),
    "hats_panstarrs_cone": (None, 939, {"band": "r"}),
    "hst_acs_abell2744_sextractor.fits": (None, 6834, {"columns": {"ra": "X_WORLD", "dec": "Y_WORLD"}}),
    "nomad_nofs_cone.xml": (None, 206, {"band": "R", "nulls": [30]}),
    "panstarrs_ra150_dec45.csv": (None, 28141, {}),
    "sdss_daophot_m2.csv": (None, 13953, {"band": "r"}),
    "sdss_dr9_ra127_dec1_vizier.vot": ("sdss", 12405, {}),
    "sdss_egs_lsst_refcat": ("sdss", 15083, {"survey": "sdss"}),
    "sdss_ngc6791.cat": (None, 7999, {}),
    "sdss_photoobj_000094-1-0012.fits": ("sdss", 999, {}),
    "sdss_skyserver_raw_sample.csv": ("sdss", 18, {"columns": {"mag": "camcol"}}),  # it has no magnitudes
    "sdss_stripe82_coadd_ra336_casjobs.fits": ("sdss", 901, {}),
    "tycho2.parquet": (None, 1_871_011, {}),
    "ucac4_30dor_gemini.xml": (None, 752, {"band": "j"}),
    "ucac4_crab_gemini.xml": (None, 367, {"band": "f"}),
    "ucac4_cygnus.dat": (None, 1607, {"band": "f"}),
    "usnob1_cosmos_vizier.txt": ("usnob", 18864, {}),
    "usnob1_ecdfs_vizier.txt": ("usnob", 21664, {}),
    "usnob1_zone0000_native.cat": ("usnob", 322, {}),
    "usnob1_zone0000_vizier.json": ("usnob", 322, {}),
}
ASTROPY_READS = {
    "FITS": {"format": "fits"},
    "VOTable": {"format": "votable", "use_names_over_ids": True},
    "IPAC": {"format": "ascii.ipac"},
    "ECSV": {"format": "ascii.ecsv"},
    "text": {"format": "ascii"},
}
ASTROPY_NEEDS = {"gaia_dr1_ra203_dec38_scamp.cat": {"hdu": 2}, "sdss_daophot_m2.csv": {"format": "ascii.csv"}}


@pytest.fixture
def folder(shared_data):
    return shared_data / "catalogs"


@pytest.mark.filterwarnings("ignore")  # astropy's complaints about the files
@pytest.mark.parametrize("name", CATALOGS)
def test_every_extract_is_read_as_another_reader_reads_it(folder, scanned, name):
    survey, rows, settings = CATALOGS[name]
    catalog = open_catalog(CatalogSettings(path=name, **settings), folder)
    stars, ledger = scanned(folder / name, **settings)
    assert (catalog.survey, ledger.rows_in, ledger.rows_out) == (survey, rows, len(stars))
    assert -2 < stars.mag.min() <= stars.mag.max() < 40
    table, columns = catalog.first_table, catalog.resolved.columns
    if table.format == "Parquet":
        truth = pq.read_table(table.path, partitioning=None)
    elif table.format in ASTROPY_READS:
        truth = Table.read(table.path, **ASTROPY_READS[table.format] | ASTROPY_NEEDS.get(name, {}))
    else:
        return
    for column in filter(None, (columns.ra, columns.dec, columns.mag, columns.flux)):
        values = np.concatenate([batch.number(column) for batch in table.batches([column])])
        expected = np.ma.asarray(truth[column] if isinstance(truth, Table) else truth[column].to_numpy())
        np.testing.assert_allclose(values, expected.astype(float).filled(np.nan), rtol=1e-7)


def test_the_native_zone_agrees_with_vizier(folder):
    key = sorted(json.loads((folder / "usnob1_zone0000_vizier.json").read_text()), key=lambda row: row["USNO-B1_0"])
    [zone] = open_table(folder / "usnob1_zone0000_native.cat").batches(
        ["USNO-B1.0", "RAJ2000", "DEJ2000", "B1mag", "R1mag", "Imag"]
    )
    truth = {name: np.array([row[name] for row in key]) for name in key[0]}
    assert zone.text("USNO-B1.0").tolist() == truth["USNO-B1_0"].tolist()
    ours = unit_vectors(zone.number("RAJ2000"), zone.number("DEJ2000"))
    assert separation_rad(ours, unit_vectors(truth["RAJ2000"], truth["DEJ2000"])).max() < 0.005 * ARCSEC
    for band in ("B1mag", "R1mag", "Imag"):
        np.testing.assert_allclose(zone.number(band), truth[band].astype(float))


def test_the_catalog_of_every_deep_case_needs_only_its_columns(shared_data, scanned):
    with (shared_data / "cases.csv").open() as stream:
        cases = [case for case in csv.DictReader(stream) if case["set"] == "deep"]
    for case in cases:
        rank = {"flux" if "flux" in case["rank_column"] else "mag": case["rank_column"]}
        columns = {"ra": case["ra_column"], "dec": case["dec_column"]} | rank
        stars, ledger = scanned(shared_data / case["catalog"], columns=columns)
        assert len(stars) > 0.6 * ledger.rows_in, case["catalog"]


@pytest.mark.parametrize("survey", [None, "sdss"])
def test_radians_and_nanojanskys(folder, scanned, survey):
    columns = {"ra": "coord_ra", "dec": "coord_dec", "flux": "r_flux"}
    stars, _ = scanned(folder / "sdss_egs_lsst_refcat", {"magnitude": [15, 22.2]}, survey=survey, columns=columns)
    assert len(stars) == 7884 and stars.ids.dtype == np.int64
    assert (stars.ra_deg.mean(), stars.dec_deg.mean()) == pytest.approx((215.6, 53.1), abs=0.05)


@pytest.mark.parametrize("name", ["usnob1_cosmos_vizier.txt", "2mass_ngc188_vizier.fits", "2mass_m51_irsa.tbl"])
def test_default_cuts_keep_the_brightest_stars(folder, scanned, name):
    cut, uncut = scanned(folder / name)[0], scanned(folder / name, quality_cuts=False)[0]
    np.testing.assert_array_equal(np.sort(cut.mag)[:5], np.sort(uncut.mag)[:5])


def test_a_table_shorter_than_its_header_declares_is_noticed(folder):
    found = describe(CatalogSettings(path=str(folder / "2mass_m16_truncated_irsa.tbl")), Path())
    assert (found.rows, found.declared_rows) == (929, 23938) and "cut short" in found.warnings[0]


@pytest.mark.parametrize(
    "name",
    ["2mass_m31_irsa.tbl", "gaia_ngc188.fits", "gaia_ngc6791.cat", "sdss_daophot_m2.csv", "ucac4_cygnus.dat",
     "gaia_dr1_galactic_centre_archive.vot", "hst_acs_abell2744_sextractor.fits", "sdss_photoobj_000094-1-0012.fits"],
)  # fmt: skip
def test_line_removal_spares_clusters_and_clean_fields(folder, scanned, name):
    stars, _ = scanned(folder / name, **CATALOGS[name][2])
    assert false_line_sources(unit_vectors(stars.ra_deg, stars.dec_deg), stars.mag).mean() < 0.005


def test_what_line_removal_takes_from_usnob_are_the_spikes_of_its_bright_stars(folder, scanned):
    stars, _ = scanned(folder / "usnob1_cosmos_vizier.txt")
    vectors = unit_vectors(stars.ra_deg, stars.dec_deg)
    false, bright = false_line_sources(vectors, stars.mag), stars.mag < 10
    on_a_spike = separation_rad(vectors[:, None], vectors[bright]).min(axis=1) < 120 * ARCSEC
    assert (false & on_a_spike).sum() > 200 and (false & ~on_a_spike).mean() < 0.005
    assert not false[bright].any()
