"""JPEG, PNG, TIFF, BMP and their like, through Pillow, at full depth and in the stored order of pixels."""

import importlib
import math
import sys
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base

from catalogs.base.errors import import_extra
from solver.inputs.hints import hints_from_exif
from solver.inputs.picture import MAX_COLOURS, Picture, check_size, one_plane

_SEPARATE_PLANES = 2  # a value of the tag PlanarConfiguration
# Pillow turns a TIFF upright as it loads. These turn each EXIF orientation back.
_BACK_TO_STORED = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_90,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_270,
}
_OTHER_BYTE = {";16B": ";16L", ";16L": ";16B", ";16N": ";16B" if sys.byteorder == "little" else ";16L"}


def read_photo(stream: BinaryIO, path: Path, plugin: str) -> Picture:
    """Decode with one of Pillow's plugins, named as in "Jpeg"."""
    if plugin == "Tiff":
        return _read_tiff(stream, path)
    return _decoded(_opened(stream, plugin), stream, path, plugin)


def _exif_tags(image: Image.Image) -> dict[int, object]:
    """The camera's settings, or none if they are damaged."""
    try:
        return dict(image.getexif().get_ifd(IFD.Exif))
    except Exception:  # Pillow raises whatever the damage happens to cause.
        return {}


def _opened(stream: BinaryIO, plugin: str) -> Any:
    # Not `Image.open`: it imports every plugin, and its limit on pixels is lower than ours.
    stream.seek(0)
    return getattr(importlib.import_module(f"PIL.{plugin}ImagePlugin"), f"{plugin}ImageFile")(stream)


def _decoded(image: Any, stream: BinaryIO, path: Path, plugin: str) -> Picture:
    check_size(image.width, image.height, path)
    tags = _exif_tags(image) if plugin != "Png" or "exif" in image.info else {}
    if plugin == "Jpeg":
        image.draft("L", None)  # Luminance is stored as such, so the colours need no decoding.
    deep_colour = image.mode in ("RGB", "RGBA") and bool(image.tile) and _raw_mode(image.tile[0])[-4:] in _OTHER_BYTE
    if deep_colour and not _raw_mode(image.tile[0]).startswith("LA"):
        array = (np.asarray(_as_stored(image)).astype(np.uint16) << 8) | _low_bytes(_opened(stream, plugin))
    elif deep_colour:
        image.tile = [_with_raw_mode(tile, "RGBA") for tile in image.tile]  # Grey and alpha, two bytes each.
        array = np.asarray(image).view(">u2")[..., 0]
    else:
        image = _as_stored(image)
        if image.mode not in ("L", "F", "RGB", "RGBA") and not image.mode.startswith("I"):
            image = image.convert("RGBA" if image.mode.startswith("P") else "RGB")
        array = np.asarray(image)
    pixels = one_plane(array, path)
    return Picture(pixels, hints_from_exif(tags, pixels.shape[1], pixels.shape[0]))


def _as_stored(image: Any) -> Image.Image:
    turn = _BACK_TO_STORED.get(image.tag_v2.get(Base.Orientation)) if image.format == "TIFF" else None
    image.load()
    return image if turn is None else image.transpose(turn)


def _raw_mode(tile: Any) -> str:
    return str(tile.args[0] if isinstance(tile.args, tuple) else tile.args)


def _with_raw_mode(tile: Any, mode: str) -> Any:
    return tile._replace(args=(mode, *tile.args[1:]) if isinstance(tile.args, tuple) else mode)


def _low_bytes(image: Any) -> np.ndarray:
    """Pillow keeps only the high byte of 16-bit colour. Told the opposite byte order, it keeps the low one."""
    mode = _raw_mode(image.tile[0])
    image.tile = [_with_raw_mode(tile, mode[:-4] + _OTHER_BYTE[mode[-4:]]) for tile in image.tile]
    return np.asarray(_as_stored(image))


def _read_tiff(stream: BinaryIO, path: Path) -> Picture:
    try:
        image = _opened(stream, "Tiff")
    except SyntaxError as error:
        if "unknown pixel mode" not in str(error):
            raise
        return _read_scientific_tiff(stream, path)
    bits = image.tag_v2.get(Base.BitsPerSample, (1,))
    in_planes = image.tag_v2.get(Base.PlanarConfiguration) == _SEPARATE_PLANES and len(image.getbands()) > 1
    if (in_planes and bits[0] > 8) or (bits == (32,) and image.mode == "I"):
        return _read_scientific_tiff(stream, path)
    return _decoded(image, stream, path, "Tiff")


def _read_scientific_tiff(stream: BinaryIO, path: Path) -> Picture:
    """The layouts that stacking programs write and Pillow lacks: floating-point colour, 64 bits, separate planes."""
    tifffile = import_extra("tifffile", "formats", f"{path}: this kind of TIFF")
    stream.seek(0)
    with tifffile.TiffFile(stream, name=path.name) as tiff:
        page = tiff.pages[0]
        pictures = page.imagedepth * math.ceil(page.samplesperpixel / MAX_COLOURS)
        check_size(page.imagewidth, page.imagelength * pictures, path)
        return Picture(one_plane(page.asarray(), path))
