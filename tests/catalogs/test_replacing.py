"""The rule for replacing, on a made-up kind of result whose first word is "ours" and whose second is its key."""

from dataclasses import replace
from pathlib import Path

import pytest

from catalogs.base.errors import InputError
from catalogs.base.replacing import Claim, ResultOrigin, input_key


def _origin_of(path: Path) -> ResultOrigin | None:
    words = path.read_text().split()
    return ResultOrigin(words[1], f"the result for {words[1]}") if words[:1] == ["ours"] else None


CLAIM = Claim("mine", _origin_of)


def _file(folder: Path, text: str) -> Path:
    (folder / "result").write_text(text)
    return folder / "result"


def test_only_our_result_for_the_same_input_is_owned(tmp_path):
    assert CLAIM.owns(_file(tmp_path, "ours mine"))
    CLAIM.require(tmp_path / "result")
    assert not CLAIM.owns(tmp_path / "absent")
    CLAIM.require(tmp_path / "absent")


@pytest.mark.parametrize(
    ("text", "problem"), [("ours other", "holds the result for other"), ("notes", "is not an"), ("", "is not an")]
)
def test_anything_else_needs_force_and_is_never_owned(tmp_path, text, problem):
    path = _file(tmp_path, text)
    with pytest.raises(InputError, match=f"{problem}.*`out`.*`force=True`"):
        CLAIM.require(path)
    forced = replace(CLAIM, force=True)
    forced.require(path)
    assert not forced.owns(path)


def test_a_named_place_gives_up_our_results_only(tmp_path):
    named = replace(CLAIM, any_input=True)
    named.require(_file(tmp_path, "ours other"))
    with pytest.raises(InputError):
        named.require(_file(tmp_path, "notes"))


def test_a_link_is_the_users_even_if_it_leads_nowhere_or_to_our_result(tmp_path):
    (tmp_path / "broken").symlink_to(tmp_path / "absent")
    (tmp_path / "link").symlink_to(_file(tmp_path, "ours mine"))
    for name in ("broken", "link"):
        with pytest.raises(InputError, match="left alone"):
            CLAIM.require(tmp_path / name)


def test_force_replaces_no_input_and_puts_no_file_over_a_folder(tmp_path):
    path = _file(tmp_path, "ours mine")
    (tmp_path / "link").symlink_to(path)
    forced = replace(CLAIM, force=True, inputs=[tmp_path / "link"])
    with pytest.raises(InputError, match="is an input"):
        forced.require(path)
    with pytest.raises(InputError, match="is a folder"):
        forced.require(tmp_path)


def test_an_empty_folder_is_free_for_a_folder(tmp_path):
    CLAIM.require(tmp_path, folder=True)
    _file(tmp_path, "notes")
    with pytest.raises(InputError, match="left alone"):
        CLAIM.require(tmp_path, folder=True)


def test_a_key_follows_its_facts_and_hides_them():
    assert input_key("/home/ann/a", {"x": 1, "y": 2}) == input_key(Path("/home/ann/a"), {"y": 2, "x": 1})
    assert input_key("ab", "c") != input_key("a", "bc")
    assert "ann" not in input_key("/home/ann/a")
