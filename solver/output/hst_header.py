"""Name a solution in a Hubble header, and keep the earlier ones under letters, as STScI's stwcs does."""

from collections.abc import Mapping
from itertools import count
from string import ascii_uppercase

import numpy as np
from astropy.io import fits

from catalogs.base.errors import InputError
from catalogs.fits.cards import card_number, card_values
from catalogs.sky.sphere import ARCSEC, ra_dec_deg, tangent_frame
from solver.camera.header import HeaderCamera
from solver.camera.keywords import PRIMARY, axis_term
from solver.output.solved_header import EARLIER_FIT, WCS_NAME, exact_card
from solver.results import Solution

_OPUS = "O"  # the letter that is reserved for the pipeline's first WCS
_UNNAMED = "ORIGINAL"
_ARCHIVED_TERMS = ("CTYPE", "CUNIT", "CRPIX", "CRVAL", "PV", "CRDER", "CSYER", "LONPOLE", "RADESYS", "EQUINOX")
# The cards of a fit that have room for a letter.
_ARCHIVED_FIT = ("WCSTYPE", "HDRNAME", "FITNAME", "FITGEOM", "CATALOG", "RMS_RA", "RMS_DEC", "NMATCH")
_SAME_NUMBER = 1e-11  # relative; stwcs archives a number with about 14 digits


def is_hubble(cards: Mapping[str, object]) -> bool:
    return str(cards.get("TELESCOP")).upper() == "HST" or cards.get(f"WCSNAME{_OPUS}") == "OPUS"


def name_and_archive(header: fits.Header, old: fits.Header, solution: Solution) -> None:
    """Give a solved header a name and the cards of its fit, the alternate WCSs of the `old` one, and that one's own."""
    header.remove("CATALOG", ignore_missing=True)
    for card in old.cards:
        if (term := axis_term(card.rawkeyword)) and term.letter != PRIMARY and card.keyword not in header:
            header.append(card)
    _archive(header, old, solution)
    header["WCSNAME"] = (_unused_name(header, WCS_NAME), "name of this WCS")
    header["WCSTYPE"] = "a posteriori solution aligned by sky-indexer"
    header["NMATCHES"] = (solution.matches, "matched stars")
    if solution.matches:
        stars = solution.matched
        east_north = tangent_frame(*ra_dec_deg(stars.vectors))[:, :2]
        misses_mas = np.einsum("nij,nj->ni", east_north, solution.to_sky(stars.xy)) / ARCSEC * 1000
        for keyword, rms_mas in zip(("RMS_RA", "RMS_DEC"), np.sqrt(np.mean(misses_mas**2, axis=0)), strict=True):
            header[keyword] = (round(float(rms_mas), 3), "[mas] RMS residual of the fit")


def update_primary(primary: fits.Header, solved: fits.Header) -> None:
    """Make a file's first header, whose cards its extensions inherit, agree with a solved one."""
    for keyword in list(primary) if primary is not solved else []:
        if keyword == "WCSNAME" or EARLIER_FIT.fullmatch(keyword):
            if keyword in solved:
                primary[keyword] = (solved[keyword], solved.comments[keyword])
            else:
                primary.remove(keyword)
    if primary.get("REFFRAME") == "GSC1":  # for which stwcs reads every WCS as FK5, whatever its RADESYS
        primary["REFFRAME"] = ("ICRS", "the guide stars were from GSC1")


def _archive(header: fits.Header, old: fits.Header, solution: Solution) -> None:
    """Put the old main WCS under the first free letter, unless a letter has it already."""
    camera = HeaderCamera.of(card_values(old.tostring().encode()), solution.camera.width, solution.camera.height)
    if not camera.is_usable:
        return
    # stwcs restores a WCS by laying it over the main one, so it must have the same form of matrix.
    values: dict[str, object] = {"WCSAXES": 2}
    values |= {f"CD{i + 1}_{j + 1}": float(step) for (i, j), step in np.ndenumerate(camera.wcs.pixel_scale_matrix)}
    for keyword, value in old.items():
        if (term := axis_term(keyword)) and term.letter == PRIMARY and term.name in _ARCHIVED_TERMS:
            values[keyword] = value
    name = str(old.get("WCSNAME") or _UNNAMED)
    used = {term.letter for keyword in header if (term := axis_term(keyword))}
    free = [letter for letter in ascii_uppercase if letter not in used and letter != _OPUS]
    if letter := next((letter for letter in sorted(used) if _holds(header, letter, name, values)), None):
        values = {}
    elif free:
        letter = free[0]
        values["WCSNAME"] = _unused_name(header, name)
    else:
        raise InputError("no letter is free to keep its present WCS under", "delete one with stwcs's deleteWCS")
    fit = {keyword: old[keyword] for keyword in _ARCHIVED_FIT if keyword in old}
    if "NMATCHES" in old:
        fit["NMATCH"] = old["NMATCHES"]
    for keyword, value in (values | fit).items():
        if keyword + letter not in header and isinstance(value, str | int | float):
            header.append(exact_card(keyword + letter, value, ""))


def _holds(header: fits.Header, letter: str, name: str, values: Mapping[str, object]) -> bool:
    """Whether the alternate WCS of a letter has a name, and the same pointing and matrix as some values."""
    keywords = [keyword for keyword in values if keyword.startswith(("CD", "CRPIX", "CRVAL"))]
    found = [card_number(header.get(keyword + letter), default=0.0) for keyword in keywords]
    wanted = [card_number(values[keyword]) for keyword in keywords]
    return header.get(f"WCSNAME{letter}") == name and np.allclose(found, wanted, rtol=_SAME_NUMBER, atol=0)


def _unused_name(header: fits.Header, name: str) -> str:
    """stwcs finds a WCS by its name, in any case, so a name that an alternate has gets a number."""
    taken = {str(header.get(f"WCSNAME{letter}")).upper() for letter in ascii_uppercase}
    names = (f"{name}-{number}" if number else name for number in count())
    return next(name for name in names if name.upper() not in taken)
