"""Which HEALPix cells a region can touch."""

import math

import numpy as np

from catalogs.regions.reach import RegionReach

_LEVELS_DOWN = 7  # the last sub-cells are 1/128 of a partition across, and so is the margin of doubt
DEEPEST_ORDER = 29


def touches_cell(reach: RegionReach, order: int, cell: int, levels: int = _LEVELS_DOWN) -> bool:
    """Whether a nested cell may hold stars of the region. A cone around a cell is loose, so its sub-cells decide."""
    import healpy

    centre = np.array(healpy.pix2vec(1 << order, cell, nest=True))
    if not reach.touches(centre, math.degrees(healpy.max_pixrad(1 << order))):
        return False
    if not levels or order == DEEPEST_ORDER or reach.touches(centre, 0.0):
        return True
    return any(touches_cell(reach, order + 1, 4 * cell + child, levels - 1) for child in range(4))
