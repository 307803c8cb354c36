"""Read a picture between its pixels. A *place* is the complex number x + iy."""

from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel
from solver.detect.rings import sample
from solver.spare_cores import in_halves

# σ of Gaussian noise over its median absolute deviation.
SIGMA_PER_MAD = 1.4826
_MANY_PLACES = 50_000  # they take about 0.3 ms


class Level(NamedTuple):
    """A binned copy of a picture, addressed by places in the full-size picture."""

    image: np.ndarray
    unit: float  # the side of its pixels
    origin: complex  # the place of its first pixel

    def at(self, places: np.ndarray) -> np.ndarray:
        """The values at an array of places. Beyond an edge, the edge's value."""
        flat = np.ascontiguousarray(places, complex).reshape(-1)
        values = np.empty(len(flat))

        def fill(rows: slice) -> None:
            _sample_into(values[rows], self.image, flat[rows], self.origin, self.unit)

        in_halves(fill, len(flat), len(flat) > _MANY_PLACES)
        return values.reshape(places.shape)

    def holds(self, places: np.ndarray, margin_px: float = 0.0) -> np.ndarray:
        """Whether places are further than a margin inside the outermost pixels."""
        return are_within(places, self.origin, self.image.shape, self.unit, margin_px)

    def places(self, table: np.ndarray) -> np.ndarray:
        """The places of a table whose `x` and `y` are in this level's pixels."""
        return self.origin + self.unit * places_of(table)


def are_within(
    places: np.ndarray, origin: complex, shape: tuple[int, ...], unit: float, margin_px: float = 0.0
) -> np.ndarray:
    """`Level.holds`, for an image of that shape."""
    half = complex(shape[1] - 1, shape[0] - 1) * unit / 2
    offsets = places - origin - half
    return (np.abs(offsets.real) < half.real - margin_px) & (np.abs(offsets.imag) < half.imag - margin_px)


def places_of(table: np.ndarray) -> np.ndarray:
    return table["x"] + 1j * table["y"]


def xy_of(table: np.ndarray) -> np.ndarray:
    return np.column_stack([table["x"], table["y"]])


def spokes(count: int) -> np.ndarray:
    """Directions that are evenly spread around a circle."""
    return np.exp(2j * np.pi * np.arange(count) / count)


@hot_kernel
def _sample_into(values: np.ndarray, image: np.ndarray, places: np.ndarray, origin: complex, unit: float) -> None:
    for n in range(len(places)):
        values[n] = sample(image, (places[n].real - origin.real) / unit, (places[n].imag - origin.imag) / unit)
