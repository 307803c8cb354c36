"""Formats whose deeper variants Pillow would scale or cut to 8 bits: JPEG 2000, 12-bit JPEG, PGM and PPM."""

import re
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import features

from catalogs.base.errors import InputError, import_extra
from catalogs.base.streams import check_unpacked
from solver.inputs.choosing import plane_of_series
from solver.inputs.photo import read_photo
from solver.inputs.picture import MAX_COLOURS, StoredImage, check_size

_CODESTREAM = b"\xff\x4f\xff\x51"  # the markers SOC and SIZ of JPEG 2000
# From there: the right and bottom edges, the left and top edges, the number of components, and the first one's depth.
_SIZ = struct.Struct(">8x4I16xHB")
_UNSIGNED_8, _UNSIGNED_16 = 7, 15  # a depth is stored as its bits less one, plus 128 if it is signed
_JPEG_MARKER = re.compile(rb"\xff[\xc0-\xcf\xda-\xfe]")  # those that have a length
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_NETPBM = re.compile(rb"P([56])" + (_GAP + rb"(\d+)") * 3 + rb"\s")
_NETPBM_HEADER_BYTES = 1 << 16


def read_jpeg(stream: BinaryIO, path: Path, plane: int | None, colours: bool) -> StoredImage:
    """A JPEG of 8 bits through Pillow, and a deeper one through the `formats` extra."""
    try:
        return read_photo(stream, path, "Jpeg", plane, colours)
    except SyntaxError as error:
        if "-bit layers" not in str(error):
            raise
    imagecodecs = import_extra("imagecodecs", "formats", f"{path}: a JPEG of more than 8 bits")
    stream.seek(0)
    content = stream.read()
    check_size(*_jpeg_size(content), path)
    return StoredImage(imagecodecs.jpeg_decode(content))


def _jpeg_size(content: bytes) -> tuple[int, int]:
    """The width and the height in the first frame header."""
    at = 2
    while marker := _JPEG_MARKER.search(content, at):
        length, height, width = struct.unpack_from(">HxHH", content, marker.end())
        if marker[0][1] in _JPEG_FRAMES:
            return width, height
        at = marker.end() + length
    raise EOFError


def read_jpeg2000(stream: BinaryIO, path: Path, plane: int | None) -> StoredImage:
    """A JP2 file or a bare codestream, at full depth."""
    stream.seek(0)
    content = stream.read()
    right, bottom, left, top, components, depth = _SIZ.unpack_from(content, content.index(_CODESTREAM))
    check_size(right - left, bottom - top, path)
    check_unpacked((right - left) * (bottom - top) * components, path)
    suits_pillow = (depth == _UNSIGNED_8 and components <= MAX_COLOURS) or (depth, components) == (_UNSIGNED_16, 1)
    if suits_pillow and features.check_codec("jpg_2000"):
        return read_photo(stream, path, "Jpeg2K", plane, colours=True)
    array = import_extra("imagecodecs", "formats", f"{path}: this kind of JPEG 2000").jpeg2k_decode(content)
    is_stack = components > MAX_COLOURS
    choice = plane_of_series(components if is_stack else 1, plane, "plane", path)
    return StoredImage(array[..., choice.number] if is_stack else array, plane=choice)


def read_netpbm(stream: BinaryIO, path: Path, plane: int | None) -> StoredImage:
    """A PGM or a PPM. Pillow reads the forms that hold text."""
    stream.seek(0)
    if not (header := _NETPBM.match(stream.read(_NETPBM_HEADER_BYTES))):
        return read_photo(stream, path, "Ppm", plane, colours=True)
    form, width, height, brightest = map(int, header.groups())
    check_size(width, height, path)
    array = np.empty((height, width, 3 if form == 6 else 1), "u1" if brightest < 256 else ">u2")
    stream.seek(header.end())
    if len(data := stream.read(array.nbytes)) < array.nbytes:
        raise InputError(
            f"{path} is cut short: it has {len(data):,} of {array.nbytes:,} bytes of pixels", "copy it again"
        )
    return StoredImage(np.frombuffer(data, array.dtype).reshape(array.shape))
