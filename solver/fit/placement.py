"""Check that each detector of a focal plane shows the stars that the plane's solution puts on it.

A match is accepted on the evidence of all the detectors together. One that the header misplaces adds none, and would
get a wrong WCS if nobody looked.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catalogs.base.wording import counted
from solver.camera.pixels import as_complex
from solver.fit.references import nearest_within, stars_in_frame
from solver.index.reader import Tier
from solver.results import Failure, Result, Solution

_MOST_STARS = 1000
_EDGE_PX = 10  # a star this near to an edge may be missed for that reason
_FOUND_PX = 2.0  # or this many times the RMS residual, if that is more
_FOUND_RESIDUALS = 4
# Stars count down to this multiple of the rank of the faintest one that was found, plus a few.
_DEPTH = 1.5
_MORE_DEPTH = 3
# A detector is in doubt if it shows under this share of what the others promise, and luck explains that this rarely.
_LEAST_SHARE = 0.5
_LEAST_CHANCE = 0.01


class StarTally(NamedTuple):
    """The index stars that should be seen on a detector, and how many of them were."""

    expected: int
    found: int
    in_doubt: bool


def doubts(results: Sequence[Result], joint: Solution, tiers: Sequence[Tier]) -> list[Failure | None]:
    """For the result of each detector, which comes from that of their plane, the failure that it has if in doubt."""
    solved = {number: result for number, result in enumerate(results) if result}
    failures: list[Failure | None] = [None] * len(results)
    if not (solved and joint.uncertainty):
        return failures
    for (number, solution), tally in zip(
        solved.items(), _star_tallies(list(solved.values()), joint, tiers), strict=True
    ):
        if tally.in_doubt:
            reason = (
                f"the other detectors are solved, but where the header places this one, it shows {tally.found} "
                f"of {counted(tally.expected, 'index star')}"
            )
            advice = "check its pixels, and its WCS against those of the other detectors"
            failures[number] = Failure("uncertain_fit", reason, advice, joint.effort, solution.sources_xy)
    return failures


def _star_tallies(solutions: Sequence[Solution], joint: Solution, tiers: Sequence[Tier]) -> list[StarTally]:
    stars = stars_in_frame(tiers, joint, _MOST_STARS)
    inside, found = map(np.array, zip(*(_seen(solution, stars) for solution in solutions), strict=True))
    depth = int(_DEPTH * np.flatnonzero(found.any(axis=0)).max(initial=0)) + _MORE_DEPTH
    expected = inside[:, :depth].sum(axis=1)
    counts = found[:, :depth].sum(axis=1)
    shares = (counts.sum() - counts + 1) / (expected.sum() - expected + 2)  # on the others, by Laplace's rule
    return [
        StarTally(
            trials, count, count < _LEAST_SHARE * share * trials and _at_most(count, trials, share) < _LEAST_CHANCE
        )
        for trials, count, share in zip(expected.tolist(), counts.tolist(), shares.tolist(), strict=True)
    ]


def _seen(solution: Solution, stars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the stars that fall on a detector, and of those among them that have a matched source."""
    fit = solution.astrometry
    spots = fit.to_pixels(stars)
    inside = (np.abs(spots - fit.centre_px) < fit.centre_px - _EDGE_PX).all(axis=1)
    sources = as_complex(solution.matched.xy)
    radii = np.full(len(stars), max(_FOUND_PX, _FOUND_RESIDUALS * solution.rms_arcsec / fit.scale_arcsec_px))
    return inside, inside & (nearest_within(sources, np.argsort(sources.real), as_complex(spots), radii) >= 0)


def _at_most(count: int, trials: int, share: float) -> float:
    """The binomial chance of so few successes."""
    return sum(math.comb(trials, k) * share**k * (1 - share) ** (trials - k) for k in range(count + 1))
