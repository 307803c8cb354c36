"""Grow a set of matches outward through a lens of any kind, as `rematch` does in a tangent plane."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from solver.fit.least_squares import variances
from solver.fit.lens_model import LensFit, LensFrame, LensModel, fit_lens
from solver.fit.rematch import enough_matches, has_settled, least_noise, paired
from solver.fit.terms import as_complex
from solver.focal_plane import Pinhole
from solver.lens import Lens, LensAstrometry, skew_of
from solver.results import Matches
from solver.wcs import Astrometry

_PRIORS = [LensModel(loose=share).prior() for share in (2e-4, 1e-3, 5e-3, 0.02)]
_FIRST_ROUNDS = 8  # the first lens may be far off
_FIT_ROUNDS = 3
_ROUNDS = 25


class GrownLens(NamedTuple):
    matched: Matches
    fit: LensFit


def rough_lens(flat: Astrometry) -> LensAstrometry:
    """An equidistant lens that agrees with a mapping at the centre of the frame."""
    linear = replace(flat, distortion=None)
    camera = Pinhole.at_centre(linear.to_sky, flat.width, flat.height)
    assert camera
    lens = Lens(camera.axes, complex(*flat.centre_px), camera.focal_px, skew_of(flat.pixel_aspect))
    return lens.astrometry(flat.width, flat.height)


def _predicted(frame: LensFrame, fit: LensFit, stars: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of the stars that fall in the frame, their pixels, and the variances of those, summed over both axes."""
    offsets = fit.lens.spots(stars) - frame.middle
    rows = np.flatnonzero((np.abs(offsets.real) < frame.width / 2) & (np.abs(offsets.imag) < frame.height / 2))
    ideal, terms = frame.linearised(fit.lens, stars[rows])
    loose = frame.loose_terms(fit.lens, ideal + frame.loose_terms(fit.lens, ideal) @ fit.loose)
    return (
        rows,
        ideal + loose @ fit.loose,
        variances(np.hstack([terms, loose]), fit.solved),
    )  # which is nearly all along the radius


def grow_lens(
    frame: LensFrame, lens: Lens, first: Matches, stars: np.ndarray, xy: np.ndarray, noise_px: float
) -> GrownLens | None:
    """Match `stars` and the sources `xy`, both brightest first, from the `first` matches and a rough `lens`.

    `noise_px` is the nominal error of a position. Returns None if the first matches do not lead to others.
    """
    sources = as_complex(xy)
    weights = np.full(len(first.xy), noise_px**-2.0)
    fit = fit_lens(frame, lens, first, _PRIORS, weights, noise_px / 2, _FIRST_ROUNDS)
    before = 0
    for _ in range(_ROUNDS):
        rows, spots, variance = _predicted(frame, fit, stars)
        sky_px = min(frame.width * frame.height, math.pi * (fit.lens.focal_px * math.pi / 2) ** 2)
        star, source = paired(spots, variance, fit.noise_px, noise_px / 2, sources, sky_px)
        if not enough_matches(len(star), len(first.xy)):
            return None
        matched = Matches(xy[source], stars[rows[star]])
        weights = np.full(len(star), fit.noise_px**-2.0)
        fit = fit_lens(frame, fit.lens, matched, _PRIORS, weights, least_noise(noise_px, len(star)), _FIT_ROUNDS)
        if has_settled(len(star), before):
            break
        before = len(star)
    return GrownLens(matched, fit)
