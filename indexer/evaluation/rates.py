"""The uncertainty of a measured rate."""

import math

Z_95 = 1.959964


def wilson_interval(successes: float, trials: float, sigmas: float = Z_95) -> tuple[float, float]:
    """Wilson's score interval, by default of 95%. It has a useful width even at rates of 0 and 1."""
    middle = successes + sigmas**2 / 2
    spread = sigmas * math.sqrt(successes * (trials - successes) / trials + sigmas**2 / 4)
    low = (middle - spread) / (trials + sigmas**2) if successes else 0.0
    high = (middle + spread) / (trials + sigmas**2) if successes < trials else 1.0
    return low, high
