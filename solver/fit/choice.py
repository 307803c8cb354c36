"""Choose among fitted models by the stars that are left out of them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from solver.fit.robust import robust_noise

OUTLIER_SIGMAS = 5.0
CLEAR_TOLL = 0.15  # the further share by which a model that has other drawbacks must cut the squared error
# More terms must cut the error by more than luck would: by this share, plus this much over the number of stars.
_LEAST_GAIN = 0.005
_LUCKY_GAIN = 1.5
_LEAST_NOISE = 1e-12


@kernel
def held_out_errors(held_out: np.ndarray) -> np.ndarray:
    """The mean square of each model's row of misses. An outlier counts as a miss of a few sigma."""
    models, stars = held_out.shape
    noises = np.empty(models)
    cap = math.inf
    for model in range(models):
        noises[model] = robust_noise(held_out[model], _LEAST_NOISE)
        cap = min(cap, OUTLIER_SIGMAS * noises[model])
    errors = np.empty(models)
    for model in range(models):
        most = max(cap, 2 * noises[model])
        errors[model] = 0.0
        for star in range(stars):
            miss = most if held_out[model, star] > most else held_out[model, star]
            errors[model] += miss * miss / stars
    return errors


@inline_kernel
def is_better(error: float, extrapolation: float, least: float, stars: int) -> bool:
    """Whether a model beats a simpler one, whose error with its own extrapolation is `least`."""
    return error * (1 + extrapolation) < least * (1 - _LEAST_GAIN - _LUCKY_GAIN / stars)


def best_predictor(
    held_out: Sequence[np.ndarray] | np.ndarray, extrapolation: Callable[[int], float] = lambda _: 0.0
) -> int:
    """The number of the model with the least error, among models that are listed from the simplest on.

    `held_out` has, for each model, each star's miss in a fit without it. `extrapolation` gives the variance that a
    model adds where there are no stars, as a share of that of the noise. It is costly, so it is asked for last.
    """
    stars = len(held_out[0])
    best = 0
    least = math.inf
    for number, error in enumerate(held_out_errors(np.asarray(held_out)).tolist()):
        if not is_better(error, 0.0, least, stars):
            continue
        added = max(extrapolation(number), 0.0)
        if is_better(error, added, least, stars):
            best = number
            least = error * (1 + added)
    return best
