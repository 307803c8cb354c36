"""Recognise a file by its first bytes and hand it to the reader of its format."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.base.streams import open_bytes
from catalogs.fits.hdus import Hdu
from solver.inputs.fits_image import read_fits
from solver.inputs.picture import Picture
from solver.inputs.source_list import SourceList, read_source_list
from solver.inputs.xisf_image import read_xisf

# A compressed JPEG, PNG, TIFF or RAW file is unpacked in memory, up to this size.
MAX_UNPACKED_BYTES = 1 << 30
# The first match wins. Names in mixed case are Pillow's plugins.
SIGNATURES = {
    "FITS": rb"SIMPLE *=",
    "XISF": rb"XISF0100",
    "RAW": rb"II\*\0....CR|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]|MMOR|IIU\0|\0MRM|FOVb|II\x1a\0\0\0HEAPCCDR",
    "Jpeg": rb"\xff\xd8\xff",
    "Png": rb"\x89PNG",
    "Tiff": rb"II[*+]\0|MM\0[*+]",
    "Bmp": rb"BM............[\x0c-\x7c]\0\0\0",
    "Gif": rb"GIF8[79]a",
    "WebP": rb"RIFF....WEBP",
    "Ppm": rb"P[2356]\s+[#\d]",
    "HEIF, AVIF or video": rb"....ftyp",
    "ZIP": rb"PK\x03\x04",
    "PDF": rb"%PDF-",
}
UNREADABLE = ("HEIF, AVIF or video", "ZIP", "PDF")
PICTURE_SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".xisf", ".fz", ".cr2", ".nef", ".arw", ".dng"}
_FORMATS = "FITS, JPEG, PNG, TIFF, BMP, XISF or camera RAW"


def read_input(
    path: PathLike,
    *,
    hdu: int | str | None = None,
    size: tuple[int, int] | None = None,
    origin: int = 1,
    columns: Sequence[str] | None = None,
) -> Picture | SourceList:
    """Read a picture or a source list. The format is recognised by the file's content, whatever its name.

    - `path`: the file, which may be compressed with gzip, bzip2 or xz.
    - `hdu`: a FITS extension, by its number from 0, its name, or its name and version as in `"SCI,2"`. The default is
      the first image, or else the first table that has positions.
    - `size`: the width and height, in pixels, of the picture that a source list was measured in. The default is what
      the header says, or else the extent of the sources.
    - `origin`: the coordinate, 1 or 0, that a source list gives to the centre of the first pixel.
    - `columns`: the names of a source list's x and y columns, and optionally of a flux or magnitude. The default is
      to choose them by their names.

    Returns a `Picture`, or a `SourceList` for a table. Raises `InputError` if the file is missing, damaged, too large
    or of an unknown format, or if an argument does not suit it.
    """
    path = Path(path)
    kind = "table"
    try:
        if not path.is_file():
            problem = "is not an ordinary file" if path.exists() else "does not exist"
            raise InputError(f"{path} {problem}; give the path of a picture or a source list")
        with open_bytes(path) as stream:
            kind = _format(stream, path)
            content = _read(stream, path, kind, hdu)
        if isinstance(content, Picture):
            return content
        return read_source_list(path, content, size=size, origin=origin, columns=columns)
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{path} does not fit in the memory available; bin or crop it") from error
    except Exception as error:  # On a damaged file, decoders raise anything from OSError to KeyError.
        form = "" if kind == "table" else f" as {kind.upper()}"
        raise InputError(f"{path} cannot be read{form} ({error}); if it is cut, copy or export it again") from error


def _format(stream: BinaryIO, path: Path) -> str:
    start = stream.read(32)
    stream.seek(0)
    if not start:
        raise InputError(f"{path} is empty; copy or export it again")
    kind = next((name for name, magic in SIGNATURES.items() if re.match(magic, start, re.DOTALL)), "table")
    if kind in UNREADABLE:
        raise InputError(f"{path} is a {kind} file; save the picture as {_FORMATS}")
    if kind == "table" and path.suffix.lower() in PICTURE_SUFFIXES:
        raise InputError(f"{path} is named like a picture but starts with {start[:16]!r}; give a {_FORMATS} file")
    return kind


def _read(stream: BinaryIO, path: Path, kind: str, hdu: int | str | None) -> Picture | Hdu | None:
    """A picture; or, for a source list, its HDU if one was chosen."""
    if kind == "FITS":
        return read_fits(stream, path, hdu)
    if kind == "table":
        return None
    if kind == "XISF":
        return read_xisf(path)
    stream = _seekable(stream, path)
    if kind in ("RAW", "Tiff"):
        from solver.inputs.camera_raw import is_raw_tiff, read_raw

        if kind == "RAW" or is_raw_tiff(stream):
            return read_raw(stream, path)
    from solver.inputs.photo import read_photo

    return read_photo(stream, path, kind)


def _seekable(stream: BinaryIO, path: Path) -> BinaryIO:
    """The same content, in a form where seeking is cheap. The caller must seek before it reads."""
    if isinstance(getattr(stream, "raw", None), io.FileIO):
        return stream
    content = io.BytesIO()
    while chunk := stream.read(1 << 24):
        content.write(chunk)
        if content.tell() > MAX_UNPACKED_BYTES:
            raise InputError(f"{path} unpacks to more than {MAX_UNPACKED_BYTES >> 30} GB; unpack it first")
    return content
