"""What a download does when a TAP service misbehaves."""

import pytest
import requests

import catalogs
from catalogs.base import retrying
from catalogs.base.errors import InputError, ServerDown
from catalogs.fetching.transfer import MOST_TIMEOUTS
from tests.catalogs.tap_server import serving
from tests.skies import random_stars

CONE = (0.1, 10, 0.5)
STARS = random_stars(1234, *CONE)


@pytest.fixture
def tap(offline):
    names = {"id": "source_id", "mag": "phot_g_mean_mag"}
    with serving({names.get(name, name): column for name, column in STARS.items()}) as server:
        yield server


def fetched_ids(url):
    return sorted(catalogs.read(catalogs.fetch("gaia", "out", CONE, url=url)).id)


def test_failures_that_may_pass_are_retried_after_the_wait_that_is_asked_for(tap, monkeypatch):
    waits = []
    monkeypatch.setattr(retrying.time, "sleep", waits.append)
    tap.retry_after = "7"
    for faults in ([(503, "Down"), "cut", (200, "Busy")], ["hang up", (429, ""), "web page"]):
        tap.faults = list(faults)
        assert sorted(catalogs.read(catalogs.fetch("gaia", str(len(waits)), CONE, url=tap.url)).id) == list(STARS["id"])
    assert waits == [7, 7, 7, 0, 7, 7]


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    [(408, ""), (504, ""), (200, "Time out!"), (400, "Time out!"), "silence", "stall", "late time out", "silent limit"],
)
def test_a_piece_that_is_too_slow_or_too_large_is_halved_and_never_sent_again(tap, fault, monkeypatch):
    send = requests.Session.request

    def impatient_once(session, method, url, **options):
        """Only the answer that never ends has a short time limit, so no other can miss one."""
        if url.endswith("/sync"):
            monkeypatch.setattr(requests.Session, "request", send)
            options["timeout"] = (None, 0.2)
        return send(session, method, url, **options)

    if fault in ("silence", "stall"):
        monkeypatch.setattr(requests.Session, "request", impatient_once)
    tap.faults = [fault]
    assert fetched_ids(tap.url) == list(STARS["id"])
    assert len(tap.queries) == len(set(tap.queries)) == 3


@pytest.mark.slow
def test_a_service_that_always_times_out_is_given_up(tap, tmp_path):
    tap.faults = [(408, "")] * 99
    with pytest.raises(ServerDown, match="times out even for a piece"):
        fetched_ids(tap.url)
    assert len(tap.queries) == MOST_TIMEOUTS + 1
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_stopped_download_is_not_used_and_resumes_where_it_was(tap):
    tap.faults = [(408, ""), None, *[(500, "")] * 5]
    with pytest.raises(ServerDown, match=r"failed 5 times \(HTTP 500\); run the same command later"):
        fetched_ids(tap.url)
    with pytest.raises(InputError, match="unfinished download"):
        catalogs.read("out")
    failed = tap.queries[-1]
    tap.queries.clear()
    assert fetched_ids(tap.url) == fetched_ids(tap.url) == list(STARS["id"])
    assert tap.queries == [failed]


@pytest.mark.parametrize("status", [200, 400])
def test_a_refused_query_is_sent_once_and_leaves_no_folder(tap, tmp_path, status):
    tap.faults = [(status, "Unknown table")]
    with pytest.raises(InputError, match=r"refused the query .*Unknown table"):
        fetched_ids(tap.url)
    assert len(tap.queries) == 1
    assert not (tmp_path / "out").exists()


def test_credentials_are_sent_but_never_shown_or_stored(tap, tmp_path):
    url = tap.url.replace("//", "//me:secret@") + "?token=secret"
    tap.faults = [(403, "")]
    with pytest.raises(InputError, match="HTTP 403") as refusal:
        fetched_ids(url)
    fetched_ids(url)
    assert all(path.endswith("?token=secret") and headers["Authorization"] for path, headers in tap.requests)
    assert "secret" not in str(refusal.value) + (tmp_path / "out" / "_provenance.json").read_text()
