"""The error of a fit, with the distortion that its stars can neither show nor rule out.

The stars are fitted again with every term free, under many priors, from perfect optics to a cheap lens. Each prior is
weighted by how likely it makes the stars. Mappings drawn from that mixture are what the truth may be, and their
distances from the chosen fit are its errors. So the result covers the noise, the choice of model and extrapolation.
"""

import functools
import math
from itertools import product
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, kernel
from catalogs.sky.sphere import ARCSEC
from solver.fit.lanes import LANES, conjugate, empty_lanes, filled, load, number_at, set_number, store
from solver.fit.least_squares import COMPLEX_PARTS, factorise, surprises
from solver.fit.robust import ranked_value
from solver.fit.terms import SHEAR
from solver.results import Uncertainty

_DRAWS = 256
_MOST_TERMS = 64
_ONE_SIGMA_DRAWS = int(0.683 * _DRAWS)
# Where a rare prior has far larger errors than the others, three times the stated error must still cover this share.
_THREE_SIGMA_DRAWS = int(0.99 * _DRAWS)
# As shares of the frame's radius: the shear, the cubic radial term, and each quadratic term.
_SHEARS = (1e-5, 3e-4, 0.01)
_RADIALS = (1e-5, 3e-4, 3e-3, 0.03, 0.2)
_UNEVENS = (1e-6, 3e-5, 3e-4, 2e-3, 0.015)
# A kind of distortion is negligible in this many times as many cameras as have any one size of it.
NEGLIGIBLE_ODDS = 4.0
_KINDS = list(product(_SHEARS, _RADIALS, _UNEVENS))
# Minus the log of the prior of each kind of camera.
_KIND_SURPRISES = -math.log(NEGLIGIBLE_ODDS) * np.equal(_KINDS, _KINDS[0]).sum(axis=1)
_RADIAL_DECAY = 0.2  # from one radial term to the next; a strong distortion decays more slowly
_UNEVEN_DECAY = 0.5  # from one order to the next
_NO_PRIOR = 10.0
_NO_FIT = 1e300  # the surprise of a prior under which the equations break down
CENTRE_STEP = 1e-3  # of the frame's radius: how far from the centre the scale and the rotation are measured


class Mixture(NamedTuple):
    """The kinds of camera that may have taken a picture."""

    priors: np.ndarray  # a row of standard deviations for each kind, and a column for each coefficient
    surprises: np.ndarray  # minus the log of each kind's own probability
    parts: int  # REAL_PARTS or COMPLEX_PARTS


@functools.cache
def flat_cameras(exponents: tuple[tuple[int, int], ...], any_shear: bool) -> Mixture:
    """The kinds of camera that a tangent plane suits."""

    def deviation(p: int, q: int, shear: float, radial: float, uneven: float) -> float:
        if p + q < 2:
            return shear if (p, q) == SHEAR and not any_shear else _NO_PRIOR
        decay = max(_RADIAL_DECAY, 3 * radial)
        return math.hypot(uneven * _UNEVEN_DECAY ** (p + q - 2), radial * decay ** (q - 1) * (p == q + 1))

    priors = np.array([[deviation(*term, *kind) for term in exponents] for kind in _KINDS])
    return Mixture(priors, _KIND_SURPRISES, COMPLEX_PARTS)


@functools.cache
def _unit_noise() -> np.ndarray:
    """A row for each coefficient and one for the noise. The same draws serve every fit, so a solve can be repeated.

    They come in pairs of opposite sign.
    """
    half = np.random.default_rng(0).standard_normal((_DRAWS // 2, 2 * _MOST_TERMS + 2)).view(complex)
    return np.stack([half, -half], axis=1).reshape(_DRAWS, -1).T.copy()


@kernel
def _drawn_kinds(odds: np.ndarray, own_odds: np.ndarray) -> np.ndarray:
    """The kind of camera of each draw. The sum of two surprises gives each kind its share."""
    least = math.inf
    for kind in range(len(odds)):
        odds[kind] = odds[kind] + own_odds[kind] if abs(odds[kind]) < _NO_FIT else _NO_FIT
        least = min(least, odds[kind])
    running = np.empty(len(odds))
    total = 0.0
    for kind in range(len(odds)):
        total += math.exp(least - odds[kind])
        running[kind] = total
    kinds = np.empty(_DRAWS, np.int64)
    kind = 0
    for draw in range(_DRAWS):
        while _DRAWS * running[kind] < (draw + 0.5) * total:
            kind += 1
        kinds[draw] = kind
    return kinds


@hot_kernel
def _fill_noise(noise: np.ndarray, first: int, freedom: float, parts: int, drawn: np.ndarray) -> None:
    """Eight draws of unit noise, which was measured with `freedom` degrees of freedom and so is uncertain itself."""
    spread = 2 / (9 * max(freedom, 2.0))
    for lane in range(LANES):
        # Wilson and Hilferty's cube turns a Gaussian into chi-squared over its degrees of freedom.
        root = max(1 - spread + math.sqrt(spread) * noise[_MOST_TERMS, first + lane].real, 0.2)
        stretch = 1 / (root * math.sqrt(root))
        for row in range(len(drawn)):
            unit = noise[row, first + lane]
            set_number(drawn, row, lane, complex(unit.real * stretch, unit.imag * stretch * (parts - 1)))


@kernel
def _drawn_moves(
    normal: np.ndarray, mixture: tuple, noise: np.ndarray, freedom: float, fitted: np.ndarray, probes: np.ndarray
) -> np.ndarray:
    """Each draw solves Lᴴ c = L⁻¹ b + u for the coefficients c, where b is the right-hand side and u unit noise."""
    priors, own_odds, parts = mixture
    size = len(fitted)
    factor = empty_lanes(size + 1, size)
    kinds = _drawn_kinds(surprises(normal, priors, parts, factor), own_odds)
    drawn = empty_lanes(size, 1)
    move = empty_lanes(1, 1)
    moves = np.empty((len(probes), _DRAWS), np.complex128)
    for first in range(0, _DRAWS, LANES):
        if first == 0 or kinds[first - LANES] != kinds[first + LANES - 1]:
            factorise(normal, priors, kinds[first:], factor)
        _fill_noise(noise, first, freedom, parts, drawn)
        for row in range(size - 1, -1, -1):
            total = load(drawn, row, 0) + conjugate(load(factor, size, row))
            for later in range(row + 1, size):
                total = total - conjugate(load(factor, later, row)) * load(drawn, later, 0)
            store(drawn, row, 0, total * load(factor, row, row))
        for row in range(size):
            store(drawn, row, 0, load(drawn, row, 0) - filled(fitted[row]))
        for probe in range(len(probes)):
            total = filled(0j)
            for row in range(size):
                total = total + filled(probes[probe, row]) * load(drawn, row, 0)
            store(move, 0, 0, total)
            for lane in range(LANES):
                moves[probe, first + lane] = number_at(move, 0, lane)
    return moves


def drawn_moves(
    normal: np.ndarray, mixture: Mixture, freedom: float, fitted: np.ndarray, probes: np.ndarray
) -> np.ndarray:
    """How far from a fit the truth may be: a row for each probe, and a column for each draw from the posterior.

    `fitted` has the fit's coefficients, and `probes` a row of terms for each point at which errors are measured: the
    centre, a step along x, a step along y, and then the frame. The noise has `freedom` degrees of freedom.
    """
    return _drawn_moves(normal, tuple(mixture), _unit_noise(), float(freedom), fitted, probes)


@kernel
def _spreads(moves: np.ndarray, metric: np.ndarray, step: float) -> tuple[float, float, float, float]:
    worst = np.empty(_DRAWS)
    centre = scale = rotation = 0.0
    for probe in range(len(moves)):
        for draw in range(_DRAWS):
            x = moves[probe, draw].real
            y = moves[probe, draw].imag
            square = (metric[probe, 0] * x + 2 * metric[probe, 1] * y) * x + metric[probe, 2] * y * y
            if probe == 0:
                centre += square
            if probe == 0 or square > worst[draw] or square != square:
                worst[draw] = square
    for draw in range(_DRAWS):
        gain = (moves[1, draw] - moves[0, draw] - 1j * (moves[2, draw] - moves[0, draw])) * (0.5 / step)
        scale += gain.real * gain.real
        rotation += gain.imag * gain.imag
    corner = max(ranked_value(worst, _ONE_SIGMA_DRAWS), ranked_value(worst, _THREE_SIGMA_DRAWS) / 9)
    return centre / _DRAWS, corner, scale / _DRAWS, rotation / _DRAWS


def stated_uncertainty(moves: np.ndarray, metric: np.ndarray, step: float) -> Uncertainty:
    """From `drawn_moves`, and the `step` of their probes.

    `metric` has a, b and c for each probe. A move of x + iy there spans the angle √(ax² + 2bxy + cy²), in radians.
    """
    centre_rad, corner_rad, scale, rotation_rad = map(math.sqrt, _spreads(moves, metric, step))
    return Uncertainty(centre_rad / ARCSEC, corner_rad / ARCSEC, 100 * scale, math.degrees(rotation_rad))
