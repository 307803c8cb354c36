"""Find the stars of a picture in which they are trails.

The brightest patches of light show the drift, if they agree on one. Every peak is then followed along that drift to two
ends. A trail is kept only if it is as long as the drift says, so one that is cut or joined to another is left out.
"""

import numpy as np

from solver.detect.drift import Drift, agreeing
from solver.detect.filters import sorted_median
from solver.detect.outlines import LEAST_OUTLINES, Outlines, well_centred
from solver.detect.patches import Patches, whole_patches
from solver.detect.pyramid import Pyramid
from solver.detect.rank import distinct
from solver.detect.sampling import SIGMA_PER_MAD
from solver.detect.trail_ends import ACROSS, Tracer, Trails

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
# The finest level is used that has this share of the agreeing length of the best.
GOOD_LEVEL_SHARE = 0.6
# What binning and smoothing add to a patch's variance, in pixels of its level; and the least width that is believed.
LEVEL_VARIANCE = 0.5
LEAST_WIDTH_PX = 1.1
# Trails are measured at the coarsest level at which they are this wide.
MEASURED_WIDTH = 1.3
# Light that most trails have beyond their patches belongs to them, down to this share of their height.
FAINT_PART_SHARE = 0.06
FAINT_PART_SIGMAS = 5.0
SOUGHT_LENGTHS = 3
# Shorter trails than so many widths have no ends of their own. They are measured as blurred points.
LEAST_WIDTHS = 5.5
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


def find_trails(pyramid: Pyramid) -> Outlines | None:
    """The whole trails of a picture; or None if too few of its sources are trails of one drift."""
    if not (bars := _agreeing_bars(pyramid)):
        return None
    width = max(float(sorted_median(bars.width)), LEAST_WIDTH_PX)
    number = pyramid.level_for(width / MEASURED_WIDTH)
    tracer = Tracer(pyramid.level(number), Drift.fitted(bars.centre, bars.span), width)
    centres, spans = _with_faint_parts(tracer, bars.centre)
    if sorted_median(np.abs(spans)) < LEAST_WIDTHS * width:
        return None
    tracer = tracer._replace(drift=Drift.fitted(centres, spans))
    tracer, _ = _settled(tracer, centres)
    most = int(MOST_FOLLOWED_WIDTHS * width / np.abs(spans).max())
    levels = range(number, min(number + 3, len(pyramid.levels)))
    seeds = [pyramid.peak_places(at, SEED_SIGMAS)[: min(most, MOST_SEEDS) // len(levels)] for at in levels]
    centres, heights = tracer.located(np.concatenate([centres, *seeds]))
    centres = centres[np.argsort(-heights)]
    centres = centres[distinct(centres, width)][: min(most // 2, MOST_TRAILS)]
    _, trails = _settled(tracer, centres)
    trails = trails.take(np.argsort(trails.error_px))
    trails = trails.take(distinct(trails.centre, width))
    trails = trails.take(well_centred(trails.error_px))
    if len(trails.centre) < LEAST_OUTLINES:
        return None
    return Outlines("trailed", trails.centre, trails.span, trails.flux, ACROSS[-1] * width)


def _agreeing_bars(pyramid: Pyramid) -> Patches | None:
    found = []
    for number in PATCH_LEVELS[: len(pyramid.levels) - 1]:
        level = pyramid.level(number, smooth=True)
        centres, spans, widths = whole_patches(level, pyramid.peak_places(number)[:PATCH_PEAKS], MOST_PATCHES)
        rows = np.flatnonzero(np.abs(spans) > BAR_WIDTHS * widths)[:COMPARED_PATCHES]
        if len(rows) >= LEAST_AGREEING:
            own_widths = np.sqrt(np.maximum(widths[rows] ** 2 - LEVEL_VARIANCE * level.unit**2, level.unit**2 / 16))
            bars = agreeing(Patches(centres[rows], spans[rows], own_widths))
            if len(bars.centre) >= max(LEAST_AGREEING, AGREEING_SHARE * len(rows)):
                found.append(bars)
    lengths = [np.abs(bars.span).sum() for bars in found]
    return next((bars for bars, it in zip(found, lengths, strict=True) if it >= GOOD_LEVEL_SHARE * max(lengths)), None)


def _with_faint_parts(tracer: Tracer, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middles and the spans of some bars, extended over the parts that a cloud has dimmed or cut off in them all."""
    steps = tracer.steps_along(centres)
    times = np.arange(-SOUGHT_LENGTHS * steps, SOUGHT_LENGTHS * steps + 1) / steps
    spans = tracer.drift.spans(centres)
    aside = 1j * ACROSS[-1] * tracer.width * np.exp(1j * np.angle(spans))
    left, middle, right = (tracer.light(centres + side * 1.5 * aside, times) for side in (-1, 0, 1))
    light = middle - (left + right) / 2
    heights = light[:, np.abs(times) < 0.5].mean(axis=1, keepdims=True)
    light = np.divide(light, heights, out=np.zeros_like(light), where=heights > 0)
    is_seen = tracer.level.holds(tracer.drift.paths(centres, times))
    # The lower of the two middle values: a neighbour adds light to some trails only.
    seen = is_seen.sum(axis=0)
    shared = np.sort(np.where(is_seen, light, np.inf), axis=0)[np.maximum(seen - 1, 0) // 2, np.arange(len(times))]
    shared[seen < max(LEAST_AGREEING, len(centres) // 3)] = 0
    noise = SIGMA_PER_MAD / np.sqrt(2) * sorted_median(np.abs(shared[2:] - shared[:-2])[seen[1:-1] >= LEAST_AGREEING])
    lit = shared > max(FAINT_PART_SHARE, FAINT_PART_SIGMAS * noise)
    lit = np.flatnonzero(lit[:-2] & lit[1:-1] & lit[2:]) + 1
    if not len(lit):
        return centres, spans
    start, end = min(times[lit[0]], -0.5), max(times[lit[-1]], 0.5)
    return tracer.drift.paths(centres, np.array([(start + end) / 2]))[:, 0], spans * (end - start)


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
                tracer = tracer._replace(drift=Drift.fitted(trails.centre[sure], trails.span[sure]))
        trails = trails.take(_agree(trails, tracer.drift))
    return tracer, trails


def _agree(trails: Trails, drift: Drift) -> np.ndarray:
    """Which trails have the span that the drift gives them."""
    misses = np.abs(trails.span - drift.spans(trails.centre))
    best = np.argsort(trails.error_px)[:COMPARED_PATCHES]
    usual = sorted_median(misses[best]) if len(best) else 0.0
    usual = np.maximum(np.minimum(usual, MOST_USUAL_MISS * np.abs(trails.span)), LEAST_MISS_PX)
    return misses < MISS_SIGMAS * np.hypot(usual, 2 * trails.error_px)
