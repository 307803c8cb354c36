"""The other images of a file that may show the same sky, for when the chosen one does not solve."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

MOST_OTHERS = 4  # of each kind


class OtherImage(NamedTuple):
    """An image in a file, as `read_input` takes it."""

    path: Path
    hdu: int | None
    plane: int | None
    same_exposure: bool  # or else it is another frame of a series, and the camera may have moved

    def __str__(self) -> str:
        return f"HDU {self.hdu}" if self.plane is None else f"plane {self.plane}"


def other_planes(path: Path, hdu: int | None, planes: Iterable[int]) -> tuple[OtherImage, ...]:
    return tuple(OtherImage(path.absolute(), hdu, plane, same_exposure=False) for plane in planes)


def likely_planes(numbers: Sequence[int]) -> tuple[int, ...]:
    """Some planes of a series. Clouds and a bad start affect neighbours alike, so they are spread up to its end."""
    places = np.linspace(0, len(numbers) - 1, min(len(numbers), MOST_OTHERS))
    return tuple(numbers[at] for at in np.rint(places).astype(int).tolist())
