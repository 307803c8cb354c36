import json
import signal
import subprocess
import sys
from pathlib import Path

import healpy
import numpy as np
import pyarrow.parquet as pq
import pytest

from catalogs.base.errors import InputError
from catalogs.reading.ingesting import ingest
from catalogs.reading.scan import open_catalog
from catalogs.settings import CatalogSettings, Simulation
from catalogs.simulate import write_simulation


@pytest.fixture
def gaia(written):
    values = np.random.default_rng(0).uniform([0, -90, -900, -900, 5], [360, 90, 900, 900, 20], (500, 5))
    rows = [f"{2**62 + k},{','.join(map(str, row))}\n" for k, row in enumerate(values)]
    return written("source_id,ra,dec,pmra,pmdec,phot_g_mean_mag\n" + "".join(rows))


def as_rows(stars):
    return sorted(zip(stars.ids.tolist(), stars.ra_deg, stars.dec_deg, stars.mag, strict=True))


@pytest.mark.parametrize("settings", [{}, {"survey": "gaia", "band": "G"}])
def test_an_ingested_catalog_gives_the_same_stars_at_any_epoch(gaia, tmp_path, scanned, settings):
    ingest(CatalogSettings(path=str(gaia)), tmp_path / "out", buffer_rows=64)
    direct, through = scanned(gaia, {"epoch": 1950})[0], scanned(tmp_path / "out", {"epoch": 1950}, **settings)[0]
    assert as_rows(direct) == as_rows(through)
    catalog = open_catalog(CatalogSettings(path="out", **settings), tmp_path)
    assert (catalog.survey, catalog.band, catalog.epoch, catalog.simulated) == ("gaia", "g", 2016, False)


def test_each_file_is_one_cell_of_sky_and_the_folder_has_its_provenance(gaia, tmp_path):
    ingest(CatalogSettings(path=str(gaia)), tmp_path / "out")
    record = json.loads((tmp_path / "out" / "_provenance.json").read_text())
    assert (record["format_version"], record["rows"], record["sources"][0]["name"]) == (1, 500, "stars.csv")
    assert len(record["files"]) == 48 and pq.read_table(tmp_path / "out").num_rows == 500
    for name in record["files"]:
        columns = pq.read_table(tmp_path / "out" / name).to_pydict()
        cells = healpy.ang2pix(2 ** record["healpix_order"], columns["ra"], columns["dec"], nest=True, lonlat=True)
        assert set(cells) == {int(name.split("-")[1])}


def test_sources_with_different_columns_share_one_schema(written, tmp_path):
    first = written("id,ra,dec,mag\n7,40,1,9\n", "a.csv")
    second = written("name,ra,dec,mag,pmra (mas/yr),pmdec (mas/yr)\nα Cen,220,-60,0,-3600,700\n", "b.csv")
    ingest(CatalogSettings(path=str(first)), tmp_path / "out", more_paths=[str(second)], buffer_rows=1)
    table = pq.read_table(tmp_path / "out").sort_by("ra").to_pydict()
    assert table["id"] == ["7", "α Cen"]
    np.testing.assert_array_equal(table["pmra"], [np.nan, -3600])


def test_simulated_stars_stay_marked(tmp_path):
    write_simulation(Simulation(limit_mag=3), tmp_path / "sky")
    ingest(CatalogSettings(path=str(tmp_path / "sky")), tmp_path / "out")
    assert open_catalog(CatalogSettings(path="out"), tmp_path).simulated


def test_a_failed_ingest_loses_nothing(gaia, written, tmp_path, scanned):
    out = tmp_path / "out"
    ingest(CatalogSettings(path=str(gaia)), out)
    with pytest.raises(InputError, match="no declination"):
        ingest(CatalogSettings(path=str(written("ra,dec,mag\n40,91,9\n", "bad.csv"))), out, force=True)
    with pytest.raises(InputError, match="holds the files to be ingested"):
        ingest(CatalogSettings(path=str(out)), out)
    with pytest.raises(InputError, match="something other than an earlier ingested"):
        ingest(CatalogSettings(path=str(gaia)), written("mine", "other/thesis.tex").parent)
    assert len(scanned(out)[0]) == 500
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bad.csv", "other", "out", "stars.csv"]


def test_another_band_a_lost_file_and_a_newer_format_are_refused(gaia, tmp_path, scanned):
    out = tmp_path / "out"
    ingest(CatalogSettings(path=str(gaia)), out)
    with pytest.raises(InputError, match="ingest it again in that band"):
        scanned(out, band="rp")
    first = min(out.glob("*.parquet"))
    newer = pq.read_table(first).replace_schema_metadata({"sky_indexer": '{"format_version": 2, "kind": "ingested"}'})
    pq.write_table(newer, first)
    with pytest.raises(InputError, match="newer format"):
        scanned(out)
    first.unlink()
    with pytest.raises(InputError, match=f"has lost its file {first.name}"):
        open_catalog(CatalogSettings(path=str(out)), Path())


@pytest.mark.slow
def test_a_killed_ingest_leaves_the_earlier_catalog(gaia, tmp_path):
    ingest(CatalogSettings(path=str(gaia)), tmp_path / "out")
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    script = (
        "import os, pathlib, sys; from catalogs.reading.ingesting import ingest; "
        "from catalogs.settings import CatalogSettings; "
        "import types; kill = types.SimpleNamespace(update=lambda *_: os.kill(os.getpid(), 9)); "
        "ingest(CatalogSettings(path=sys.argv[1]), pathlib.Path(sys.argv[2]), progress=kill)"
    )
    assert subprocess.run([sys.executable, "-c", script, gaia, tmp_path / "out"]).returncode == -signal.SIGKILL
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before
