"""FITS header cards, read forgivingly and without astropy, whose import would take longer than most solves."""

import re

from catalogs.base.numbers import parse_number

BLOCK, CARD = 2880, 80
_STRING = re.compile(r"'((?:[^']|'')*)")


def ends_header(block: bytes) -> bool:
    return any(block[at : at + 8].rstrip(b" \0") == b"END" for at in range(0, len(block), CARD))


def card_fields(header: bytes) -> dict[str, str]:
    """What follows the equals sign of each keyword's first card, up to END."""
    fields: dict[str, str] = {}
    text = header.decode("latin-1").replace("\0", " ")
    for at in range(0, len(text), CARD):
        if text[at : at + 8].rstrip() == "END":
            break
        key, equals, field = text[at : at + CARD].partition("=")
        if equals and 0 < len(key) <= 8 and not key.startswith(("COMMENT", "HISTORY", " ")):
            fields.setdefault(key.strip().upper(), field)
    return fields


def field_text(field: str) -> str:
    """A value without its quotes or its comment."""
    quoted = _STRING.match(field.strip())
    return quoted[1].replace("''", "'").rstrip() if quoted else field.partition("/")[0].strip()


def field_value(field: str) -> object:
    """A string, a logical or a number. Anything else stays text."""
    text = field_text(field)
    if field.lstrip().startswith("'"):
        return text
    if re.fullmatch(r"[+-]?[0-9]{1,30}", text):
        return int(text)
    number = parse_number(text, decimal_comma="," in text)
    return number if number is not None and abs(number) < 1e300 else {"T": True, "F": False}.get(text, text)


def card_values(header: bytes) -> dict[str, object]:
    return {key: field_value(field) for key, field in card_fields(header).items()}
