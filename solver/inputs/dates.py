"""The date of a picture, from its FITS cards."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date

from catalogs.fits.cards import card_number
from solver.limits import EPOCH_RANGE

_J2000_MJD = 51544.5
_MJD_ZERO_JD = 2400000.5
_MJD_ZERO = date(1858, 11, 17)
_MJD_CARDS = ("MJD-AVG", "EXPMID", "MJD-OBS", "EXPSTART", "MJD-BEG", "MJD")
_DATE_CARDS = ("DATE-AVG", "DATE-OBS", "DATE-BEG", "DATE_OBS")  # DATE itself is when the file was written
_JD_CARDS = ("JD-OBS", "JD")
_DEFAULT_YEARS = (1900, 1970, 1980, 2000)  # a clock that was never set, or a library, gives the first day of these
_DEFAULT_DAYS = 2


def dates_from_cards(cards: Mapping[str, object]) -> list[float]:
    """The Julian years that the cards give for the exposure, the likeliest first. They are over a year apart."""
    days = [card_number(cards.get(keyword)) for keyword in _MJD_CARDS]
    days += [_mjd_of_date(str(cards.get(keyword))) for keyword in _DATE_CARDS]
    days += [card_number(cards.get(keyword)) - _MJD_ZERO_JD for keyword in _JD_CARDS]
    dates: list[float] = []
    for year in sorted((2000 + (mjd - _J2000_MJD) / 365.25 for mjd in days if mjd), key=is_default_date):
        if EPOCH_RANGE[0] < year < EPOCH_RANGE[1] and all(abs(year - earlier) > 1 for earlier in dates):
            dates.append(year)
    return dates


def epoch_from_cards(cards: Mapping[str, object]) -> float | None:
    """The likeliest Julian year of the exposure, to a day or better; None if the cards do not say."""
    return next(iter(dates_from_cards(cards)), None)


def is_default_date(year: float) -> bool:
    """Whether a Julian year is one that software gives when it does not know the date."""
    return any(abs(year - default) < _DEFAULT_DAYS / 365.25 for default in _DEFAULT_YEARS)


def _mjd_of_date(text: str) -> float:
    """Of 2005-03-07, or of 07/03/95 as FITS wrote dates before 1999. It is 0 for anything else."""
    with suppress(ValueError):
        if old := re.fullmatch(r"(\d\d)/(\d\d)/([4-9]\d)", text.strip()):  # a lower year could be of either century
            return (date(1900 + int(old[3]), int(old[2]), int(old[1])) - _MJD_ZERO).days + 0.5
        if new := re.match(r"(\d{4})[-/](\d\d)[-/](\d\d)", text.strip()):
            return (date(*map(int, new.groups())) - _MJD_ZERO).days + 0.5
    return 0.0
