"""Fill the pixels of a picture that are missing or flagged."""

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel
from solver.inputs import Picture

# Values beyond this are markers for missing data, and would overflow float32 in a filter.
LARGEST_VALUE = 1e30
# Gaps are filled pixel by pixel to this depth, which closes any star's core; the rest is filled in blocks.
GAP_LAYERS = 12


def without_gaps(picture: Picture) -> np.ndarray:
    """The pixels, in one of the three types of `Picture`. They are read-only, or kernels would be compiled for six."""
    kind = picture.pixels.dtype if picture.pixels.dtype in (np.uint8, np.uint16) else np.float32
    with np.errstate(over="ignore"):
        pixels = _read_only(np.ascontiguousarray(picture.pixels, kind))
    if picture.bad_pixels is None and not (kind is np.float32 and _count_gaps(pixels.reshape(-1))):
        return pixels
    is_gap = ~((pixels > -LARGEST_VALUE) & (pixels < LARGEST_VALUE))
    if picture.bad_pixels is not None:
        is_gap[picture.bad_pixels] = True
    image = pixels.astype(np.float32)
    image[is_gap] = np.nan
    _fill_rims(image, is_gap)
    return _read_only(_fill_by_blocks(image))


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


@hot_kernel
def _count_gaps(values: np.ndarray) -> int:
    count = 0
    for n in range(len(values)):
        count += not abs(values[n]) < np.float32(LARGEST_VALUE)
    return count


def _fill_rims(image: np.ndarray, is_gap: np.ndarray) -> None:
    """Replace NaNs, in place, by the mean of the nearest known pixels, so that a masked core stays a bright one."""
    height, width = image.shape
    is_deep = is_gap.copy()
    for deep, gap in ((is_deep, is_gap), (is_deep.T, is_gap.T)):
        deep[1:] &= gap[:-1]
        deep[:-1] &= gap[1:]
    rim = np.flatnonzero(is_gap ^ is_deep)
    values = image.reshape(-1)
    for _ in range(GAP_LAYERS):
        y, x = np.divmod(rim, width)
        # Beyond an edge, a pixel is its own neighbour, and so does not count.
        around = np.array([rim - (x > 0), rim + (x < width - 1), rim - width * (y > 0), rim + width * (y < height - 1)])
        values[rim] = np.nanmean(values[around], axis=0)
        rim = np.sort(around[np.isnan(values[around])])
        rim = rim[np.diff(rim, prepend=-1) > 0]  # `np.unique` takes several times as long


def _fill_by_blocks(image: np.ndarray) -> np.ndarray:
    """Give each NaN, in place, the mean of the smallest aligned block around it that holds a known pixel."""
    if image.size == 1:
        return np.nan_to_num(image, copy=False)
    if np.isnan(image.min()):
        coarse = np.empty([(side + 1) // 2 for side in image.shape], np.float32)
        _average_known(image, coarse)
        _fill_from(_fill_by_blocks(coarse), image)
    return image


@inline_kernel
def _or_zero(value: np.float32) -> np.float32:
    return np.float32(0) if np.isnan(value) else value


@inline_kernel
def _mean_of_known(a: np.float32, b: np.float32, c: np.float32, d: np.float32) -> np.float32:
    known = np.float32(4 - np.isnan(a) - np.isnan(b) - np.isnan(c) - np.isnan(d))
    return (_or_zero(a) + _or_zero(b) + _or_zero(c) + _or_zero(d)) / known


@hot_kernel
def _average_known(image: np.ndarray, coarse: np.ndarray) -> None:
    height, width = image.shape
    for j in range(len(coarse)):
        upper, lower = image[2 * j], image[min(2 * j + 1, height - 1)]
        coarse[j, -1] = _mean_of_known(upper[-1], upper[-1], lower[-1], lower[-1])  # for an odd width
        for i in range(width // 2):
            coarse[j, i] = _mean_of_known(upper[2 * i], upper[2 * i + 1], lower[2 * i], lower[2 * i + 1])


@hot_kernel
def _fill_from(coarse: np.ndarray, image: np.ndarray) -> None:
    for y in range(len(image)):
        for x in range(image.shape[1]):
            if np.isnan(image[y, x]):
                image[y, x] = coarse[y // 2, x // 2]
