"""Images in FITS files, read in a way that forgives a broken header.

Plain images need only NumPy, which spares a solve the import of astropy. Tile-compressed ones go through astropy.
"""

import io
import math
import re
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Option
from catalogs.base.ranges import row_slices
from catalogs.base.streams import check_unpacked
from catalogs.fits.cards import BLOCK, Cards, card_number
from catalogs.fits.hdus import PIXEL_TYPES, Hdu
from catalogs.fits.writing import write_primary
from solver.earlier_header import earlier_cards, has_record
from solver.inputs.choosing import plane_of_series
from solver.inputs.dates import epoch_from_cards
from solver.inputs.fits_axes import colour_axis, image_sides, other_axes, picture_axes
from solver.inputs.hints import hints_from_cards
from solver.inputs.other_images import other_planes
from solver.inputs.picture import CACHED_PIXELS, MAX_BYTES, Picture, check_size, colours_of, one_plane
from solver.inputs.pixel_shape import shape_from_cards
from solver.inputs.viewing import bayer_pattern, viewing_from_cards
from solver.notices import Notice

_COLOUR_CARDS = ("CTYPE3", "COLORSPC", "CSPACE")
_TILE_METHODS = ("RICE_1", "RICE_ONE", "GZIP_1", "GZIP_2", "PLIO_1", "HCOMPRESS_1", "NOCOMPRESS")
_UNSIGNED_ZERO = 32768  # the BZERO with which FITS stores unsigned 16-bit pixels
# The cards of a tile-compressed image that describe its table, and not the image.
_TABLE_CARD = re.compile(r"Z(?!ERO|P|D|EN).*|T(FIELDS|HEAP|(TYPE|FORM)\d+)|XTENSION|[PG]COUNT|CHECKSUM|DATASUM")


def read_picture(stream: BinaryIO, path: Path, hdu: Hdu, primary: Hdu, plane: int | None) -> Picture:
    """The image in one HDU."""
    sides = image_sides(hdu)
    x, y = picture_axes(hdu)
    check_size(sides[x - 1], sides[y - 1], path)
    if 0 in sides:
        raise InputError(f"{path}: HDU {hdu.index} has axes {sides[:9]}, so no pixels", "export the picture again")
    others = other_axes(hdu)
    # Where colours are all that there is to choose from, a plane that is asked for is one colour.
    colour = None if plane is not None and len(others) == 1 else colour_axis(hdu)
    series = {axis: sides[axis - 1] for axis in others if axis != colour}
    choice = plane_of_series(math.prod(series.values()), plane, "plane", path)
    notices = list(choice.notices)
    if colour and not series and not any("RGB" in str(hdu.cards.get(key)).upper() for key in _COLOUR_CARDS):
        text = "taking axis {} as colours, and solving their mean; {} chooses one of them"
        notices.append(Notice("colours_averaged", text, colour, Option("plane")))
    array = _plane_array(stream, path, hdu, series, choice.number)
    if colour:
        array = np.moveaxis(array, sum(axis > colour for axis in (x, y)), -1)
    pixels = one_plane(array, path)
    cards, earlier = (_image_cards(each) if hdu.is_tiled else each for each in (hdu.cards, earlier_cards(hdu)))
    inherited = earlier_cards(primary) | earlier
    hints = hints_from_cards(inherited, pixels.shape[1], pixels.shape[0])
    mosaic = array.ndim == 2 and bool(bayer_pattern(inherited))
    notices += shape_from_cards(inherited).notices
    epoch = epoch_from_cards(inherited)
    planes = other_planes(path, hdu.index, choice.others)
    colours = colours_of(array, pixels)
    return Picture(
        pixels,
        hints,
        cards,
        hdu.index,
        mosaic,
        choice.number,
        notices,
        epoch,
        other_images=planes,
        colours=colours,
        earlier_header=earlier if has_record(hdu) else None,
        viewing=viewing_from_cards(inherited, pixels.shape[0], mosaic),
    )


def stored_array(stream: BinaryIO, path: Path, hdu: Hdu) -> np.ndarray:
    """The values of an image that has two axes, in their own type."""
    return _plane_array(stream, path, hdu, {}, 0)


def _plane_array(stream: BinaryIO, path: Path, hdu: Hdu, series: dict[int, int], plane: int) -> np.ndarray:
    """One plane of the axes in `series`, which gives their sides by their numbers. No more is read than holds it."""
    axes = {axis: side for axis, side in enumerate(image_sides(hdu), 1) if side > 1}
    last = max(axes.keys() - series.keys())
    inner = [axis for axis in reversed(axes) if axis <= last]
    shape = [axes[axis] for axis in inner]
    block, within = divmod(plane, math.prod(series.get(axis, 1) for axis in inner))
    array = (_tiled if hdu.is_tiled else _plain)(stream, path, hdu, shape, block)
    places = np.unravel_index(within, [series.get(axis, 1) for axis in inner])
    return array[tuple(at if axis in series else slice(None) for axis, at in zip(inner, places, strict=True))]


def _check_bytes(count: int, path: Path) -> None:
    if count > MAX_BYTES:
        raise InputError(f"{path} declares {count:,} bytes, over the limit of {MAX_BYTES >> 30} GB", "bin or crop it")


def _fill(stream: BinaryIO, data: np.ndarray, path: Path, start: int, count: int) -> None:
    """Read the bytes from `start` on, of `count` in all."""
    if (filled := cast(io.BufferedIOBase, stream).readinto(data.data)) < len(data):
        raise InputError(
            f"{path} is cut short: it has {start + filled:,} of {count:,} bytes of pixels", "copy it again"
        )


def _plain(stream: BinaryIO, path: Path, hdu: Hdu, shape: list[int], block: int) -> np.ndarray:
    """The values of an array of a shape, after `block` others like it. They are converted as they are read."""
    bitpix = card_number(hdu.cards.get("BITPIX"))
    if bitpix not in PIXEL_TYPES:
        raise InputError(
            f"{path}: BITPIX is {hdu.cards.get('BITPIX')!r}, not 8, 16, 32, 64, -32 or -64", "export the picture again"
        )
    kind = np.dtype(PIXEL_TYPES[int(bitpix)])
    count = math.prod(shape) * kind.itemsize
    _check_bytes(count, path)
    stream.seek(hdu.data_start + block * count)
    scale = card_number(hdu.cards.get("BSCALE"), default=1) or 1
    zero = card_number(hdu.cards.get("BZERO"), default=0)
    blank = card_number(hdu.cards.get("BLANK"))
    is_unsigned = (bitpix, scale, zero) == (16, 1, _UNSIGNED_ZERO)
    is_scaled = (scale, zero) != (1, 0) and not is_unsigned
    own_kind = np.result_type(kind, np.float32) if is_scaled else np.uint16 if is_unsigned else kind.newbyteorder("=")
    values = np.empty(math.prod(shape), own_kind)
    gaps = np.empty(len(values), bool) if bitpix > 0 and not math.isnan(blank) else None
    buffer = np.empty(CACHED_PIXELS, kind)
    for rows in row_slices(len(values), CACHED_PIXELS):
        part = values[rows]
        stored = buffer[: len(part)]
        _fill(stream, stored.view(np.uint8), path, rows.start * kind.itemsize, count)
        if gaps is not None:
            gaps[rows] = stored == blank
        if is_scaled:
            with np.errstate(over="ignore", invalid="ignore"):
                part[:] = stored.astype(float) * scale + zero
        elif is_unsigned:
            part[:] = stored.view(">u2")
            part ^= _UNSIGNED_ZERO
        else:
            part[:] = stored
    return (values if gaps is None else np.ma.masked_array(values, gaps)).reshape(shape)


def _tiled(stream: BinaryIO, path: Path, hdu: Hdu, shape: list[int], block: int) -> np.ndarray:
    """Give astropy a file that has this HDU alone, so that no other header can upset it."""
    from astropy.io import fits

    if math.prod(sides := image_sides(hdu)) * 8 > MAX_BYTES:
        raise InputError(f"{path} unpacks to {sides} pixels, over the limit of {MAX_BYTES >> 30} GB", "cut one frame")
    check_unpacked(math.prod(sides) * abs(card_number(hdu.cards.get("ZBITPIX"), default=64)) / 8, path)
    if (method := str(hdu.cards.get("ZCMPTYPE"))) not in _TILE_METHODS:
        raise InputError(
            f"{path} has tiles compressed as {method}, which astropy cannot unpack", "save it uncompressed"
        )
    _check_bytes(hdu.data_bytes, path)
    stream.seek(hdu.data_start)
    alone = io.BytesIO()
    write_primary(alone)
    alone.write(re.sub(rb"[^ -~]", b" ", hdu.text))
    _fill(stream, data := np.empty(hdu.data_bytes, np.uint8), path, 0, hdu.data_bytes)
    alone.write(data.data)
    alone.write(bytes(-hdu.data_bytes % BLOCK))
    alone.seek(0)
    try:
        with fits.open(alone) as parts:
            return parts[1].data.reshape(-1, *shape)[block]
    except MemoryError:
        raise
    except Exception as error:  # The decoders raise whatever the damage happens to cause.
        raise hdu.damaged(f"the {method} tiles of HDU {hdu.index} cannot be unpacked") from error


def _image_cards(tiled: Cards) -> Cards:
    """The header that a tile-compressed image has when it is unpacked."""
    cards = {key: value for key, value in tiled.items() if not _TABLE_CARD.fullmatch(key)}
    return cards | {key[1:]: value for key, value in tiled.items() if key.startswith(("ZNAXIS", "ZBITPIX"))}
