"""The frame and the epoch that a table declares for its positions, and their conversion to the ICRS by astropy."""

import re
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Setting
from catalogs.curation.motion import Motions, moved
from catalogs.curation.naming import other_frame
from catalogs.sky.sphere import ARCSEC, tangent_frame, unit_vectors
from catalogs.tables import Column, Table

_ECLIPTIC = "barycentricmeanecliptic"
# astropy's name for each frame, by the spellings of FITS, VOTable and astropy without their punctuation.
_SPELLINGS = {
    "icr[sf]\\d?": "icrs",
    "(eq)?fk5": "fk5",
    "(eq)?fk4": "fk4",
    "fk4noe(terms)?": "fk4noeterms",
    "gal(actic)?": "galactic",
    "supergalactic": "supergalactic",
    f"ecl(iptic|fk5)|{_ECLIPTIC}": _ECLIPTIC,
    "barycentrictrueecliptic": "barycentrictrueecliptic",
}
_WITHOUT_EQUINOX = ("icrs", "galactic", "supergalactic")
_FIRST_FK5_YEAR = 1984  # FITS takes an earlier equinox for one of the FK4
OLD_EQUINOXES = (1855, 1875, 1900, 1925, 1950)
_YEAR = r"(?<![\d.])([BJ]?)((?:1[89]|2[01])\d\d(?:\.\d+)?)(?!\d)"
_EPOCH = re.compile(rf"(?<![a-z])ep(?:och)?[ =:_]*{_YEAR}", re.IGNORECASE)
_EQUINOX = re.compile(rf"(?<![a-z])eq(?:uinox)?[ =:_]*{_YEAR}", re.IGNORECASE)
_BASELINE_YEARS = 100  # over which a motion is followed, to convert it


class Frame(NamedTuple):
    """A frame by astropy's name for it, and its equinox if it has one."""

    name: str = "icrs"
    equinox: str = ""

    def __str__(self) -> str:
        name = "ecliptic" if self.name == _ECLIPTIC else self.name
        return f"{name.upper() if self.is_equatorial else name} {self.equinox}".strip()

    @property
    def is_equatorial(self) -> bool:
        return self.name.startswith(("icrs", "fk"))

    def to_icrs(self, lon_deg: np.ndarray, lat_deg: np.ndarray, epoch: float | None) -> tuple[np.ndarray, np.ndarray]:
        """RA and Dec. The FK4 turns slowly, so its conversion depends on the Julian year of the positions."""
        if self == ICRS:
            return lon_deg, lat_deg
        from astropy.coordinates import SkyCoord

        options = {"equinox": self.equinox} if self.equinox else {}
        if epoch and self.name.startswith("fk4"):
            options["obstime"] = f"J{epoch}"
        sky = SkyCoord(lon_deg, lat_deg, unit="deg", frame=self.name, **options).icrs
        return sky.ra.deg, sky.dec.deg

    def motions_to_icrs(
        self, ra_deg: np.ndarray, dec_deg: np.ndarray, motions: Motions, epoch: float | None
    ) -> Motions:
        """The motions of stars at positions in this frame, from where the ICRS sees them a century later."""
        epoch = epoch or year_in(self.equinox) or 2000
        later = moved(ra_deg, dec_deg, motions._replace(epoch=np.zeros(len(ra_deg))), _BASELINE_YEARS)
        axes = tangent_frame(*self.to_icrs(ra_deg, dec_deg, epoch))
        east, north, outward = np.einsum(
            "nij,nj->in", axes, unit_vectors(*self.to_icrs(*later, epoch + _BASELINE_YEARS))
        )
        mas_yr = np.where(np.isnan(motions.east_mas_yr), np.nan, 1000 / ARCSEC / _BASELINE_YEARS / outward)
        return Motions(east * mas_yr, north * mas_yr, motions.epoch)


ICRS = Frame()


def year_in(text: str) -> float | None:
    """The year that some text is, as in 2016, J2015.5 or B1950."""
    match = re.fullmatch(_YEAR + r"\.?\s*(yr)?", text.strip(), re.IGNORECASE)
    return float(match[2]) if match else None


def _frame_name(text: str) -> str | None:
    plain = re.sub(r"[\W_]", "", text.lower())
    return next((name for spellings, name in _SPELLINGS.items() if re.fullmatch(spellings, plain)), None)


def is_frame(text: str) -> bool:
    """Whether some text names a frame that can be converted."""
    return bool(_frame_name(text) or (year_in(text) and text[0].isalpha()))


def frame_named(name: str, equinox: str) -> Frame | None:
    """The frame with a name and an equinox, either of which may be empty; None if they say nothing.

    J2000 alone is taken as the ICRS, which is what catalogs mean by it. Raises `InputError` for an unknown name.
    """
    if year_in(name):
        return frame_named("", name)
    year = year_in(equinox)
    letter = equinox.strip()[:1].upper() if year and equinox.strip()[0].isalpha() else ""
    if name.lower() in ("", "equatorial", "unknown"):
        if year is None or (year == 2000 and letter != "B"):
            return year and ICRS  # type: ignore[return-value]
        name = "fk4" if letter == "B" or (not letter and year < _FIRST_FK5_YEAR) else "fk5"
    if (known := _frame_name(name)) is None:
        raise InputError(
            f"its positions are in the frame {name[:40]!r}, which cannot be converted",
            Message(
                "give ICRS positions, or if that is a mistake, say what they are with {}", Setting("frame", "icrs")
            ),
        )
    if known in _WITHOUT_EQUINOX:
        return Frame(known)
    usual_letter, usual_year = ("B", 1950) if known.startswith("fk4") else ("J", 2000)
    return Frame(known, f"{letter or usual_letter}{year or usual_year:.10g}")


def _years_in(text: str, is_name: bool) -> tuple[str, float | None]:
    """The equinox and the epoch in a column's name or description.

    Since the ICRS has no equinox, a recent year other than 2000 is an epoch. In a description, a bare year may be that
    of a paper, so it counts only if it is a classical equinox.
    """
    epoch = float(match[2]) if (match := _EPOCH.search(text)) else None
    if match := _EQUINOX.search(text):
        return match[1] + match[2], epoch
    for letter, digits in re.findall(_YEAR, _EPOCH.sub("", text), re.IGNORECASE):
        year = float(digits)
        if year == 2000 or year in OLD_EQUINOXES or (year < _FIRST_FK5_YEAR and (letter or is_name)):
            return letter + digits, epoch
        if letter or is_name:
            epoch = epoch or year
    return "", epoch


def _frame_in_words(text: str, is_name: bool) -> Frame | None:
    if "icrs" in text.lower():
        return ICRS
    equinox, _ = _years_in(text, is_name)
    return frame_named("fk4" if "fk4" in text.lower() and year_in(equinox) != 2000 else "", equinox)


def column_frame(column: Column) -> Frame | None:
    """The frame that a column of longitudes declares for itself, or that its name or description gives."""
    if declared := frame_named(column.system.frame, column.system.equinox):
        return declared
    if name := other_frame(column):
        return frame_named(name, "")
    return _frame_in_words(column.name, is_name=True) or _frame_in_words(column.description, is_name=False)


def header_frame(table: Table) -> Frame | None:
    """The frame that a table's header gives. In old FITS files, EPOCH is the name of the equinox."""
    name = table.keyword("RADESYS", "RADECSYS", "COOSYS") or next(
        filter(is_frame, map(table.keyword, ("COORDSYS", "FRAME"))), ""
    )
    epoch = table.keyword("EPOCH")
    return frame_named(name, table.keyword("EQUINOX") or (epoch if year_in(epoch) in OLD_EQUINOXES else ""))


def epoch_in_name(column: Column) -> float | None:
    """The epoch in a name such as ra_epoch2000 or RA_2016."""
    return _years_in(column.name, is_name=True)[1]


def column_epoch(column: Column) -> float | None:
    """The epoch that a column of positions declares, or that its description gives."""
    return year_in(column.system.epoch) or _years_in(column.description, is_name=False)[1]


def header_epoch(table: Table, has_motions: bool) -> float | None:
    """The epoch in a table's header. Without motions, an EPOCH of 2000 is far more often meant as the equinox."""
    plain = year_in(table.keyword("EPOCH"))
    return year_in(table.keyword("REF_EPOCH", "REFEPOCH", "POSEPOCH")) or (
        plain if has_motions or plain != 2000 else None
    )
