"""The warp of a round lens of any kind, up to a fisheye. Positions are complex pixels."""

from typing import NamedTuple

import numpy as np

from solver.camera.lens import LensAstrometry
from solver.camera.pixels import as_complex, as_xy
from solver.fit.least_squares import variances
from solver.fit.lens_model import LensFrame, LensGuess, LensModel, fit_lens
from solver.fit.references import nearest_within
from solver.fit.rematch import MOST_CHANCE, Candidates, accepted_pairs, candidates, has_settled, is_lost, least_noise
from solver.fit.robust import robust_weights
from solver.results import Matches

_PRIORS = np.array([LensModel(loose=share).prior() for share in (2e-4, 1e-3, 5e-3, 0.02)])
_MOST_ROUNDS = 20  # of matching
_FIRST_ROUNDS = 8  # the first lens may be far off
_FIT_ROUNDS = 3
_CELLS = 8  # along each side of the grid in which the density of sources is measured
# A star is at the front if its prediction is worse than this many times the noise. A false pair there bends the fit.
_FRONT_NOISES = 2.0
_FALSE_AT_FRONT = 0.05
_FALSE_WITHIN = 0.1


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


class _Prediction(NamedTuple):
    """Where the warp expects the stars that may be in the frame."""

    rows: np.ndarray  # of those stars
    spots: np.ndarray
    variance: np.ndarray  # summed over both axes


class LensWarp:
    """A flexible fit to the matches so far, which begins with the `first` ones and a `start` that is a rough lens.

    `stars` are unit vectors, and `xy` the pixels of the sources; both have the brightest first. `fit` is the latest fit
    of the lens, in its `frame`.
    """

    def __init__(
        self, start: LensAstrometry, first: Matches, stars: np.ndarray, xy: np.ndarray, noise_px: float
    ) -> None:
        self._first_count = len(first.xy)
        self._stars = stars
        self._xy = xy
        self._sources = as_complex(xy)
        self._by_x = self._sources.real.argsort()
        self._nominal_px = noise_px
        self.frame = LensFrame(start.width, start.height, start.lens.skew)
        first_spots = as_complex(first.xy)
        guess = LensGuess(start.lens, first_spots, np.full(len(first.xy), noise_px**-2.0))
        self._fit(first, guess, noise_px / 2, _FIRST_ROUNDS)
        self._verified = nearest_within(self._sources, self._by_x, first_spots, np.full(len(first.xy), noise_px))

    def grown(self) -> Matches | None:
        """Match over the whole frame, refitting as it goes. None if the first matches do not lead to others."""
        before = 0
        for _ in range(_MOST_ROUNDS):
            predicted = self._predict()
            at_front = predicted.variance > (_FRONT_NOISES * self.fit.noise_px) ** 2
            stars, sources = self._pairs(predicted, at_front)
            if is_lost(len(stars), self._first_count):
                return None
            matched = Matches(self._xy[sources], self._stars[predicted.rows[stars]])
            self._refit(matched, predicted.spots[stars], predicted.variance[stars])
            if has_settled(len(stars), before) and not at_front[stars].any():  # or else another round may find more
                break
            before = len(stars)
        return matched

    def _fit(self, matched: Matches, guess: LensGuess, least_noise_px: float, rounds: int) -> None:
        self.fit = fit_lens(self.frame, matched, guess, _PRIORS, least_noise_px, rounds)

    def _predict(self) -> _Prediction:
        frame = self.frame
        fit = self.fit
        offsets = fit.lens.spots(self._stars) - frame.middle
        rows = np.flatnonzero((np.abs(offsets.real) < frame.width / 2) & (np.abs(offsets.imag) < frame.height / 2))
        ideal, terms = frame.linearised(fit.lens, self._stars[rows])
        loose = frame.loose_terms(fit.lens, ideal + frame.loose_terms(fit.lens, ideal) @ fit.loose)
        return _Prediction(rows, ideal + loose @ fit.loose, variances(np.hstack([terms, loose]), fit.solved))

    def _pairs(self, predicted: _Prediction, at_front: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As rows of the prediction and of the sources."""
        noises = (self.fit.noise_px, self._nominal_px)
        areas = _areas_px(self.frame, self._sources, predicted.spots)
        found = Candidates(*candidates(predicted.spots, predicted.variance, noises, self._sources, self._by_x, areas))
        limits = (_most_chance(found, at_front, _FALSE_AT_FRONT), _most_chance(found, ~at_front, _FALSE_WITHIN))
        most_chance = np.where(np.isin(found.source, self._verified), MOST_CHANCE, np.where(at_front, *limits))
        return accepted_pairs(found.source, found.chance, most_chance, len(self._sources))

    def _refit(self, matched: Matches, spots: np.ndarray, variance: np.ndarray) -> None:
        noise_px = self.fit.noise_px
        sigmas = np.abs(spots - as_complex(matched.xy)) / np.sqrt(variance + noise_px**2)
        guess = LensGuess(self.fit.lens, spots, robust_weights(sigmas, 1.0) / noise_px**2)
        self._fit(matched, guess, least_noise(len(spots), self._nominal_px), _FIT_ROUNDS)
