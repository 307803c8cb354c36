"""Camera RAW and XISF files, which need the `formats` extra."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from catalogs.base.errors import InputError, import_extra
from catalogs.fits.cards import field_value
from solver.inputs.fits_image import names_bayer_pattern
from solver.inputs.hints import HeaderHints, hints_from_cards, hints_from_exif
from solver.inputs.picture import MAX_COLOURS, Picture, check_size, one_plane
from solver.inputs.streams import MAX_BYTES

_MAKE, _PHOTOMETRIC, _SUB_FOLDERS, _DNG_VERSION, _EXIF_FOLDER, _COLOUR_FILTER_ARRAY = 271, 262, 330, 50706, 34665, 32803
# XISF properties, with the FITS cards that have the same meaning and the factor to their units.
_XISF_CARDS = {
    "Observation:Center:RA": ("RA", 1),
    "Observation:Center:Dec": ("DEC", 1),
    "Instrument:Telescope:FocalLength": ("FOCALLEN", 1000),
    "Instrument:Sensor:XPixelSize": ("XPIXSZ", 1),
}


def is_raw_tiff(stream: BinaryIO) -> bool:
    """Whether a TIFF is a camera's container (DNG, NEF, ARW, PEF...), whose first picture is only a preview."""
    from PIL import TiffImagePlugin

    stream.seek(0)
    start = stream.read(8)
    if b"+" in start[2:4]:  # BigTIFF, which no camera writes.
        return False
    tags = TiffImagePlugin.ImageFileDirectory_v2(start)
    stream.seek(tags.next)
    tags.load(stream)
    return (
        _DNG_VERSION in tags
        or tags.get(_PHOTOMETRIC) == _COLOUR_FILTER_ARRAY
        or (_MAKE in tags and _SUB_FOLDERS in tags)
    )


def read_raw(stream: BinaryIO, path: Path) -> Picture:
    """The sensor's visible pixels, unrotated. A Bayer mosaic stays one, which keeps hot pixels recognisable."""
    rawpy = import_extra("rawpy", "formats", f"{path}: a camera RAW file")
    stream.seek(0)
    with rawpy.RawPy() as raw:
        raw.open_buffer(stream)
        check_size(raw.sizes.width, raw.sizes.height, path)
        raw.unpack()
        pattern = raw.raw_pattern
        mosaic = pattern is not None and pattern.shape == (2, 2)
        if mosaic or raw.num_colors == 1:
            array = np.array(raw.raw_image_visible)
        else:
            array = raw.postprocess(gamma=(1, 1), no_auto_bright=True, output_bps=16, user_flip=0)
    pixels = one_plane(array, path)
    return Picture(pixels, _raw_hints(stream, pixels.shape[1], pixels.shape[0]), mosaic=mosaic)


def _raw_hints(stream: BinaryIO, width: int, height: int) -> HeaderHints:
    from PIL import Image

    try:
        stream.seek(0)
        exif = Image.Exif()
        exif.load_from_fp(stream)
        return hints_from_exif(exif.get_ifd(_EXIF_FOLDER), width, height)
    except Exception:  # The container is not a TIFF, or its EXIF is damaged.
        return HeaderHints()


def read_xisf(path: Path) -> Picture:
    """The first image of a PixInsight file."""
    document = import_extra("xisf", "formats", f"{path}: an XISF file").XISF(str(path))
    if not (images := document.get_images_metadata()):
        raise InputError(f"{path} holds no image; save the picture again")
    about = images[0]
    width, height, colours = about["geometry"]
    check_size(width, height, path)
    if colours > MAX_COLOURS or about.get("compression", ("", 0))[1] > MAX_BYTES:
        raise InputError(f"{path} has {colours} channels or unpacks to over {MAX_BYTES >> 30} GB; save it as grey")
    array = document.read_image(0, data_format="channels_first")
    if about.get("pixelStorage", "Planar").lower() == "normal":
        array = array.reshape(height, width, colours)
    cards = {
        key: field_value(str(entries[0]["value"]))
        for key, entries in about["FITSKeywords"].items()
        if key not in ("COMMENT", "HISTORY")
    }
    properties = {
        card: factor * value
        for name, (card, factor) in _XISF_CARDS.items()
        if isinstance(value := about["XISFProperties"].get(name, {}).get("value"), int | float)
    }
    hints = hints_from_cards({**properties, **cards}, width, height)
    return Picture(one_plane(array, path), hints, cards, mosaic=colours == 1 and names_bayer_pattern(cards))
