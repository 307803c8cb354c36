"""Turn values in the cells of a footprint into the pixels of a view's picture."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.ranges import row_slices
from catalogs.sky.footprint import Footprint
from catalogs.sky.healpix import cell_side_rad, cells_of_vectors
from indexer.drawing.views import View

_MOST_SAMPLES = 3  # along a side of a pixel
_MOST_POINTS = 4_000_000  # in all, so that a large picture, whose pixels are small anyway, needs little memory
_STRIP_POINTS = 16_000  # the projection of so many at a time stays in the processor's cache
_MOST_SPECKS = 1_000_000
_SPECK_SHARE = 1 / 140  # a speck's radius over the picture's width
_POINT_PIXELS = 6  # a patch of no more pixels is drawn in one colour
_SCATTERED = 1 / 20  # of the picture; a footprint that covers less may have parts that fall between the samples
_LEAST_VISIBLE = 1 / 500  # of the picture; a footprint that covers less is drawn as specks


class _Coverage(NamedTuple):
    """How a footprint falls on a picture."""

    footprint: Footprint
    pixels: np.ndarray  # of each sample in the footprint
    rows: np.ndarray  # the footprint's row for each of those samples
    samples: np.ndarray  # how many each pixel has; NaN for none
    on_sky: np.ndarray  # whether each pixel is
    shown: np.ndarray | slice  # the pixel whose value each pixel shows


class Raster:
    """The pixels of a view's picture. Each shows the mean of the map over it, so that the two grids make no moiré."""

    def __init__(self, view: View, width: int) -> None:
        self.view = view
        self.width = width
        self.height = max(round(width * view.half_height / view.half_width), 1)
        self._size = np.array([width, self.height])
        self._side = 2 * view.half_width / width
        self._directions: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._last: _Coverage | None = None  # the stars and the patterns of a tier share it

    def _grid(self, across: int) -> tuple[np.ndarray, np.ndarray]:
        """The pixel and the unit vector of `across` by `across` points per pixel, where they are on the sky."""
        x, y = (((np.arange(size * across) + 0.5) / across - size / 2) * self._side for size in self._size)
        pixel_rows, pixel_columns = (np.arange(len(along)) // across for along in (y, x))
        pixels, vectors = [], []
        for strip in row_slices(len(y), math.ceil(_STRIP_POINTS / len(x))):
            directions = self.view.directions(x, y[strip, None]).reshape(-1, 3)
            on_sky = np.flatnonzero(np.isfinite(directions[:, 0]))
            pixels.append(np.take(pixel_rows[strip, None] * self.width + pixel_columns, on_sky))
            vectors.append(np.take(directions, on_sky, axis=0))
        return np.concatenate(pixels), np.concatenate(vectors)

    def _samples(self, nside: int) -> tuple[np.ndarray, np.ndarray]:
        """Points on the sky, several per pixel where cells are small: the pixel and the cell of each."""
        affordable = max(math.isqrt(_MOST_POINTS // (self.width * self.height)), 1)
        across = min(math.ceil(1.5 * self._side / cell_side_rad(nside)), _MOST_SAMPLES, affordable)
        if across not in self._directions:
            self._directions[across] = self._grid(across)
        pixels, vectors = self._directions[across]
        return pixels, cells_of_vectors(nside, vectors)

    def _centres(self, footprint: Footprint) -> tuple[np.ndarray, np.ndarray]:
        """The pixel and the row of each cell's centre. They show the patches that are smaller than a pixel."""
        rows = np.arange(0, len(footprint.cells), 1 + len(footprint.cells) // _MOST_SPECKS)
        xy = np.floor(self.view.project(footprint.centres(rows)) / self._side + self._size / 2)
        inside = ((xy >= 0) & (xy < self._size)).all(axis=1)
        x, y = xy[inside].astype(int).T
        return y * self.width + x, rows[inside]

    def _specks(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Make a visible dot of each tiny patch. Returns new `pixels`, and the pixel whose value each pixel shows."""
        from scipy import ndimage

        patches = np.zeros((self.height, self.width), int)
        patches.flat[pixels] = 1
        ndimage.label(patches, np.ones((3, 3)), output=patches)
        _, first, sizes = np.unique(patches, return_index=True, return_counts=True)
        own = patches.flat[pixels]
        pixels = np.where(sizes[own] <= _POINT_PIXELS, first[own], pixels)
        is_empty = np.bincount(pixels, minlength=patches.size).reshape(patches.shape) == 0
        distances, (y, x) = ndimage.distance_transform_edt(is_empty, return_indices=True)
        is_near = distances.ravel() <= _SPECK_SHARE * self.width
        return pixels, np.where(is_near, (y * self.width + x).ravel(), np.arange(patches.size))

    def _coverage(self, footprint: Footprint) -> _Coverage:
        pixels, cells = self._samples(footprint.nside)
        size = self.width * self.height
        on_sky = np.bincount(pixels, minlength=size) > 0
        rows = footprint.rows_of(cells)
        pixels = pixels[rows >= 0]
        rows = rows[rows >= 0]
        number = np.bincount(pixels, minlength=size)
        covered = np.count_nonzero(number) / size
        shown: np.ndarray | slice = slice(None)
        if covered < _SCATTERED and cell_side_rad(footprint.nside) < 2 * _SPECK_SHARE * self.width * self._side:
            pixels, rows = np.hstack([(pixels, rows), self._centres(footprint)])
            if covered < _LEAST_VISIBLE and len(pixels):
                pixels, shown = self._specks(pixels)
            number = np.bincount(pixels, minlength=size)
        return _Coverage(footprint, pixels, rows, np.where(number, number, np.nan), on_sky, shown)

    def means(self, footprint: Footprint, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The picture's values, NaN outside the footprint, and which of its pixels are on the sky. Row 0 is lowest."""
        if not self._last or self._last.footprint is not footprint:
            self._last = self._coverage(footprint)
        _, pixels, rows, samples, on_sky, shown = self._last
        means = np.bincount(pixels, values[rows], len(samples)) / samples
        return means[shown].reshape(-1, self.width), on_sky.reshape(-1, self.width)
