"""The uncertainty of a measured rate."""

import math

_Z_95 = 1.959964


def wilson_interval(successes: float, trials: float) -> tuple[float, float]:
    """Wilson's 95% score interval, which has a useful width even at rates of 0 and 1."""
    middle = successes + _Z_95**2 / 2
    spread = _Z_95 * math.sqrt(successes * (trials - successes) / trials + _Z_95**2 / 4)
    low = (middle - spread) / (trials + _Z_95**2) if successes else 0.0
    high = (middle + spread) / (trials + _Z_95**2) if successes < trials else 1.0
    return low, high
