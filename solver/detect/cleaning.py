"""Apply the corrections of a sensor's faults to a picture, or to only the parts of it that are needed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, wide
from catalogs.base.properties import unlocked_property
from solver.detect.filters import blur_row, blurred, halve_row
from solver.detect.flags import RowFlags, row_flags
from solver.detect.spikes import SPIKE, SPIKE_REACH, add_spikes
from solver.prefetch import prefetch_row
from solver.spare_cores import MANY_PIXELS, in_halves

# While a large picture is halved, so many of its latest rows are held: five to be averaged, and those still in use
# for finding spikes.
_HELD_ROWS = 5 + 2 * SPIKE_REACH
# Room is first made for one spike in so many pixels. Few sensors have more.
_PIXELS_PER_SPIKE = 64


class Faults(NamedTuple):
    """What is to be taken out of some pixels.

    A pixel is levelled by multiplying it by the `sign`, and subtracting the offsets of its column and its row.
    """

    pixels: np.ndarray
    sign: np.float32
    of_columns: np.ndarray  # one set for the even rows and one for the odd, since a Bayer pattern is part of them
    of_rows: np.ndarray
    spike_height: float
    # Weights 1, 2, 1 give every pixel of a mosaic the same mix of colours, and move no star.
    mosaic: bool

    def cleaned(self) -> tuple[np.ndarray, np.ndarray]:
        """The clean picture, and its spikes."""
        image = np.empty(self.pixels.shape, np.float32)

        def level(rows: slice) -> None:
            _level_each(self, np.array([rows.start]), np.array([0]), image[None, rows])

        in_halves(level, len(image), image.size > MANY_PIXELS)
        spikes = self._spikes(partial(_list_spikes, image, self.spike_height, self.mosaic))
        image[spikes["y"], spikes["x"]] = spikes["value"]
        return (blurred(image, 1) if self.mosaic else image), spikes

    def halved(self) -> tuple[np.ndarray, np.ndarray]:
        """The clean picture at half its size, and its spikes. Only a few rows are ever held at full size."""
        height, width = self.pixels.shape
        half = np.empty((height // 2, width // 2), np.float32)

        def fill(start: int, stop: int, flags: RowFlags, found: np.ndarray) -> int:
            held, line = np.empty((_HELD_ROWS, width), np.float32), np.empty(width + 2, np.float32)
            return _clean_and_halve(self, start, stop, flags, found, held, line, half)

        return half, self._spikes(fill)

    def _spikes(self, search: Callable[[int, int, RowFlags, np.ndarray], int]) -> np.ndarray:
        """Run a search that lists the spikes of some rows, and perhaps of a few more, and returns their number."""

        def of_rows(rows: slice) -> np.ndarray:
            flags = row_flags(self.pixels.shape[1] - 2 * SPIKE_REACH)
            found = np.empty(self.pixels.size // _PIXELS_PER_SPIKE, SPIKE)
            while (count := search(rows.start, rows.stop, flags, found)) > len(found):
                found = np.empty(count, SPIKE)
            return found[slice(*found["y"][:count].searchsorted((rows.start, rows.stop)))]

        return np.concatenate(in_halves(of_rows, len(self.pixels), self.pixels.size > MANY_PIXELS))


@dataclass(frozen=True, eq=False)
class CleanPicture:
    """A large picture whose clean pixels are not stored. Most solves read them only around the sources."""

    faults: Faults
    spikes: np.ndarray  # row by row

    @property
    def shape(self) -> tuple[int, ...]:
        return self.faults.pixels.shape

    @unlocked_property
    def _first_spikes(self) -> np.ndarray:
        return self.spikes["y"].searchsorted(np.arange(len(self.faults.pixels) + 1))

    def whole(self) -> np.ndarray:
        return self.cutouts(np.zeros(1, complex), max(self.shape))[0][0]

    def cutouts(self, centres: np.ndarray, reach_px: float) -> tuple[np.ndarray, np.ndarray]:
        """For each of some places, an image with all the pixels within reach, and the place of its first pixel.

        Near an edge of the picture, a cutout is moved inwards, so that it ends there too.
        """
        pixels, mosaic = self.faults.pixels, self.faults.mosaic
        reach = int(np.ceil(reach_px)) + mosaic
        height, width = (min(2 * reach + 2, side) for side in pixels.shape)
        tops = (centres.imag.astype(np.int64) - reach).clip(0, pixels.shape[0] - height)
        lefts = (centres.real.astype(np.int64) - reach).clip(0, pixels.shape[1] - width)
        images = np.empty((len(centres), height, width), np.float32)
        _level_each(self.faults, tops, lefts, images)
        _put_spikes(self.spikes, self._first_spikes, tops, lefts, images)
        if mosaic:
            is_inner = (tops > 0) & (lefts > 0) & (tops + height < len(pixels)) & (lefts + width < pixels.shape[1])
            _blur_insides(images.reshape(-1, height * width), is_inner, width, np.empty(height * width, np.float32))
            for n in np.flatnonzero(~is_inner):
                images[n] = blurred(images[n], 1)
        return images, lefts + 1j * tops


@hot_kernel
def _level_row(faults: Faults, y: int, left: int, out: np.ndarray) -> None:
    stored = faults.pixels[y, left:]
    of_columns = faults.of_columns[y % 2, left:]
    of_row = faults.of_rows[y]
    for x in range(len(out)):
        out[x] = (faults.sign * np.float32(stored[x]) - of_columns[x]) - of_row


@hot_kernel
def _list_spikes(
    image: np.ndarray, threshold: float, mosaic: bool, start: int, stop: int, flags: RowFlags, found: np.ndarray
) -> int:
    count = wide(0)
    for y in range(max(start, SPIKE_REACH), min(stop, len(image) - SPIKE_REACH)):
        count = add_spikes(image, y, threshold, mosaic, flags, found, count)
    return count


@hot_kernel
def _clean_and_halve(
    faults: Faults,
    start: int,
    stop: int,
    flags: RowFlags,
    found: np.ndarray,
    held: np.ndarray,
    line: np.ndarray,
    half: np.ndarray,
) -> int:
    """Fill the rows of `half` that the rows from `start` to `stop` give, and return the count of spikes `found`.

    Each row is levelled, searched for spikes two rows later, and cleaned when the search has no more use for it.
    """
    height = len(faults.pixels)
    count = applied = wide(0)
    first = max(start - 2 - SPIKE_REACH, 0)
    row = start // 2
    for y in range(first, stop + _HELD_ROWS):
        if y < height:
            _level_row(faults, y, wide(0), held[y % _HELD_ROWS])
            prefetch_row(faults.pixels, y + 1, wide(0), held.shape[1])
            if y - 2 * SPIKE_REACH >= first:
                count = add_spikes(held, y - SPIKE_REACH, faults.spike_height, faults.mosaic, flags, found, count)
        clean = y - 2 * SPIKE_REACH
        while applied < min(count, len(found)) and found[applied].y <= clean:
            spike = found[applied]
            held[spike.y % _HELD_ROWS, spike.x] = spike.value
            applied += 1
        if row < stop // 2 and clean == min(2 * row + 1 + height % 2 + faults.mosaic, height - 1):
            halve_row(held, height, row, faults.mosaic, line, half[row])
            row += 1
    return count


@hot_kernel
def _level_each(faults: Faults, tops: np.ndarray, lefts: np.ndarray, images: np.ndarray) -> None:
    _, height, width = images.shape
    for n in range(len(images)):
        for j in range(height):
            if n + 1 < len(images):
                prefetch_row(faults.pixels, tops[n + 1] + j, lefts[n + 1], width)
            _level_row(faults, tops[n] + j, lefts[n], images[n, j])


@hot_kernel
def _put_spikes(
    spikes: np.ndarray, firsts: np.ndarray, tops: np.ndarray, lefts: np.ndarray, images: np.ndarray
) -> None:
    _, height, width = images.shape
    for n in range(len(images)):
        for k in range(firsts[tops[n]], firsts[tops[n] + height]):
            spike = spikes[k]
            if 0 <= spike.x - lefts[n] < width:
                images[n, spike.y - tops[n], spike.x - lefts[n]] = spike.value


@hot_kernel
def _blur_insides(images: np.ndarray, chosen: np.ndarray, width: int, line: np.ndarray) -> None:
    """Blur some flattened cutouts in place, each as one long row. Their outermost pixels become untrue."""
    for n in range(len(images)):
        if chosen[n]:
            inside = images[n, width:-width]
            blur_row(images[n, : -2 * width], inside, images[n, 2 * width :], wide(1), line, inside)
