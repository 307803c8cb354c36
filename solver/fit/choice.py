"""Choose among fitted models by the stars that are left out of them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from solver.fit.least_squares import robust_noise

OUTLIER_SIGMAS = 5.0
CLEAR_TOLL = 0.15  # the further share by which a model that has other drawbacks must cut the squared error
# More terms must cut the error by more than luck would: by this share, plus this much over the number of stars.
_LEAST_GAIN = 0.005
_LUCKY_GAIN = 1.5
_LEAST_NOISE = 1e-12


def best_predictor(held_out: Sequence[np.ndarray], extrapolation: Callable[[int], float] = lambda _: 0.0) -> int:
    """The number of the model with the least error, among models that are listed from the simplest on.

    `held_out` has, for each model, each star's miss in a fit without it. `extrapolation` gives the variance that a
    model adds where there are no stars, as a share of that of the noise.
    """
    noises = [robust_noise(misses, _LEAST_NOISE) for misses in held_out]
    cap = OUTLIER_SIGMAS * min(noises)
    best = 0
    least = math.inf
    for number, (misses, noise) in enumerate(zip(held_out, noises, strict=True)):
        error = np.mean(np.minimum(misses, max(cap, 2 * noise)) ** 2)
        to_beat = least * (1 - _LEAST_GAIN - _LUCKY_GAIN / len(misses))
        if error < to_beat:  # the second part is costly, and can only add
            error *= 1 + max(extrapolation(number), 0)
        if error < to_beat:
            best = number
            least = error
    return best
