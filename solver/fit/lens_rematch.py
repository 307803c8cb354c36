"""Grow a set of matches outward through a lens of any kind, as `rematch` does in a tangent plane."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from solver.fit.least_squares import variances
from solver.fit.lens_model import LensFit, LensFrame, LensGuess, LensModel, fit_lens
from solver.fit.references import nearest_within
from solver.fit.rematch import (
    MOST_CHANCE,
    Candidates,
    accepted_pairs,
    candidates,
    enough_matches,
    has_settled,
    least_noise,
    search_noise,
)
from solver.fit.robust import robust_weights
from solver.focal_plane import Pinhole
from solver.lens import Lens, LensAstrometry, skew_of
from solver.results import Matches
from solver.wcs import Astrometry, as_complex, as_xy

_PRIORS = np.array([LensModel(loose=share).prior() for share in (2e-4, 1e-3, 5e-3, 0.02)])
_FIRST_ROUNDS = 8  # the first lens may be far off
_FIT_ROUNDS = 3
_ROUNDS = 20
_CELLS = 8  # along each side of the grid in which the density of sources is measured
# A star is at the front if its prediction is worse than this many times the noise. A false pair there bends the fit.
_FRONT_NOISES = 2.0
_FALSE_AT_FRONT = 0.05
_FALSE_WITHIN = 0.1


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
    )


def _areas_px(frame: LensFrame, sources: np.ndarray, spots: np.ndarray) -> np.ndarray:
    """For each spot, the area that all the sources would cover if they were as dense as they are around it."""

    def cells(points: np.ndarray) -> np.ndarray:
        column, row = np.clip(as_xy(points) / (frame.width, frame.height) * _CELLS, 0, _CELLS - 1).astype(int).T
        return row * _CELLS + column

    shares = np.bincount(cells(sources), minlength=_CELLS**2) * (_CELLS**2 / len(sources))
    return frame.width * frame.height / np.maximum(shares[cells(spots)], 1.0)


def _most_chance(found: Candidates, rows: np.ndarray, false_share: float) -> float:
    """The loosest limit on the chance of a pair at which only a share of the pairs of some stars are false.

    Under clouds or behind trees no star has its source, so a fixed limit would let in false pairs alone.
    """
    chances = np.sort(found.chance[rows & (found.chance <= MOST_CHANCE)])
    expected = chances * np.searchsorted(np.sort(found.least_chance[rows]), chances, side="right")
    return float(chances[expected <= false_share * np.arange(1, len(chances) + 1)].max(initial=0.0))


def grow_lens(
    frame: LensFrame, lens: Lens, first: Matches, stars: np.ndarray, xy: np.ndarray, noise_px: float
) -> GrownLens | None:
    """Match `stars` and the sources `xy`, both brightest first, from the `first` matches and a rough `lens`.

    `noise_px` is the nominal error of a position. Returns None if the first matches do not lead to others.
    """
    sources = as_complex(xy)
    guess = LensGuess(lens, as_complex(first.xy), np.full(len(first.xy), noise_px**-2.0))
    fit = fit_lens(frame, first, guess, _PRIORS, noise_px / 2, _FIRST_ROUNDS)
    by_x = np.argsort(sources.real)
    verified = nearest_within(sources, by_x, as_complex(first.xy), np.full(len(first.xy), noise_px))
    before = 0
    for _ in range(_ROUNDS):
        rows, spots, variance = _predicted(frame, fit, stars)
        areas_px = _areas_px(frame, sources, spots)
        found = candidates(spots, variance, search_noise(fit.noise_px, noise_px), sources, by_x, areas_px)
        at_front = variance > (_FRONT_NOISES * fit.noise_px) ** 2
        limits = (_most_chance(found, at_front, _FALSE_AT_FRONT), _most_chance(found, ~at_front, _FALSE_WITHIN))
        most_chance = np.where(np.isin(found.source, verified), MOST_CHANCE, np.where(at_front, *limits))
        star, source = accepted_pairs(found, most_chance, len(sources))
        if not enough_matches(len(star), len(first.xy)):
            return None
        matched = Matches(xy[source], stars[rows[star]])
        expected_px = np.sqrt(variance[star] + fit.noise_px**2)
        weights = robust_weights(np.abs(spots[star] - sources[source]) / expected_px, 1.0) / fit.noise_px**2
        guess = LensGuess(fit.lens, spots[star], weights)
        fit = fit_lens(frame, matched, guess, _PRIORS, least_noise(noise_px, len(star)), _FIT_ROUNDS)
        if has_settled(len(star), before) and not at_front[star].any():
            break
        before = len(star)
    return GrownLens(matched, fit)
