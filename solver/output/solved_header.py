"""Put a solution into a picture's header, in place of the celestial terms of every convention.

A header may hold a primary WCS and alternates, whose keywords end in a letter from A to Z. Each is a *description*.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from catalogs.fits.cards import card_number, is_celestial
from catalogs.fits.writing import Card
from solver.output.header_records import HeaderRecord
from solver.output.tpv import tpd_cards
from solver.results import Solution

_PRIMARY = ""
# Keywords that belong to axes, or to a whole description. Numbers may have leading zeros, as in PC01_01 and PC001001.
_TERMS = [
    re.compile(pattern + r"(?P<letter>[A-Z]?)")
    for pattern in (
        r"(?P<name>CD|PC)(?P<i>\d{1,3})_(?P<j>\d{1,3})",
        r"(?P<name>CD|PC)(?P<i>0\d\d)(?P<j>0\d\d)",
        r"(?P<name>PV|PS|QV|WAT)(?P<i>\d{1,2})_\d+",
        r"(?P<name>CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|CNAME|CRDER|CSYER|CZPHS|CPERI)(?P<i>\d{1,3})",
        r"(?P<name>C[PQ]DIS|C[PQ]ERR|D[PQ])(?P<i>\d{1,2})",
        r"(?P<name>WCSAXES|WCSNAME|DVERR|LONPOLE|LATPOLE|RADESYS|EQUINOX)",
    )
]
_OTHER_CELESTIAL_TERMS = re.compile(
    "|".join(
        [
            r"RADECSYS|LONGPOLE|CROTA|PROJP\d+",  # drafts of the standard
            r"[AB]P?_(ORDER|DMAX|\d+_\d+)|SIP(REF|SCL)\d",  # SIP
            r"CQDIS\d+|DQ\d+",  # TPD, which is on every axis or on none
            r"WAT0_\d+",  # the system of IRAF's TNX and ZPX
            r"D2IM(DIS|ERR)?\d?|D2IMEXT|NPOLEXT|AXISCORR|(DP|DQ|D2IM)\d\..*",  # HST's lookup tables
            r"PLT(RA[HMS]|DEC(SN|[DMS])|SCALE)|PPO\d+|AMD(RE)?[XY]\d+|CNPIX\d|[XY]PIXELSZ",  # DSS
            r"(CO|TR)\d_\d+",  # the polynomials of WCSTools and PinPoint
            r"SOL(VER|INDEX|TIER|STARS|ODDS|MATCH|RMS|EPOCH)",  # an earlier solve
        ]
    )
)


class _AxisTerm(NamedTuple):
    """A WCS keyword in parts: PC3_4A has the name PC, the axes 3 and 4, and the letter A."""

    name: str
    axes: tuple[int, ...]
    letter: str


def solved_records(
    records: Sequence[HeaderRecord], solution: Solution, picture_axes: tuple[int, int], data_axes: int
) -> list[HeaderRecord]:
    """The header with the solution on `picture_axes`, the FITS numbers of x and y among the `data_axes`."""
    terms = [_term(record.keyword) for record in records]
    values = {term: record.value for term, record in zip(terms[::-1], records[::-1], strict=True) if term}
    replaced = _replaced_axes(values, picture_axes)
    named = {axis for term in values if term.letter == _PRIMARY for axis in term.axes}
    wcs_axes = max([data_axes, *(named - replaced[_PRIMARY])])
    others = [axis for axis in range(1, wcs_axes + 1) if axis not in picture_axes]
    old = {term: value for term, value in values.items() if replaced[_PRIMARY].isdisjoint(term.axes)}
    steps = _steps(old, others, has_pc=any(term.name == "PC" and term.letter == _PRIMARY for term in values))

    cards: list[Card] = [("WCSAXES", wcs_axes, "")]
    cards += _solution_cards(solution, picture_axes, others)
    cards += [(f"CD{i}_{j}", step, "") for (i, j), step in steps.items()]
    if any(record.keyword == "EPOCH" for record in records):
        cards.append(("EQUINOX", 2000.0, "so that no reader takes EPOCH for the equinox"))
    written = {keyword for keyword, _, _ in cards}
    kept = [
        record
        for record, term in zip(records, terms, strict=True)
        if record.keyword not in written
        and not _OTHER_CELESTIAL_TERMS.fullmatch(record.keyword)
        and not (term and _is_stale(term, values, replaced, steps))
    ]
    # WCSAXES must come before every other WCS keyword, and after the cards that lay out the data.
    at = next((at for at, record in enumerate(kept) if _term(record.keyword)), len(kept))
    return [*kept[:at], *map(HeaderRecord.of, cards), *kept[at:]]


def _term(keyword: str) -> _AxisTerm | None:
    for pattern in _TERMS:
        if match := pattern.fullmatch(keyword):
            parts = match.groupdict()
            return _AxisTerm(parts["name"], tuple(int(parts[key]) for key in "ij" if key in parts), parts["letter"])
    return None


def _replaced_axes(values: dict[_AxisTerm, object], picture_axes: tuple[int, int]) -> dict[str, set[int]]:
    """The axes that lose their terms, by the letter of each description that has any."""
    replaced = {_PRIMARY: set(picture_axes)}
    for term, value in values.items():
        if term.name == "CTYPE" and is_celestial(value):
            replaced.setdefault(term.letter, set(picture_axes)).update(term.axes)
    return replaced


def _steps(old: dict[_AxisTerm, object], axes: Sequence[int], has_pc: bool) -> dict[tuple[int, int], float]:
    """The CD terms of the axes that stay. A header may not mix CD with PC, so PC and CDELT are multiplied out."""

    def number(name: str, *term_axes: int, default: float = 0.0) -> float:
        return card_number(old.get(_AxisTerm(name, term_axes, _PRIMARY)), default)

    steps: dict[tuple[int, int], float] = {}
    for i in axes:
        row = {j: number("CD", i, j) for j in axes}
        scaled = {j: (number("CDELT", i) or 1.0) * number("PC", i, j, default=float(i == j)) for j in axes}
        if not any(row.values()) or (has_pc and number("CDELT", i)):
            row = scaled if any(scaled.values()) else {i: 1.0}
        steps |= {(i, j): step for j, step in row.items() if step}
    return steps


def _is_stale(
    term: _AxisTerm, values: dict[_AxisTerm, object], replaced: dict[str, set[int]], steps: dict[tuple[int, int], float]
) -> bool:
    if (gone := replaced.get(term.letter)) is None:
        return False
    if not gone.isdisjoint(term.axes):
        return True
    if term.letter != _PRIMARY:
        types = [other for other in values if other.name == "CTYPE" and other.letter == term.letter]
        has_other_axes = any(gone.isdisjoint(other.axes) for other in types)
        return not has_other_axes or not (term.axes or term.name.startswith("WCS"))
    if term.name == "CDELT":  # It stays for readers that know no CD, if it says the same.
        return card_number(values[term]) != steps.get((term.axes[0], term.axes[0]))
    return term.name in ("CD", "PC", "CROTA") or not term.axes


def _solution_cards(solution: Solution, picture_axes: tuple[int, int], other_axes: Sequence[int]) -> list[Card]:
    """The solution's cards without WCSAXES. astropy takes SIP only in a header of two axes, and TPD in any."""
    fitted = solution.astrometry
    cards = solution.cards()
    if other_axes:
        with_sip = {keyword for keyword, _, _ in fitted.cards()}
        provenance = [card for card in cards if card[0] not in with_sip]
        linear = replace(fitted, distortion=None).cards()
        cards = [(_renumbered(keyword, picture_axes), value, comment) for keyword, value, comment in linear]
        cards += tpd_cards(fitted, picture_axes, other_axes) + provenance
    return [card for card in cards if card[0] != "WCSAXES"]


def _renumbered(keyword: str, picture_axes: tuple[int, int]) -> str:
    """A keyword for the axes 1 and 2, moved to the picture's axes."""
    if not (term := _term(keyword)):
        return keyword
    return re.sub(r"\d+", lambda axis: str(picture_axes[int(axis[0]) - 1]), keyword, count=len(term.axes))
