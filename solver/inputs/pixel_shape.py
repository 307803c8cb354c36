"""The shape of the pixels that a file declares. An *aspect* is a pixel's width over its height."""

from collections.abc import Mapping
from typing import NamedTuple

from catalogs.base.messages import Option
from catalogs.fits.cards import card_number
from solver.limits import MAX_PIXEL_ASPECT
from solver.notices import Notice

# The ratio of two sides above which they differ. Makers round EXIF's resolutions by a few per cent.
CARD_RATIO = 1.01
RESOLUTION_RATIO = 1.05
SIDE_CARDS = (
    *(("XPIXSZ", "YPIXSZ"), ("XBINNING", "YBINNING"), ("CCDXBIN", "CCDYBIN"), ("CCDBIN1", "CCDBIN2")),
    *(("XBIN", "YBIN"), ("BINX", "BINY"), ("PIXSIZE1", "PIXSIZE2"), ("XPIXELSZ", "YPIXELSZ")),
    *(("PIXSCAL1", "PIXSCAL2"), ("SECPIX1", "SECPIX2")),
)


class PixelShape(NamedTuple):
    """The aspect, and what tells the user of it. Both are empty unless the pixels are declared to be oblong."""

    aspect: float | None = None
    notices: tuple[str, ...] = ()


def shape_from_cards(cards: Mapping[str, object]) -> PixelShape:
    """From FITS cards that give the two axes different sizes or binnings."""
    sides = {f"{x} and {y}": (cards.get(x), cards.get(y)) for x, y in SIDE_CARDS}
    if len(binning := str(cards.get("CCDSUM")).split()) == 2:
        sides["the binnings in CCDSUM"] = (binning[0], binning[1])
    return _first_oblong(sides, CARD_RATIO, power=1)


def shape_from_resolutions(resolutions: Mapping[str, tuple[object, object]]) -> PixelShape:
    """From named pairs of pixels per unit of length, along x and along y."""
    return _first_oblong(resolutions, RESOLUTION_RATIO, power=-1)


def usable_aspect(aspect: float) -> float | None:
    """None if the pixels are square, or if no camera has such pixels."""
    return aspect if aspect > 0 and CARD_RATIO < max(aspect, 1 / aspect) <= MAX_PIXEL_ASPECT else None


def _first_oblong(pairs: Mapping[str, tuple[object, object]], ratio: float, power: int) -> PixelShape:
    for name, pair in pairs.items():
        x, y = map(card_number, pair)
        if x > 0 and y > 0 and max(x, y) > ratio * min(x, y) and (aspect := usable_aspect((x / y) ** power)):
            text = "the pixels are not square: {} are {:g} and {:g}; if that is wrong, give {}"
            return PixelShape(aspect, (Notice("oblong_pixels", text, name, x, y, Option("pixel_aspect")),))
    return PixelShape()
