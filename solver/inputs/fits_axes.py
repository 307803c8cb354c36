"""What a FITS image is called, and which of its axes are the picture, hold its colours, or make it a series."""

import math
import re

from catalogs.fits.cards import is_celestial
from catalogs.fits.hdus import Hdu
from solver.inputs.choosing import ImageEntry
from solver.inputs.picture import MAX_COLOURS, MIN_SIDE_PX

_SERIES_TYPE = re.compile(r"TIME|UTC|TAI|TT|TDB|M?JD|DATE|FRAME|STOKES")


def image_sides(hdu: Hdu) -> list[int]:
    """The length of each axis of a plain or a tile-compressed image, the fastest first."""
    return hdu.sides("ZNAXIS" if hdu.is_tiled else "NAXIS")


def is_picture(hdu: Hdu) -> bool:
    return not hdu.is_table and len(_long_axes(hdu)) >= 2


def image_entry(hdu: Hdu) -> ImageEntry:
    """An image as it is named. The type says what it holds where the name is only that of a detector."""
    names = [str(hdu.cards.get(keyword, "")).strip() for keyword in ("EXTNAME", "EXTTYPE", "HDUCLAS2")]
    sides = image_sides(hdu)
    pixels = math.prod(sides[axis - 1] for axis in picture_axes(hdu))
    return ImageEntry(hdu.index, " ".join(dict.fromkeys(filter(None, names))), pixels)


def picture_axes(hdu: Hdu) -> tuple[int, int]:
    """The numbers, from 1, of x and y: the two long axes that the header puts on the sky, or else the first two."""
    long_axes = _long_axes(hdu)
    on_sky = [axis for axis in long_axes if is_celestial(hdu.cards.get(f"CTYPE{axis}"))]
    x, y, *_ = on_sky if len(on_sky) == 2 else long_axes
    return x, y


def other_axes(hdu: Hdu) -> list[int]:
    """The numbers of the axes, apart from x and y, that have more than one pixel."""
    picture = picture_axes(hdu)
    return [axis for axis, side in enumerate(image_sides(hdu), 1) if side > 1 and axis not in picture]


def colour_axis(hdu: Hdu) -> int | None:
    """The first other axis, if it has three planes or interleaves a few, and the header does not call it a series."""
    if not (others := other_axes(hdu)) or _SERIES_TYPE.match(str(hdu.cards.get(f"CTYPE{others[0]}")).upper()):
        return None
    side = image_sides(hdu)[others[0] - 1]
    interleaved = others[0] < picture_axes(hdu)[0]
    return others[0] if side == 3 or (interleaved and side == MAX_COLOURS) else None


def _long_axes(hdu: Hdu) -> list[int]:
    return [axis for axis, side in enumerate(image_sides(hdu), 1) if side >= MIN_SIDE_PX]
