"""The units of angle, proper motion and flux that tables declare. astropy parses all but the commonest."""

import math
import re

# These need no astropy, which takes 0.3 s to import, and whose hour of RA is not exactly 15 degrees.
DEGREES_PER = {"deg": 1.0, "hourangle": 15.0, "rad": math.degrees(1)}
_MAS_PER_SECOND = 15_000  # of time
# The programs and archives that give a column one of these names write degrees.
_ALWAYS_DEGREES = re.compile(
    r"(alpha|delta)(win|peak|psf|model)?_(j2000|b1950|sky)|[xy](win)?_world|_(ra|de)(j2000|\.icrs)|(ra|de)_icrs"
    r"|(ra|dec)(mean|stack)|_g(lon|lat)"
)
_AB_MAG_OF_ONE_JY = 8.9
_MAGGY_ZERO_POINTS = {"maggy": 0.0, "nanomaggy": 22.5}
# Spellings, in lower case, that astropy does not know or that it takes for something else.
_ALIASES = {
    "d|degrees?|°|dms|d:m:s": "deg",
    "h|hrs?|hours?|hms|h:m:s": "hourangle",
    "radians?": "rad",
    "milliarcsec(ond)?s?": "mas",
    "microarcsec(ond)?s?|[µμ]as": "uas",
    "(arcmin|arcsec)(?:ute|ond)?s?": r"\1",
    "maggy|maggies|mgy": "maggy",
    "nanomaggy|nanomaggies|nmgy": "nanomaggy",
    "(?:micro|µ|μ)jy": "uJy",
    "([mun]?)jy": r"\1Jy",
}
# astropy computes powers such as 10**999999999 in full, and warns about a second slash.
_PARSABLE = re.compile(r"(?!.*\d{3})[^/]{1,40}(/[^/]{1,20})?")


def degrees_per(declared: str) -> float | None:
    """The size in degrees of a unit such as "radians" or Gaia's "Angle[deg]"; None if it is no angle."""
    unit = re.sub(r" +\(?(j2000|icrs)\)?$", "", _bare(declared))
    unit = _usual_spelling(unit)
    return DEGREES_PER.get(unit) or _converted(unit, "deg")


def degrees_per_name(name: str) -> float | None:
    """The size in degrees of the unit that a name such as ra_hours, RAdeg or ALPHA_J2000 gives."""
    if _ALWAYS_DEGREES.fullmatch(name.lower()):
        return 1.0
    word = r"(?:ra|dec?|.+[_ ])(hrs?|hours?|rad|radians?|deg|degrees?)"
    match = re.fullmatch(word, name.lower()) or re.fullmatch(r"(?:ra|dec?)[_ ]?(h)", name.lower())
    return degrees_per(match[1]) if match else None


def mas_per_year(declared: str) -> float | None:
    """The size in mas/yr of a unit of proper motion; None if it is not an angle per time."""
    unit = re.sub(r"^\w+", lambda angle: _usual_spelling(angle[0]), _bare(declared))
    return 1.0 if unit == "mas/yr" else _converted(unit, "mas/yr")


def mas_per_year_of_time(declared: str) -> float | None:
    """The size in mas/yr of a motion in RA that is in seconds or milliseconds of time per year; else None."""
    match = re.fullmatch(r"(m?)s(ec)?(/(yr|year|a)|[ .]yr-1)", _bare(declared))
    return _MAS_PER_SECOND / (1000 if match[1] else 1) if match else None


def flux_zero_point(declared: str) -> float | None:
    """The AB magnitude of a flux of 1 in a unit; None if the unit does not fix one."""
    unit = declared.strip()
    if unit != "MJy":  # which is not mJy
        unit = _usual_spelling(unit)
    if unit in _MAGGY_ZERO_POINTS:
        return _MAGGY_ZERO_POINTS[unit]
    jansky = _converted(unit, "Jy")
    return jansky and round(_AB_MAG_OF_ONE_JY - 2.5 * math.log10(jansky), 9)


def _bare(declared: str) -> str:
    return re.sub(r"^.*\[(.*)\]$", r"\1", declared.strip().strip(" \"'").lower())


def _usual_spelling(unit: str) -> str:
    for spellings, usual in _ALIASES.items():
        if match := re.fullmatch(spellings, unit.lower()):
            return match.expand(usual)
    return unit


def _converted(unit: str, target: str) -> float | None:
    if not _PARSABLE.fullmatch(unit):
        return None
    from astropy.units import Unit

    try:
        size = float(Unit(unit).to(target))
    except (ValueError, TypeError, ArithmeticError):
        return None
    return size if 0 < size < math.inf else None


def brightness_in(declared: str) -> str | None:
    """Whether a unit is that of a "flux", of a "mag", or of an "mmag"; None if it is none of them."""
    unit = _bare(declared)
    if re.fullmatch(r"m(illi)?mag\w*", unit):
        return "mmag"
    if re.fullmatch(r"(ab|vega|st)?[ _]?mag(nitude)?s?[ _]?(\(?(ab|vega|st)\)?)?", unit):
        return "mag"
    return "flux" if re.search(r"jy|magg|mgy|^(adu|dn|ct|counts?|electrons?|erg)\b", unit) else None
