"""Fill the pixels of a picture that are missing or flagged."""

import numpy as np

from catalogs.base.jit import hot_kernel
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
    image = np.where(is_gap, np.float32("nan"), pixels)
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
        rim = np.unique(around[np.isnan(values[around])])


def _fill_by_blocks(image: np.ndarray) -> np.ndarray:
    """Give each NaN, in place, the mean of the smallest aligned block around it that holds a known pixel."""
    if image.size == 1:
        return np.nan_to_num(image, copy=False)
    if np.isnan(image.min()):
        coarse = np.empty([(side + 1) // 2 for side in image.shape], np.float32)
        _average_known(image, coarse)
        _fill_from(_fill_by_blocks(coarse), image)
    return image


@hot_kernel
def _average_known(image: np.ndarray, coarse: np.ndarray) -> None:
    height, width = image.shape
    for j in range(len(coarse)):
        for i in range(coarse.shape[1]):
            total = known = np.float32(0)
            for corner in range(4):
                value = image[min(2 * j + corner // 2, height - 1), min(2 * i + corner % 2, width - 1)]
                total += np.float32(0) if np.isnan(value) else value
                known += np.float32(not np.isnan(value))
            coarse[j, i] = total / known


@hot_kernel
def _fill_from(coarse: np.ndarray, image: np.ndarray) -> None:
    for y in range(len(image)):
        for x in range(image.shape[1]):
            if np.isnan(image[y, x]):
                image[y, x] = coarse[y // 2, x // 2]
