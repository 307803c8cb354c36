"""Images in FITS files, read in one forward pass that forgives a broken header.

Plain images need only NumPy, which spares a solve the import of astropy. Tile-compressed ones go through astropy.
"""

import io
import math
import re
from functools import partial
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from catalogs.base.errors import InputError
from catalogs.fits.cards import BLOCK, Cards, card_number
from catalogs.fits.hdus import PIXEL_TYPES, Hdu, damaged_fits, read_hdus
from catalogs.fits.writing import write_primary
from solver.inputs.hints import hints_from_cards
from solver.inputs.picture import MAX_BYTES, MAX_COLOURS, MIN_SIDE_PX, Picture, check_size, one_plane

_UNSIGNED_ZERO = 32768  # the BZERO with which FITS stores unsigned 16-bit pixels
# The cards of a tile-compressed image that describe its table, and not the image.
_TABLE_CARD = re.compile(r"Z(?!ERO|P|D|EN).*|T(FIELDS|HEAP|(TYPE|FORM)\d+)|XTENSION|[PG]COUNT|CHECKSUM|DATASUM")


def read_fits(stream: BinaryIO, path: Path, choice: int | str | None) -> Picture | Hdu | None:
    """The chosen or first image; or a table's HDU if that is chosen; or None if there are only tables."""
    seen: list[Hdu] = []
    for hdu in read_hdus(stream, partial(damaged_fits, path), forgiving=True):
        seen.append(hdu)
        if _is_picture(hdu) if choice is None else _is_called(hdu, choice):
            if hdu.is_table:
                return hdu
            if not _is_picture(hdu):
                raise InputError(f"{path}: HDU {choice} holds no picture; choose another, or none for the first image")
            return _picture(stream, path, hdu, primary=seen[0])
        if hdu.end > MAX_BYTES:
            break
    if choice is not None:
        names = ", ".join(f"{hdu.index} {hdu.cards.get('EXTNAME', '')}".strip() for hdu in seen[:40])
        raise InputError(f"{path} has no HDU {choice!r}; choose one of: {names}")
    if any(hdu.is_table for hdu in seen):
        return None
    raise InputError(
        f"{path} holds no table and no image of at least {MIN_SIDE_PX} × {MIN_SIDE_PX} pixels; "
        "give the picture itself, not a header or a spectrum"
    )


def names_bayer_pattern(cards: Cards) -> bool:
    """Whether the cards say that a colour filter lies over the pixels."""
    return any(sorted(str(cards.get(key)).strip().upper()) == list("BGGR") for key in ("BAYERPAT", "COLORTYP"))


def _sides(hdu: Hdu) -> list[int]:
    return hdu.sides("ZNAXIS" if hdu.is_tiled else "NAXIS")


def _is_picture(hdu: Hdu) -> bool:
    return not hdu.is_table and sum(side >= MIN_SIDE_PX for side in _sides(hdu)) >= 2


def _is_called(hdu: Hdu, choice: int | str) -> bool:
    """Whether `choice` is an HDU's number, its EXTNAME, or its EXTNAME and EXTVER as in "SCI,2"."""
    name = str(hdu.cards.get("EXTNAME", "" if hdu.index else "PRIMARY")).upper()
    return str(choice).upper().strip() in (str(hdu.index), name, f"{name},{hdu.cards.get('EXTVER', 1)}")


def _picture(stream: BinaryIO, path: Path, hdu: Hdu, primary: Hdu) -> Picture:
    sides = _sides(hdu)
    shape = [side for side in reversed(sides) if side != 1]
    if len(shape) == 3 and shape[2] <= MAX_COLOURS:  # Colours are interleaved along the first FITS axis.
        check_size(shape[1], shape[0], path)
    else:
        check_size(shape[-1], shape[-2], path)
        # Three planes are colours. Any other cube is a series, of which the first frame is solved.
        shape = shape[-3:] if shape[-3:-2] == [3] else shape[-2:]
    if 0 in sides:
        raise InputError(f"{path}: HDU {hdu.index} has axes {sides[:9]}, so no pixels; export the picture again")
    array = (_tiled if hdu.is_tiled else _plain)(stream, path, hdu, shape)
    pixels = one_plane(array, path)
    cards = _image_cards(hdu.cards) if hdu.is_tiled else hdu.cards
    inherited = primary.cards | cards
    hints = hints_from_cards(inherited, pixels.shape[1], pixels.shape[0])
    return Picture(pixels, hints, cards, hdu.index, mosaic=array.ndim == 2 and names_bayer_pattern(inherited))


def _read_exactly(stream: BinaryIO, count: int, path: Path) -> np.ndarray:
    if count > MAX_BYTES:
        raise InputError(f"{path} declares {count:,} bytes, over the limit of {MAX_BYTES >> 30} GB; bin or crop it")
    data = np.empty(count, np.uint8)
    filled = cast(io.BufferedIOBase, stream).readinto(data.data)
    if filled < count:
        raise InputError(f"{path} is cut short: it has {filled:,} of {count:,} bytes of pixels; copy it again")
    return data


def _plain(stream: BinaryIO, path: Path, hdu: Hdu, shape: list[int]) -> np.ndarray:
    bitpix = card_number(hdu.cards.get("BITPIX"))
    if bitpix not in PIXEL_TYPES:
        raise InputError(
            f"{path}: BITPIX is {hdu.cards.get('BITPIX')!r}, not 8, 16, 32, 64, -32 or -64; export the picture again"
        )
    kind = np.dtype(PIXEL_TYPES[int(bitpix)])
    values = stored = _read_exactly(stream, math.prod(shape) * kind.itemsize, path).view(kind).reshape(shape)
    scale = card_number(hdu.cards.get("BSCALE"), default=1) or 1
    zero = card_number(hdu.cards.get("BZERO"), default=0)
    blank = card_number(hdu.cards.get("BLANK"))
    if (bitpix, scale, zero) == (16, 1, _UNSIGNED_ZERO):
        values = stored.view(">u2") ^ np.uint16(_UNSIGNED_ZERO)
    elif (scale, zero) != (1, 0):
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.astype(float) * scale + zero
    return np.ma.masked_array(values, stored == blank) if bitpix > 0 and not math.isnan(blank) else values


def _tiled(stream: BinaryIO, path: Path, hdu: Hdu, shape: list[int]) -> np.ndarray:
    """Give astropy a file that has this HDU alone, so that no other header can upset it."""
    from astropy.io import fits

    if math.prod(sides := _sides(hdu)) * 8 > MAX_BYTES:
        raise InputError(f"{path} unpacks to {sides} pixels, over the limit of {MAX_BYTES >> 30} GB; cut one frame")
    alone = io.BytesIO()
    write_primary(alone)
    alone.write(re.sub(rb"[^ -~]", b" ", hdu.text))
    alone.write(_read_exactly(stream, hdu.data_bytes, path).data)
    alone.write(bytes(-hdu.data_bytes % BLOCK))
    alone.seek(0)
    with fits.open(alone) as parts:
        return parts[1].data.ravel()[: math.prod(shape)].reshape(shape)


def _image_cards(tiled: Cards) -> Cards:
    """The header that a tile-compressed image has when it is unpacked."""
    cards = {key: value for key, value in tiled.items() if not _TABLE_CARD.fullmatch(key)}
    return cards | {key[1:]: value for key, value in tiled.items() if key.startswith(("ZNAXIS", "ZBITPIX"))}
