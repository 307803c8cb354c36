"""Evidence of whether a picture shows stars at all. The limits were chosen on the real pictures of the benchmarks, and
on photographs of rooms, objects and landscapes."""

import numpy as np

from solver.detect.filters import band_pass
from solver.detect.prepare import prepare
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
# Of the frame's shorter side. Stars that are drawn out so far are few and bright, so a short search matches them.
_LARGE_OUTLINE_SHARE = 0.05
_LEAST_STARS = 7  # for a match
_LEAST_FAINT = 3
_NOISE_STARS_PER_PIXEL = 1e-6  # pure noise makes about a third as many sources that pass for faint stars
_LEAST_OPEN_SHARE = 0.4  # of hot pixels and of textures, a smaller share passes for stars in open sky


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


def unlike_stars(ranking: Ranking, shorter_side_px: int) -> str | None:
    """In words, how the sources differ from stars. None if they do not."""
    signs = ranking.signs
    if not len(ranking.xy):
        return "there is no point of light"
    if not shows_stars(ranking):
        few = f"only {count}" if (count := convincing(ranking)) else "none"
        return f"{few} of the best {min(len(ranking.xy), _JUDGED_SOURCES)} are round, sharp and clear of their surroundings"
    if signs.outline_px > _LARGE_OUTLINE_SHARE * shorter_side_px:
        return f"they are trails or patches of about {signs.outline_px:.0f} pixels"
    if not signs.outline_px and signs.convincing_wide < min(_LEAST_STARS, signs.convincing / 2):
        return "the best of them are as narrow as hot pixels"
    return None


def may_have_faint_stars(ranking: Ranking, pixels: int) -> bool:
    """Whether some faint sources are not explained by noise, hot pixels or a patch of texture.

    A few are enough, since stars grow in number towards the noise. The moons of a planet do not.
    """
    signs = ranking.signs
    are_enough = signs.faint >= _LEAST_FAINT + int(_NOISE_STARS_PER_PIXEL * pixels)
    return are_enough and signs.in_open_sky >= _LEAST_OPEN_SHARE * signs.significant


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
