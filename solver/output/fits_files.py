"""A solution as FITS: the header alone, or a copy of the picture with it."""

import re
import warnings
from pathlib import Path

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.files import replacing
from catalogs.fits.writing import header_text, write_primary
from solver.inputs import Picture
from solver.results import Solution

# Whatever describes another celestial mapping, which readers might prefer to ours or combine with it.
_OLD_WCS = re.compile(
    r"WCS(AXES|NAME)|(CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|CPDIS|CQDIS|CPERR|D2IMDIS|D2IMERR)[12]|(CD|PC)[12]_[12]"
    r"|(CD|PC)00[12]00[12]|P[VS][12]_\d+|[AB]P?_(ORDER|DMAX|\d_\d)|(DP|DQ|D2IM)[12].*|WAT\d_\d+|L(ON|AT)POLE"
    r"|RADE(C)?SYS|EQUINOX|EPOCH|PLT(RA|DEC)\w+|AMDR?E?[XY]\d+|PPO\d|CHECKSUM|DATASUM"
)


def write_wcs(solution: Solution, path: Path) -> None:
    """Write a header-only FITS file."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        write_primary(file, solution.cards())


def _planes(picture: Picture, source: Path) -> np.ndarray:
    """A colour photograph's three planes; of any other picture, the plane that was solved."""
    from PIL import Image

    if picture.pixels.dtype == np.uint8 or picture.pixels.max(initial=0) <= 255:
        try:
            with Image.open(source) as image:
                if image.mode in ("RGB", "RGBA") and image.size == (picture.width, picture.height):
                    return np.moveaxis(np.asarray(image)[..., :3], 2, 0)
        except (OSError, Image.DecompressionBombError):
            pass  # a format that Pillow does not read
    return picture.pixels


def write_solved_copy(solution: Solution, picture: Picture, source: Path, path: Path) -> None:
    """Write a FITS copy of a picture with the new WCS. A FITS source keeps its other HDUs, cards and pixel values."""
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), replacing(path) as scratch:
        try:
            if picture.hdu is None:
                hdus = fits.HDUList([fits.PrimaryHDU(_planes(picture, source))])
            else:
                hdus = fits.open(source, do_not_scale_image_data=True, ignore_missing_end=True)
            with hdus:
                hdus.verify("silentfix+ignore")
                header = hdus[picture.hdu or 0].header
                for keyword in set(filter(_OLD_WCS.fullmatch, header)):
                    header.remove(keyword, ignore_missing=True, remove_all=True)
                cards = [card for card in solution.cards() if card[0] != "WCSAXES"]  # a cube has more than two
                for card in fits.Header.fromstring(header_text(cards)).cards:
                    header[card.keyword] = card.value, card.comment
                hdus.writeto(scratch, output_verify="ignore")
        except (ValueError, IndexError, KeyError, fits.VerifyError) as error:
            raise InputError(f"the header of {source} is too broken to copy ({error}); use the .wcs file") from None
