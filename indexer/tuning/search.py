"""Search for one tier: in turns, find the size that an aim asks for, and a better shape at that size."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from indexer.recipe.settings import TierSettings
from indexer.tuning.bench import Bench, Trial, depth_of
from indexer.tuning.shapes import MOVES, changed, enriched, resized

COUNTED_FAILURES = 120  # shapes are compared where at least so many fields fail, since fewer are mostly chance
_SIZE_STEPS = (1.5, 1.15, 1.04)  # factors of bytes
_MOST_STEPS = 14  # of each
_PROBES = (0.75, 0.87, 1.15, 1.33)  # sizes around a tier, from which the line of `depth_of` is fitted
_LEAST_PROBE_FAILURES = 4
# Bounds on the rise of `depth_of` with ln(bytes). Below the least, more bytes are not worth having.
_LEAST_SLOPE = 0.05
_MOST_SLOPE = 1.5
USUAL_SLOPE = 0.8
_LEAST_GAIN = 0.004  # in `depth_of`
_TURNS = 2


class Aim(NamedTuple):
    """What a tier is to achieve. The limits on its bytes come first, and within them as few fail as can."""

    failure: float = 0.0  # it is the smallest with which no more than this share fails, at any size
    most_bytes: float = math.inf
    least_bytes: float = 0.0

    def is_met(self, trial: Trial) -> bool:
        return trial.worst <= self.failure and trial.bytes <= self.most_bytes

    def cost(self, trial: Trial) -> tuple[float, float, bool, float]:
        outside = (max(trial.bytes - self.most_bytes, 0), max(self.least_bytes - trial.bytes, 0))
        if trial.worst <= self.failure:
            return *outside, False, trial.bytes
        return *outside, True, -_merit(trial, _LEAST_SLOPE)


def _merit(trial: Trial, slope: float) -> float:
    """How good a tier is for its size, where more bytes buy `depth_of` at some slope."""
    return depth_of(trial.mean) - slope * math.log(trial.bytes)


def _tried(bench: Bench, settings: TierSettings | None) -> Trial | None:
    return bench.trial(settings) if settings and bench.sample.is_deep_enough(settings) else None


def _step_from(bench: Bench, start: Trial, factor: float, aim: Aim) -> Trial | None:
    """About a factor times the bytes. Where more cells find few more stars, more patterns may do better."""
    other = _tried(bench, resized(start.settings, factor))
    if factor > 1 and (other is None or other.bytes < start.bytes * math.sqrt(factor)):
        richer = _tried(bench, enriched(start.settings, factor))
        return min(filter(None, (other, richer)), key=aim.cost, default=None)
    return other


def _is_sprouting(tier: Trial, other: Trial) -> bool:
    """A tier that is too sparse to solve anything needs more cells for a while before it gains."""
    return min(tier.failures) == tier.fields and other.settings.cell_nside > tier.settings.cell_nside


def sized(bench: Bench, start: Trial, aim: Aim) -> Trial:
    """The same shape at the size that suits an aim best."""
    best = start
    for step in _SIZE_STEPS:
        for factor in (1 / step, step):
            before = best
            for _ in range(_MOST_STEPS):
                is_enough = best.worst <= aim.failure and best.bytes >= aim.least_bytes
                if factor > 1 and (is_enough or best.bytes > aim.most_bytes):
                    break
                other = _step_from(bench, best, factor, aim)
                if other is None or not (_is_sprouting(best, other) or aim.cost(other) < aim.cost(best)):
                    break
                best = other
            if best is not before:
                break
    return best


def _probes(bench: Bench, around: Trial) -> list[Trial]:
    """Other sizes of the same shape. Their cells fall differently, so they share none of the luck that chose it."""
    return list(dict.fromkeys(filter(None, (_tried(bench, resized(around.settings, it)) for it in _PROBES))))


def _slope_at(bench: Bench, trial: Trial) -> float:
    """The rise of `depth_of` with ln(bytes) around a tier."""
    probes = [it for it in _probes(bench, trial) if sum(it.failures) >= _LEAST_PROBE_FAILURES]
    sizes = np.log([it.bytes for it in probes])
    if len(probes) < 2 or np.ptp(sizes) < 0.05:
        return USUAL_SLOPE if sum(trial.failures) < COUNTED_FAILURES else _LEAST_SLOPE
    slope = np.polyfit(sizes, [depth_of(it.mean) for it in probes], 1)[0]
    return float(np.clip(slope, _LEAST_SLOPE, _MOST_SLOPE))


def _reshaped(bench: Bench, start: Trial, shapes: int, rng: np.random.Generator) -> Trial:
    """Take steps in a random order, each for as long as it gains, until so many `shapes` are tried or none gains."""
    slope = _slope_at(bench, start)
    stop = len(bench.trials) + shapes
    best = start
    before = None
    while best is not before:
        before = best
        for number in rng.permutation(len(MOVES)):
            for way in rng.permutation([-1, 1]):
                earlier = best
                while len(bench.trials) < stop:
                    other = _tried(bench, changed(best.settings, **MOVES[number](best.settings, float(way))))
                    if other is None or _merit(other, slope) < _merit(best, slope) + _LEAST_GAIN:
                        break
                    best = other
                if best is not earlier:
                    break
    return best


def _sized_by_line(bench: Bench, start: Trial, failure: float) -> Trial:
    """The size at which a line through the probes reaches a share of failures, which may be too small to count."""
    probes: dict[Trial, None] = {}
    best = start
    for _ in range(_TURNS):
        probes |= dict.fromkeys(it for it in _probes(bench, best) if max(it.failures) >= _LEAST_PROBE_FAILURES)
        if len(probes) < 2:
            break
        weights = [math.sqrt(max(it.failures)) * -math.log(it.worst) for it in probes]
        nsides = np.log([it.settings.cell_nside for it in probes])
        slope, level = np.polyfit(nsides, [depth_of(it.worst) for it in probes], 1, w=weights)
        if slope < _LEAST_SLOPE:
            break
        nside = math.exp(np.clip((depth_of(failure) - level) / slope, nsides.min(), nsides.max() + 0.5))
        best = _tried(bench, changed(best.settings, nside=round(nside))) or best
    return best


def best_tier(bench: Bench, firsts: Sequence[TierSettings], aim: Aim, shapes: int, rng: np.random.Generator) -> Trial:
    """The tier that suits an aim best, of those that a search from some `firsts` through so many `shapes` finds."""
    rough = aim._replace(failure=max(aim.failure, COUNTED_FAILURES / bench.fields))
    best, *rivals = (sized(bench, bench.trial(first), rough) for first in firsts)
    if rivals:
        slope = _slope_at(bench, best)
        best = max([best, *rivals], key=lambda trial: (rough.is_met(trial), _merit(trial, slope)))
    for turn in range(_TURNS):
        if sum(best.failures) < COUNTED_FAILURES / 4:  # at its least size, no shape could be told from another
            break
        reshaped = sized(bench, _reshaped(bench, best, (shapes + turn) // _TURNS, rng), rough)
        if rough.is_met(reshaped) or not rough.is_met(best):
            best = reshaped
    if aim.failure and rough.is_met(best):
        by_line = _sized_by_line(bench, best, aim.failure)
        # More failures than chance allows mean that the line has bent.
        expected = aim.failure * bench.fields
        is_bent = max(by_line.failures) > expected + 3 * math.sqrt(expected)
        if aim.least_bytes <= by_line.bytes <= aim.most_bytes and not is_bent:
            return by_line
    return sized(bench, best, aim)
