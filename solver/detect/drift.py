"""How the sky drifted during an exposure: the span of a star's trail, at each place in the frame.

A camera that turns has a drift that is quadratic in the place. In a narrow field that is a shift and a rotation.
"""

from typing import NamedTuple

import numpy as np

from solver.detect.patches import LightPatches

# Two patches are trails of one drift if their spans differ by less than this share.
SPAN_TOLERANCE = 0.15
# The most that the field may rotate, in radians. Beyond it, trails are too curved to be taken for bars.
MOST_TURN = 0.6
# A rotation can be made to fit any two patches, so it must explain so many more than a shift does.
TURN_TOLL = 1.5
# Each term of a fitted drift needs so many trails.
TRAILS_PER_TERM = 4


class Drift(NamedTuple):
    """A polynomial in the place z and its conjugate, where z is measured from `origin` in units of `scale`."""

    coefficients: np.ndarray  # of 1, z, z̄, z², zz̄ and z̄², or of the first of these
    origin: complex
    scale: float
    longest_px: float  # no span is longer, however far the polynomial is followed

    @classmethod
    def fitted(cls, centres: np.ndarray, spans: np.ndarray, longest_px: float) -> "Drift":
        origin = centres.mean()
        scale = np.abs(centres - origin).max() + 1
        count = max(count for count in (2, 3, 6) if count == 2 or count * TRAILS_PER_TERM <= len(centres))
        return cls(np.linalg.lstsq(_terms((centres - origin) / scale, count), spans)[0], origin, scale, longest_px)

    def spans(self, centres: np.ndarray) -> np.ndarray:
        """From the start to the end of the trails that have their middles at `centres`."""
        spans = _terms((centres - self.origin) / self.scale, len(self.coefficients)) @ self.coefficients
        return spans / np.maximum(np.abs(spans) / self.longest_px, 1)

    def paths(self, centres: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A row of places for each trail, at `times` that run from -1/2 at its start to 1/2 at its end."""
        spans = self.spans(centres)
        bends = self.spans(centres + spans / 2) - self.spans(centres - spans / 2)
        return centres[:, None] + spans[:, None] * times + bends[:, None] * times**2 / 2


def _terms(z: np.ndarray, count: int) -> np.ndarray:
    return np.stack([np.ones_like(z), z, z.conj(), z * z, z * z.conj(), z.conj() ** 2][:count], axis=-1)


def agreeing(patches: LightPatches) -> LightPatches:
    """The most patches that one shift and rotation explain, with their spans all pointing the way of that drift."""
    centres, spans, widths = patches
    first, second = np.triu_indices(len(centres), 1)
    apart = np.tile(centres[second] - centres[first], 2)
    changes = np.concatenate([spans[second] - spans[first], -spans[second] - spans[first]])
    turns = np.concatenate([np.zeros(len(centres)), (changes * apart.conj()).imag / (np.abs(apart) ** 2 + 1)])
    anchors = np.concatenate([np.arange(len(centres)), first, first])
    possible = np.abs(turns) < MOST_TURN
    turns, anchors = turns[possible, None], anchors[possible, None]
    expected = spans[anchors] + 1j * turns * (centres - centres[anchors])
    signed = np.where((expected * spans.conj()).real < 0, -spans, spans)
    agree = np.abs(signed - expected) < SPAN_TOLERANCE * np.abs(spans)
    best = np.argmax(agree.sum(axis=1) - TURN_TOLL * (turns[:, 0] != 0))
    return LightPatches(centres[agree[best]], signed[best, agree[best]], widths[agree[best]])
