"""Stars that are not points, as the finders of trails and of rings hand them over."""

from typing import NamedTuple

import numpy as np

from catalogs.base.ranges import row_slices

# Fewer outlines that agree may be chance, and could not solve a picture anyway.
LEAST_OUTLINES = 5
# A centre with a larger error is left out, since the fit gives all sources the same weight. The limit is relaxed, up to
# the second value, to keep so many.
WANTED_ERROR_PX = 0.6
MOST_ERROR_PX = 3.0
WANTED_OUTLINES = 60
_ROWS_AT_ONCE = 64


class Outlines(NamedTuple):
    """Each outline holds the places within `reach_px` of a straight line. For a ring, the line has no length.

    The best measured come first.
    """

    name: str  # of the ranking that they give
    centre: np.ndarray  # a place
    span: np.ndarray  # from one end of the line to the other
    flux: np.ndarray
    reach_px: float
    size_px: float  # the usual length or diameter
    shared_error_px: float = 0.0  # by which all the centres may be off alike

    def cover(self, places: np.ndarray) -> np.ndarray:
        """Whether each place is within some outline."""
        covered = np.zeros(len(places), bool)
        turn = np.exp(-1j * np.angle(self.span))
        for rows in row_slices(len(places), _ROWS_AT_ONCE):
            offsets = (places[rows, None] - self.centre) * turn
            beyond = np.maximum(np.abs(offsets.real) - np.abs(self.span) / 2, 0)
            covered[rows] = (beyond**2 + offsets.imag**2 < self.reach_px**2).any(axis=1)
        return covered


def well_centred(error_px: np.ndarray) -> np.ndarray:
    """Which of some centres are good enough to use."""
    worst_wanted = np.sort(error_px)[:WANTED_OUTLINES].max(initial=0)
    return error_px <= np.clip(worst_wanted, WANTED_ERROR_PX, MOST_ERROR_PX)
