"""Measure trails whose drift is roughly known.

A trail's middle is half way between its ends, and an end is where the light falls by half. So the middle is that of the
exposure, however the brightness changed along the way.
"""

from typing import NamedTuple

import numpy as np

from solver.detect.drift import Drift
from solver.detect.filters import sorted_median
from solver.detect.sampling import SIGMA_PER_MAD, Level

# Places across a trail, in widths. The light of a wobbly trail counts evenly, wherever it lies among the middle ones.
ACROSS = np.arange(-4.0, 4.1, 0.8)
_LIGHT_WEIGHTS = np.exp(-((ACROSS / 1.9) ** 4))
_CENTRING_WIDTHS = 1.4  # σ of the window that centres a trail across
_CENTRING_ROUNDS = 6
# Each of so many pieces of a trail is centred alone, so that the bright parts of a wobble count no more than the rest.
PIECES = 8
# An end is blurred over so many widths to each side.
BLUR_WIDTHS = 2.0
# An end is sought this far from where the drift puts it, as a share of the length, and a blur further.
END_SEARCH_SHARE = 0.08
# The light to each side of an end is averaged until the step stands so many σ high, but over no more than this share
# of the length. A longer stretch would feel the trail's unevenness and its neighbours.
WANTED_STEP_SIGMAS = 15.0
STEP_SHARE = 0.25
_BALANCING_ROUNDS = 4


class Trails(NamedTuple):
    """Measured trails, in full-size pixels."""

    centre: np.ndarray  # a place
    span: np.ndarray
    flux: np.ndarray
    error_px: np.ndarray  # of the centre; infinite for a trail that is cut, or that lacks an end

    def take(self, rows: np.ndarray) -> "Trails":
        return Trails(*(column[rows] for column in self))


class Tracer(NamedTuple):
    """Follows the trails of a picture. `width` is the standard deviation of their light across, with any wobble."""

    level: Level
    drift: Drift
    width: float

    def light(self, centres: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The brightness along each trail, with the sky's, at `times` as for `Drift.paths`."""
        inner = np.abs(ACROSS) < BLUR_WIDTHS
        strips = self._strips(self.drift.paths(centres, times), self.drift.spans(centres), ACROSS[inner])
        return strips.mean(axis=2)

    def steps_along(self, centres: np.ndarray) -> int:
        """How many samples of a trail's length miss little of its light."""
        return int(np.abs(self.drift.spans(centres)).max() / self.width) + 8

    def located(self, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rough middles of the trails that pass through some places, and the height of the fainter end of each."""
        steps = self.steps_along(seeds)
        side = int(STEP_SHARE * steps)
        slack = int((0.5 + END_SEARCH_SHARE) * steps) + 2
        reach = slack + side + steps / 2
        times = (np.arange(2 * reach) - reach + 0.5) / steps
        sums = np.pad(self.light(seeds, times).cumsum(axis=1), ((0, 0), (1, 0)))
        rises = (sums[:, 2 * side :] - 2 * sums[:, side:-side] + sums[:, : -2 * side]) / side
        heights = np.minimum(rises[:, :-steps], -rises[:, steps:])
        shifts = (heights.argmax(axis=1) - slack) / steps
        return self.drift.paths(seeds, shifts[:, None])[:, 0], heights.max(axis=1)

    def measured(self, centres: np.ndarray) -> Trails:
        """The trails that have their middles near `centres`."""
        spans = self.drift.spans(centres)
        ahead = np.exp(1j * np.angle(spans))
        aside, swing, height = self._offsets_across(centres, spans)
        middles = centres + 1j * ahead * aside
        ends = self.drift.paths(middles, np.array([-0.5, 0.5]))
        outward = 2 * (ends - middles[:, None]) + np.outer(spans, [0.5, -0.5])  # the path's tangents
        outward = np.exp(1j * np.angle(outward))
        ends += 1j * np.outer(ahead * swing, [-1, 1])
        beyond, errors = self._ends(ends.ravel(), outward.ravel(), np.abs(spans).repeat(2))
        beyond, errors = beyond.reshape(-1, 2), errors.reshape(-1, 2)
        ends += outward * beyond
        blur = BLUR_WIDTHS * self.width
        is_whole = self.level.holds(ends + outward * blur, blur / 2).all(axis=1) & (height > 0)
        spans = ends[:, 1] - ends[:, 0]
        error_px = np.where(is_whole, np.hypot(*errors.T) / 2, np.inf)
        return Trails(middles + ahead * (beyond[:, 1] - beyond[:, 0]) / 2, spans, height * np.abs(spans), error_px)

    def _strips(self, paths: np.ndarray, spans: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Pixel values, indexed by the trail, the place along it and the place across it."""
        sideways = 1j * self.width * np.exp(1j * np.angle(spans))
        return self.level.at(paths[:, :, None] + sideways[:, None, None] * across)

    def _offsets_across(self, centres: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How far each trail lies to the side, how much more its end does, and its light per pixel of length."""
        steps = (self.steps_along(centres) // PIECES + 1) * PIECES
        times = (np.arange(steps) + 0.5) / steps - 0.5
        strips = self._strips(self.drift.paths(centres, times), spans, ACROSS)
        profiles = strips.reshape(len(centres), PIECES, -1, len(ACROSS)).mean(axis=2)
        profiles = np.maximum(profiles - np.minimum(profiles[..., :1], profiles[..., -1:]), 0)
        offsets = np.zeros((len(centres), PIECES, 1))
        for _ in range(_CENTRING_ROUNDS):
            light = profiles * np.exp(-0.5 * ((ACROSS - offsets) / _CENTRING_WIDTHS) ** 2)
            totals = light.sum(axis=2, keepdims=True)
            np.divide((light * ACROSS).sum(axis=2, keepdims=True), totals, out=offsets, where=totals > 0)
        offsets = self.width * offsets[..., 0]
        middles = times.reshape(PIECES, -1).mean(axis=1)
        height = profiles.mean(axis=1) @ _LIGHT_WEIGHTS * self.width * (ACROSS[1] - ACROSS[0])
        return offsets.mean(axis=1), offsets @ middles / (2 * middles @ middles), height

    def _ends(self, guesses: np.ndarray, outward: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far beyond some guessed places their trails end, and the error of that. It is infinite if none does."""
        pitch = self.width / 2
        blur = np.minimum(BLUR_WIDTHS * self.width, STEP_SHARE * lengths)[:, None]
        search = END_SEARCH_SHARE * lengths[:, None] + blur
        longest = np.maximum(STEP_SHARE * lengths[:, None], 2 * pitch)
        count = int((search + blur + longest).max() / pitch) + 1
        along = pitch * np.arange(-count, count + 1)
        inner = _LIGHT_WEIGHTS > 0.01
        strips = self._strips(guesses[:, None] + outward[:, None] * along, outward, ACROSS[inner])
        light = strips @ (_LIGHT_WEIGHTS[inner] / _LIGHT_WEIGHTS.sum())
        # The noise of the mean over one width of length. Places that are four samples apart share no pixel.
        noise = SIGMA_PER_MAD / np.sqrt(2) * sorted_median(np.abs(light[:, 4:] - light[:, :-4]).ravel())

        def sides(ends: np.ndarray, stretch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The light above the half of each step, and the step."""
            windows = (np.abs(sign * (along - ends) - blur - stretch / 2) <= stretch / 2 for sign in (-1, 1))
            inside, outside = (_means(light, window) for window in windows)
            return light - (inside + outside) / 2, inside - outside

        ends = np.zeros_like(blur)
        stretch = longest
        for _ in range(2):
            excess, step = sides(ends, stretch)
            # The likeliest place of a step in noise is where the running sum of the excess turns down.
            sums = np.where(np.abs(along) <= search, excess.cumsum(axis=1), -np.inf)
            ends = along[sums.argmax(axis=1), None] + pitch / 2
            sigmas = np.maximum(step, 0) / max(noise, np.finfo(np.float32).tiny) + 1e-3
            stretch = np.clip(2 * self.width * (WANTED_STEP_SIGMAS / sigmas) ** 2, 2 * pitch, longest)
        excess, step = sides(ends, stretch)
        is_step = (step > 0) & (np.abs(ends) < search - pitch)
        for _ in range(_BALANCING_ROUNDS):
            surplus = pitch * (excess * np.exp(-0.5 * ((along - ends) / self.width) ** 2)).sum(axis=1, keepdims=True)
            ends += np.clip(surplus / np.where(is_step, step, np.inf), -pitch, pitch)
        # Noise moves a high step in proportion, and lets a low one wander as the square.
        errors = self.width * np.hypot(2 / sigmas, 5 / sigmas**2)
        return ends[:, 0], np.where(is_step, errors, np.inf)[:, 0]


def _means(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return (values * chosen).sum(axis=1, keepdims=True) / np.maximum(chosen.sum(axis=1, keepdims=True), 1)
