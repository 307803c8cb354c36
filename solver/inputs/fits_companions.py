"""The extensions that accompany an image or a table of sources: flags, lookup tables and SExtractor's image header."""

from collections.abc import Sequence
from typing import BinaryIO

from catalogs.fits.cards import BLOCK, Cards, card_values
from catalogs.fits.hdus import Hdu
from solver.inputs.fits_axes import image_entry, image_sides, is_picture

_LOOKUP_NAMES = ("WCSDVARR", "D2IMARR")
_MOST_BYTES = 16 << 20  # HST's tables take tens of kilobytes


def quality_hdu(hdus: Sequence[Hdu], image: Hdu) -> Hdu | None:
    """The DQ extension of the same size that has an image's EXTVER, or else the one that follows the image."""
    if image_entry(image).is_auxiliary:
        return None
    alike = [hdu for hdu in hdus if is_picture(hdu) and image_sides(hdu) == image_sides(image)]
    flags = [hdu for hdu in alike if "DQ" in image_entry(hdu).words]
    numbered = [hdu for hdu in flags if "EXTVER" in hdu.cards and hdu.cards["EXTVER"] == image.cards.get("EXTVER")]
    if len(numbered) == 1:
        return numbered[0]
    following = (hdu for hdu in alike if hdu.index > image.index)
    first = next((hdu for hdu in following if hdu in flags or not image_entry(hdu).is_auxiliary), None)
    return first if first in flags else None


def lookup_table_bytes(stream: BinaryIO, hdus: Sequence[Hdu]) -> bytes:
    """The whole extensions that hold HST's tables of distortion, or nothing if one is cut short."""
    parts = []
    for hdu in hdus:
        if hdu.cards.get("EXTNAME") in _LOOKUP_NAMES:
            if len(data := _data(stream, hdu)) < hdu.data_bytes:
                return b""
            parts += [hdu.text, data, bytes(-len(data) % BLOCK)]
    return b"".join(parts)


def image_header(stream: BinaryIO, hdus: Sequence[Hdu], table: Hdu) -> Cards:
    """The cards of the picture that a table was measured in, which a FITS_LDAC file has in the extension before it."""
    before = hdus[table.index - 1]
    if before.cards.get("EXTNAME") != "LDAC_IMHEAD":
        return {}
    cards = card_values(_data(stream, before))
    width, height = (cards.get(f"ZNAXIS{axis}", cards.get(f"NAXIS{axis}")) for axis in (1, 2))
    return cards | {"IMAGEW": width, "IMAGEH": height}


def _data(stream: BinaryIO, hdu: Hdu) -> bytes:
    stream.seek(hdu.data_start)
    return stream.read(min(hdu.data_bytes, _MOST_BYTES))
