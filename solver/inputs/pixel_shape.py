"""Tell the user when a file declares pixels that are not square, which the search assumes."""

from collections.abc import Mapping

from catalogs.fits.cards import card_number

# The ratio of two sides above which they differ. Makers round EXIF's resolutions by a few per cent.
CARD_RATIO = 1.01
RESOLUTION_RATIO = 1.05
SIDE_CARDS = (
    *(("XPIXSZ", "YPIXSZ"), ("XBINNING", "YBINNING"), ("CCDXBIN", "CCDYBIN"), ("CCDBIN1", "CCDBIN2")),
    *(("XBIN", "YBIN"), ("BINX", "BINY"), ("PIXSIZE1", "PIXSIZE2"), ("XPIXELSZ", "YPIXELSZ")),
    *(("PIXSCAL1", "PIXSCAL2"), ("SECPIX1", "SECPIX2")),
)


def card_shape_notices(cards: Mapping[str, object]) -> list[str]:
    """A notice if FITS cards give the two axes different sizes or binnings."""
    sides = {f"{x} and {y}": (cards.get(x), cards.get(y)) for x, y in SIDE_CARDS}
    if len(binning := str(cards.get("CCDSUM")).split()) == 2:
        sides["the binnings in CCDSUM"] = (binning[0], binning[1])
    return shape_notices(sides, CARD_RATIO)


def shape_notices(sides: Mapping[str, tuple[object, object]], ratio: float = RESOLUTION_RATIO) -> list[str]:
    """A notice for the first pair of values, for x and y, that differ by more than a ratio."""
    for name, pair in sides.items():
        x, y = map(card_number, pair)
        if x > 0 and y > 0 and max(x, y) > ratio * min(x, y):
            return [
                f"the pixels are not square: {name} are {x:g} and {y:g}, and the search assumes square ones; "
                "if it fails, resample the picture to square pixels"
            ]
    return []
