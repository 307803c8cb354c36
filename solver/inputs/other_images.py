"""The other images of a file that may show the same sky, for when the chosen one does not solve."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from catalogs.base.errors import InputError

if TYPE_CHECKING:
    from solver.inputs.picture import Picture

MOST_OTHERS = 4  # of each kind


class OtherImage(NamedTuple):
    """An image in a file, as `read_input` takes it."""

    path: Path
    hdu: int | None
    plane: int | None
    same_exposure: bool  # or else it is another frame of a series, and the camera may have moved

    def read(self) -> "Picture":
        from solver.inputs import Picture, read_input

        if not isinstance(picture := read_input(self.path, hdu=self.hdu, plane=self.plane), Picture):
            raise InputError(f"{self.path} has changed since it was read; solve it again")
        return picture

    def __str__(self) -> str:
        return f"HDU {self.hdu}" if self.plane is None else f"plane {self.plane}"


def other_planes(path: Path, hdu: int | None, planes: Iterable[int]) -> tuple[OtherImage, ...]:
    return tuple(OtherImage(path.absolute(), hdu, plane, same_exposure=False) for plane in planes)


def likely_planes(numbers: Sequence[int]) -> tuple[int, ...]:
    """Some planes of a series. Clouds and a bad start affect neighbours alike, so they are spread up to its end."""
    places = np.linspace(0, len(numbers) - 1, min(len(numbers), MOST_OTHERS))
    return tuple(numbers[at] for at in np.rint(places).astype(int).tolist())


def readable_others(own: "Picture", others: Iterable[OtherImage]) -> Iterator[tuple[OtherImage, "Picture"]]:
    """Those that are whole and have the picture's size. There are none if the picture is no longer that of its file."""
    is_unchanged = False
    for other in others:
        with suppress(InputError):
            if not is_unchanged:
                stored = other._replace(hdu=own.hdu, plane=None).read()
                if not (is_unchanged := np.array_equal(stored.pixels, own.pixels, equal_nan=True)):
                    return
            if (picture := other.read()).pixels.shape == own.pixels.shape:
                yield other, picture
