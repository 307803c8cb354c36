"""Recognise a file by its first bytes and hand it to the reader of its format."""

import io
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.base.streams import open_bytes
from solver.inputs.dates import epoch_from_cards
from solver.inputs.fits_contents import read_fits, read_fits_detectors
from solver.inputs.other_images import OtherImage
from solver.inputs.picture import Picture, StoredImage, colour_planes, picture_from_array
from solver.inputs.signatures import SIGNATURE_BYTES, TABLE, format_of
from solver.inputs.source_list import SourceList
from solver.inputs.xisf_image import read_xisf
from solver.options import EVERY_HDU, SolveOptions

Frame = Picture | SourceList  # what one detector gives
Image = PathLike | np.ndarray | Frame

# A compressed JPEG, PNG, TIFF or RAW file is unpacked in memory, up to this size.
MAX_UNPACKED_BYTES = 1 << 30
_PILLOW_PLUGINS = {"PNG": "Png", "BMP": "Bmp", "GIF": "Gif", "WebP": "WebP"}


def read_input(
    path: PathLike,
    *,
    hdu: int | str | None = None,
    size: tuple[int, int] | None = None,
    origin: float | None = None,
    columns: Sequence[str] | None = None,
    plane: int | None = None,
    detector: int | str | None = None,
) -> Picture | SourceList:
    """Read a picture or a source list. The format is recognised by the file's content, whatever its name.

    - `path`: the file, which may be compressed with gzip, bzip2 or xz.
    - `hdu`: a FITS extension, by its number from 0, its name, or its name and version as in `"SCI,2"`. The default is
      the first image that is no mask, weight map or preview, or else the first table that has positions.
    - `size`: the width and height, in pixels, of the picture that a source list was measured in. The default is what
      the header says, or else the extent of the sources. The lists of Siril cannot be read without it.
    - `origin`: the coordinate, 0, 0.5 or 1, that a source list gives to the centre of the first stored pixel. The
      default is the convention of the program that wrote the list, or else 1.
    - `columns`: the names of a source list's x and y columns, and optionally of a flux or magnitude. The default is
      to choose them by their names.
    - `plane`: the number, from 0, of a cube's plane, a TIFF's page, an animation's frame or an XISF file's image. The
      default is the first that is no mask, weight map or preview.
    - `detector`: which rows to take from a list that pools detectors or exposures: a value, as in `2`; columns with
      values, as in `"visit=7,ccd=2"`; or `"all"`. The default is the lowest value, if their pixel ranges overlap.

    Returns a `Picture`, or a `SourceList` for a table. Its `notices` say what was chosen. Raises `InputError` if the
    file is missing, damaged, too large or of an unknown format, or if an argument does not suit it.
    """
    return _read_one(
        path, SolveOptions(hdu=hdu, size=size, origin=origin, columns=columns, plane=plane, detector=detector)
    )


def _read_one(path: PathLike, options: SolveOptions) -> Frame:
    path = _existing(path)
    with _explained(path, TABLE):
        with open_bytes(path) as stream:
            kind = _format(stream, path)
            if kind not in ("FITS", TABLE):
                return _stored_image(stream, path, kind, options.plane, colours=False).picture(path)
            content = read_fits(stream, path, options.hdu, options.plane) if kind == "FITS" else None
        if isinstance(content, Picture):
            return content
        from solver.inputs.list_reading import read_source_list

        return read_source_list(path, content, options)


def read_exposure(
    path: PathLike,
    *,
    size: tuple[int, int] | None = None,
    origin: float | None = None,
    columns: Sequence[str] | None = None,
    plane: int | None = None,
) -> list[Picture] | list[SourceList]:
    """Read every detector of a file, for `Solver.solve_exposure`.

    `path`, `size`, `origin`, `columns` and `plane` are as for `read_input`.

    Returns a `Picture` for each science image of a FITS file. For a source list it returns a `SourceList` for each
    table, and for each detector that a table pools. Any other file gives one picture. Raises `InputError` as
    `read_input` does, if any one of the detectors cannot be read.
    """
    return _read_every(path, SolveOptions(size=size, origin=origin, columns=columns, plane=plane))


def _read_every(path: PathLike, options: SolveOptions) -> list[Picture] | list[SourceList]:
    path = _existing(path)
    with _explained(path, TABLE):
        with open_bytes(path) as stream:
            kind = _format(stream, path)
            if kind not in ("FITS", TABLE):
                return [_stored_image(stream, path, kind, options.plane, colours=False).picture(path)]
            content = read_fits_detectors(stream, path, options.plane) if kind == "FITS" else None
        if isinstance(content, list):
            return content
        from solver.inputs.list_reading import read_source_lists

        return read_source_lists(path, content, options)


def frames_of(image: Image, options: SolveOptions) -> Sequence[Frame]:
    """Whatever a solve is given, read. A frame that a caller has made gets the date that its header has."""
    if isinstance(image, str | os.PathLike):
        return _read_every(image, options) if options.hdu == EVERY_HDU else [_read_one(image, options)]
    if not isinstance(image, Frame):
        return [picture_from_array(image)]
    return [replace(image, epoch=epoch_from_cards(image.header)) if image.header and not image.epoch else image]


def read_other(other: OtherImage) -> Picture:
    if not isinstance(picture := read_input(other.path, hdu=other.hdu, plane=other.plane), Picture):
        raise InputError(f"{other.path} has changed since it was read", "solve it again")
    return picture


def readable_others(own: Picture, others: Iterable[OtherImage]) -> Iterator[tuple[OtherImage, Picture]]:
    """Those that are whole and have the picture's size. There are none if the picture is no longer that of its file."""
    is_unchanged = False
    for other in others:
        with suppress(InputError):
            if not is_unchanged:
                stored = read_other(other._replace(hdu=own.hdu, plane=None))
                if not (is_unchanged := np.array_equal(stored.pixels, own.pixels, equal_nan=True)):
                    return
            if (picture := read_other(other)).pixels.shape == own.pixels.shape:
                yield other, picture


def _existing(path: PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        problem = "is not an ordinary file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}", "give the path of a picture or a source list")
    return path


def read_planes(path: Path, plane: int) -> np.ndarray:
    """The stored values of a picture that is not FITS, indexed [y, x] if it is grey and [colour, y, x] if not."""
    with open_bytes(path) as stream:
        planes = colour_planes(_stored_image(stream, path, _format(stream, path), plane, colours=True).array, path)
    return np.stack(planes) if len(planes) > 1 else planes[0]


@contextmanager
def _explained(path: Path, kind: str) -> Iterator[None]:
    """Turn what a decoder raises, which may be anything from OSError to KeyError, into what is known of the cause."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{path} does not fit in the memory available", "bin or crop it") from error
    except Exception as error:
        if isinstance(error, EOFError) or "truncated" in str(error).lower():
            raise InputError(
                f"{path} is cut short: it ends before its last pixel", "copy or export it again"
            ) from error
        what = "as a picture or a source list" if kind == TABLE else f"although it starts as a {kind} file does"
        raise InputError(
            f"{path} cannot be decoded {what}",
            "if another program opens it, it is a variant that is not supported, "
            "so save it from there as plain FITS; if none does, copy it again",
        ) from error


def _format(stream: BinaryIO, path: Path) -> str:
    start = stream.read(SIGNATURE_BYTES)
    stream.seek(0)
    return format_of(start, path)


def _stored_image(stream: BinaryIO, path: Path, kind: str, plane: int | None, colours: bool) -> StoredImage:
    """An image of any format but FITS. Without `colours`, a decoder may give the luminance alone."""
    from solver.inputs.camera_raw import is_raw_tiff, read_raw
    from solver.inputs.deep_formats import read_jpeg, read_jpeg2000, read_netpbm
    from solver.inputs.photo import read_photo
    from solver.inputs.tiff import read_tiff

    stream = _seekable(stream, path)
    with _explained(path, kind):
        if kind == "XISF":
            if isinstance(stream, io.BytesIO):
                raise InputError(f"{path} is an XISF file inside gzip, bzip2 or xz", "unpack it first")
            return read_xisf(path, plane)
        if kind == "RAW" or (kind == "TIFF" and is_raw_tiff(stream)):
            return read_raw(stream, path)
        if kind == "JPEG":
            return read_jpeg(stream, path, plane, colours)
        if kind in _PILLOW_PLUGINS:
            return read_photo(stream, path, _PILLOW_PLUGINS[kind], plane, colours)
        return {"TIFF": read_tiff, "JPEG 2000": read_jpeg2000, "PGM or PPM": read_netpbm}[kind](stream, path, plane)


def _seekable(stream: BinaryIO, path: Path) -> BinaryIO:
    """The same content, in a form where seeking is cheap. The caller must seek before it reads."""
    if isinstance(getattr(stream, "raw", None), io.FileIO):
        return stream
    content = io.BytesIO()
    while chunk := stream.read(1 << 24):
        content.write(chunk)
        if content.tell() > MAX_UNPACKED_BYTES:
            raise InputError(f"{path} unpacks to more than {MAX_UNPACKED_BYTES >> 30} GB", "unpack it first")
    return content
