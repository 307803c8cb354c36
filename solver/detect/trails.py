"""Find the stars of a picture in which they are trails.

The brightest patches of light show the drift, if they agree on one. Every peak is then followed along that drift to two
ends. A trail is kept only if it is as long as the drift says, so one that is cut or joined to another is left out.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from solver.detect.drift import Drift, agreeing
from solver.detect.filters import sorted_median
from solver.detect.outlines import LEAST_OUTLINES, Outlines, well_centred
from solver.detect.patches import LightPatches, whole_patches
from solver.detect.pyramid import Pyramid
from solver.detect.rank import distinct
from solver.detect.seeds import Seeds
from solver.detect.shared_light import STACKED_SOURCES, shared_light, stacked_light
from solver.detect.sky import without_sky
from solver.detect.trail_ends import ACROSS, BLUR_WIDTHS, Tracer, Trails
from solver.spare_cores import all_begun

# Patches are flooded at these levels. Faint trails hold together only at the coarser ones.
PATCH_LEVELS = range(1, 5)
PATCH_PEAKS = 300
MOST_PATCHES = 48
COMPARED_PATCHES = 24
# A patch is a bar if it is so many widths long. The widths are standard deviations, so that is twice its FWHM.
BAR_WIDTHS = 4.5
# So many bars must agree, and this share of all bars.
LEAST_AGREEING = 3
AGREEING_SHARE = 0.3
# Two of them must be this share of the frame's shorter side apart, which the strokes of a caption are not.
LEAST_APART = 0.25
# The finest level is used that has this share of the agreeing length of the best.
GOOD_LEVEL_SHARE = 0.6
# What binning and smoothing add to a patch's variance, in pixels of its level; and the least width that is believed.
LEVEL_VARIANCE = 0.5
LEAST_WIDTH_PX = 1.1
# No trail is sought that is more than so many times as long as the longest bar.
LONGEST_BARS = 2.0
# Trails are measured at the coarsest level at which they are this wide.
MEASURED_WIDTH = 1.3
# Trails are stacked on a grid with so many steps in a length, over so many lengths to each side.
STACK_STEPS = 24
STACK_LENGTHS = 2
# This share of their length must be lit in the stack. What has been pieced together from leaves or noise is not.
LEAST_LIT_SHARE = 0.5
# They are measured again, up to so many times, if the stack goes on further at one end by so many widths, or in any
# direction by more than the glare of a bright star does.
LENGTHENINGS = 4
LOPSIDED_WIDTHS = 2.2
GLARE_WIDTHS = 5.0
# Shorter trails than so many widths have no ends of their own. They are measured as blurred points.
LEAST_WIDTHS = 5.5
# Peaks are followed from so many levels, down to this significance.
SEED_LEVELS = 3
SEED_SIGMAS = 3.0
MOST_SEEDS = 2500
MOST_TRAILS = 600
# No more than this length is followed in all, in widths, which bounds the time and the memory.
MOST_FOLLOWED_WIDTHS = 150_000
# A span may miss the drift by so many times its own error or the usual miss.
MISS_SIGMAS = 3.5
LEAST_MISS_PX = 0.3
# Trails of one drift agree better than this share of their length, beside their errors.
MOST_USUAL_MISS = 0.04
DRIFT_ROUNDS = 3
# The middle of trails that fade out altogether is uncertain by this share of their length.
UNEVEN_ERROR_SHARE = 0.08


def begun_trails(pyramid: Pyramid, seeds: Seeds) -> Callable[[], Outlines | None]:
    """Offer the first steps of the search for trails to the spare cores. The returned function does the rest.

    It gives the whole trails of a picture; or None if too few of its sources are trails of one drift.
    """
    bars = all_begun(partial(_agreeing_bars, pyramid, seeds), PATCH_LEVELS[: len(pyramid.levels) - 1])
    return lambda: _trails(pyramid, seeds, list(filter(None, bars())))


def _trails(pyramid: Pyramid, seeds: Seeds, bars_of_levels: list[LightPatches]) -> Outlines | None:
    if not bars_of_levels:
        return None
    lengths = np.array([np.abs(bars.span).sum() for bars in bars_of_levels])
    bars = bars_of_levels[np.argmax(lengths >= GOOD_LEVEL_SHARE * lengths.max())]
    tracer = _tracer(pyramid, bars)
    finest = max(pyramid.level_for(tracer.level.unit), PATCH_LEVELS[0])
    peaks = [seeds.at(at, SEED_SIGMAS) for at in range(finest, len(pyramid.levels))[:SEED_LEVELS]]
    centres = bars.centre
    for _ in range(LENGTHENINGS):
        if sorted_median(np.abs(tracer.drift.spans(centres))) < LEAST_WIDTHS * tracer.width:
            break
        tracer, trails = _all_trails(tracer, centres, peaks)
        has_enough = len(trails.centre) >= LEAST_OUTLINES
        if has_enough:
            centres = trails.centre[:STACKED_SOURCES]
        lit, profile = _stacked(pyramid, tracer, centres)
        if longer := _lengthened(pyramid, tracer, centres, lit):
            tracer, centres = longer
        elif has_enough and np.mean(profile > 0) > LEAST_LIT_SHARE:
            length = float(sorted_median(np.abs(trails.span)))
            sizes = (ACROSS[-1] * tracer.width, length, _middle_error_px(profile, length))
            return Outlines("trailed", trails.centre, trails.span, trails.flux, *sizes)
        else:
            break
    return None


def _tracer(pyramid: Pyramid, bars: LightPatches) -> Tracer:
    width = max(float(sorted_median(bars.width)), LEAST_WIDTH_PX)
    longest_px = min(LONGEST_BARS * np.abs(bars.span).max(), max(pyramid.shape))
    drift = Drift.fitted(bars.centre, bars.span, longest_px)
    return Tracer(without_sky(pyramid.level(pyramid.level_for(width / MEASURED_WIDTH))), drift, width)


def _all_trails(tracer: Tracer, centres: np.ndarray, peaks: list[np.ndarray]) -> tuple[Tracer, Trails]:
    """The trails at some `centres` and through the `peaks` of some levels, the best measured first."""
    tracer, _ = _settled(tracer, centres)
    most = min(MOST_FOLLOWED_WIDTHS // tracer.steps_along(centres), MOST_SEEDS)
    centres, heights = tracer.located(np.concatenate([centres, *(places[: most // len(peaks)] for places in peaks)]))
    centres = centres[np.argsort(-heights)]
    tracer, trails = _settled(tracer, centres[distinct(centres, tracer.width)][: min(most // 2, MOST_TRAILS)])
    trails = trails.take(np.argsort(trails.error_px))
    trails = trails.take(distinct(trails.centre, 2 * tracer.width))
    return tracer, trails.take(well_centred(trails.error_px))


def _agreeing_bars(pyramid: Pyramid, seeds: Seeds, number: int) -> LightPatches | None:
    level = without_sky(pyramid.level(number, smooth=True))
    centres, spans, widths = whole_patches(level, seeds.at(number, most=PATCH_PEAKS), MOST_PATCHES)
    rows = np.flatnonzero(np.abs(spans) > BAR_WIDTHS * widths)[:COMPARED_PATCHES]
    if len(rows) < LEAST_AGREEING:
        return None
    own_widths = np.sqrt(np.maximum(widths[rows] ** 2 - LEVEL_VARIANCE * level.unit**2, level.unit**2 / 16))
    bars = agreeing(LightPatches(centres[rows], spans[rows], own_widths))
    is_spread = np.abs(bars.centre - bars.centre[:, None]).max() > LEAST_APART * min(pyramid.shape)
    return bars if is_spread and len(bars.centre) >= max(LEAST_AGREEING, AGREEING_SHARE * len(rows)) else None


def _length_and_pitch(tracer: Tracer, centres: np.ndarray) -> tuple[float, float]:
    """The usual length of some trails, and the step of the grid on which they are stacked."""
    length = float(sorted_median(np.abs(tracer.drift.spans(centres))))
    return length, max(tracer.width, length / STACK_STEPS)


def _stacked(pyramid: Pyramid, tracer: Tracer, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where most of some trails have light, in pixels along them and i times across; and their light end to end."""
    length, pitch = _length_and_pitch(tracer, centres)
    along = pitch * np.arange(-STACK_LENGTHS * STACK_STEPS, STACK_LENGTHS * STACK_STEPS + 1)
    across = pitch * np.arange(-STACK_STEPS, STACK_STEPS + 1)[:, None]
    sideways = 1j * np.exp(1j * np.angle(tracer.drift.spans(centres)))[:, None, None]
    places = tracer.drift.paths(centres, along / length)[:, None, :] + sideways * across
    is_own = (np.abs(along) < length / 2) & (np.abs(across) < 1.5 * pitch)
    light = shared_light(stacked_light(pyramid, places, pitch, is_own))
    return (along + 1j * across)[light > 0], (light * is_own).sum(axis=0)[is_own.any(axis=0)]


def _middle_error_px(profile: np.ndarray, length_px: float) -> float:
    """A faint stretch may hide where trails end. It does so in all of them alike, so no fit can show it."""
    dimmest, brightest = np.quantile(profile[1:-1] if len(profile) > 2 else profile, (0.1, 0.9))
    return float(UNEVEN_ERROR_SHARE * length_px * (1 - dimmest / brightest) ** 3) if brightest > 0 else 0.0


def _lengthened(
    pyramid: Pyramid, tracer: Tracer, centres: np.ndarray, lit: np.ndarray
) -> tuple[Tracer, np.ndarray] | None:
    """If the `lit` places of some trails go on beyond their ends, a tracer for all that light, and its middles.

    If a cloud has dimmed a part of every trail, or they all swerve, the rest of each looks like a whole one.
    """
    length, pitch = _length_and_pitch(tracer, centres)
    # Blur takes the light as far beyond one end as beyond the other.
    before, after = -lit.real.min(initial=0) - length / 2, lit.real.max(initial=0) - length / 2
    is_lopsided = max(before, after) > BLUR_WIDTHS * pitch and abs(before - after) > LOPSIDED_WIDTHS * pitch
    if not is_lopsided and max(before, after, np.abs(lit.imag).max(initial=0)) < GLARE_WIDTHS * pitch:
        return None
    ahead = np.exp(0.5j * np.angle(np.sum((lit - lit.mean()) ** 2)))
    turned = lit / ahead
    middle = ahead * complex((turned.real.min() + turned.real.max()) / 2, turned.imag.mean())
    spans = tracer.drift.spans(centres)
    aside = 1j * np.exp(1j * np.angle(spans)) * middle.imag
    centres = tracer.drift.paths(centres, np.array([middle.real / length]))[:, 0] + aside
    spans = spans * ahead * (np.ptp(turned.real) - BLUR_WIDTHS * pitch) / length
    width = np.sqrt(max(turned.imag.var() - pitch**2, tracer.width**2))
    return _tracer(pyramid, LightPatches(centres, spans, np.array([width]))), centres


def _settled(tracer: Tracer, centres: np.ndarray) -> tuple[Tracer, Trails]:
    """Measure trails and fit the drift to them, in turn. Returns the trails that agree with the drift."""
    trails = Trails(centres[:0], centres[:0], np.empty(0), np.empty(0))
    for _ in range(DRIFT_ROUNDS):
        if len(centres) < LEAST_AGREEING:
            break
        trails = tracer.measured(centres)
        trails = trails.take(np.isfinite(trails.error_px) & (np.abs(trails.span) > LEAST_WIDTHS * tracer.width / 1.5))
        centres = trails.centre
        for _ in range(2):
            agree = _agree(trails, tracer.drift)
            if (sure := agree & well_centred(trails.error_px)).sum() >= LEAST_AGREEING:
                drift = Drift.fitted(trails.centre[sure], trails.span[sure], tracer.drift.longest_px)
                tracer = tracer._replace(drift=drift)
        trails = trails.take(_agree(trails, tracer.drift))
    return tracer, trails


def _agree(trails: Trails, drift: Drift) -> np.ndarray:
    """Which trails have the span that the drift gives them."""
    misses = np.abs(trails.span - drift.spans(trails.centre))
    best = np.argsort(trails.error_px)[:COMPARED_PATCHES]
    usual = sorted_median(misses[best]) if len(best) else 0.0
    usual = np.maximum(np.minimum(usual, MOST_USUAL_MISS * np.abs(trails.span)), LEAST_MISS_PX)
    return misses < MISS_SIGMAS * np.hypot(usual, 2 * trails.error_px)
