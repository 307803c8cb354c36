"""Find the stars of a picture in which they are out of focus: rings from a reflector, or discs from a refractor.

The highest peaks of the binned pictures show the size of the rings, if they have rims. Every edge in the picture then
votes for the centre of a rim of that size, which finds rings that overlap. A circle is fitted to each.
"""

import math

import numpy as np

from catalogs.base.ranges import row_slices
from solver.detect.filters import sorted_median
from solver.detect.outlines import LEAST_OUTLINES, Outlines, well_centred
from solver.detect.peaks import find_summits, noise_tiles
from solver.detect.pyramid import Pyramid
from solver.detect.rank import distinct
from solver.detect.rims import Rims, fitted_rims, ring_light
from solver.detect.sampling import Level
from solver.detect.seeds import Seeds

# A smaller ring is centred as well by its light.
LEAST_RADIUS_PX = 4.0
# So many peaks of each level are tried as rings. Crowded rings are their own noise, so the peaks need not be high.
TRIED_PEAKS = 14
TRIED_SIGMAS = 1.5
# A ring makes a peak at the level where its radius is about 2.5 pixels. Its rim is sought two levels finer.
FINER_LEVELS = 2
TRIED_RADIUS = 2.5
# The fits of a rim, and the light beyond it, stay within so many tried radii of its peak.
TRIED_REACH = 6
# The later fits of a rim search this far, in pixels of their level.
NEAR_REACH = 2
# A rim may scatter about its circle by this share of the radius, and a faint one by this share of a level's pixel more.
MOST_SCATTER = 0.07
NOISE_SCATTER = 0.4
# The light must fall at the rim by this share of its height. That of a star in focus falls by 0.35. A faint or
# overlapped ring, among others that are clear, needs half as much.
LEAST_STEP = 0.65
# Most of the rim must have this share of the usual fall. The gap between two trails has only two arcs of a rim.
CLOSED_SHARE = 0.5
# A ring is hollow if its middle has less than this share of its height. A disc is told from a burnt-out star by having
# less than this share of the picture's highest value.
HOLLOW_SHARE = 0.8
UNSATURATED_SHARE = 0.7
# The end of a trail has most of the rim of a disc, but more than this share of its light goes on beyond.
MOST_SPILL = 0.5
# Bright stars of a picture in focus can have rims too, but most of its stars are then smaller by more than this factor.
# So many rings that are plainly such, by their dark holes, count even so: the points may be hot pixels.
LEAST_PLAIN_RINGS = 2
LARGEST_AMONG_POINTS = 1.35
PLAIN_HOLE_SHARE = 0.65
# Rings of one picture differ in size by up to this factor, as they do on a tilted sensor.
SIZE_FACTOR = 1.25
# Edges vote at the coarsest level at which the radius is this many pixels.
VOTING_RADIUS = 7.0
# An edge has a full vote if it is so many times as steep as the median pixel, so a bright ring drowns no faint one.
FULL_VOTE = 3.0
LEAST_VOTE_BLUR = 0.3  # in pixels of that level; a vote is also spread as far as a rim may scatter
VOTE_SIGMAS = 2.0
LEAST_VOTES = 0.1  # of those of a whole rim
# A circle is fitted to the noise that suits it best, so its step must stand well above that.
STEP_SIGMAS = 7.0
QUIET_QUANTILE = 0.3  # no step is believed to have a smaller error than this share of them all
MOST_RINGS = 1200
_FFT_STEP = 128  # a transform is quick if its length has small factors
_BAND_MARGINS = 16  # votes are counted in bands of so many of a rim's radii, which bounds the memory
# Of so many rings with the best rims, so many must be plainly out of focus. The others may be overlapped.
JUDGED_RINGS = 20
LEAST_DEFOCUSED = 3


def find_doughnuts(pyramid: Pyramid, seeds: Seeds, point_radius_px: float) -> Outlines | None:
    """The rings or discs of a picture; or None if too few of its sources are such, and of one size.

    `point_radius_px` is the usual radius of the sources that are whole and clear, or infinite if there are few.
    """
    if not (radius := _usual_radius(pyramid, seeds, point_radius_px)):
        return None
    number = pyramid.level_for(radius / VOTING_RADIUS)
    level = pyramid.level(number, smooth=True)
    centres = _voted_centres(level, radius)
    rims = _near(level, fitted_rims(level, centres, np.full(len(centres), radius), NEAR_REACH + 1))
    light = ring_light(level, rims)
    is_round = rims.scatter < MOST_SCATTER * radius + NOISE_SCATTER * level.unit
    errors = np.maximum(light.step_error, np.quantile(light.step_error, QUIET_QUANTILE) if len(centres) else 0)
    has_step = light.step > np.maximum(STEP_SIGMAS * errors, LEAST_STEP / 2 * light.top)
    rims = rims.take(is_round & has_step & _is_like(rims.radius, radius))
    for finer in range(number - 1, max(number - FINER_LEVELS, 0) - 1, -1):
        sharper = _near(pyramid.level(finer, smooth=True), rims)
        is_better = (sharper.error_px < rims.error_px) & (np.abs(sharper.centre - rims.centre) < level.unit)
        rims = Rims(*(np.where(is_better, new, old) for new, old in zip(sharper, rims, strict=True)))
    rims = rims.take(np.argsort(rims.error_px))
    rims = rims.take(distinct(rims.centre, level.unit))
    rims = rims.take(well_centred(rims.error_px))
    is_defocused = _is_defocused(level, rims)[:JUDGED_RINGS]
    if is_defocused.sum() < LEAST_DEFOCUSED or len(rims.radius) < LEAST_OUTLINES:
        return None
    flux = np.abs(ring_light(level, rims).step) * np.pi * rims.radius**2
    return Outlines("defocused", rims.centre, np.zeros_like(rims.centre), flux, SIZE_FACTOR * radius, 2 * radius)


def _usual_radius(pyramid: Pyramid, seeds: Seeds, point_radius_px: float) -> float | None:
    """The radius that most of the rims around the highest peaks have."""
    radii = []
    brightest = pyramid.brightest_place()  # It is not tried, but shows the value at which stars are burnt out.
    for number in range(1, len(pyramid.levels)):
        peaks = seeds.at(number, TRIED_SIGMAS, TRIED_PEAKS)
        tried = TRIED_RADIUS * 2**number
        places = np.append(peaks, brightest)
        level, moved = pyramid.near(max(number - FINER_LEVELS, 0), places, TRIED_REACH * tried)
        rims = fitted_rims(level, moved[:-1], np.full(len(peaks), tried), reach=int(0.7 * tried / level.unit))
        rims = rims.take(rims.radius > LEAST_RADIUS_PX / SIZE_FACTOR)
        if len(rims.radius):
            rims = _near(level, _near(level, rims))
            rims = rims.take((rims.scatter < MOST_SCATTER * rims.radius) & (rims.radius > LEAST_RADIUS_PX))
            rims = rims.take(_is_defocused(level, rims))
        if len(rims.radius):
            light = ring_light(level, rims)
            is_plain_ring = light.hole < PLAIN_HOLE_SHARE * light.top
            is_usual = rims.radius < LARGEST_AMONG_POINTS * point_radius_px
            centres = rims.centre + (places - moved)[np.abs(rims.centre[:, None] - moved).argmin(axis=1)]
            if is_usual.any() or distinct(centres[is_plain_ring], tried).sum() >= LEAST_PLAIN_RINGS:
                radii += rims.radius[is_plain_ring | is_usual].tolist()
    if not radii:
        return None
    alike = _is_like(np.array(radii), np.array(radii)[:, None])
    return float(sorted_median(np.array(radii)[alike[alike.sum(axis=1).argmax()]]))


def _near(level: Level, rims: Rims) -> Rims:
    return fitted_rims(level, rims.centre, rims.radius, NEAR_REACH)


def _is_like(radii: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
    return (radii < SIZE_FACTOR * usual) & (usual < SIZE_FACTOR * radii)


def _is_defocused(level: Level, rims: Rims) -> np.ndarray:
    """Whether each circle is the sharp rim of a ring, or of a disc that is no burnt-out star."""
    if not len(rims.radius):
        return np.zeros(0, bool)
    light = ring_light(level, rims)
    has_rim = (light.step > LEAST_STEP * light.top) & (light.low_step > CLOSED_SHARE * light.step)
    is_ring = has_rim & (light.hole < HOLLOW_SHARE * light.top)
    is_disc = has_rim & ~is_ring & (light.spill < MOST_SPILL * light.top)
    if is_disc.any():  # or else the pass over the whole level is spared
        is_disc &= light.top < UNSATURATED_SHARE * (level.image.max() - light.sky)
    return is_ring | is_disc


def _voted_centres(level: Level, radius_px: float) -> np.ndarray:
    """The places around which the light falls outward at about that radius, the clearest first: a Hough transform."""
    radius = radius_px / level.unit
    blur = MOST_SCATTER * radius + LEAST_VOTE_BLUR
    margin = int(radius + 3 * blur)
    y, x = np.mgrid[-margin : margin + 1, -margin : margin + 1]
    rim = np.exp(-0.5 * ((np.hypot(x, y) - radius) / blur) ** 2)
    rim = (rim / rim.sum() * np.exp(1j * np.arctan2(y, x))).astype(np.complex64)
    height, width = level.image.shape
    # Each band of rows is convolved with the rows around it, and none of the transform wraps into the band.
    band_rows = _FFT_STEP * math.ceil(_BAND_MARGINS * margin / _FFT_STEP)
    shape = (band_rows, _FFT_STEP * math.ceil((width + 2 * margin) / _FFT_STEP))
    rim_across, rim_down = np.fft.rfft2(rim.real, shape), np.fft.rfft2(rim.imag, shape)
    votes = np.empty_like(level.image)
    for rows in row_slices(height, band_rows - 2 * margin):
        first = max(rows.start - margin, 0)
        down, across = np.gradient(level.image[first : rows.stop + margin])
        steepness = np.hypot(across, down)
        steepness = np.hypot(steepness, FULL_VOTE * np.median(steepness[::3, ::3]) + np.finfo(np.float32).tiny)
        spectrum = np.fft.rfft2(across / steepness, shape) * rim_across
        spectrum += np.fft.rfft2(down / steepness, shape) * rim_down
        band = np.fft.irfft2(spectrum, shape)[rows.start - first + margin :, margin:]
        votes[rows] = band[: len(votes[rows]), :width]
    summits = find_summits(votes, noise_tiles(votes, LEAST_VOTES / VOTE_SIGMAS), VOTE_SIGMAS)
    return level.places(summits[np.argsort(-summits["height"], kind="stable")[:MOST_RINGS]])
