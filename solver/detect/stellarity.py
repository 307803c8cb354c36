"""How much each source looks like a star of this picture: a factor from 0 to 1 for each way it might not be one.

Limits are soft, so a doubtful source sinks in the ranking instead of vanishing. Sizes and shapes are judged against
the picture's own best sources, which lets trailed, defocused and undersampled stars pass. The limits and powers are
empirical: they were chosen on the real pictures that `python -m benchmarks.pictures` solves.
"""

from typing import NamedTuple

import numpy as np

from solver.detect.filters import highest_first, sorted_median


class StarShape(NamedTuple):
    """Three measures that are 0 for a perfect star, or the limits at which each halves its factor."""

    clutter: np.ndarray | float  # the scatter of the surroundings, over the peak
    lopsidedness: np.ndarray | float  # the difference between opposite sides, over their light
    stretch: np.ndarray | float  # elongation beyond what all the stars share


# In real pictures, bright catalog stars measure up to about 0.1, 0.2 and 0.3.
ANY_STAR = StarShape(clutter=0.17, lopsidedness=0.4, stretch=0.5)
# Saturated stars are rounder still. Within these limits, a saturated source may be larger than the others.
BLOATED_STAR = StarShape(clutter=0.12, lopsidedness=0.2, stretch=0.3)
# Within these, it may also seem cluttered or weak, since its own glare fills its surroundings.
FLAWLESS_STAR = StarShape(clutter=0.4, lopsidedness=0.1, stretch=0.15)
# So many of the most convincing sources define the usual size and stretch.
MODEL_STARS = 40
# Where stars are few, noise must not make up that number: a model needs this share of the merit of the fifth best.
MIN_MERIT_SHARE = 0.02
SURE_MODELS = 5
# Narrower sources may be hot pixels, and serve as models only if nothing wider competes.
RESOLVED_RADIUS_PX = 0.7
# Between these half-peak radii, over the usual one, size raises no doubt.
MIN_USUAL_SIZE = 0.7
MAX_USUAL_SIZE = 1.3
# Beyond them the factor falls as these powers of the size. Flux grows as its square, so a larger source loses rank.
SHARP_POWER = 2
EXTENDED_POWER = 3
# Leaves and filaments reach about 10σ of their own texture. In a patch rougher than the rest, such peaks are suspect.
TEXTURE_SIGMAS = 10.0
USUAL_ROUGHNESS = 1.2
ROUGH_POWER = 3
# Significance halves the factor just above the threshold of detection, and adds no merit far above any texture.
WEAK_SIGMAS = 5.0
CERTAIN_SIGMAS = 3 * TEXTURE_SIGMAS
# A peak counts as saturated from the first to the second share of the way from its sky to the picture's ceiling.
SATURATION = (0.5, 0.8)
# The ceiling is the height of the third highest model star, so that one or two outliers do not set it.
CEILING_RANK = 3
# Stars about twice as long as wide have this stretch.
TRAILED_STRETCH = 0.2
# A source with a higher stellarity has every look of a star.
CONVINCING = 0.8
# A hot pixel has this radius. Noise seldom adds more than the second number, over the source's significance.
HOT_RADIUS_PX = 0.5
RADIUS_NOISE_PX = 2.0
# Between these, the noise around a source is that of the rest of the picture, as it is in open sky.
SKY_ROUGHNESS = (0.75, 1.35)


def stellarity(table: np.ndarray) -> dict[str, np.ndarray]:
    """The factors for a table of measurements, by the name of the doubt."""
    clear, certain, even = _standing(table)
    models = _model_stars(table)
    shape = StarShape(
        clutter=table["clutter"] / table["peak"],
        lopsidedness=table["lopsidedness"],
        stretch=_own_stretch(table, models),
    )
    size = table["radius"] / sorted_median(models["radius"])
    saturated = _saturation(table, models)
    # Saturation is the one thing that makes a star larger than the others. Without it, size must not count as light.
    bloated = saturated * _within(shape, BLOATED_STAR)
    excused = saturated * _within(shape, FLAWLESS_STAR)
    return {
        "cluttered": clear ** (1 - excused),
        "weak": certain ** (1 - excused),
        "lopsided": even,
        "elongated": _below(shape.stretch, ANY_STAR.stretch),
        "extended": np.minimum(MAX_USUAL_SIZE / size, 1) ** (EXTENDED_POWER * (1 - bloated)),
        "too sharp": np.minimum(size / MIN_USUAL_SIZE, 1) ** SHARP_POWER,
    }


class UsualStar(NamedTuple):
    """The medians of the most convincing sources."""

    radius_px: float
    lopsidedness: float
    stretch: float  # how much they are all drawn out one way, as by trailing or shake: 0 if they are round


def usual_star(table: np.ndarray) -> UsualStar:
    if not len(table):
        return UsualStar(0.0, 0.0, 0.0)
    models = _model_stars(table)
    radius_px, lopsidedness = (float(sorted_median(models[field])) for field in ("radius", "lopsidedness"))
    return UsualStar(radius_px, lopsidedness, float(np.hypot(*_usual_stretch(models))))


class StarSigns(NamedTuple):
    """Counts of a ranking's sources, by which to judge whether the picture has stars at all."""

    significant: int = 0  # those that noise seldom makes
    in_open_sky: int = 0  # of those, the ones that are wider than a hot pixel, and on no texture
    faint: int = 0  # of those again, the ones that are too weak to be judged by their shape
    convincing: int = 0  # those that have every look of a star
    convincing_wide: int = 0  # of those, the ones that are wider than a hot pixel
    outline_px: float = 0.0  # the size of the trails or the rings that stand for stars, if any do


def star_signs(table: np.ndarray, trust: np.ndarray) -> StarSigns:
    """For the measurements of distinct sources, and the stellarity of each."""
    is_significant = table["significance"] > WEAK_SIGMAS
    is_wide = (table["radius"] - HOT_RADIUS_PX) * table["significance"] > RADIUS_NOISE_PX
    is_smooth = (table["roughness"] > SKY_ROUGHNESS[0]) & (table["roughness"] < SKY_ROUGHNESS[1])
    in_sky = is_significant & is_wide & is_smooth
    is_faint = in_sky & (table["significance"] < 2 * WEAK_SIGMAS)
    is_convincing = trust > CONVINCING
    kinds = (is_significant, in_sky, is_faint, is_convincing, is_convincing & is_wide)
    return StarSigns(*np.count_nonzero(kinds, axis=1).tolist())


def stretches(table: np.ndarray) -> np.ndarray:
    """How far each source is from round."""
    return np.hypot(table["stretch_plus"], table["stretch_cross"])


def centredness(table: np.ndarray) -> np.ndarray:
    """Near 1 for a measurement made at a source's centre; low for one made on an arc, a rim or a shoulder of it."""
    return _below(table["lopsidedness"], BLOATED_STAR.lopsidedness)


def _standing(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factors that need no model: for clear surroundings, for significance, and for evenness."""
    roughness = np.maximum(table["roughness"] / USUAL_ROUGHNESS, 1)
    clear = _below(table["clutter"] / table["peak"], ANY_STAR.clutter)
    clear *= roughness ** (-ROUGH_POWER * _below(table["significance"], TEXTURE_SIGMAS))
    return clear, 1 - _below(table["significance"], WEAK_SIGMAS), _below(table["lopsidedness"], ANY_STAR.lopsidedness)


def _model_stars(table: np.ndarray) -> np.ndarray:
    """The most convincing sources."""
    strength = table["peak"] * np.sqrt(table["radius"]) * np.minimum(table["significance"], CERTAIN_SIGMAS) ** 2
    merit = strength * np.prod(_standing(table), axis=0) ** 2 * centredness(table)
    merit *= 1 - _below(table["radius"], RESOLVED_RADIUS_PX) ** 0.5
    best = highest_first(merit, MODEL_STARS)
    return table[best[merit[best] >= MIN_MERIT_SHARE * merit[best[:SURE_MODELS]].min()]]


def _below(value: np.ndarray | float, limit: np.ndarray | float) -> np.ndarray:
    """1 well below the limit, 1/2 at it, and 1/17 at twice the limit."""
    return np.asarray(1 / (1 + np.square(np.square(value / limit))))


def _within(shape: StarShape, limits: StarShape) -> np.ndarray:
    return np.prod(list(map(_below, shape, limits)), axis=0)


def _usual_stretch(models: np.ndarray) -> np.ndarray:
    return sorted_median(np.array([models["stretch_plus"], models["stretch_cross"]]))


def _own_stretch(table: np.ndarray, models: np.ndarray) -> np.ndarray:
    """The distance from round, or from the shape of the model stars if that is nearer."""
    plus, cross = _usual_stretch(models)
    from_models = np.hypot(table["stretch_plus"] - plus, table["stretch_cross"] - cross)
    return np.minimum(stretches(table), from_models)


def _saturation(table: np.ndarray, models: np.ndarray) -> np.ndarray:
    ceiling = np.sort(models["sky"] + models["peak"])[-min(CEILING_RANK, len(models))]
    return np.interp(table["peak"] / np.maximum(ceiling - table["sky"], table["peak"]), SATURATION, (0, 1))
