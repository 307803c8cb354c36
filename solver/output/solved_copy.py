"""A FITS copy of a picture that carries one celestial WCS and the same pixels."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from catalogs.base.errors import InputError
from catalogs.base.streams import open_bytes
from catalogs.fits.cards import BLOCK
from catalogs.fits.hdus import Hdu, damaged_fits, read_hdus
from catalogs.fits.writing import Card
from catalogs.sky.sphere import unit_vectors
from solver.camera.header import quiet_astropy
from solver.camera.mapping import EXACT_PX, CameraModel
from solver.inputs import Picture
from solver.inputs.fits_axes import image_sides, picture_axes
from solver.inputs.reading import read_planes
from solver.notices import Notice
from solver.output.mended_header import LAYOUT_NUMBER, mended_header
from solver.output.solved_header import solved_header
from solver.results import Solution

_CHUNK_BYTES = 1 << 24
_HEADER_CHECKSUMS = ("CHECKSUM", "ZHECKSUM")
_NOT_CARRIED = ("SIMPLE", "XTENSION", "EXTEND", "END", "DATASUM")


def write_solved_copy(
    pictures: Sequence[tuple[Solution, Picture]], source: Path, path: Path, marks: Sequence[Card] = ()
) -> list[Notice]:
    """Write the copy of `source`, whose solved pictures come with their solutions. Each solved header gets the `marks`.

    Raises `InputError` unless astropy reads every fit back. The caller must then discard what is at `path`.
    """
    solutions = {picture.hdu or 0: solution for solution, picture in pictures}
    _, first = pictures[0]
    with quiet_astropy():
        content = nullcontext(_as_fits(first, source)) if first.hdu is None else open_bytes(source)
        with path.open("wb") as copy:
            copy.writelines(_copied(content, source, solutions, marks))
            copy.write(bytes(-copy.tell() % BLOCK))
        for number, solution in solutions.items():
            try:
                camera = solution.camera
                miss_px = _ReadBack(path, number, camera.width, camera.height).miss_px(camera)
            except Exception as error:  # astropy and wcslib have many ways to refuse a header.
                raise _not_written(source, "astropy refuses one of the cards that it would keep") from error
            if not miss_px <= EXACT_PX:
                raise _not_written(source, f"astropy reads its WCS {miss_px:.3g} pixels from the fit")
    return []


class _ReadBack(CameraModel):
    """The WCS that astropy finds in an HDU of the copy."""

    def __init__(self, path: Path, number: int, width: int, height: int) -> None:
        self.width = width
        self.height = height
        with fits.open(path) as hdus:
            wcs = WCS(hdus[number].header, hdus)
        self._wcs = wcs.celestial if wcs.naxis > 2 else wcs  # which would drop the lookup tables

    def to_sky(self, xy: np.ndarray) -> np.ndarray:
        return unit_vectors(*self._wcs.all_pix2world(xy, 0).T)


def _not_written(source: Path, reason: str) -> InputError:
    return InputError(f"the solved copy of {source} is not written, because {reason}", "use the .wcs file")


def _as_fits(picture: Picture, source: Path) -> BinaryIO:
    """A picture of another format as FITS, with any FITS cards that it holds."""
    planes = read_planes(source, picture.plane)
    if planes.dtype.kind == "b" or planes.dtype == np.float16:  # FITS has neither type.
        planes = planes.astype(np.uint8 if planes.dtype.kind == "b" else np.float32)
    hdu = fits.PrimaryHDU(planes)
    for keyword, value in picture.header.items():
        if keyword not in _NOT_CARRIED and not LAYOUT_NUMBER.fullmatch(keyword):
            with suppress(ValueError):
                hdu.header[keyword] = value
    content = io.BytesIO()
    hdu.writeto(content, output_verify="ignore")
    return content


def _copied(
    content: AbstractContextManager[BinaryIO], source: Path, solutions: Mapping[int, Solution], marks: Sequence[Card]
) -> Iterator[bytes]:
    """The bytes of the copy. The data pass through unread, so nothing is scaled, unpacked or quantised again."""
    with content as stream:
        end = 0
        for hdu in read_hdus(stream, partial(damaged_fits, source), forgiving=True):
            yield _header(hdu, solutions.get(hdu.index), marks)
            end = hdu.end
            left = end - hdu.data_start
            while chunk := stream.read(min(left, _CHUNK_BYTES)):
                left -= len(chunk)
                yield chunk
        stream.seek(end)
        yield from iter(partial(stream.read, _CHUNK_BYTES), b"")


def _header(hdu: Hdu, solution: Solution | None, marks: Sequence[Card]) -> bytes:
    """An HDU's header for the copy. One that changes loses its checksum; the sum of the data still holds."""
    header = mended_header(hdu.text)
    if solution:
        header = solved_header(header, solution, picture_axes(hdu), len(image_sides(hdu)), marks)
    if header.tostring().encode("ascii") != hdu.text:
        for keyword in _HEADER_CHECKSUMS:
            header.remove(keyword, ignore_missing=True, remove_all=True)
    return header.tostring().encode("ascii")
