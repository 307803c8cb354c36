"""A recipe takes the catalog that it is given, and keeps its motions. All but the shared stars are simulated."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import catalogs
import indexer
import solver
from catalogs.base.errors import InputError
from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from catalogs.stars import Ledger
from indexer.recipe.inputs import open_inputs
from indexer.recipe.opening import with_survey
from indexer.recipe.origin import inputs_of

COUNT = 600
RA, DEC, MAG = np.random.default_rng(8).uniform([150, 20, 10], [150.6, 20.6, 16], (COUNT, 3)).T
TABLES = {
    "sdss": {"objID": range(COUNT), "psfMag_g": MAG + 1, "psfMag_r": MAG, "imag": MAG - 3},
    "2mass": {"j_m": MAG - 2, "h_m": MAG - 3, "k_m": MAG - 4},
    "gaia": {"phot_g_mean_mag": MAG, "phot_bp_mean_mag": MAG + 1},
    "usnob": {"R2mag": MAG},
    "ugri": {"u": MAG + 2, "g": MAG + 1, "r": MAG, "i": MAG - 3},
    "plain": {"mag": MAG, "Imag": MAG - 3},
}


def table(kind, **more):
    return pd.DataFrame({"ra": RA, "dec": DEC, **TABLES[kind], **more})


def recipe(curate=None, **catalog):
    catalog = {"survey": "usnob", "band": "red", "path": "absent"} | catalog
    tiers = [{"diameter_arcmin": [8, 11]}]
    return indexer.load_recipe({"name": "x", "catalog": catalog, "curate": curate, "tiers": tiers})


@pytest.fixture
def saved(tmp_path):
    def save(frame, name="stars.csv"):
        frame.to_csv(tmp_path / name, index=False)
        return str(tmp_path / name)

    return save


def read_as(inputs):
    mags = np.concatenate([stars.mag for stars, _ in inputs.batches(Ledger())])
    (entry,) = inputs.described()
    return entry["survey"], entry["band"], round(float(np.mean(mags) - MAG.mean()), 2)


@pytest.mark.parametrize(
    ("kind", "band", "expected"),
    [
        ("sdss", "red", ("sdss", "r", 0)),
        ("sdss", "blue", ("sdss", "g", 1)),
        ("2mass", "red", ("2mass", "j", -2)),
        ("gaia", "red", ("gaia", "g", 0)),
        ("gaia", "blue", ("gaia", "bp", 1)),
        ("usnob", "red", ("usnob", "red", 0)),
        ("ugri", "red", (None, "r", 0)),
        ("ugri", "infrared", (None, "i", -3)),
        ("plain", "red", (None, "mag", 0)),
    ],
)
def test_a_file_is_read_as_what_it_shows(saved, kind, band, expected):
    path = saved(table(kind))
    assert read_as(open_inputs(recipe(band=band), path)) == expected
    if kind != "plain":
        assert read_as(open_inputs(recipe(band=band, path=path))) == expected


def test_settings_for_the_recipes_survey_are_not_applied_to_another(saved):
    inputs = open_inputs(recipe(filter="ndet > 2", epoch=1990, columns={"id": "USNO-B1.0"}), saved(table("gaia")))
    assert (read_as(inputs), inputs.catalogs[0].epoch) == (("gaia", "g", 0), 2016)
    assert "columns, epoch and filter is not applied" in inputs.recipe.notices[1]


def test_ingested_folders_and_tables_in_memory_keep_their_survey_and_band(tmp_path):
    catalogs.ingest(table("sdss"), tmp_path / "ingested", band="g")
    assert read_as(open_inputs(recipe(), tmp_path / "ingested")) == ("sdss", "g", 1)
    assert read_as(open_inputs(recipe(survey="sdss", band="r"), tmp_path / "ingested")) == ("sdss", "g", 1)
    assert read_as(open_inputs(recipe(), table("2mass"))) == ("2mass", "j", -2)
    with pytest.raises(InputError, match="ingested in band g, not r"):
        open_inputs(with_survey(recipe(), None, "r"), tmp_path / "ingested")


@pytest.mark.parametrize(
    ("kind", "survey", "band", "expected"),
    [
        ("2mass", None, "k", ("2mass", "k", -4)),
        ("ugri", "sdss", None, ("sdss", "r", 0)),
        ("ugri", None, "u", (None, "u", 2)),
        ("sdss", "usnob", "infrared", ("usnob", "infrared", -3)),
    ],
)
def test_a_chosen_survey_or_band_overrides_the_rest(saved, kind, survey, band, expected):
    assert read_as(open_inputs(with_survey(recipe(), survey, band), saved(table(kind)))) == expected


def test_another_survey_is_not_fetched_from_the_recipes_path():
    (settings,) = with_survey(recipe(), "2mass", None, fetch=True).catalogs
    assert (settings.survey, settings.band, settings.path) == ("2mass", "j", None)


def test_a_folder_of_two_surveys_is_refused(saved, tmp_path):
    saved(table("gaia"), "a.csv")
    saved(table("sdss"), "b.csv")
    with pytest.raises(InputError, match=r"b\.csv is a table of sdss"):
        catalogs.read(tmp_path)


def test_files_of_one_survey_are_one_catalog_and_are_found_again(saved, tmp_path):
    paths = [saved(table("sdss")[start::2], f"{start}.csv") for start in (0, 1)]
    whole = indexer.build(recipe(), tmp_path / "whole", catalog=saved(table("sdss")), report=False)
    index = indexer.build(recipe(), tmp_path / "index", catalog=paths, report=False)
    assert index.manifest["tiers"] == whole.manifest["tiers"]
    assert str(tmp_path) not in json.dumps(index.manifest)
    assert indexer.check(index.path, rebuild=True) == []
    (tmp_path / "moved").mkdir()
    for path in paths:
        shutil.move(path, tmp_path / "moved")
    assert inputs_of(index.path, index.manifest, tmp_path / "moved").described() == index.manifest["catalogs"]


@pytest.mark.parametrize(("shift_deg", "notice"), [(0, "by adding +2.000"), (1, "shares too few stars")])
def test_files_of_two_surveys_share_one_scale_where_they_can(saved, tmp_path, shift_deg, notice):
    paths = [saved(table("sdss")[:400], "a.csv"), saved(table("2mass", ra=RA + shift_deg)[300:], "b.csv")]
    index = indexer.build(recipe(), tmp_path / "index", catalog=paths, report=False)
    assert [entry["survey"] for entry in index.manifest["catalogs"]] == ["sdss", "2mass"]
    assert index.manifest["ledger"]["rows_out"] == COUNT + 100 * shift_deg
    assert any(notice in text for text in index.manifest["ledger"]["notices"])
    assert indexer.check(index.path, rebuild=True) == []
    assert indexer.check(index.path, rebuild=True, catalog=paths[1]) == []


def built(tmp_path, path, name="index", curate=None, **catalog):
    settings = recipe(curate, survey=None, band=None, path=path, **catalog)
    return indexer.build(settings, tmp_path / name, report=False)


def test_motions_are_kept_by_default_and_move_nothing(saved, tmp_path):
    path = saved(table("plain", pmra=60.0, pmdec=-40.0))
    kept = built(tmp_path, path, epoch=2000)
    dropped = built(tmp_path, path, "dropped", {"keep_motions": False}, epoch=2000)
    assert [index.tiers[0].has_motions for index in (kept, dropped)] == [True, False]
    assert np.array_equal(kept.tiers[0].vectors(), dropped.tiers[0].vectors())
    assert kept.manifest["ledger"] == dropped.manifest["ledger"]
    assert indexer.check(kept.path, rebuild=True) == indexer.check(dropped.path, rebuild=True) == []
    assert indexer.export(kept, tmp_path / "exported")


def test_rows_of_several_epochs_are_brought_to_one(saved, tmp_path):
    epochs = np.where(np.arange(COUNT) % 3, 2016.0, 2000.0)
    moving = table("plain", id=range(COUNT), dec=DEC + (epochs - 2016) / 36_000, pmra=0, pmdec=100, ref_epoch=epochs)
    (tier,) = built(tmp_path, saved(moving)).tiers
    assert tier.epoch == 2016
    assert separation_rad(tier.vectors(), unit_vectors(RA, DEC)[tier.ids()]).max() < 0.001 * ARCSEC


@pytest.mark.parametrize("more", [{}, {"ref_epoch": 57000.5}])
def test_motions_with_no_epoch_are_refused_only_if_asked_for(saved, tmp_path, more):
    path = saved(table("plain", pmra=0.01, pmdec=0.02, **more))
    index = built(tmp_path, path)
    assert not index.tiers[0].has_motions
    assert "no known epoch, so they cannot be used" in index.manifest["ledger"]["notices"][0]
    with pytest.raises(InputError, match="no known epoch"):
        built(tmp_path, path, curate={"keep_motions": True})


def test_a_catalog_without_motions_builds_as_if_they_were_dropped(saved, tmp_path):
    path = saved(table("plain"))
    assert built(tmp_path, path).manifest == built(tmp_path, path, "dropped", {"keep_motions": False}).manifest


def test_a_patch_that_is_too_small_is_called_so(saved, tmp_path):
    path = saved(table("plain", ra=150 + (RA - 150) / 12, dec=20 + (DEC - 20) / 12))
    with pytest.raises(InputError, match=r"the patch is too small .* on about 8\.\d+ arcmin²"):
        built(tmp_path, path)


REAL = {
    "2mass_m16_truncated_irsa.tbl": "2mass",
    "2mass_m31_irsa.tbl": "2mass",
    "2mass_m51_irsa.tbl": "2mass",
    "2mass_m51_vizier.xml": "2mass",
    "2mass_ngc188_vizier.ecsv": "2mass",
    "2mass_ngc188_vizier.fits": "2mass",
    "2mass_ra127_dec1_vizier.vot": "2mass",
    "gaia_dr1_galactic_centre_archive.vot": "gaia",
    "gaia_ngc188.fits": "gaia",
    "gaia_ngc6791.cat": "gaia",
    "sdss_dr9_ra127_dec1_vizier.vot": "sdss",
    "sdss_photoobj_000094-1-0012.fits": "sdss",
    "usnob1_cosmos_vizier.txt": "usnob",
    "usnob1_ecdfs_vizier.txt": "usnob",
    "usnob1_zone0000_native.cat": "usnob",
    "usnob1_zone0000_vizier.json": "usnob",
    # Nothing in these shows their survey.
    "gaia_dr1_ra203_dec38_scamp.cat": None,
    "gaia_lmc_stsci.ecsv": None,
    "sdss_daophot_m2.csv": None,
    "sdss_egs_lsst_refcat": None,
    "sdss_ngc6791.cat": None,
}


@pytest.mark.parametrize("name", REAL)
def test_the_papers_recipe_takes_each_real_extract(shared_data, tmp_path, name):
    path = shared_data / "catalogs" / name
    if name in ("2mass_m51_vizier.xml", "gaia_lmc_stsci.ecsv"):
        with pytest.raises(InputError, match="the patch is too small"):
            indexer.build("sdss_4-5.6arcmin", tmp_path / "index", catalog=path, report=False)
    else:
        index = indexer.build("sdss_4-5.6arcmin", tmp_path / "index", catalog=path, report=False)
        assert index.manifest["catalogs"][0]["survey"] == REAL[name]


def test_the_index_of_stripe_82_solves_a_real_sdss_frame(shared_data, tmp_path):
    path = shared_data / "catalogs" / "sdss_stripe82_coadd_ra336_casjobs.fits"
    index = indexer.build("sdss_4-5.6arcmin", tmp_path / "index", catalog=path, report=False)
    assert [index.manifest["catalogs"][0][key] for key in ("survey", "band")] == ["sdss", "r"]
    picture = solver.read_input(shared_data / "images" / "sdss_frame-r-000094-1-0012.fits.bz2")
    result = solver.Solver([index]).solve_image(picture, ignore_header=True, timeout_s=np.inf)
    truth = unit_vectors(picture.header["CRVAL1"], picture.header["CRVAL2"])
    assert separation_rad(unit_vectors(result.ra_deg, result.dec_deg), truth) < ARCSEC
