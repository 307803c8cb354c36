"""Sources that another program has measured. `list_reading` makes them from a table."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from solver.camera.pixels import ZERO_PIXEL, Pixel
from solver.inputs.hints import HeaderHints

_NO_HINTS = HeaderHints()


@dataclass(frozen=True, eq=False)
class SourceList:
    """Sources that another program has measured in a picture. `read_input` makes one from a table.

    - `xy`: an array of shape (n, 2) of pixel positions, brightest first. The centre of the first pixel is (0, 0).
    - `width`, `height`: the size of the frame in pixels.
    - `hints`: the scale and the pointing that the header suggests, as `HeaderHints`.
    - `header`: the table's keywords, in upper case, with their values.
    - `notices`: sentences that tell the user what was assumed or left out.
    - `epoch`: the Julian year of the exposure, from the keywords; or None.
    - `hdu`: the number of the FITS HDU that was read, from 0; None for other formats.
    - `detector`: from `read_exposure`, which of a pooled table's rows these are, as in `"ccd=2"`; or else None.
    - `lookup_tables`: as for a `Picture`.
    - `first_pixel`: the whole x and y at which the frame starts. It is (0, 0), unless the list keeps the coordinates
      of a larger picture. A result is in the coordinates of `xy`, and so is a WCS in the `header`.
    - `mag`: each source's magnitude, with any zero point, or NaN; None if the list has no brightness.
    - `rows`: each source's row in the table that was read, from 0; or None.
    """

    xy: np.ndarray
    width: int
    height: int
    hints: HeaderHints = _NO_HINTS
    header: Mapping[str, object] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    epoch: float | None = None
    hdu: int | None = None
    detector: str | None = None
    lookup_tables: bytes = field(default=b"", repr=False)
    first_pixel: Pixel = ZERO_PIXEL
    mag: np.ndarray | None = None
    rows: np.ndarray | None = None
