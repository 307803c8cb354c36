"""Find the stars of a single long exposure from space, in which cosmic rays outnumber them by hundreds to one.

A cosmic ray does not pass through the optics, so its track is a pixel or two wide however bright it is. A median filter
removes it, and keeps a share of each star. But the filter also flattens stars, and removes faint ones. So it only says
which sources come first: they are centred in the picture itself, and all its other sources follow.
"""

from dataclasses import replace

import numpy as np

from solver.camera.pixels import as_complex
from solver.detect.filters import median_filtered
from solver.detect.measure import measure
from solver.detect.peaks import SUMMIT
from solver.detect.pyramid import MAX_LEVEL_RADIUS, Pyramid
from solver.detect.rank import Ranking
from solver.fit.references import nearest_within

_MOST_SHIFT_PX = 1.0  # a centre that moves further has slid to a cosmic ray
# The sources that only the filtered picture has are at most so many. With the others, a fit then uses them all.
_MOST_ADDED = 1000


def sources_among_cosmic_rays(pyramid: Pyramid) -> np.ndarray:
    """A table of measurements, as `Pyramid.sources` gives."""
    image = pyramid.levels[0]
    table = Pyramid.of([median_filtered(image)], pyramid.quantum).sources(0)
    small = np.flatnonzero(table["radius"] < MAX_LEVEL_RADIUS)
    seeds = np.zeros(len(small), SUMMIT)
    for axis in "xy":
        seeds[axis] = table[axis][small]
    sharp = measure(image, seeds, 1.0)
    stayed = np.hypot(sharp["x"] - seeds["x"], sharp["y"] - seeds["y"]) < _MOST_SHIFT_PX
    for axis in "xy":
        table[axis][small[stayed]] = sharp[axis][stayed]
    return table


def survivors_first(survivors: Ranking, every: Ranking) -> Ranking:
    """The `survivors` of the filter, and then the rest of `every` source. One in both has the latter's place."""
    places = as_complex(every.xy)
    reach_px = np.full(len(survivors.xy), _MOST_SHIFT_PX)
    rows = nearest_within(places, places.real.argsort(), as_complex(survivors.xy), reach_px)
    is_added = rows < 0
    rows[is_added] = len(places) + np.flatnonzero(is_added)
    rows = np.concatenate([rows[~is_added | (is_added.cumsum() <= _MOST_ADDED)], np.arange(len(places))])
    rows = rows[np.sort(np.unique(rows, return_index=True)[1])]
    xy, flux = np.vstack([every.xy, survivors.xy]), np.concatenate([every.flux, survivors.flux])
    # Among cosmic rays, the picture's usual source is no model of a star.
    stellarity = np.concatenate([survivors.stellarity, np.zeros(len(places))])[: len(rows)]
    return replace(survivors, xy=xy[rows], flux=flux[rows], stellarity=stellarity)
