"""Take back the flags that a pipeline has put on the cores of stars.

A pipeline flags as a cosmic ray whatever differs between exposures, as HST's does with bit 4096. The core of a sharp
star differs if they are a little out of line. Its pixels are sound, and without them it is badly centred, or lost.
"""

from dataclasses import replace

import numpy as np

from solver.camera.pixels import as_xy
from solver.detect.measure import measure
from solver.detect.peaks import SUMMIT
from solver.detect.prepare import prepare
from solver.detect.sampling import places_of, spokes
from solver.detect.stellarity import stretches
from solver.inputs import Picture

# A flagged source is a star if it is this even and this round. A star's pixels make it a little less so than it is.
MOST_LOPSIDEDNESS = 0.35
MOST_STRETCH = 0.25
# It must also have wings: this share of its peak on most of a circle of this radius. A cosmic ray has none.
WING_SHARE = 0.02
WING_RADIUS_PX = 2.0
# The flags are taken back up to so many pixels from its centre, which holds the window that centres it.
CORE_REACH_PX = 3
_CORE = np.argwhere(np.ones((2 * CORE_REACH_PX + 1,) * 2)) - CORE_REACH_PX


def with_stars_unflagged(picture: Picture) -> Picture:
    """The picture without those of its `bad_pixels` that, as they are stored, form the core of a sound star."""
    flags = picture.bad_pixels
    if flags is None or not np.isfinite(picture.pixels[flags]).any():
        return picture
    pyramid, _ = prepare(replace(picture, bad_pixels=None), negative=False)
    peaks = pyramid.peak_places(0)
    peaks = peaks[flags[_cores(peaks, flags.shape)].any(axis=1)]
    seeds = np.zeros(len(peaks), SUMMIT)
    seeds["x"], seeds["y"] = peaks.real, peaks.imag
    table = measure(pyramid.levels[0], seeds, 1.0)
    table = table[(table["peak"] > 0) & (table["lopsidedness"] < MOST_LOPSIDEDNESS)]
    table = table[stretches(table) < MOST_STRETCH]
    circles = pyramid.level(0).at(places_of(table)[:, None] + WING_RADIUS_PX * spokes(16))
    has_wings = np.quantile(circles, 0.25, axis=1) - table["sky"] > WING_SHARE * table["peak"]
    flags = flags.copy()
    flags[_cores(places_of(table[has_wings]), flags.shape)] = False
    return replace(picture, bad_pixels=flags)


def _cores(places: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of the pixels around each place."""
    x, y = np.rint(as_xy(places)).astype(int).T[:, :, None] + _CORE.T[:, None, :]
    return y.clip(0, shape[0] - 1), x.clip(0, shape[1] - 1)
