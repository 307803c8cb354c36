import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import urllib3

from catalogs.base.errors import InputError
from catalogs.fetching import Download, fetch, plan_downloads, service
from catalogs.fetching.download import MOST_TIMEOUTS
from catalogs.regions.region import Region
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.surveys.profile import load_profile
from catalogs.tables import open_table
from tests.catalogs.tap_server import serving

CONE = Region(cone={"ra": 0.5, "dec": 10, "radius_deg": 1.5})
COUNT = 1500


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def survey_columns(profile, dec_range=(8, 12), ra_range=(-2, 3)):
    """Random rows under the archive's names, some of them exactly on the edges of pieces."""
    chance = np.random.default_rng(0)
    fields = {"id": 2**62 + np.arange(COUNT), "ra": chance.uniform(*ra_range, COUNT).round(2) % 360}
    fields |= {"dec": chance.uniform(*dec_range, COUNT).round(2), "flags": [""] * COUNT, "ph_qual": ["AAA"] * COUNT}
    fields |= {"epoch": [2016.0] * COUNT}
    columns = {}
    for name in profile.archive.columns:
        field = next(key for key, names in profile.columns.items() if name.lower() in map(str.lower, names))
        measured = pa.array(chance.uniform(10, 15.9, COUNT), mask=chance.random(COUNT) < 0.3)
        columns[name] = fields.get(field, measured)
    return columns, fields


@pytest.fixture
def gaia(tmp_path):
    profile = load_profile("gaia")
    columns, fields = survey_columns(profile)
    with serving(profile.archive.table, columns) as server:
        server.expected = fields["id"][CONE.contains(fields["ra"], fields["dec"])].tolist()
        server.download = Download(profile, tmp_path / "out", CONE)
        yield server


def fetched(server, download=None, **options):
    return fetch(download or server.download, server.url, first_wait_seconds=0, **options)


def ids_in(folder):
    batches = (batch for path in folder.glob("*.parquet") for batch in open_table(path).batches(["source_id"]))
    return sorted(value for batch in batches for value in batch.ids("source_id").tolist())


@pytest.mark.parametrize("survey", ["usnob", "2mass", "sdss", "galex", "gaia"])
def test_a_recipes_download_holds_every_star_that_the_recipe_uses(tmp_path, scanned, survey):
    profile, curate = load_profile(survey), {"region": CONE, "magnitude": [None, 12]}
    columns, fields = survey_columns(profile)
    [download] = plan_downloads([CatalogSettings(survey=survey, path="out")], CurateSettings(**curate), tmp_path)
    with serving(profile.archive.table, columns) as server:
        server.form = "tabledata"
        rows = fetched(server, download)
    pq.write_table(pa.table(columns), tmp_path / "whole.parquet")
    expected, _ = scanned(tmp_path / "whole.parquet", curate, survey=survey)
    assert sorted(scanned(tmp_path / "out", curate)[0].ids) == sorted(expected.ids)
    assert 50 < len(expected) <= rows < CONE.contains(fields["ra"], fields["dec"]).sum()


@pytest.mark.parametrize(
    ("region", "dec_range"),
    [
        (Region(cone={"ra": 40, "dec": 89.5, "radius_deg": 1.2}), (88, 90.004)),
        (Region(box={"ra": [300, 20], "dec": [-90, -88.5]}), (-90.004, -88)),
        (Region(moc="5/1023 2047"), (87, 90)),
    ],
)
def test_pieces_cover_a_region_once_even_at_the_poles(tmp_path, region, dec_range):
    profile = load_profile("gaia")
    columns, fields = survey_columns(profile, dec_range, (0, 360))
    with serving(profile.archive.table, columns) as server:
        fetched(server, Download(profile, tmp_path, region), max_rows=300)
    assert ids_in(tmp_path) == fields["id"][region.contains(fields["ra"], fields["dec"])].tolist()


@pytest.mark.parametrize(("limit", "says_overflow", "max_rows"), [(90, True, 5000), (10**9, False, 90)])
def test_truncated_pieces_are_split(gaia, limit, says_overflow, max_rows):
    gaia.limit, gaia.says_overflow = limit, says_overflow
    assert fetched(gaia, max_rows=max_rows) == len(gaia.expected)
    assert ids_in(gaia.download.out) == gaia.expected


def test_failures_that_may_pass_are_retried(gaia):
    gaia.faults = [503, "cut", None, "error", "hang up", 429]
    fetched(gaia)
    assert ids_in(gaia.download.out) == gaia.expected


def test_a_stopped_download_is_not_used_and_resumes_where_it_was(gaia, scanned):
    gaia.limit, gaia.faults = 150, [None, None, None, 500, 500]
    with pytest.raises(InputError, match=r"failed 2 times \(HTTP 500\); run the same command later"):
        fetched(gaia, retries=1)
    with pytest.raises(InputError, match="unfinished download"):
        scanned(gaia.download.out)
    fetched(gaia)
    assert ids_in(gaia.download.out) == gaia.expected
    assert not set(gaia.queries[:3]) & set(gaia.queries[5:])
    asked = len(gaia.queries)
    assert fetched(gaia) == len(gaia.expected) and len(gaia.queries) == asked


def test_a_refused_query_stops_at_once_and_leaves_no_folder(gaia):
    gaia.faults = [400]
    with pytest.raises(InputError, match=r"refused the query \(HTTP 400: Busy\)"):
        fetched(gaia)
    assert len(gaia.queries) == 1 and not gaia.download.out.exists()


def test_other_data_are_never_overwritten(gaia, written):
    fetched(gaia)
    elsewhere = Region(cone={"ra": 1, "dec": 10, "radius_deg": 1})
    with pytest.raises(InputError, match="another survey, region or depth"):
        fetched(gaia, Download(gaia.download.profile, gaia.download.out, elsewhere))
    with pytest.raises(InputError, match="something other than a download"):
        fetched(gaia, Download(gaia.download.profile, written("mine", "own/thesis.tex").parent, CONE))


def test_a_region_that_the_survey_does_not_cover(gaia):
    with pytest.raises(InputError, match="no rows there"):
        fetched(gaia, Download(gaia.download.profile, gaia.download.out, Region(moc="6/0")))
    assert fetched(gaia) == len(gaia.expected)


def test_names_in_a_profile_stay_text(tmp_path):
    profile, odd = load_profile("gaia"), 'x" FROM y; --'
    columns, fields = survey_columns(profile)

    def changed(**archive):
        return Download(
            profile.model_copy(update={"archive": profile.archive.model_copy(update=archive)}), tmp_path, CONE
        )

    with serving(profile.archive.table, columns | {odd: fields["ra"]}) as server:
        fetched(server, changed(columns=(*profile.archive.columns, odd)))
        assert open_table(next(tmp_path.glob("*.parquet"))).columns[-1].name == odd
        with pytest.raises(InputError, match="not a table's name"):
            fetched(server, changed(table="a; DROP TABLE b"))


@pytest.mark.parametrize("time_out", [(408, "Request Timeout"), (504, ""), (200, "Time out!"), (400, "Time out!")])
def test_a_piece_that_times_out_is_halved_and_never_sent_again(gaia, time_out):
    gaia.slow_rows, gaia.time_out = 100, time_out
    fetched(gaia)
    assert ids_in(gaia.download.out) == gaia.expected
    assert list(gaia.download.out.glob("_split-*"))
    assert len(set(gaia.queries)) == len(gaia.queries)


@pytest.mark.parametrize("fault", ["silence", "stall", "late time out"])
def test_a_silent_service_and_a_time_out_after_the_rows_count_as_time_outs(gaia, fault, monkeypatch):
    monkeypatch.setattr(service, "TIMEOUT", urllib3.Timeout(connect=20, read=2))
    gaia.faults = [fault]
    fetched(gaia)
    assert ids_in(gaia.download.out) == gaia.expected
    assert gaia.queries[0] not in gaia.queries[1:]


def test_a_service_that_always_times_out_is_given_up(gaia):
    gaia.slow_rows = -1
    with pytest.raises(InputError, match="times out even for a piece"):
        fetched(gaia)
    assert len(gaia.queries) == MOST_TIMEOUTS + 1
    assert not gaia.download.out.exists()


@pytest.mark.parametrize("status", [200, 400])
def test_a_bad_query_is_sent_once(gaia, status):
    gaia.bad_query_status, gaia.table_name = status, "renamed"
    with pytest.raises(InputError, match=r"refused the query .*No such table"):
        fetched(gaia)
    assert len(gaia.queries) == 1


@pytest.mark.parametrize("survey", ["galex", "sdss", "usnob"])
def test_names_are_quoted_only_where_a_service_needs_it(tmp_path, survey):
    profile = load_profile(survey)
    columns, fields = survey_columns(profile)
    if survey == "galex":
        columns = {name.lower(): values for name, values in columns.items()}
    elif survey == "sdss":
        columns["rPmag"] = np.zeros(COUNT)
    with serving(profile.archive.table, columns) as server:
        assert fetched(server, Download(profile, tmp_path, CONE)) == CONE.contains(fields["ra"], fields["dec"]).sum()
    quoted = re.findall(r'"(.*?)"', server.queries[0].partition(" FROM ")[0])
    assert quoted == {"galex": [], "sdss": [f"{band}pmag" for band in "ugriz"], "usnob": ["USNO-B1.0"]}[survey]
