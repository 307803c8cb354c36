"""Tell whether a colour camera's picture shows nothing but hot pixels.

Detection levels only the pixels that are surely hot, so as to lose no star. The warm ones and the pairs remain, and
pass for stars once the colours are mixed. But a star lights several pixels, so it survives a harsher filter.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from catalogs.base.ranges import row_slices
from solver.detect.colour_spots import JUDGED_SOURCES, mosaic_again
from solver.detect.filters import highest_first
from solver.detect.gaps import without_gaps
from solver.detect.prepare import NOISE_LAG, pixel_noise, prepare
from solver.detect.pyramid import SEARCH_PIXELS
from solver.detect.rank import Ranking, merged_views
from solver.detect.scene import LEAST_STARS
from solver.detect.shapes import SMALL_OUTLINE_PX
from solver.detect.stellarity import WEAK_SIGMAS
from solver.inputs import Picture
from solver.inputs.picture import CACHED_PIXELS

# For each hot pixel that detection levels, warm ones make at most so many sources.
_SOURCES_PER_HOT = 0.07
# Only so many clumps or glows stand out further. A field with a few faint stars has some brighter ones too.
_CLEAR_SIGMAS = 7.5
_MOST_CLEAR = 2
_CROWDED_SIGMAS = 2.3  # hot pixels alone pass this in one picture of 25
_CROWDED_FACTOR = 1.15  # noise makes thousands of lone pixels, so their counts differ by a few percent
_REACH_PX = 2  # to the nearest pixels of the same colour, which are all that a narrow-band star lights
_SAME_COLOUR = ((0, _REACH_PX), (-1, _REACH_PX), (_REACH_PX, 0), (_REACH_PX, -1))  # their places in a window
_LIT_PIXELS = 4  # a star has so many within reach, and a clump of hot pixels seldom has
_WARM_SIGMAS = 2.5  # a fainter pixel makes no source
_SITE_SAMPLE_PX = 512


def has_only_hot_pixels(picture: Picture, best: Ranking) -> bool:
    """Whether a raw or a debayered picture has too few other sources for a match. `best` is its first ranking."""
    hot = best.rejected.get("hot pixel", 0)
    if best.signs.significant >= LEAST_STARS + _SOURCES_PER_HOT * hot or best.signs.outline_px > SMALL_OUTLINE_PX:
        return False
    if not hot or not (mosaic := _as_mosaic(picture)):
        return False
    pixels = without_gaps(mosaic)
    cleaned = _without_warm_pixels(pixels)
    pyramid, _ = prepare(replace(mosaic, pixels=cleaned), negative=False)
    table = pyramid.sources(pyramid.first_level_within(SEARCH_PIXELS))
    rows, owner, _ = merged_views(table, np.ones(len(table)), np.flatnonzero(table["significance"] > WEAK_SIGMAS))
    sigmas = np.zeros(len(rows))
    np.maximum.at(sigmas, owner, table["significance"][rows])
    if np.count_nonzero(sigmas) >= LEAST_STARS or np.sum(sigmas > _CLEAR_SIGMAS) > _MOST_CLEAR:
        return False
    return not pyramid.is_negative() and not _favour_a_colour(pixels - cleaned)


def _favour_a_colour(heights: np.ndarray) -> bool:
    """Whether the lone pixels, or the highest, crowd on one site of the Bayer cell, as sharp narrow-band stars do."""
    y, x = np.divmod(np.flatnonzero(heights > 0), heights.shape[1])
    sites = 2 * (y % 2) + x % 2
    highest = sites[highest_first(heights[y, x].astype(float), JUDGED_SOURCES)]
    every, of_highest = (np.bincount(some, minlength=4) for some in (sites, highest))
    usual = of_highest.mean()
    by_chance = usual + _CROWDED_SIGMAS * np.sqrt(0.75 * usual)  # the count at one of four sites is binomial
    return bool(of_highest.max() > by_chance or every.max() > _CROWDED_FACTOR * every.mean())


def _as_mosaic(picture: Picture) -> Picture | None:
    """The pixels of a colour sensor. A JPEG has lost them."""
    colours = picture.colours
    if not colours or colours.is_packed or colours.merged is not picture.pixels:
        return picture if picture.mosaic else None
    planes = colours.planes()
    sample = np.nan_to_num(planes[:, :_SITE_SAMPLE_PX, :_SITE_SAMPLE_PX], posinf=0, neginf=0).astype(float)
    steps = np.square(sample[..., NOISE_LAG:] - sample[..., :-NOISE_LAG])

    def roughness(red_site: tuple[int, int]) -> float:
        """Of red and blue, beyond that of green. A colour is roughest where it was measured, and not interpolated."""
        y, x = red_site
        red, green, _ = steps[:, y::2, x::2].mean(axis=(1, 2))
        _, other_green, blue = steps[:, 1 - y :: 2, 1 - x :: 2].mean(axis=(1, 2))
        return float(red - green + blue - other_green)

    return mosaic_again(picture, planes, max([(0, 0), (0, 1), (1, 0), (1, 1)], key=roughness))


def _without_warm_pixels(mosaic: np.ndarray) -> np.ndarray:
    """Lower each pixel that stands out from its own colour to the level that several pixels around it reach."""
    side = 2 * _REACH_PX + 1
    limit = _WARM_SIGMAS * pixel_noise(mosaic[::side].astype(np.float32))
    windows = sliding_window_view(np.pad(mosaic, _REACH_PX, mode="reflect"), (side, side))
    cleaned = mosaic.copy()
    for rows in row_slices(len(mosaic), CACHED_PIXELS // len(mosaic[0]) + 1):
        pixels, around = cleaned[rows], windows[rows]
        same_colour = sum(around[..., y, x].astype(np.float32) for y, x in _SAME_COLOUR)
        warm = np.divmod(np.flatnonzero(pixels > same_colour / len(_SAME_COLOUR) + limit), pixels.shape[1])
        pixels[warm] = np.minimum(pixels[warm], np.sort(around[warm].reshape(-1, side**2))[:, -_LIT_PIXELS])
    return cleaned
