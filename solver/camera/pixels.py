"""Pixel positions as complex numbers, and grids that span a frame."""

import functools

import numpy as np

NamedSources = tuple[str | None, np.ndarray]  # the name of a ranking, if it has one, and its (n, 2) pixels
Pixel = tuple[int, int]  # a whole pixel's x and y, or a step of whole pixels
ZERO_PIXEL: Pixel = (0, 0)
KEPT_GRIDS = 64  # a solve asks for about five


def stepped(pixel: Pixel, step: Pixel) -> Pixel:
    return pixel[0] + step[0], pixel[1] + step[1]


def step_back(step: Pixel) -> Pixel:
    return -step[0], -step[1]


def as_complex(xy: np.ndarray) -> np.ndarray:
    return np.array(xy[:, :2], float, order="C").view(complex)[:, 0]


def as_xy(points: np.ndarray) -> np.ndarray:
    return np.array(points, complex, order="C")[..., None].view(float)


@functools.cache
def _unit_grid(steps: int) -> np.ndarray:
    along = np.linspace(-0.5, 0.5, steps)
    return np.column_stack([np.tile(along, steps), np.repeat(along, steps)])


@functools.lru_cache(maxsize=KEPT_GRIDS)
def frame_grid(width: float, height: float, steps: int) -> np.ndarray:
    """Points that span a frame, measured from its centre. The array is shared, and so it is read-only."""
    grid = _unit_grid(steps) * (width, height)
    grid.flags.writeable = False
    return grid


def frame_points(width: int, height: int, steps: int) -> np.ndarray:
    """The 0-based pixels of a grid that spans a frame."""
    return frame_grid(width, height, steps) + np.array([width - 1, height - 1]) / 2
