"""Recognise a file by its first bytes and hand it to the reader of its format."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from catalogs.base.errors import InputError
from catalogs.base.streams import open_bytes
from solver.inputs.camera import is_raw_tiff, read_raw, read_xisf
from solver.inputs.fits_image import Hdu, read_fits
from solver.inputs.picture import Picture
from solver.inputs.source_list import SourceList, read_source_list
from solver.inputs.streams import seekable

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
    path: Path,
    *,
    hdu: int | str | None = None,
    size: tuple[int, int] | None = None,
    origin: int = 1,
    columns: Sequence[str] | None = None,
) -> Picture | SourceList:
    """Read a picture or a source list, or raise `InputError`.

    `hdu` chooses a FITS extension by number or name. The rest apply to source lists: the picture's width and height,
    the coordinate of the first pixel's centre, and the names of the x, y and (optionally) brightness columns.
    """
    path, kind = Path(path), "table"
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


def _read(stream: BinaryIO, path: Path, kind: str, hdu: int | str | None) -> Picture | list[Hdu]:
    """A picture, or else the FITS headers that lead to a chosen table."""
    if kind == "FITS":
        return read_fits(stream, path, hdu)
    if kind == "table":
        return []
    if kind == "XISF":
        return read_xisf(path)
    stream = seekable(stream, path)
    if kind == "RAW" or (kind == "Tiff" and is_raw_tiff(stream)):
        return read_raw(stream, path)
    from solver.inputs.photo import read_photo

    return read_photo(stream, path, kind)
