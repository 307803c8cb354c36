"""The FITS keywords with which the conventions describe a celestial WCS."""

import re
from typing import NamedTuple

PRIMARY = ""  # the letter of a header's main WCS; its alternates have A to Z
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
SIP_TERMS = re.compile(r"[AB]P?_(ORDER|DMAX|\d+_\d+)|SIP(REF|SCL)\d")
OTHER_CELESTIAL_TERMS = re.compile(
    "|".join(
        [
            r"RADECSYS|LONGPOLE|CROTA|PROJP\d+",  # drafts of the standard
            SIP_TERMS.pattern,
            r"CQDIS\d+|DQ\d+",  # TPD, which is on every axis or on none
            r"WAT0_\d+",  # the system of IRAF's TNX and ZPX
            r"D2IM(DIS|ERR)?\d?|D2IMEXT|NPOLEXT|AXISCORR|(DP|DQ|D2IM)\d\..*",  # HST's lookup tables
            r"PLT(RA[HMS]|DEC(SN|[DMS])|SCALE)|PPO\d+|AMD(RE)?[XY]\d+|CNPIX\d|[XY]PIXELSZ",  # DSS
            r"(CO|TR)\d_\d+",  # the polynomials of WCSTools and PinPoint
        ]
    )
)


class AxisTerm(NamedTuple):
    """A WCS keyword in parts: PC3_4A has the name PC, the axes 3 and 4, and the letter A."""

    name: str
    axes: tuple[int, ...]
    letter: str


def axis_term(keyword: str) -> AxisTerm | None:
    for pattern in _TERMS:
        if match := pattern.fullmatch(keyword):
            parts = match.groupdict()
            return AxisTerm(parts["name"], tuple(int(parts[key]) for key in "ij" if key in parts), parts["letter"])
    return None
