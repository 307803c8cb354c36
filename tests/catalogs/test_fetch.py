"""`catalog fetch` against DaCHS, a real TAP service, and the geometry that a download rests on."""

import re
from contextlib import ExitStack

import healpy
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import catalogs
from catalogs.base.errors import InputError
from catalogs.fetching import service
from catalogs.fetching.download import fetch
from catalogs.fetching.open_cells import CellCut, OpenCells, boxes_around
from catalogs.fetching.request import Download, plan_downloads
from catalogs.regions.region import as_region
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.sky.boxes import padded_boxes
from catalogs.sky.cell_boxes import cell_boxes
from catalogs.surveys.profile import load_profile
from tests.catalogs import archive
from tests.catalogs.archive import PATCHES
from tests.skies import random_stars

CONE = (*PATCHES["across RA 0"], 0.3)
REGIONS = {
    "cone across RA 0": CONE,
    "cone over the pole": (40, 89.8, 0.3),
    "box at the pole": (300, 20, 89.4, 90),
    "MOC": {"moc": "8/65535 131071 447080"},
    "union": {"union": [{"cone": {"ra": 188, "dec": 14.45, "radius_deg": 0.2}}, {"moc": "8/65535"}]},
}


def ids_in(folder):
    return sorted(pq.read_table(sorted(folder.glob("piece-*")), columns=["source_id"])["source_id"].to_pylist())


def expected_ids(region):
    rows = archive.gaia_rows()
    return rows["source_id"][as_region(region).contains(rows["ra"], rows["dec"])].tolist()


def gaia(folder, region=CONE, **changes):
    profile = load_profile("gaia")
    profile = profile.model_copy(update={"archive": profile.archive.model_copy(update=changes)})
    return Download.of_survey(profile, folder, as_region(region))


@pytest.mark.parametrize("region", REGIONS.values(), ids=REGIONS)
def test_answers_that_overflow_are_split_and_cover_a_region_once(dachs, offline, tmp_path, region):
    fetch(gaia(tmp_path / "out", region, rows_per_deg2=1), dachs.url, max_rows=900)
    assert ids_in(tmp_path / "out") == expected_ids(region)
    assert len(list(tmp_path.glob("out/piece-*"))) > 1


def test_a_large_piece_is_a_job_that_is_removed_afterwards(dachs, offline, tmp_path):
    before = len(dachs.sent())
    fetch(gaia(tmp_path / "out", sync_rows=10), dachs.url)
    assert ids_in(tmp_path / "out") == expected_ids(CONE)
    assert not [path for path, _ in dachs.sent()[before:] if path.endswith("/sync")]
    with service.TapClient(dachs.url)._session as session:
        assert "jobref" not in session.get(f"{dachs.url}/async").text


def test_a_query_that_is_too_slow_becomes_a_job(dachs, offline, tmp_path, monkeypatch):
    run_job = service.TapClient._run_job
    with ExitStack() as restart, ExitStack() as blockage:

        def unblocked(*arguments):
            blockage.close()
            return run_job(*arguments)

        monkeypatch.setattr(service.TapClient, "_run_job", unblocked)
        dachs.start(sync_seconds=1)
        restart.callback(dachs.start)
        blockage.enter_context(dachs.blocked("gaiadr3.gaia_source"))
        before = len(dachs.sent())
        fetch(gaia(tmp_path / "out", sync_rows=10**6), dachs.url)
        assert [path for path, _ in dachs.sent()[before:] if path.endswith("sync")] == ["/tap/sync", "/tap/async"]
    assert ids_in(tmp_path / "out") == expected_ids(CONE)


def test_a_job_survives_a_restart_of_the_service(dachs, offline, tmp_path, monkeypatch):
    fetch_result = service.TapClient._answer
    restarts = []

    def after_a_crash(*arguments, **options):
        (dachs.start if restarts else dachs.stop)()
        restarts.append(True)
        return fetch_result(*arguments, **options)

    monkeypatch.setattr(service.TapClient, "_answer", after_a_crash)
    before = len(dachs.sent())
    fetch(gaia(tmp_path / "out", sync_rows=10), dachs.url)
    assert ids_in(tmp_path / "out") == expected_ids(CONE)
    assert len(restarts) == 2
    assert [path for path, _ in dachs.sent()[before:]].count("/tap/async") == 1


def test_a_recipes_download_holds_every_star_that_the_recipe_uses(dachs, offline, tmp_path):
    curate = {"region": as_region(CONE), "magnitude": [15, 18], "epoch": 2040.0}
    [download] = plan_downloads([CatalogSettings(survey="gaia", path="out")], CurateSettings(**curate), tmp_path)
    rows = fetch(download, dachs.url)
    expected = catalogs.read(pa.table(archive.gaia_rows()), curate=curate)
    assert sorted(catalogs.read("out", curate=curate).id) == sorted(expected.id)
    assert set(expected.id) - set(expected_ids(CONE)), "no star has moved into the region"
    assert rows < len(expected_ids(CONE)) / 3


def test_other_data_are_never_overwritten(dachs, offline, tmp_path, written):
    fetch(gaia(tmp_path / "out"), dachs.url)
    with pytest.raises(InputError, match="another survey, region or depth"):
        catalogs.fetch("gaia", "out", CONE, limit_mag=15, url=dachs.url)
    with pytest.raises(InputError, match="something other than a download"):
        catalogs.fetch("gaia", written("mine", "own/thesis.tex").parent, CONE, url=dachs.url)


def test_a_region_that_the_survey_does_not_cover(dachs, offline, tmp_path):
    with pytest.raises(InputError, match="no rows there"):
        catalogs.fetch("gaia", "out", (100, 0, 0.1), url=dachs.url)
    assert not list(tmp_path.glob("out/*"))


def test_names_in_a_profile_stay_text(dachs, offline, tmp_path):
    odd = (*load_profile("gaia").archive.columns, 'x" FROM y; --')
    with pytest.raises(InputError, match=r"refused the query .*No such field.*FROM y; --"):
        fetch(gaia(tmp_path, columns=odd), dachs.url)
    with pytest.raises(InputError, match="not a table's name"):
        fetch(gaia(tmp_path, table="a; DROP TABLE b"), dachs.url)


@pytest.mark.parametrize("survey", ["usnob", "2mass", "sdss", "galex", "gaia"])
def test_the_service_parses_the_query_of_every_band_and_names_are_quoted_only_where_needed(dachs, offline, survey):
    profile = load_profile(survey)
    quoted = {"sdss": {f"{band}pmag" for band in "ugriz"}, "usnob": {"USNO-B1.0"}}.get(survey, set())
    client = service.TapClient(dachs.url)
    for band in profile.bands:
        query = Download.of_survey(profile, None, None, band).query
        adql = query.rows([query.in_layer(10, 12, with_missing=True)]).replace(
            profile.archive.table, "absent.such_table"
        )
        assert set(re.findall(r'"(.*?)"', adql)) == quoted
        with pytest.raises(service.BadQuery, match="Could not locate table"):
            client.ask(adql, 10)
    client.close()


@pytest.mark.parametrize("nside", [1, 3, 440])
def test_a_cells_box_holds_its_outline(nside):
    cells = np.unique(np.r_[0:12, np.random.default_rng(0).integers(0, 12 * nside**2, 500), 12 * nside**2 - 1])
    for cell, (west, east, south, north) in zip(cells, cell_boxes(nside, cells), strict=True):
        ra, dec = healpy.vec2ang(healpy.boundaries(nside, cell, step=5).T, lonlat=True)
        assert (dec.min(), dec.max()) == pytest.approx((south, north), abs=1e-6)
        assert ((ra[np.abs(dec) < 89.9999] - west + 1e-7) % 360).max() == pytest.approx(east - west, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("region", [*REGIONS.values(), (10, -90, 0.01), (0, 0, 120), (350, 5, -90, 90)], ids=str)
def test_the_boxes_of_open_cells_hold_the_whole_region(region):
    region = as_region(region)
    nside = 20 if region.area_deg2() > 100 else 431
    cells = OpenCells(CellCut(nside, 10), region, finest_deg=10 / nside)
    boxes = padded_boxes(boxes_around([cells], spare_deg2=0), 1e-9)
    # A box that reaches a pole is taken to hold every RA in its last degree.
    cap_deg2 = np.pi * min(90 - region.box.dec[0], 1) ** 2 if region.box and region.box.dec[1] == 90 else 0
    assert len(cells.cells) * cells.cut.side_deg**2 < 4 * region.area_deg2() + cap_deg2 + 0.2
    for shape in region.shapes:
        stars = random_stars(5000, *shape.bounding_cone())
        inside = region.contains(stars["ra"], stars["dec"])
        ra, dec = stars["ra"][inside, None], stars["dec"][inside, None]
        assert np.isin(healpy.ang2pix(nside, ra, dec, lonlat=True), cells.cells).all()
        assert ((boxes[:, 0] <= ra) & (ra <= boxes[:, 1]) & (boxes[:, 2] <= dec) & (dec <= boxes[:, 3])).any(1).all()
