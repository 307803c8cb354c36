"""The Bayes factor of a hypothesis.

Index stars are taken one at a time, bright and near ones first. Each is predicted from the pattern and from the matches
so far, and multiplies the factor by the odds of what the image shows there: a source, or none. As every star is
predicted before it is looked at, a false hypothesis has an expected factor of at most 1 however freely the fit bends,
and so passes a threshold T with a chance of at most 1/T.
"""

import math

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, wide
from catalogs.sky.keys import ray_of, vector_of
from catalogs.sky.quadtree import cone_ranges
from catalogs.sky.vectors import row_vector, store_vector
from solver.index.layout import TierRecord, arrays_of
from solver.search.alignment import direction_of, pixel_of
from solver.search.workspace import MAX_MATCHES, MAX_REFERENCES, TERMS, Work, squared
from solver.verify.background import crowding, likeliest_source, line_crowding

DETECTED = 0.6  # the chance that a bright index star is among the sources; the paper's "distractors" are the rest
SCREEN_SOURCES, SCREEN_STARS = 16, 160  # the screen looks far enough for this many sources, unless stars abound
WEIGHED_STARS = 400  # the nominal number gathered for the full test, of which the best MAX_TESTED are tested
MAX_TESTED = 200
GIVE_UP = 14.0  # a fall this far below the best log odds so far ends a test
ENOUGH_MATCHES = 24
_ORDER_STEPS = 256  # a reference's priority is packed above its number, in this many steps an e-fold
# Cameras: noise as a multiple of the nominal, then shear, quadratic and cubic distortion as shares of the frame's
# radius. An ordinary one; a survey telescope; and one with raw HST's skew or a cheap lens, and bloated stars.
CAMERAS = ((1.0, 0.002, 0.0015, 0.003), (0.4, 0.0003, 0.0003, 0.0005), (2.5, 0.025, 0.008, 0.015))
WIDE_LENS_CUBIC = 0.05  # barrel distortion, for each unit of the squared tangent of the frame's radius


@inline_kernel
def _noise_variance(work: Work, tier: TierRecord, noise_px: float) -> float:
    return noise_px**2 + (tier.error_rad * work.focal_px) ** 2


@inline_kernel
def _in_frame(work: Work, spot: complex) -> bool:
    return abs(spot.real) < work.half_width and abs(spot.imag) < work.half_height


@inline_kernel
def _radius_holding(work: Work, tier: TierRecord, stars: int) -> float:
    return math.sqrt(stars / (math.pi * tier.stars_per_sr)) * work.focal_px


@hot_kernel
def screen(work: Work, tier: TierRecord, noise_px: float) -> float:
    """A quick, lenient score from the stars around the pattern, which spares nearly all false ones the full test."""
    pattern_px = math.sqrt(squared(work.xy[work.pattern_sources[0]] - work.xy[work.pattern_sources[1]]))
    wanted = math.sqrt(SCREEN_SOURCES * 4 * work.half_width * work.half_height / (math.pi * work.sources))
    radius = min(max(wanted, pattern_px), _radius_holding(work, tier, SCREEN_STARS))
    noise = _noise_variance(work, tier, noise_px) + work.misfit_px**2
    keys, tested, hits = arrays_of(tier).keys, 0, 0
    centre = direction_of(work, work.pattern_centre)
    for part in range(cone_ranges(arrays_of(tier).tree, tier.stars, centre, radius / work.focal_px, work.cone)):
        work.effort += work.cone[part, 1] - work.cone[part, 0]
        for star in range(work.cone[part, 0], work.cone[part, 1]):
            spot = pixel_of(work, ray_of(keys[star]))
            distance = squared(spot - work.pattern_centre)
            if distance > radius * radius or not _in_frame(work, spot):
                continue
            tested += 1
            source, ratio = likeliest_source(work, spot, noise * (1.25 + distance / work.pattern_spread), 30.0)
            for at in range(work.pattern_size):
                if source == work.pattern_sources[at]:
                    ratio = 0.0
            if ratio > 2.0 and hits < MAX_MATCHES:
                work.screen_ratios[hits] = ratio
                hits += 1
    if hits == 0:
        return 0.0
    tested = max(tested - work.pattern_size, hits)
    share = min(hits / tested, 0.5)
    score = (tested - hits) * math.log(1 - share)
    for hit in range(hits):
        score += math.log(1 - share + share * work.screen_ratios[hit])
    return score


@hot_kernel
def deepest_useful_tier(work: Work, tiers: np.ndarray) -> int:
    """The tier to test against: the pattern's own, or a deeper one of the same index if the frame has room for it."""
    best, frame_sr = work.tier, 4 * work.half_width * work.half_height / work.focal_px**2
    room = min(max(3 * work.sources, 100), WEIGHED_STARS)
    for at in range(len(tiers)):
        deeper = tiers[at].stars > tiers[best].stars and tiers[at].stars_per_sr * frame_sr <= room
        if deeper and tiers[at].family == tiers[best].family:
            best = at
    return best


@inline_kernel
def _sift_down(heap: np.ndarray, at: int, size: int) -> None:
    value = heap[at]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[child] >= value:
            break
        heap[at], at = heap[child], child
    heap[at] = value


@hot_kernel
def gather_references(work: Work, tier: TierRecord) -> None:
    """List the index stars in the frame. `reference_order` ends with the most telling: bright, and near the pattern."""
    radius, middle = _radius_holding(work, tier, WEIGHED_STARS), work.pattern_centre
    if radius >= work.radius_px:
        radius, middle = work.radius_px, 0j
    arrays, count = arrays_of(tier), 0
    for part in range(
        cone_ranges(arrays.tree, tier.stars, direction_of(work, middle), radius / work.focal_px, work.cone)
    ):
        work.effort += 2 * (work.cone[part, 1] - work.cone[part, 0])
        for star in range(work.cone[part, 0], work.cone[part, 1]):
            spot = pixel_of(work, ray_of(arrays.keys[star]))
            if _in_frame(work, spot) and squared(spot - middle) <= radius * radius and count < MAX_REFERENCES:
                # Star counts grow by about e^0.8 a magnitude, and the area to search with the squared distance.
                spread = math.log(1.25 + squared(spot - work.pattern_centre) / work.pattern_spread)
                priority = int((0.8 * arrays.mags[star] * tier.mag_step + spread) * _ORDER_STEPS)
                work.reference_xy[count], work.reference_key[count] = spot, arrays.keys[star]
                work.reference_order[count] = priority * MAX_REFERENCES + count
                count += 1
    work.reference_count, heap = count, work.reference_order
    for at in range(count // 2 - 1, -1, -1):
        _sift_down(heap, at, count)
    for size in range(count - 1, max(count - 1 - MAX_TESTED, 0), -1):
        heap[0], heap[size] = heap[size], heap[0]
        _sift_down(heap, 0, size)


@hot_kernel
def _predict(work: Work, spot: complex) -> tuple[complex, float]:
    """Where the model puts a star that the pinhole camera puts at a spot, and the variance of that on each axis."""
    z = spot * (1 / work.radius_px)
    terms, size = work.terms, squared(z)
    terms[0], terms[1], terms[2], terms[3] = 1.0, z, z.conjugate(), z * z
    terms[4], terms[5], terms[6] = size, (z * z).conjugate(), z * size
    variance = 0.0
    for row in range(TERMS):
        total = 0j
        for column in range(TERMS):
            total += work.covariance[row, column] * terms[column].conjugate()
        work.leverage[row] = total
        spot += terms[row] * work.mean[row]
        variance += (terms[row] * total).real
    return spot, max(variance, 0.0)


@hot_kernel
def _learn(work: Work, source: int, predicted: complex, variance: float) -> None:
    """A Kalman update, after `_predict`, from the source that the star turned out to be."""
    surprise = (work.xy[source] - predicted) * (1 / variance)
    for row in range(TERMS):
        work.mean[row] += work.leverage[row] * surprise
        scaled = work.leverage[row] * (1 / variance)
        for column in range(TERMS):
            work.covariance[row, column] -= scaled * work.leverage[column].conjugate()
    work.match_sources[work.match_count] = source
    work.match_count += 1


@inline_kernel
def _left_out(model: int) -> int:
    """One bit for each of the pattern's stars that a model does not trust."""
    return max(model + 1 - len(CAMERAS), 0)


@inline_kernel
def _start_model(work: Work, camera: int, left_out: int, pointing: float, noise: float) -> None:
    """The prior, and then the pattern's own stars, which teach the model but are no evidence."""
    _, shear, quadratic, cubic = CAMERAS[camera]
    lens = cubic + WIDE_LENS_CUBIC * min((work.radius_px / work.focal_px) ** 2, 1.0)
    priors = (pointing, pointing, shear, quadratic, quadratic, quadratic, lens)
    for row in range(TERMS):
        work.mean[row] = 0.0
        for column in range(TERMS):
            work.covariance[row, column] = (priors[row] * work.radius_px) ** 2 if row == column else 0.0
    work.match_count = 0
    for at in range(work.pattern_size):
        if not left_out >> at & 1:
            predicted, variance = _predict(work, pixel_of(work, row_vector(work.pattern_sky, at)))
            store_vector(work.match_sky, work.match_count, row_vector(work.pattern_sky, at))
            _learn(work, work.pattern_sources[at], predicted, variance + noise)


@inline_kernel
def _beside_a_match(work: Work, spot: complex, reach_squared: float) -> bool:
    beside = False
    for at in range(work.match_count):
        beside |= squared(work.xy[work.match_sources[at]] - spot) < reach_squared
    for at in range(work.pattern_size):
        beside |= squared(work.xy[work.pattern_sources[at]] - spot) < reach_squared
    return beside


@hot_kernel
def log_odds(work: Work, tier: TierRecord, model: int, noise_px: float, pointing: float, enough: float) -> float:
    """The highest log Bayes factor reached, with the matches left in `work`.

    A `model` is one of the cameras, or past those the ordinary camera without the pattern stars that `_left_out` gives.
    `pointing` is how far off the alignment may be, as a share of the frame's radius.
    """
    camera = model if model < len(CAMERAS) else 0
    noise = _noise_variance(work, tier, noise_px) * CAMERAS[camera][0] ** 2
    _start_model(work, camera, _left_out(model), pointing, noise)
    typical_rank = 8.0
    for at in range(work.pattern_size):
        typical_rank += 0.5 * work.pattern_sources[at] / work.pattern_size
    odds, best, best_count = 0.0, 0.0, work.match_count
    for place in range(min(work.reference_count, MAX_TESTED)):
        reference = work.reference_order[work.reference_count - 1 - place] % MAX_REFERENCES
        spot, variance = _predict(work, work.reference_xy[reference])
        variance += noise
        work.effort += 10
        # Double stars are double on both sides, so one beside a match is no new evidence; and no source serves twice.
        if not _in_frame(work, spot) or _beside_a_match(work, spot, 25 * variance):
            continue
        typical_rank += 1.5
        missed = 1 - DETECTED * work.sources / (work.sources + typical_rank)
        source, ratio = likeliest_source(work, spot, variance, typical_rank)
        if ratio > 0.1:
            density = crowding(work, source)
            for at in range(min(max(work.pattern_size, 4), work.match_count)):
                density = max(density, line_crowding(work, source, work.match_sources[at], math.sqrt(variance)))
            ratio *= DETECTED / density
            if ratio > 3 * missed:
                store_vector(work.match_sky, work.match_count, vector_of(work.reference_key[reference]))
                _learn(work, source, spot, variance)
        else:
            ratio = 0.0
        odds += math.log(missed + ratio)
        if odds > best:
            best, best_count = odds, work.match_count
        if odds < best - GIVE_UP or work.match_count >= (ENOUGH_MATCHES if best > enough else MAX_MATCHES):
            break
    work.match_count = best_count
    return best


@hot_kernel
def weigh(work: Work, tiers: np.ndarray, noise_px: float, pointing: float, enough: float) -> float:
    """The log Bayes factor of the current alignment, with the matches of a model that passes `enough`, if one does.

    The models are equally likely beforehand, so the best one's factor is divided by their number. A pattern that fits
    badly may be distorted, or may have neighbours in place of some stars, which a flexible model would bend to; then
    all the explanations are compared.
    """
    tier = tiers[deepest_useful_tier(work, tiers)]
    doubtful = work.pattern_size > 0 and work.misfit_px**2 > 2 * _noise_variance(work, tier, noise_px)
    models = len(CAMERAS) + ((1 << work.pattern_size) - 2) * doubtful
    toll, best, best_model = math.log(models), -math.inf, wide(0)
    gather_references(work, tier)
    for model in range(models):
        trusted = work.pattern_size
        for at in range(work.pattern_size):
            trusted -= _left_out(model) >> at & 1
        if model >= len(CAMERAS) and (trusted < 2 or best < 0):
            continue
        odds = log_odds(work, tier, model, noise_px, pointing, enough + toll) - toll
        if odds > enough and not doubtful:
            return odds
        if odds > best:
            best, best_model = odds, model
    if best > enough:
        log_odds(work, tier, best_model, noise_px, pointing, enough + toll)
    return best
