"""Turn values in the cells of a footprint into the pixels of a view's picture."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.sky.footprint import Footprint
from catalogs.sky.healpix import cell_side_rad, cells_of_vectors
from indexer.drawing.views import View

_MOST_SAMPLES = 3  # along a side of a pixel
_MOST_SPECKS = 100_000
_SPECK_RADIUS_PX = 2
_LEAST_VISIBLE = 1 / 500  # of the picture; a footprint that covers less is drawn as specks


class _Coverage(NamedTuple):
    """How a footprint falls on a picture."""

    footprint: Footprint
    pixels: np.ndarray  # of each sample in the footprint
    rows: np.ndarray  # the footprint's row for each of those samples
    samples: np.ndarray  # how many each pixel has; NaN for none
    on_sky: np.ndarray  # whether each pixel is


class Raster:
    """The pixels of a view's picture. Each shows the mean of the map over it, so that the two grids make no moiré."""

    def __init__(self, view: View, width: int) -> None:
        self.view = view
        self.width = width
        self.height = round(width * view.half_height / view.half_width)
        self._size = np.array([width, self.height])
        self._side = 2 * view.half_width / width
        self._directions: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._last: _Coverage | None = None  # the stars and the patterns of a tier share it

    def _grid(self, across: int) -> tuple[np.ndarray, np.ndarray]:
        """The pixel and the unit vector of `across` by `across` points per pixel, where they are on the sky."""
        x, y = (((np.arange(size * across) + 0.5) / across - size / 2) * self._side for size in self._size)
        # In strips, because the projection needs several times the memory of its result.
        vectors = np.concatenate([self.view.directions(*np.meshgrid(x, strip)) for strip in np.array_split(y, 16)])
        on_sky = np.isfinite(vectors).all(axis=-1)
        row, column = np.nonzero(on_sky)
        return (row // across) * self.width + column // across, vectors[on_sky]

    def _samples(self, nside: int) -> tuple[np.ndarray, np.ndarray]:
        """Points on the sky, several per pixel where cells are small: the pixel and the cell of each."""
        across = min(math.ceil(1.5 * self._side / cell_side_rad(nside)), _MOST_SAMPLES)
        if across not in self._directions:
            self._directions[across] = self._grid(across)
        pixels, vectors = self._directions[across]
        return pixels, cells_of_vectors(nside, vectors)

    def _specks(self, footprint: Footprint) -> tuple[np.ndarray, np.ndarray]:
        """Scattered patches can be smaller than a pixel. These pixels and rows make each a visible dot."""
        rows = np.arange(0, len(footprint.cells), 1 + len(footprint.cells) // _MOST_SPECKS)
        xy = np.floor(self.view.project(footprint.centres(rows)) / self._side + self._size / 2)
        inside = ((xy >= _SPECK_RADIUS_PX) & (xy < self._size - _SPECK_RADIUS_PX)).all(axis=1)
        x, y = xy[inside].astype(int).T
        steps = np.arange(-_SPECK_RADIUS_PX, _SPECK_RADIUS_PX + 1)
        dot = np.add.outer(steps * self.width, steps)
        return np.add.outer(y * self.width + x, dot).ravel(), np.repeat(rows[inside], dot.size)

    def _coverage(self, footprint: Footprint) -> _Coverage:
        pixels, cells = self._samples(footprint.nside)
        size = self.width * self.height
        on_sky = np.bincount(pixels, minlength=size) > 0
        rows = footprint.rows_of(cells)
        pixels = pixels[rows >= 0]
        rows = rows[rows >= 0]
        tiny_cells = cell_side_rad(footprint.nside) < self._side
        if tiny_cells and np.count_nonzero(np.bincount(pixels)) < _LEAST_VISIBLE * size:
            pixels, rows = np.hstack([(pixels, rows), self._specks(footprint)])
        number = np.bincount(pixels, minlength=size)
        return _Coverage(footprint, pixels, rows, np.where(number, number, np.nan), on_sky)

    def means(self, footprint: Footprint, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The picture's values, NaN outside the footprint, and which of its pixels are on the sky. Row 0 is lowest."""
        if not self._last or self._last.footprint is not footprint:
            self._last = self._coverage(footprint)
        _, pixels, rows, samples, on_sky = self._last
        means = np.bincount(pixels, values[rows], len(samples)) / samples
        return means.reshape(-1, self.width), on_sky.reshape(-1, self.width)
