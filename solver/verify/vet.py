"""Weigh an alignment that did not come from a pattern: a WCS that a file already has."""

import numpy as np

from catalogs.base.jit import hot_kernel
from catalogs.sky.vectors import row_vector, store_vector
from solver.fit.linear import linear_fit
from solver.search.workspace import Rules
from solver.verify.bayes_factor import weigh

_POINTING = 0.004  # how far off a WCS worth keeping may be, as a share of the frame's radius


@hot_kernel
def vet(workspace: np.ndarray, tiers: np.ndarray, rules: Rules, axes: np.ndarray, focal_px: float) -> bool:
    """Test a pinhole camera against each tier in turn, and fit the first that passes."""
    work = workspace[0]
    for axis in range(3):
        store_vector(work.axes, axis, row_vector(axes, axis))
    work.focal_px, work.shift, work.gain = focal_px, 0j, complex(focal_px)
    work.pattern_size, work.pattern_centre, work.pattern_spread = 0, 0j, work.radius_px**2
    for tier in range(len(tiers)):
        work.tier = tier
        odds = weigh(work, tiers, rules.noise_px, _POINTING, rules.log_threshold)
        if odds > rules.log_threshold and work.match_count >= 3:
            linear_fit(work, odds)
            return True
        work.best_log_odds = max(work.best_log_odds, odds)
    return False
