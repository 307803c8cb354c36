"""A FITS header as records that are kept byte for byte, unless a strict reader could not parse them."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from catalogs.fits.cards import BLOCK, CARD, card_number, field_value
from catalogs.fits.writing import Card, card_text

_KEYWORD = re.compile(r"[A-Z0-9_-]{1,8}")
_ASSIGNMENT = re.compile(r".{8}= |HIERARCH .*=")
_COMMENTARY = ("COMMENT", "HISTORY", " " * 8, "CONTINUE")
# The numbers that say how to read the data. Readers differ on which of two such cards counts.
LAYOUT_NUMBER = re.compile(r"Z?(BITPIX|NAXIS\d*)|[PG]COUNT|BSCALE|BZERO|BLANK")


class HeaderRecord(NamedTuple):
    """One card, with the CONTINUE cards that follow it."""

    keyword: str  # empty for a comment
    text: str

    @staticmethod
    def of(card: Card) -> "HeaderRecord":
        return HeaderRecord(card[0], card_text(*card))

    @property
    def value(self) -> object:
        return field_value(self.text[:CARD].partition("=")[2])


def header_records(header: bytes) -> list[HeaderRecord]:
    """The records before END, in printable ASCII. A malformed card is written again as the solver understood it."""
    text = re.sub(r"[^ -~]", "?", re.sub(r"[\0-\x1f]", " ", header.decode("latin-1")))
    records: list[HeaderRecord] = []
    for at in range(0, len(text), CARD):
        card = text[at : at + CARD].ljust(CARD)
        if card[:8].rstrip() == "END":
            break
        if card.startswith("CONTINUE") and records:
            records[-1] = records[-1]._replace(text=records[-1].text + card)
        else:
            records.append(HeaderRecord(_keyword(card), card))
    layout: set[str] = set()
    mended = []
    for record in records:
        mended.append(_as_comment(record) if record.keyword in layout else _parsable(record))
        if LAYOUT_NUMBER.fullmatch(record.keyword):
            layout.add(record.keyword)
    return mended


def header_bytes(records: Iterable[HeaderRecord]) -> bytes:
    """A whole header."""
    text = "".join(record.text for record in records) + "END".ljust(CARD)
    return (text + " " * (-len(text) % BLOCK)).encode("ascii")


def _keyword(card: str) -> str:
    name, equals, _ = card.partition("=")
    return name.upper().removeprefix("HIERARCH ").strip() if equals and not card.startswith(_COMMENTARY) else ""


def _parsable(record: HeaderRecord) -> HeaderRecord:
    keyword, value = record.keyword, record.value
    if LAYOUT_NUMBER.fullmatch(keyword) and isinstance(value, str):
        number = card_number(value)
        if math.isnan(number):
            return _as_comment(record)
        return HeaderRecord.of((keyword, int(number) if number.is_integer() else number, ""))
    if _is_well_formed(record.text):
        return record
    return HeaderRecord.of((keyword, value, "")) if _KEYWORD.fullmatch(keyword) else _as_comment(record)


def _is_well_formed(text: str) -> bool:
    from astropy.io import fits

    if not (text.startswith(_COMMENTARY) or _ASSIGNMENT.match(text)):
        return False
    try:
        fits.Card.fromstring(text).verify("exception")
    except (fits.VerifyError, ValueError):
        return False
    return True


def _as_comment(record: HeaderRecord) -> HeaderRecord:
    text = record.text.rstrip()
    room = CARD - len("COMMENT ")
    return HeaderRecord("", "".join(f"COMMENT {text[at : at + room]}".ljust(CARD) for at in range(0, len(text), room)))
