"""Tell stars from the hot pixels of a colour camera, which debayering has spread into spots that look like stars.

Such a spot is no wider than three pixels, and has nearly all its light in one colour. So have the stars of a sharp
narrow-band picture, but those are all of the same colour and lie anywhere between the pixels.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from solver.detect.filters import sorted_median
from solver.detect.sampling import places_of
from solver.inputs import Picture

# The half-peak radius of a spot is about 1, and JPEG blurs it a little.
WIDEST_SPOT_PX = 1.35
# A source's light is summed over this many pixels to each side. The sky is the median of the next pixels around.
SUMMED_REACH = 2
# A spot's second colour has less than this share of its first. Debayering that follows edges, and JPEG, leak that much.
SECOND_COLOUR_SHARE = 0.3
# Noise gives a fainter source than this any colour.
CLEAR_SIGMAS = 12.0
# The spots of a picture are hot pixels if so many, and this share of them, are not of the commonest colour;
LEAST_OTHERS = 2
OTHERS_SHARE = 0.15
# or if twice this share sit on the pixel grid. A source is on it if it is this near to the centre of a pixel, or to a
# corner for the debayering that copies pixels. Chance puts 8% of stars there, and undersampling some more.
ON_GRID_PX = 0.1
ON_GRID_SHARE = 0.25
JUDGED_SOURCES = 200
# This share of the red and the blue spots must agree on the Bayer pattern.
SITE_SHARE = 0.8
_SKY_SAMPLE_STEP = 7


class Spots(NamedTuple):
    """The debayered hot pixels in a table of measurements."""

    rows: np.ndarray  # a mask
    red_site: tuple[int, int] | None  # the row and the column of red in the Bayer cell, if the spots show it


def may_have_spots(table: np.ndarray) -> bool:
    """Whether many bright sources are narrow and sit on the pixel grid. This needs no colours."""
    brightest = table[np.argsort(-table["peak"])[:JUDGED_SOURCES]]
    return bool(np.sum(look_like_spots(brightest)) > ON_GRID_SHARE * len(brightest))


def look_like_spots(table: np.ndarray) -> np.ndarray:
    """Which sources have the width and the place of a spot, whatever their colour. So have a few sharp stars."""
    return _on_grid(table) & (table["radius"] < WIDEST_SPOT_PX)


def hot_spots(planes: np.ndarray, table: np.ndarray) -> Spots:
    """The spots among some measurements. `planes` are indexed [colour, y, x]."""
    narrow = np.flatnonzero(table["radius"] < WIDEST_SPOT_PX)
    light = _light_by_colour(planes, table[narrow])
    _, second, first = np.sort(light, axis=0)
    is_one_colour = second < SECOND_COLOUR_SHARE * first
    brightest = np.argsort(-table["peak"][narrow])[:JUDGED_SOURCES]
    brightest = brightest[is_one_colour[brightest] & (table["significance"][narrow[brightest]] > CLEAR_SIGMAS)]
    judged, colours = table[narrow[brightest]], light[:, brightest].argmax(axis=0)
    others = len(judged) - np.bincount(colours, minlength=1).max()
    are_on_grid = _on_grid(judged).sum() > max(LEAST_OTHERS, 2 * ON_GRID_SHARE * len(judged))
    rows = np.zeros(len(table), bool)
    rows[narrow] = is_one_colour & (are_on_grid or others >= max(LEAST_OTHERS, OTHERS_SHARE * len(judged)))
    return Spots(rows, _red_site(judged, colours) if are_on_grid else None)


def _red_site(spots: np.ndarray, colours: np.ndarray) -> tuple[int, int] | None:
    """Red spots have one site of the Bayer cell, and blue ones the opposite."""
    # A spot of two by two pixels is taken to be at its first.
    y, x = ((np.floor(spots[axis] + 0.25).astype(int) + (colours == 2)) % 2 for axis in "yx")
    votes = np.bincount((2 * y + x)[colours != 1], minlength=1)
    return divmod(int(votes.argmax()), 2) if votes.max() > SITE_SHARE * votes.sum() else None


def mosaic_again(picture: Picture, planes: np.ndarray, red_site: tuple[int, int]) -> Picture:
    """The picture as the sensor saw it. Debayering keeps each pixel's own colour, in which a hot one stands alone."""
    with np.errstate(over="ignore"):  # What float32 cannot hold becomes a gap.
        mosaic = planes[1].astype(np.float32, order="C")
        for colour, (y, x) in ((0, red_site), (2, np.subtract(1, red_site))):
            mosaic[y::2, x::2] = planes[colour, y::2, x::2]
    return replace(_with_pixels(picture, mosaic), mosaic=True)


def least_of_colours(picture: Picture, planes: np.ndarray) -> Picture:
    """The picture with the least of its colours at each pixel, each above its own sky. A spot leaves little in that."""
    least = np.full(picture.pixels.shape, np.inf, np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for plane in planes:
            sample = plane[::_SKY_SAMPLE_STEP, ::_SKY_SAMPLE_STEP].astype(np.float32)
            sample = sample[np.isfinite(sample)]
            np.minimum(least, plane.astype(np.float32) - (sorted_median(sample) if len(sample) else 0), out=least)
    return _with_pixels(picture, least)


def _with_pixels(picture: Picture, pixels: np.ndarray) -> Picture:
    pixels[np.isnan(picture.pixels)] = np.nan
    return replace(picture, pixels=pixels, colours=None)


def _on_grid(table: np.ndarray) -> np.ndarray:
    places = places_of(table)
    offsets = (shifted - np.round(shifted) for shifted in (places, places + (0.5 + 0.5j)))
    return np.any([np.maximum(np.abs(it.real), np.abs(it.imag)) < ON_GRID_PX for it in offsets], axis=0)


def _light_by_colour(planes: np.ndarray, table: np.ndarray) -> np.ndarray:
    """A row for each colour, of the light of each source above its sky."""
    down, across = np.mgrid[-SUMMED_REACH - 1 : SUMMED_REACH + 2, -SUMMED_REACH - 1 : SUMMED_REACH + 2].reshape(2, -1)
    is_sky = np.maximum(np.abs(down), np.abs(across)) > SUMMED_REACH
    y = np.clip(np.rint(table["y"]).astype(int)[:, None] + down, 0, planes.shape[1] - 1)
    x = np.clip(np.rint(table["x"]).astype(int)[:, None] + across, 0, planes.shape[2] - 1)
    with np.errstate(over="ignore", invalid="ignore"):  # A gap gives NaN, and so no spot.
        values = planes[:, y, x].astype(np.float32)
        return (values[..., ~is_sky] - sorted_median(values[..., is_sky])[..., None]).sum(axis=2)
