"""Evidence of whether a picture shows stars at all. The limits were chosen on the real pictures of the benchmarks, and
on photographs of rooms, objects and landscapes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from solver.detect.filters import band_pass
from solver.detect.prepare import prepare
from solver.detect.pyramid import SEARCH_PIXELS
from solver.detect.rank import Ranking
from solver.detect.stellarity import CONVINCING
from solver.inputs import Picture

_JUDGED_SOURCES = 30
_SPREAD_SOURCES = 100
# Glints and gaps between leaves can pass for stars, but they crowd together. Stars are in more cells of a grid.
_GRID_CELLS = 6
_LEAST_CELLS = 8
_TEXTURE_PIXELS = 1_500_000
_TEXTURE_LEVELS = 2
_SCENE_TEXTURE = 3.5
_STREAK_TILE_PX = 16
_STREAKED_ALIGNMENT = 0.7  # stars, leaves and clouds have up to 0.3, and a smeared picture of stars up to 0.65
# Of the frame's shorter side. Stars that are drawn out so far are few and bright, so a short search matches them.
_LARGE_OUTLINE_SHARE = 0.05
LEAST_STARS = 7  # for a match
_LEAST_FAINT = 3
_NOISE_STARS_PER_PIXEL = 5e-7  # pure noise makes fewer sources than this that pass for faint stars
_LEAST_OPEN_SHARE = 0.4  # of hot pixels and of textures, a smaller share passes for stars in open sky


class Texture(NamedTuple):
    """What most of a picture is like."""

    is_scene: bool = False  # it has structure, as clouds and objects do, and a sky with faint stars does not
    is_streaked: bool = False  # it has lines side by side, as star trails are. Their knots can pass for stars


def convincing(ranking: Ranking) -> int:
    """How many of the first sources have every look of a star."""
    return int(np.sum(ranking.stellarity[:_JUDGED_SOURCES] > CONVINCING))


def shows_stars(ranking: Ranking) -> bool:
    """Whether most of the first sources look like stars, or those that do are spread over the picture."""
    xy = ranking.xy[:_SPREAD_SOURCES]
    if 2 * convincing(ranking) > min(len(xy), _JUDGED_SOURCES):
        return True
    if not len(xy):
        return False
    cells = (xy - xy.min(axis=0)) / (np.ptp(xy, axis=0) + 1) * _GRID_CELLS
    return len(np.unique(cells[ranking.stellarity[: len(xy)] > CONVINCING].astype(int), axis=0)) >= _LEAST_CELLS


def unlike_stars(ranking: Ranking, shorter_side_px: int, texture: Callable[[], Texture]) -> str | None:
    """In words, how the sources differ from stars. None if they do not. The picture's `texture` takes some time."""
    signs = ranking.signs
    judged, count = min(len(ranking.xy), _JUDGED_SOURCES), convincing(ranking)
    if not judged:
        return "there is no point of light"
    if not shows_stars(ranking) or (2 * count <= judged and texture().is_streaked):
        few = f"only {count}" if count else "none"
        return f"{few} of the best {judged} are round, sharp and clear of their surroundings"
    if not signs.outline_px:
        are_hot = signs.convincing_wide < min(LEAST_STARS, signs.convincing / 2)
        return "the best of them are as narrow as hot pixels" if are_hot else None
    are_large = signs.outline_px > _LARGE_OUTLINE_SHARE * shorter_side_px
    if are_large or (signs.convincing_wide < LEAST_STARS and texture().is_scene):
        return f"they are trails or patches of about {signs.outline_px:.0f} pixels"
    return None


def may_have_faint_stars(ranking: Ranking, pixels: int) -> bool:
    """Whether some faint sources are not explained by noise, hot pixels or a patch of texture.

    A few are enough, since stars grow in number towards the noise. The moons of a planet do not.
    """
    signs = ranking.signs
    are_enough = signs.faint >= _LEAST_FAINT + int(_NOISE_STARS_PER_PIXEL * min(pixels, SEARCH_PIXELS))
    return are_enough and signs.in_open_sky >= _LEAST_OPEN_SHARE * signs.significant


def texture_of(picture: Picture) -> Texture:
    """Judge a whole picture. Binning pixels by four cuts their noise by four. It leaves structure as it is."""
    pyramid, _ = prepare(picture, negative=False)
    fine = pyramid.first_level_within(_TEXTURE_PIXELS)
    if fine + _TEXTURE_LEVELS >= len(pyramid.levels):
        return Texture()
    detail = band_pass(pyramid.levels[fine])
    noise = max(np.median(np.abs(detail)), pyramid.least_noise(fine))
    structure = np.median(np.abs(band_pass(pyramid.levels[fine + _TEXTURE_LEVELS])))
    is_scene = structure * 2**_TEXTURE_LEVELS > _SCENE_TEXTURE * noise
    return Texture(bool(is_scene), _alignment(detail) > _STREAKED_ALIGNMENT)


def _alignment(detail: np.ndarray) -> float:
    """In the median tile of a picture, 1 if all slopes are along one line, and 0 if they point every way."""
    down, across = np.gradient(detail.astype(float))
    rows, columns = (side // _STREAK_TILE_PX for side in detail.shape)
    squares = np.square(across + 1j * down)[: rows * _STREAK_TILE_PX, : columns * _STREAK_TILE_PX]
    tiles = squares.reshape(rows, _STREAK_TILE_PX, columns, _STREAK_TILE_PX)
    return float(np.median(np.abs(tiles.sum(axis=(1, 3))) / np.abs(tiles).sum(axis=(1, 3)).clip(np.finfo(float).tiny)))
