"""The warp of a round lens of any kind, up to a fisheye. Positions are complex pixels."""

import numpy as np

from solver.camera.lens import LensAstrometry
from solver.camera.pixels import as_complex, as_xy
from solver.fit.least_squares import variances
from solver.fit.lens_model import LensFrame, LensGuess, LensModel, fit_lens
from solver.fit.references import nearest_within
from solver.fit.rematch import MOST_CHANCE, Candidates, Prediction, Warp
from solver.fit.robust import robust_weights
from solver.results import Matches

_PRIORS = np.array([LensModel(loose=share).prior() for share in (2e-4, 1e-3, 5e-3, 0.02)])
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


class LensWarp(Warp):
    """For a `start` that is a rough lens. `fit` is the latest fit of the lens, in its `frame`."""

    most_rounds = 20

    def __init__(
        self, start: LensAstrometry, first: Matches, stars: np.ndarray, xy: np.ndarray, noise_px: float
    ) -> None:
        super().__init__(first, stars, xy, as_complex(xy), noise_px)
        self.frame = LensFrame(start.width, start.height, start.lens.skew)
        first_spots = as_complex(first.xy)
        guess = LensGuess(start.lens, first_spots, np.full(len(first.xy), noise_px**-2.0))
        self._fit(first, guess, noise_px / 2, _FIRST_ROUNDS)
        self._verified = nearest_within(self.sources, self.by_x, first_spots, np.full(len(first.xy), noise_px))

    def _fit(self, matched: Matches, guess: LensGuess, least_noise_px: float, rounds: int) -> None:
        self.fit = fit_lens(self.frame, matched, guess, _PRIORS, least_noise_px, rounds)
        self.noise = self.fit.noise_px

    def _is_at_front(self, predicted: Prediction) -> np.ndarray:
        return predicted.variance > (_FRONT_NOISES * self.noise) ** 2

    def predict(self) -> Prediction:
        frame = self.frame
        fit = self.fit
        offsets = fit.lens.spots(self.stars) - frame.middle
        rows = np.flatnonzero((np.abs(offsets.real) < frame.width / 2) & (np.abs(offsets.imag) < frame.height / 2))
        ideal, terms = frame.linearised(fit.lens, self.stars[rows])
        loose = frame.loose_terms(fit.lens, ideal + frame.loose_terms(fit.lens, ideal) @ fit.loose)
        spots = ideal + loose @ fit.loose
        variance = variances(np.hstack([terms, loose]), fit.solved)
        return Prediction(rows, spots, variance, _areas_px(frame, self.sources, spots))

    def most_chance(self, predicted: Prediction, found: Candidates) -> np.ndarray:
        at_front = self._is_at_front(predicted)
        limits = (_most_chance(found, at_front, _FALSE_AT_FRONT), _most_chance(found, ~at_front, _FALSE_WITHIN))
        return np.where(np.isin(found.source, self._verified), MOST_CHANCE, np.where(at_front, *limits))

    def is_advancing(self, predicted: Prediction, stars: np.ndarray) -> bool:
        return bool(self._is_at_front(predicted)[stars].any())

    def refit(self, predicted: Prediction, stars: np.ndarray, sources: np.ndarray, least_noise: float) -> None:
        spots = predicted.spots[stars]
        expected_px = np.sqrt(predicted.variance[stars] + self.noise**2)
        weights = robust_weights(np.abs(spots - self.sources[sources]) / expected_px, 1.0) / self.noise**2
        matched = Matches(self.xy[sources], self.stars[predicted.rows[stars]])
        self._fit(matched, LensGuess(self.fit.lens, spots, weights), least_noise, _FIT_ROUNDS)
