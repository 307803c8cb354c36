"""A picture as the solver sees it: one plane of pixels, with what its file says about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from catalogs.base.ceiling import CEILING
from catalogs.base.errors import InputError
from catalogs.base.ranges import row_slices
from solver.inputs.choosing import PlaneChoice
from solver.inputs.colours import Colours, PackedColours
from solver.inputs.dates import epoch_from_cards
from solver.inputs.hints import HeaderHints
from solver.inputs.other_images import OtherImage, other_planes
from solver.inputs.pixel_shape import PixelShape
from solver.inputs.viewing import Viewing

# Above the largest single sensors (200 megapixels). Detection needs up to 20 bytes per pixel.
MAX_PIXELS = 250_000_000
# Of a file's pixel data. The largest picture allowed, in three colours of 32 bits, fits with room to spare.
MAX_BYTES = 4 << 30
# Anything narrower cannot hold a pattern of stars: it is a spectrum, a palette or a calibration vector.
MIN_SIDE_PX = 8
MAX_COLOURS = 4
CACHED_PIXELS = 1 << 17  # few enough to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Picture:
    """One plane of pixels, with what its file says about it. `read_input` and `picture_from_array` make one.

    - `pixels`: a 2-D array indexed `[y, x]`, in the order stored. It is uint8, uint16 or float32, where NaN marks
      missing data. Colours are averaged.
    - `hints`: the scale and the pointing that the header suggests, as `HeaderHints`.
    - `header`: the values of the FITS cards by keyword; empty for a format that has none.
    - `hdu`: the number of the FITS HDU that was read, from 0; None for other formats.
    - `mosaic`: whether the file says that the pixels lie under a Bayer filter.
    - `plane`: the number, from 0, of the plane, page or frame that was read from a file that has several.
    - `notices`: sentences that tell the user what was chosen or assumed.
    - `epoch`: the Julian year of the exposure, from the FITS cards; or None.
    - `bad_pixels`: a mask like `pixels`, true where a data-quality extension flags a pixel as bad; or None.
    - `lookup_tables`: the bytes of any FITS extensions with tables of distortion, as HST's files have.
    - `other_images`: the file's other images that a solve tries if this one fails. There are none if it was chosen.
    - `colours`: the three colours that `pixels` were made from, which tell hot pixels from stars; or None.
    - `earlier_header`: if `update_wcs` has written the header, the cards before that, which a solve goes by; or None.
    - `viewing`: the way up and the Bayer colours with which `annotate` shows it.
    - `width`, `height`: the size in pixels.
    """

    pixels: np.ndarray
    hints: HeaderHints = field(default_factory=HeaderHints)
    header: Mapping[str, object] = field(default_factory=dict)
    hdu: int | None = None
    mosaic: bool = False
    plane: int = 0
    notices: list[str] = field(default_factory=list)
    epoch: float | None = None
    bad_pixels: np.ndarray | None = None
    lookup_tables: bytes = field(default=b"", repr=False)
    other_images: tuple[OtherImage, ...] = ()
    colours: Colours | None = field(default=None, repr=False)
    earlier_header: Mapping[str, object] | None = field(default=None, repr=False)
    viewing: Viewing = field(default_factory=Viewing)

    @property
    def width(self) -> int:
        return self.pixels.shape[1]

    @property
    def height(self) -> int:
        return self.pixels.shape[0]


@dataclass(frozen=True, eq=False)
class StoredImage:
    """One image of a file that is not FITS, with its colours and in its own type. The rest is as in `Picture`."""

    array: np.ndarray
    hints: HeaderHints = field(default_factory=HeaderHints)
    header: Mapping[str, object] = field(default_factory=dict)
    mosaic: bool = False
    plane: PlaneChoice = field(default_factory=PlaneChoice)
    shape: PixelShape = field(default_factory=PixelShape)
    packed_colours: PackedColours | None = None  # if `array` is only their luminance
    viewing: Viewing = field(default_factory=Viewing)

    def picture(self, path: Path) -> Picture:
        pixels = one_plane(self.array, path)
        return Picture(
            pixels=pixels,
            hints=replace(self.hints, pixel_aspect=self.hints.pixel_aspect or self.shape.aspect),
            header=self.header,
            mosaic=self.mosaic,
            plane=self.plane.number,
            notices=[*self.plane.notices, *self.shape.notices],
            epoch=epoch_from_cards(self.header),
            other_images=other_planes(path, None, self.plane.others),
            colours=Colours(pixels, self.packed_colours) if self.packed_colours else colours_of(self.array, pixels),
            viewing=self.viewing,
        )


def picture_from_array(array: ArrayLike) -> Picture:
    """Make a `Picture` from an array of real numbers.

    - `array`: of shape (height, width), or that with up to four colours first or last. Masked pixels are gaps.

    Raises `InputError` for any other shape or type, for a side under 8 pixels, and above 250 megapixels.
    """
    try:
        values = np.asanyarray(array)
    except ValueError as error:
        raise InputError(f"the image is not a rectangular array ({error})", "pass a 2-D array of numbers") from error
    pixels = one_plane(values, "the image array")
    if pixels.dtype == np.float32 and np.may_share_memory(pixels, values):  # The caller may fill its array again.
        pixels = pixels.copy()
    return Picture(pixels, colours=colours_of(values, pixels))


def check_size(width: int, height: int, name: object) -> None:
    """Refuse a picture that is too small or too large, before any of it is decoded."""
    if min(width, height) < MIN_SIDE_PX:
        raise InputError(
            f"{name} is {width} × {height} pixels", f"give a picture at least {MIN_SIDE_PX} pixels each way"
        )
    if width * height > (most := min(MAX_PIXELS, CEILING.get().pixels)):
        raise InputError(
            f"{name} is {width} × {height} pixels, over the limit of {most / 10**6:g} megapixels", "bin or crop it"
        )


def one_plane(array: np.ndarray, name: object) -> np.ndarray:
    """The mean of an array's colours, without alpha, as a C-contiguous array of a type that `Picture` allows."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values", "give real numbers")
    planes = colour_planes(array, name)
    check_size(planes[0].shape[1], planes[0].shape[0], name)
    native = array.dtype.newbyteorder("=")
    if len(planes) == 1 and native in (np.uint8, np.uint16, np.float32) and not np.ma.is_masked(array):
        return np.ascontiguousarray(planes[0], dtype=native)
    pixels = np.empty(planes[0].shape, np.float32)
    first, *others = map(np.asarray, planes)
    with np.errstate(over="ignore", invalid="ignore"):  # What float32 cannot hold becomes a gap.
        for rows in row_slices(len(pixels), CACHED_PIXELS // len(pixels[0]) + 1):
            mean = pixels[rows]
            mean[:] = first[rows]
            for plane in others:
                mean += plane[rows]
            if others:
                mean /= len(planes)
    for plane in planes:
        if np.ma.is_masked(plane):
            pixels[np.ma.getmaskarray(plane)] = np.nan
    return pixels


def colours_of(array: np.ndarray, pixels: np.ndarray) -> Colours | None:
    """The colours of an array that `one_plane` has made into `pixels`, in its own memory. None if it is grey."""
    planes = _planes(np.asarray(array), "the picture")
    return Colours(pixels, planes) if len(planes) > 1 else None


def colour_planes(array: np.ndarray, name: object) -> list[np.ndarray]:
    """The one or three planes of an array, without alpha."""
    return list(_planes(array, name))


def _planes(array: np.ndarray, name: object) -> np.ndarray:
    shape = array.shape
    if array.ndim > 2:
        array = array.squeeze()
    if array.ndim == 2:
        return array[None]
    if array.ndim == 3 and 0 < min(array.shape[0], array.shape[2]) <= MAX_COLOURS:
        planes = np.moveaxis(array, 2, 0) if 0 < array.shape[2] <= MAX_COLOURS else array
        return planes[:1] if len(planes) == 2 else planes[:3]
    raise InputError(f"{name} has shape {shape}", "give (height, width), or that with up to four colours first or last")
