"""Curation from Python: tables in, and tables out."""

import astropy.units as u
import healpy
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table

import catalogs
import indexer
from catalogs.settings import Simulation
from catalogs.simulate import write_simulation
from indexer.evaluation import cut_fields
from tests.skies import random_stars, write_stars

STARS = random_stars(4000, 30, -10, 1)
RECIPE = {"name": "x", "catalog": {"path": "stars.parquet"}, "tiers": [{"diameter_arcmin": [16, 22]}]}


@pytest.fixture(scope="module")
def on_disk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("disk")
    write_stars(folder / "stars.parquet", STARS)
    return indexer.build(RECIPE, folder / "x", catalog=folder / "stars.parquet", report=False)


def big_endian():
    return Table({name: values.astype(values.dtype.newbyteorder(">")) for name, values in STARS.items()})


KINDS = {
    "pandas": lambda: pd.DataFrame(STARS),
    "pandas with an index": lambda: pd.DataFrame(STARS).set_index("id").sample(frac=1, random_state=0),
    "pandas with odd columns": lambda: pd.DataFrame(STARS | {0: ["a", 1.5] * 2000, "when": pd.Timestamp(0)}),
    "pandas with nullable types": lambda: pd.DataFrame(STARS).convert_dtypes(),
    "pandas from FITS": lambda: pd.DataFrame({name: np.asarray(it) for name, it in big_endian().items()}),
    "astropy": lambda: Table(STARS | {"note": np.array(["a", "bc"] * 2000, object)}),
    "astropy from FITS": big_endian,
    "FITS records": lambda: fits.table_to_hdu(Table(STARS)).data,
    "arrow": lambda: pa.table(STARS),
    "dictionary": lambda: STARS,
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_in_memory_gives_the_index_of_its_file(on_disk, tmp_path, kind):
    index = indexer.build(RECIPE, tmp_path / "x", catalog=KINDS[kind](), report=False)
    assert index.tiers[0].entry == on_disk.tiers[0].entry


def test_such_an_index_can_be_rebuilt_and_forecast_and_its_recipe_needs_no_catalog(tmp_path):
    recipe = {"name": "x", "tiers": RECIPE["tiers"]}
    index = indexer.build(recipe, tmp_path / "x", catalog=pd.DataFrame(STARS), report=False)
    assert indexer.check(index, rebuild=True) == []
    forecast = indexer.evaluate(index, (0.6, 0.6), fields=12).to_pandas()
    assert forecast.field.tolist() == list(range(12))
    assert forecast.solved.sum() >= 11
    other = indexer.evaluate(index, (0.6, 0.6), fields=3, catalog=pd.DataFrame(STARS)[::2])
    assert other.catalog == "a table in memory"


def test_an_astropy_table_keeps_its_frame_units_and_masks():
    sky = SkyCoord(STARS["ra"][:20], STARS["dec"][:20], unit="deg")
    flux = MaskedColumn(10 ** (-0.4 * (STARS["mag"][:20] - 8.9)), unit=u.Jy, mask=np.arange(20) == 3)
    stars = catalogs.read(QTable({"position": sky.fk4, "flux": flux}))
    kept = np.arange(20) != 3
    assert SkyCoord(stars.ra, stars.dec, unit="deg").separation(sky[kept]).max() < 1 * u.mas
    assert np.allclose(stars.mag, STARS["mag"][:20][kept], atol=1e-4)
    assert stars.attrs["ledger"]["removed"]["no magnitude"] == 1


def test_read_applies_the_steps_and_counts_them(tmp_path):
    given = pd.DataFrame(STARS)
    twins = given[:50].assign(id=lambda it: -it.id, dec=lambda it: it.dec + 1e-5, mag=lambda it: it.mag + 0.01)
    given = pd.concat([given, twins])
    limit = given.mag.quantile(0.7)
    stars = catalogs.read(given, (29.5, 31, -11, -10), curate={"magnitude": [None, limit], "merge_radius_arcsec": 0.1})
    wanted = given[given.ra.between(29.5, 31) & given.dec.between(-11, -10) & (given.mag <= limit)]
    assert stars.id.tolist() == wanted.id[wanted.id > 0].tolist()
    ledger = stars.attrs["ledger"]
    assert (ledger["rows_in"], ledger["rows_out"]) == (len(given), len(stars))
    assert ledger["removed"]["near duplicates"] == (wanted.id < 0).sum() > 0
    stars.to_parquet(tmp_path / "saved.parquet")
    assert catalogs.read(tmp_path / "saved.parquet").equals(stars)
    assert list(catalogs.read(given, (200, 0, 1))) == ["id", "ra", "dec", "mag"]


def test_motions_are_kept_or_applied_once():
    given = {"name": ["α Cen"], "ra": [30.0], "dec": [0.0], "mag": [1.0], "pmra": [0.0], "pmdec": [3600.0]}
    stars = catalogs.read(given, epoch=2000, columns={"id": "name"}, units={"motion": "mas/yr"})
    assert stars.iloc[0].tolist() == ["α Cen", 30, 0, 1, 0, 3600, 2000]
    moved = catalogs.read(stars, curate={"epoch": 2010})
    assert catalogs.read(moved, curate={"epoch": 2010}).dec[0] == moved.dec[0] == pytest.approx(0.01)


def test_simulated_stars_stay_simulated_through_a_dataframe(tmp_path):
    write_simulation(Simulation(region={"cone": {"ra": 5, "dec": 5, "radius_deg": 1}}, limit_mag=17), tmp_path / "s")
    stars = catalogs.read(tmp_path / "s")
    assert indexer.build(RECIPE, tmp_path / "x", catalog=stars[stars.mag > 10], report=False).simulated
    stars.to_parquet(tmp_path / "saved.parquet")
    assert catalogs.describe(tmp_path / "saved.parquet").simulated


def test_describe_and_ingest(tmp_path):
    found = catalogs.describe(pd.DataFrame(STARS))
    assert (found.rows, found.roles["mag"]) == (4000, "mag")
    assert "Footprint" in str(found)
    assert catalogs.ingest(Table(STARS), tmp_path / "out", filter="id % 4 = 0").rows_out == 1000
    assert sorted(catalogs.read(tmp_path / "out").id) == sorted(STARS["id"][::4])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: catalogs.read(42), "cannot be read as a table"),
        (lambda: catalogs.read(np.zeros((3, 3))), "cannot be read as a table"),
        (lambda: catalogs.read(pd.DataFrame({"a": [1]})), "right ascension|ra"),
        (lambda: catalogs.read(STARS, (1, 2)), "give a cone"),
        (lambda: catalogs.read(STARS, (1, 95, 1)), "past the pole"),
        (lambda: catalogs.read(STARS, colums={}), "colums"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(catalogs.InputError, match=message):
        call()


def test_a_tier_its_map_and_its_fields_as_dataframes(on_disk):
    tier = on_disk.tiers[0]
    stars = tier.to_pandas()
    given = pd.DataFrame(STARS).set_index("id").loc[stars.id]
    assert np.allclose(stars[["ra", "dec"]], given[["ra", "dec"]], rtol=0, atol=1e-6)
    assert np.allclose(stars.mag, given.mag, atol=0.002)
    density = indexer.density_map(on_disk)
    pixels = pd.Series(healpy.ang2pix(density.attrs["nside"], stars.ra, stars.dec, lonlat=True))
    assert density.stars[density.stars > 0].to_dict() == pixels.value_counts().to_dict()
    assert density.patterns.sum() == tier.patterns
    assert np.allclose(healpy.pix2ang(density.attrs["nside"], density.index, lonlat=True), [density.ra, density.dec])
    field = cut_fields(on_disk, (0.5, 0.5), 1)[0]
    assert np.array_equal(field.to_pandas()[["x", "y"]], field.xy)
    with pytest.raises(indexer.InputError, match="no tier 1"):
        indexer.density_map(on_disk, 1)
