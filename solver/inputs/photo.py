"""JPEG, PNG, BMP and their like, and ordinary TIFF, through Pillow, at full depth and in the stored order of pixels."""

import importlib
import io
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base

from solver.inputs.choosing import PlaneChoice, plane_of_series
from solver.inputs.colours import PackedColours
from solver.inputs.hints import hints_from_exif
from solver.inputs.picture import StoredImage, check_size
from solver.inputs.pixel_shape import shape_from_resolutions
from solver.inputs.viewing import viewing_from_exif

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
_RESOLUTION_KEYS = ("dpi", "resolution", "aspect", "jfif_density")  # as Pillow calls them for each format
# The type of a pixel, for the raw modes of Pillow that stacking programs write.
_PLAIN_TYPES = {"I;16": "<u2", "I;16B": ">u2", "F;32F": "<f4", "RGB": "3u1", "RGB;16L": "<3u2", "RGB;16B": ">3u2"}
_OTHER_BYTE = {";16B": ";16L", ";16L": ";16B", ";16N": ";16B" if sys.byteorder == "little" else ";16L"}


def read_photo(stream: BinaryIO, path: Path, plugin: str, plane: int | None, colours: bool) -> StoredImage:
    """Decode with one of Pillow's plugins, named as in "Jpeg". Without `colours`, a JPEG gives only its luminance."""
    image = open_photo(stream, plugin)
    check_size(image.width, image.height, path)
    choice = plane_of_series(getattr(image, "n_frames", 1), plane, "frame", path)
    if plugin != "Jpeg" or colours or image.mode != "RGB":
        return decoded_photo(image, stream, path, plugin, choice)
    image.draft("L", None)  # Luminance is stored as such, so the colours need no decoding until they are asked for.
    stored = decoded_photo(image, stream, path, plugin, choice)
    length = stream.tell()  # what follows the picture, such as a phone's video, is not kept
    stream.seek(0)
    return replace(stored, packed_colours=PackedColours(stream.read(length)))


def exif_tags(image: Image.Image, plugin: str) -> dict[int, object]:
    """The camera's settings, or none if they are damaged."""
    if plugin == "Png" and "exif" not in image.info:  # Pillow would decode the pixels to look behind them
        return {}
    try:
        exif = image.getexif()
        return {**exif, **exif.get_ifd(IFD.Exif)}
    except Exception:  # Pillow raises whatever the damage happens to cause.
        return {}


def open_photo(stream: BinaryIO, plugin: str) -> Any:
    """Pillow's image, before any pixel is decoded."""
    # Not `Image.open`: it imports every plugin, and its limit on pixels is lower than ours.
    stream.seek(0)
    return getattr(importlib.import_module(f"PIL.{plugin}ImagePlugin"), f"{plugin}ImageFile")(stream)


def decoded_photo(image: Any, stream: BinaryIO, path: Path, plugin: str, plane: PlaneChoice) -> StoredImage:
    """One page or frame of an image that `open_photo` has opened."""
    image.seek(plane.number)
    check_size(image.width, image.height, path)
    tags = exif_tags(image, plugin)
    resolutions = {
        "EXIF's focal plane resolutions": (tags.get(Base.FocalPlaneXResolution), tags.get(Base.FocalPlaneYResolution)),
        "EXIF's resolutions": (tags.get(Base.XResolution), tags.get(Base.YResolution)),
        "the file's resolutions": next((image.info[key] for key in _RESOLUTION_KEYS if key in image.info), (1, 1)),
    }
    deep_colour = image.mode in ("RGB", "RGBA") and bool(image.tile) and _raw_mode(image.tile[0])[-4:] in _OTHER_BYTE
    if image.format == "TIFF" and (plain := _plain_strips(image, stream)) is not None:
        array = plain
    elif deep_colour and not _raw_mode(image.tile[0]).startswith("LA"):
        high_bytes = np.asarray(_as_stored(image)).astype(np.uint16)
        array = (high_bytes << 8) | _low_bytes(open_photo(stream, plugin), plane.number)
    elif deep_colour:
        image.tile = [_with_raw_mode(tile, "RGBA") for tile in image.tile]  # Grey and alpha, two bytes each.
        array = np.asarray(image).view(">u2")[..., 0]
    elif (image.format, image.mode) == ("JPEG", "L"):
        array = _decoded_in_place(image)
    else:
        image = _as_stored(image)
        if image.mode not in ("L", "LA", "F", "RGB", "RGBA") and not image.mode.startswith("I"):
            image = image.convert("L" if image.mode == "1" else "RGBA" if image.mode.startswith("P") else "RGB")
        array = np.asarray(image)
    hints = hints_from_exif(tags, array.shape[1], array.shape[0])
    viewing = viewing_from_exif(tags.get(Base.Orientation))
    return StoredImage(array, hints, plane=plane, shape=shape_from_resolutions(resolutions), viewing=viewing)


def _plain_strips(image: Any, stream: BinaryIO) -> np.ndarray | None:
    """The pixels of a TIFF that stores them as they are, or None. Pillow would copy them three times or more."""
    width, height = image.tag_v2[Base.ImageWidth], image.tag_v2[Base.ImageLength]
    kinds = {(tile.codec_name, tile.extents[::2], tile.args[:2]) for tile in image.tile}
    if not (kind := next((it for mode, it in _PLAIN_TYPES.items() if kinds == {("raw", (0, width), (mode, 0))}), None)):
        return None
    array = np.zeros((height, width), kind)
    for tile in image.tile:
        rows = array[slice(*tile.extents[1::2])].view(np.uint8)
        stream.seek(tile.offset)
        if cast(io.BufferedIOBase, stream).readinto(rows.data) < rows.size:
            raise EOFError
    return array


def _decoded_in_place(image: Any) -> np.ndarray:
    """Have Pillow decode 8-bit grey straight into an array, which saves the two copies that `np.asarray` makes."""
    array = np.zeros((image.height, image.width), np.uint8)
    image.im = target = Image.frombuffer("L", image.size, array, "raw", "L", 0, 1).im
    image.load()
    return array if image.im is target else np.asarray(image)  # Pillow is free to use memory of its own.


def _as_stored(image: Any) -> Image.Image:
    turn = _BACK_TO_STORED.get(image.tag_v2.get(Base.Orientation)) if image.format == "TIFF" else None
    image.load()
    return image if turn is None else image.transpose(turn)


def _raw_mode(tile: Any) -> str:
    return str(tile.args[0] if isinstance(tile.args, tuple) else tile.args)


def _with_raw_mode(tile: Any, mode: str) -> Any:
    return tile._replace(args=(mode, *tile.args[1:]) if isinstance(tile.args, tuple) else mode)


def _low_bytes(image: Any, plane: int) -> np.ndarray:
    """Pillow keeps only the high byte of 16-bit colour. Told the opposite byte order, it keeps the low one."""
    image.seek(plane)
    mode = _raw_mode(image.tile[0])
    image.tile = [_with_raw_mode(tile, mode[:-4] + _OTHER_BYTE[mode[-4:]]) for tile in image.tile]
    return np.asarray(_as_stored(image))
