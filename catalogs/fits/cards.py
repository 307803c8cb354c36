"""FITS header cards, read forgivingly."""

import math
import re

from catalogs.base.numbers import parse_number

BLOCK = 2880
CARD = 80
_STRING = re.compile(r"'((?:[^']|'')*)")

Cards = dict[str, object]


def ends_header(block: bytes) -> bool:
    """Whether a block holds the END card."""
    return any(block[at : at + 8].rstrip(b" \0") == b"END" for at in range(0, len(block), CARD))


def card_values(header: bytes) -> Cards:
    """The value of each keyword's first card, up to END."""
    cards: Cards = {}
    text = header.decode("latin-1").replace("\0", " ")
    for at in range(0, len(text), CARD):
        if text[at : at + 8].rstrip() == "END":
            break
        key, equals, field = text[at : at + CARD].partition("=")
        if equals and 0 < len(key) <= 8 and not key.startswith(("COMMENT", "HISTORY", " ")):
            cards.setdefault(key.strip().upper(), field_value(field))
    return cards


def field_value(field: str) -> object:
    """The string, logical or number that follows a card's equals sign. Anything else stays text."""
    if quoted := _STRING.match(field.strip()):
        return quoted[1].replace("''", "'").rstrip()
    text = field.partition("/")[0].strip()
    if re.fullmatch(r"[+-]?[0-9]{1,30}", text):
        return int(text)
    number = card_number(text, limit=1e300)
    return {"T": True, "F": False}.get(text, text) if math.isnan(number) else number


def card_number(value: object, default: float = math.nan, limit: float = 1e100) -> float:
    """A card's value as a number, even if it is quoted or has a decimal comma.

    The result is `default` for anything else, and for a number beyond `limit`, whose square could overflow.
    """
    text = str(value)
    number = parse_number(text, decimal_comma="," in text)
    return number if number is not None and abs(number) < limit else default
