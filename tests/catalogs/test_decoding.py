"""Text in the encodings that people's programs write, however short it is and wherever its blocks end."""

import gzip

import pytest

from catalogs.base.ceiling import CEILING, Ceiling
from catalogs.base.decoding import decoded_blocks, first_text
from catalogs.base.errors import InputError

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
SHORT_FILES = ["ra{0},dec\n1,2\n", "name: {0}\n", "n;ra;dec\n{0};1,5;-2,5\n", "1 2\n3 4 {0}", "#" * 80 + "\n{0},1,2\n"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize("word", ["", "°", "µ", "Süd", "Å", "€", "“x”"])
def test_a_short_file_with_one_odd_character(written, encoding, word):
    for text in (template.format(word) + padding for template in SHORT_FILES for padding in ("", "\n")):
        notices = []
        assert first_text(written(text.encode(encoding)), 1000, notices.append) == text
        assert len(notices) == (encoding == "cp1252" and word != "")


@pytest.mark.parametrize("text", ["ÅÅÅÅ,1\n" * 50, "−−−−\n", "°′″\n", "星図\n"])
def test_utf8_is_read_however_unlike_prose_it_is(written, text):
    assert first_text(written(text), 1000) == text


@pytest.mark.parametrize("encoding", UNICODE)
def test_no_block_cuts_a_character_or_a_line_end(written, encoding):
    text = "name,ra,dec,magnitude,remark\n" * 3 + "α Cen,−60°,🔭,Вега\n" * 20
    path = written(text.replace("\n", "\r\n").encode(encoding))
    for size in range(100, 140, 4):
        assert "".join(decoded_blocks(path, size)) == text


def test_each_block_of_a_compressed_file_is_judged_by_itself(written):
    rows = "a,1,2\n" * 100
    path = written(gzip.compress(f"{rows}α Cen\n{rows}".encode() + f"Süd\n{rows}20°\n".encode("cp1252")))
    notices = []
    assert "".join(decoded_blocks(path, 100, notices.append)) == f"{rows}α Cen\n{rows}Süd\n{rows}20°\n"
    assert ["'Süd'" in notice for notice in notices] == [True]


def test_the_thread_that_reads_ahead_keeps_the_callers_ceiling(written):
    path = written(gzip.compress(b"1,2\n" * 100_000))
    token = CEILING.set(Ceiling(unpacked_bytes=100_000))
    try:
        with pytest.raises(InputError, match="unpacks to more than"):
            list(decoded_blocks(path))
    finally:
        CEILING.reset(token)
