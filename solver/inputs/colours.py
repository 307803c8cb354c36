"""The colours that a picture's one plane was made from. They tell a star from a hot pixel that has been debayered."""

import io
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class PackedColours(NamedTuple):
    """A JPEG of which only the luminance has been decoded."""

    content: bytes

    def decoded(self) -> np.ndarray:
        from PIL.JpegImagePlugin import JpegImageFile

        return np.moveaxis(np.asarray(JpegImageFile(io.BytesIO(self.content))), 2, 0)


@dataclass(frozen=True, eq=False)
class Colours:
    """Three planes, as they were stored. They say nothing about a picture whose pixels are no longer `merged`."""

    merged: np.ndarray
    stored: np.ndarray | PackedColours

    @property
    def is_packed(self) -> bool:
        return isinstance(self.stored, PackedColours)

    def planes(self) -> np.ndarray:
        """An array indexed [colour, y, x]."""
        return self.stored.decoded() if isinstance(self.stored, PackedColours) else self.stored
