"""How much each source looks like a star of this picture: a factor from 0 to 1 for each way it might not be one.

Limits are soft, so a doubtful source sinks in the ranking instead of vanishing. Sizes and shapes are judged against
the picture's own best sources, which lets trailed, defocused and undersampled stars pass.
"""

from typing import NamedTuple

import numpy as np

from solver.detect import measure as m
from solver.detect.prepare import middle


class Shape(NamedTuple):
    """Three measures that are 0 for a perfect star, or the limits at which each halves its factor."""

    clutter: np.ndarray | float  # Scatter of the surroundings over the peak.
    lopsidedness: np.ndarray | float  # Difference between opposite sides over their light.
    stretch: np.ndarray | float  # Elongation beyond what all the stars share.


# In real pictures, bright catalog stars measure up to about 0.1, 0.2 and 0.3. Saturated ones are rounder still.
ANY_STAR = Shape(0.17, 0.4, 0.5)
BLOATED_STAR = Shape(0.12, 0.2, 0.3)
FLAWLESS_STAR = Shape(0.4, 0.1, 0.15)
# So many of the most convincing sources define the usual size and stretch.
MODEL_STARS = 40
# Narrower sources may be hot pixels, and serve as models only if nothing wider competes.
RESOLVED_RADIUS_PX = 0.7
# Half-peak radii, over the usual one, between which size raises no doubt.
USUAL_SIZES = (0.7, 1.3)
# Leaves and filaments reach about 10σ of their own texture. In a patch rougher than the rest, such peaks are suspect.
TEXTURE_SIGMAS = 10.0
USUAL_ROUGHNESS = 1.2
WEAK_SIGMAS = 5.0
# A peak counts as saturated from the first to the second share of the way from its sky to the picture's ceiling.
SATURATION = (0.5, 0.8)


def likeness(table: np.ndarray) -> dict[str, np.ndarray]:
    """The factors for a table of measurements, by the name of the doubt."""
    clear, certain, even = _standing(table)
    models, radius = _model_stars(table), table[:, m.RADIUS]
    shape = Shape(table[:, m.CLUTTER] / table[:, m.PEAK], table[:, m.LOPSIDED], _own_stretch(table, models))
    size = radius / middle(radius[models])
    saturated = _saturation(table, models)
    # Saturation is the one thing that makes a star larger than the others. Without it, size must not count as light.
    bloated = saturated * _within(shape, BLOATED_STAR)
    excused = saturated * _within(shape, FLAWLESS_STAR)
    return {
        "cluttered": clear ** (1 - excused),
        "weak": certain ** (1 - excused),
        "lopsided": even,
        "elongated": _below(shape.stretch, ANY_STAR.stretch),
        "extended": np.minimum(USUAL_SIZES[1] / size, 1) ** (3 * (1 - bloated)),
        "too sharp": np.minimum(size / USUAL_SIZES[0], 1) ** 2,
    }


def shared_stretch(table: np.ndarray) -> float:
    """How much the picture's stars are all drawn out one way, as by trailing or shake: 0 if they are round."""
    if len(table) == 0:
        return 0.0
    return float(np.hypot(*middle(table[_model_stars(table)][:, [m.STRETCH_PLUS, m.STRETCH_CROSS]].T)))


def centredness(table: np.ndarray) -> np.ndarray:
    """Near 1 for a measurement made at a source's centre; low for one made on an arc, a rim or a shoulder of it."""
    return _below(table[:, m.LOPSIDED], BLOATED_STAR.lopsidedness)


def _standing(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factors that need no model: for clear surroundings, for significance, and for evenness."""
    significance, roughness = table[:, m.SIGNIFICANCE], np.maximum(table[:, m.ROUGHNESS] / USUAL_ROUGHNESS, 1)
    clear = _below(table[:, m.CLUTTER] / table[:, m.PEAK], ANY_STAR.clutter)
    clear *= roughness ** (-3 * _below(significance, TEXTURE_SIGMAS))
    return clear, 1 - _below(significance, WEAK_SIGMAS), _below(table[:, m.LOPSIDED], ANY_STAR.lopsidedness)


def _model_stars(table: np.ndarray) -> np.ndarray:
    """The rows of the most convincing sources. Where stars are few, noise does not make up the number."""
    certainty = np.minimum(table[:, m.SIGNIFICANCE], 3 * TEXTURE_SIGMAS)
    strength = table[:, m.PEAK] * np.sqrt(table[:, m.RADIUS]) * certainty**2
    merit = strength * np.prod(_standing(table), axis=0) ** 2 * centredness(table)
    merit *= 1 - _below(table[:, m.RADIUS], RESOLVED_RADIUS_PX) ** 0.5
    best = np.argsort(-merit, kind="stable")[:MODEL_STARS]
    return best[merit[best] >= 0.02 * merit[best[:5]].min()]


def _below(value: np.ndarray | float, limit: np.ndarray | float) -> np.ndarray:
    """1 well below the limit, 1/2 at it, and 1/17 at twice the limit."""
    return np.asarray(1 / (1 + (value / limit) ** 4))


def _within(shape: Shape, limits: Shape) -> np.ndarray:
    return np.asarray(np.prod([_below(value, limit) for value, limit in zip(shape, limits, strict=True)], axis=0))


def _own_stretch(table: np.ndarray, models: np.ndarray) -> np.ndarray:
    """The distance from round, or from the shape of the model stars if that is nearer."""
    stretch = table[:, [m.STRETCH_PLUS, m.STRETCH_CROSS]]
    return np.asarray(np.minimum(np.hypot(*stretch.T), np.hypot(*(stretch - middle(stretch[models].T)).T)))


def _saturation(table: np.ndarray, models: np.ndarray) -> np.ndarray:
    sky, peak = table[:, m.SKY], table[:, m.PEAK]
    ceiling = np.sort((sky + peak)[models])[-min(3, len(models))]
    return np.asarray(np.interp(peak / np.maximum(ceiling - sky, peak), SATURATION, (0, 1)))
