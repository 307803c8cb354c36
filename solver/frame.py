"""The sources of a frame, as the kernels see them.

Pixel positions are complex numbers x + iy, measured from the centre of the frame. A source's number is its rank.
"""

import math

import numpy as np

from catalogs.base.jit import inline_kernel
from solver.records import KernelRecord, array_field

MAX_SOURCES = 1000  # fainter ones add nothing to a match; refinement uses more
MAX_DEEP_SOURCES = 20_000  # near a known pointing, stars can be found among this many cosmic rays
MAX_POSITION_PX = 1e12
NO_SOURCE = -1
_MAX_GRID_SIDE = 48


class FrameSources(KernelRecord):
    """The frame's size, its sources from the brightest on, and a grid that finds the sources near a spot."""

    half_width: float
    half_height: float
    radius_px: float  # half the diagonal
    area: float  # where there can be sources, in square pixels
    noise_px: float  # the nominal error of a centroid
    count: int
    grid_side: int
    xy: np.ndarray = array_field(complex, MAX_DEEP_SOURCES)
    first_in_cell: np.ndarray = array_field(np.int16, _MAX_GRID_SIDE**2)
    next_in_cell: np.ndarray = array_field(np.int16, MAX_DEEP_SOURCES)
    crowding: np.ndarray = array_field(float, MAX_DEEP_SOURCES)  # what `background.crowding` has found, or else 0


@inline_kernel
def squared(point: complex) -> float:
    return point.real * point.real + point.imag * point.imag


@inline_kernel
def in_frame(frame: FrameSources, spot: complex) -> bool:
    return abs(spot.real) < frame.half_width and abs(spot.imag) < frame.half_height


@inline_kernel
def grid_cell(frame: FrameSources, spot: complex) -> tuple[int, int]:
    """The row and the column of the cell nearest to a spot."""
    last = frame.grid_side - 1.0
    row = (spot.imag / frame.half_height + 1.0) * 0.5 * frame.grid_side
    column = (spot.real / frame.half_width + 1.0) * 0.5 * frame.grid_side
    return int(min(max(row, 0.0), last)), int(min(max(column, 0.0), last))


@inline_kernel
def load_sources(frame: FrameSources, xy: np.ndarray, most: int) -> bool:
    """Take in the first `most` distinct sources of (n, 2) 0-based pixels. False if a position is not finite."""
    frame.grid_side = min(int(math.sqrt(2 * min(len(xy), most))) + 1, _MAX_GRID_SIDE)
    for cell in range(frame.grid_side**2):
        frame.first_in_cell[cell] = NO_SOURCE
    frame.count = 0
    centre = complex(frame.half_width - 0.5, frame.half_height - 0.5)
    for at in range(len(xy)):
        point = complex(xy[at, 0], xy[at, 1]) - centre
        if not abs(point.real) + abs(point.imag) < MAX_POSITION_PX:
            return False
        if frame.count == most:
            continue
        row, column = grid_cell(frame, point)
        cell = row * frame.grid_side + column
        twin = frame.first_in_cell[cell]
        while twin != NO_SOURCE and frame.xy[twin] != point:
            twin = frame.next_in_cell[twin]
        if twin == NO_SOURCE:
            frame.xy[frame.count] = point
            frame.crowding[frame.count] = 0.0
            frame.next_in_cell[frame.count] = frame.first_in_cell[cell]
            frame.first_in_cell[cell] = frame.count
            frame.count += 1
    return True
