"""Publishing a result, and running jobs on threads."""

import math
import threading
import time

import pytest

from catalogs.base import publishing
from catalogs.base.errors import InputError
from catalogs.base.publishing import staged
from catalogs.base.threads import on_threads


def make(path, kind, text):
    if kind == "folder":
        path.mkdir()
    (path / "inside" if kind == "folder" else path).write_text(text)


def text_of(path):
    return (path / "inside" if path.is_dir() else path).read_text()


@pytest.mark.parametrize("can_exchange", [True, False])
@pytest.mark.parametrize("new", ["file", "folder"])
@pytest.mark.parametrize("old", [None, "file", "folder"])
def test_a_draft_replaces_anything_and_leaves_no_trace(tmp_path, monkeypatch, old, new, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(publishing, "exchange_folders", lambda *_: False)
    out = tmp_path / "out"
    if old:
        make(out, old, "old")
    with staged(out) as staging:
        make(staging.draft, new, "new")
        staging.publish()
    assert (list(tmp_path.iterdir()), out.is_dir(), text_of(out)) == ([out], new == "folder", "new")


def test_a_failure_between_the_two_renames_puts_the_old_result_back(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("no space")

    make(out := tmp_path / "out", "folder", "old")
    monkeypatch.setattr(publishing, "exchange_folders", lambda *_: False)
    monkeypatch.setattr(type(out), "replace", refuse)
    with pytest.raises(OSError, match="no space"), staged(out) as staging:
        make(staging.draft, "folder", "new")
        staging.publish()
    assert (list(tmp_path.iterdir()), text_of(out)) == ([out], "old")


def test_finished_work_outlives_a_failure_but_a_draft_does_not(tmp_path):
    with pytest.raises(KeyboardInterrupt), staged(tmp_path / "out", resumable="done") as staging:
        (staging.folder / "done").touch()
        make(staging.draft, "folder", "half")
        raise KeyboardInterrupt
    with staged(tmp_path / "out", resumable="done") as staging:
        assert (staging.folder / "done").exists()
        assert not staging.draft.exists()
    assert not list(tmp_path.iterdir())


def test_files_join_a_shared_folder_and_replace_only_their_forerunners(tmp_path):
    for name in ("mine", "a", "b"):
        (tmp_path / name).write_text("old")
    with staged(tmp_path / "series") as staging:
        staging.draft.mkdir()
        (staging.draft / "a").write_text("new")
        assert staging.publish_beside([tmp_path / "a", tmp_path / "b"]) == [tmp_path / "b"]
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"mine": "old", "a": "new"}


def test_writers_are_refused_or_take_turns(tmp_path):
    out = tmp_path / "count"
    with staged(out), pytest.raises(InputError, match="another"), staged(out):
        pass

    def add_one():
        with staged(out, wait=True) as staging:
            staging.draft.write_text(str(int(out.read_text()) + 1))
            time.sleep(0.01)
            staging.publish()

    out.write_text("0")
    list(on_threads(add_one, [()] * 6, threads=3))
    assert (list(tmp_path.iterdir()), out.read_text()) == ([out], "6")


def test_results_come_in_order_and_few_jobs_are_drawn_ahead():
    drawn = []
    jobs = ((drawn.append(number) or number,) for number in range(50))
    for number, result in enumerate(on_threads(lambda value: -value, jobs, threads=3)):
        assert result == -number
        assert len(drawn) <= number + 4
    assert len(drawn) == 50


def test_a_slow_job_holds_up_no_other_when_any_number_may_be_ahead():
    last_ran = threading.Event()

    def task(number):
        return last_ran.wait(30) if number == 0 else number < 19 or last_ran.set() or True

    assert all(on_threads(task, [(number,) for number in range(20)], threads=2, ahead=math.inf))
