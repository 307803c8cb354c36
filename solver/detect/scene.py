"""Evidence of whether a picture shows stars at all. The limits were chosen on the real pictures of the benchmarks, and
on photographs of rooms, objects and landscapes."""

import numpy as np

from solver.detect.filters import band_pass
from solver.detect.prepare import prepare
from solver.detect.rank import Ranking
from solver.inputs import Picture

JUDGED_SOURCES = 30
_SPREAD_SOURCES = 100
_CONVINCING = 0.8  # a stellarity
# Glints and gaps between leaves can pass for stars, but they crowd together. Stars are in more cells of a grid.
_GRID_CELLS = 6
_LEAST_CELLS = 8
_TEXTURE_PIXELS = 1_500_000
_TEXTURE_LEVELS = 2
_SCENE_TEXTURE = 3.5


def convincing(ranking: Ranking) -> int:
    """How many of the first sources have every look of a star."""
    return int(np.sum(ranking.stellarity[:JUDGED_SOURCES] > _CONVINCING))


def shows_stars(ranking: Ranking) -> bool:
    """Whether most of the first sources look like stars, or those that do are spread over the picture."""
    xy = ranking.xy[:_SPREAD_SOURCES]
    if 2 * convincing(ranking) > min(len(xy), JUDGED_SOURCES):
        return True
    if not len(xy):
        return False
    cells = (xy - xy.min(axis=0)) / (np.ptp(xy, axis=0) + 1) * _GRID_CELLS
    return len(np.unique(cells[ranking.stellarity[: len(xy)] > _CONVINCING].astype(int), axis=0)) >= _LEAST_CELLS


def is_scene(picture: Picture) -> bool:
    """Whether most of the picture has structure, as clouds and objects do, and a sky with faint stars does not.

    Binning pixels by four cuts their noise by four. It leaves structure as it is.
    """
    pyramid, _ = prepare(picture, negative=False)
    fine = pyramid.first_level_within(_TEXTURE_PIXELS)
    if fine + _TEXTURE_LEVELS >= len(pyramid.levels):
        return False
    noise, structure = (np.median(np.abs(band_pass(pyramid.levels[at]))) for at in (fine, fine + _TEXTURE_LEVELS))
    return bool(structure * 2**_TEXTURE_LEVELS > _SCENE_TEXTURE * max(noise, pyramid.least_noise(fine)))
