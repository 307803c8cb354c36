"""The many spellings of the units of angle, flux and proper motion."""

import re

DEGREES_PER = {"deg": 1.0, "hour": 15.0, "rad": 57.29577951308232, "arcmin": 1 / 60, "arcsec": 1 / 3600}
DEGREES_PER |= {"mas": 1 / 3_600_000}

_ANGLES = {"deg": "d|deg|degrees?|°|dms|d:m:s", "hour": "h|hrs?|hours?|hourangle|hms|h:m:s", "rad": "rad|radians?"}
_ANGLES |= {"arcmin": "arcmin(ute)?s?", "arcsec": "arcsec(ond)?s?", "mas": "mas|milliarcsec(ond)?s?"}
# The AB magnitude of a flux of 1.
_ZERO_POINTS = {"Jy": 8.9, "mJy": 16.4, "uJy": 23.9, "µJy": 23.9, "μJy": 23.9, "microJy": 23.9, "nJy": 31.4}
_ZERO_POINTS |= {"maggy": 0.0, "maggies": 0.0, "mgy": 0.0, "nanomaggy": 22.5, "nanomaggies": 22.5, "nmgy": 22.5}


def angle_unit(declared: str) -> str | None:
    """The key in DEGREES_PER of a declared unit, such as "degrees" or Gaia's "Angle[deg]"; None if it is no angle."""
    text = re.sub(r"^angle\[(.*)\]$", r"\1", declared.strip(" \"'").lower())
    text = re.sub(r" +\(?(j2000|icrs)\)?$", "", text)
    return next((unit for unit, pattern in _ANGLES.items() if re.fullmatch(pattern, text)), None)


def angle_unit_in_name(name: str) -> str | None:
    """The unit in a name such as ra_hours or RAdeg."""
    match = re.fullmatch(r"(?:ra|dec?)[_ ]?(h|hrs?|hours?|rad|radians?|deg|degrees?)", name.lower())
    return angle_unit(match[1]) if match else None


def mas_per_year(declared: str) -> float | None:
    """What a proper motion of 1 in a declared unit is in mas/yr; None if the unit is not an angle a year."""
    text = re.sub(r"^.*\[(.*)\]$", r"\1", declared.strip().lower())
    match = re.fullmatch(r"(\w+) *(?:/ *(?:yr|year|a)|[ .*](?:yr|year|a)(?:\*\*|\^)?\(?-1\)?)", text)
    unit = angle_unit(match[1]) if match else None
    return DEGREES_PER[unit] / DEGREES_PER["mas"] if unit else None


def flux_zero_point(declared: str) -> float | None:
    """The AB magnitude of a flux of 1 in a declared unit; None if the unit does not fix one."""
    text = declared.strip()
    folded = {unit.lower(): zero for unit, zero in _ZERO_POINTS.items()}
    return -6.1 if text == "MJy" else folded.get(text.lower())
