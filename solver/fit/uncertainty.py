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

from catalogs.base.jit import inline_kernel, kernel
from catalogs.sky.sphere import ARCSEC
from catalogs.sky.vectors import row_vector
from solver.fit.lanes import LANES, conjugate, empty_lanes, filled, lane_sum, load, number_at, set_number, store
from solver.fit.least_squares import COMPLEX_PARTS, factorise, new_factor, surprises
from solver.fit.robust import ranked_value
from solver.fit.terms import ALL_TERMS, RADIAL, SHEAR
from solver.results import Uncertainty

_DRAWS = 256
_STEPS = _DRAWS // LANES
_MOST_TERMS = _DRAWS // 4 - 1  # so few draws have no room for more that are uncorrelated
_ONE_SIGMA_DRAWS = int(0.683 * _DRAWS)
# Where a rare prior has far larger errors than the others, three times the stated error must still cover this share.
_THREE_SIGMA_DRAWS = int(0.995 * _DRAWS)
# As shares of the frame's radius: the shear, the cubic radial term, and each quadratic term.
_SHEARS = (1e-5, 3e-4, 0.01)
_RADIALS = (1e-5, 3e-4, 3e-3, 0.03, 0.2)
_UNEVENS = (1e-6, 3e-5, 3e-4, 2e-3, 0.015)
# A kind of distortion is negligible in this many times as many cameras as have any one size of it.
NEGLIGIBLE_ODDS = 4.0
_KINDS = list(product(_UNEVENS, _RADIALS, _SHEARS))
# Minus the log of the prior of each kind of camera.
_KIND_SURPRISES = -math.log(NEGLIGIBLE_ODDS) * np.equal(_KINDS, _KINDS[0]).sum(axis=1)
# The terms that the truth may have: a lens has radial ones beyond those that SIP is given. The priors that change most
# often from one kind to the next come last, so that `factorise` has the least to do again.
_LAST_TERMS = [*RADIAL, (5, 4), (6, 5), SHEAR]
POSSIBLE_TERMS = [term for term in ALL_TERMS if term not in _LAST_TERMS] + _LAST_TERMS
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
def flat_cameras(any_shear: bool) -> Mixture:
    """The kinds of camera that a tangent plane suits, for the `POSSIBLE_TERMS`."""

    def deviation(p: int, q: int, uneven: float, radial: float, shear: float) -> float:
        if p + q < 2:
            return shear if (p, q) == SHEAR and not any_shear else _NO_PRIOR
        decay = max(_RADIAL_DECAY, 3 * radial)
        return math.hypot(uneven * _UNEVEN_DECAY ** (p + q - 2), radial * decay ** (q - 1) * (p == q + 1))

    priors = np.array([[deviation(*term, *kind) for term in POSSIBLE_TERMS] for kind in _KINDS])
    return Mixture(priors, _KIND_SURPRISES, COMPLEX_PARTS)


@functools.cache
def _unit_noise(parts: int) -> np.ndarray:
    """`Lanes` of draws: a row for each step, and a column for each coefficient and one for the noise.

    Each lane has a run of the draws, in pairs of opposite sign. The same ones serve every fit, so a solve can be
    repeated. Their luck would then bias every fit alike, so they are given exactly unit variance and no correlation.
    """
    half, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((_DRAWS // 2, 2 * (_MOST_TERMS + 1))))
    half = half.reshape(_DRAWS // 2, -1, 2) * math.sqrt(_DRAWS // 2) * [1, parts - 1]
    runs = np.stack([half, -half], axis=1).reshape(LANES, _STEPS, -1, 2)
    return np.moveaxis(runs, 0, -1).reshape(_STEPS, -1, 2 * LANES).copy()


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


@inline_kernel
def _noise_factor(unit: float, freedom: float) -> float:
    """The true noise over the one that was measured with `freedom` degrees of freedom, for a draw of unit size."""
    spread = 2 / (9 * max(freedom, 2.0))
    # Wilson and Hilferty's cube turns a Gaussian into chi-squared over its degrees of freedom.
    root = max(1 - spread + math.sqrt(spread) * unit, 0.2)
    return 1 / (root * math.sqrt(root))


@kernel
def _drawn_moves(
    normal: np.ndarray, mixture: tuple, noise: np.ndarray, freedom: float, fitted: np.ndarray, probes: np.ndarray
) -> np.ndarray:
    """A row of `Lanes` for each probe, with its moves from the fit to each draw from the posterior.

    A draw solves Lᴴ c = L⁻¹ b + u for the coefficients c, where b is the right-hand side and u the noise.
    """
    priors, own_odds, parts = mixture
    size = len(fitted)
    factor = new_factor(size)
    kinds = _drawn_kinds(surprises(normal, priors, parts, factor), own_odds)
    chosen = np.empty(LANES, np.int64)
    drawn = empty_lanes(1, size + 1)  # the coefficients, and then the factor of the noise
    moves = empty_lanes(len(probes), _STEPS)
    for step in range(_STEPS):
        for lane in range(LANES):
            chosen[lane] = kinds[lane * _STEPS + step]
            set_number(drawn, 0, size * LANES + lane, complex(_noise_factor(noise[step, _MOST_TERMS, lane], freedom)))
        factorise(normal, priors, chosen, factor)
        for row in range(size):
            store(drawn, 0, row, load(noise, step, row) * load(drawn, 0, size) + conjugate(load(factor, size, row)))
        for row in range(size - 1, -1, -1):
            known = load(drawn, 0, row) * load(factor, row, row)
            store(drawn, 0, row, known - filled(fitted[row]))
            for at in range(row):
                store(drawn, 0, at, load(drawn, 0, at) - conjugate(load(factor, row, at)) * known)
        for probe in range(len(probes)):
            total = filled(0j)
            for row in range(size):
                total = total + filled(probes[probe, row]) * load(drawn, 0, row)
            store(moves, probe, step, total)
    return moves


@kernel
def _spreads(moves: np.ndarray, metric: np.ndarray, step: float) -> tuple[float, float, float, float, float]:
    """The squares of the fields of an `Uncertainty`, in radians and as a share; and of the median move."""
    worst = np.empty(_DRAWS)
    for draw in range(_DRAWS):
        worst[draw] = 0.0
    sizes = np.empty(len(moves))
    centre = scale = rotation = 0.0
    for probe in range(len(moves)):
        a, b, c = row_vector(metric, probe)
        for draw in range(_DRAWS):
            move = number_at(moves, probe, draw)
            square = (a * move.real + 2 * b * move.imag) * move.real + c * move.imag * move.imag
            worst[draw] = square if square > worst[draw] or square != square else worst[draw]
        for draw in range(_DRAWS if probe == 0 else 0):
            centre += worst[draw]
        total = filled(0j)
        for at in range(_STEPS):
            total = total + load(moves, probe, at) * conjugate(load(moves, probe, at))
        sizes[probe] = lane_sum(total).real / _DRAWS
    for draw in range(_DRAWS):
        middle = number_at(moves, 0, draw)
        gain = (number_at(moves, 1, draw) - middle - 1j * (number_at(moves, 2, draw) - middle)) * (0.5 / step)
        scale += gain.real * gain.real
        rotation += gain.imag * gain.imag
    corner = max(ranked_value(worst, _ONE_SIGMA_DRAWS), ranked_value(worst, _THREE_SIGMA_DRAWS) / 9)
    median = (ranked_value(sizes, (len(sizes) - 1) // 2) + ranked_value(sizes, len(sizes) // 2)) / 2
    return centre / _DRAWS, corner, scale / _DRAWS, rotation / _DRAWS, median


@kernel
def _drawn_spreads(
    normal: np.ndarray, mixture: tuple, noise: np.ndarray, freedom: float, fitted: np.ndarray, probes: tuple
) -> tuple:
    terms, metric, step = probes
    return _spreads(_drawn_moves(normal, mixture, noise, freedom, fitted, terms), metric, step)


def drawn_errors(
    normal: np.ndarray,
    mixture: Mixture,
    freedom: float,
    fitted: np.ndarray,
    probes: tuple[np.ndarray, np.ndarray, float],
) -> tuple[Uncertainty, float]:
    """How far the truth may be from a fit with the coefficients `fitted`, whose noise has `freedom` degrees of freedom.

    Errors are measured at `probes`: the centre, a step along x, a step along y, and then the frame. The tuple has a row
    of terms for each; a, b and c for each, so that a move of x + iy there spans √(ax² + 2bxy + cy²) radians; and the
    step. The second result is the median over the probes of the RMS move.
    """
    squares = _drawn_spreads(normal, tuple(mixture), _unit_noise(mixture.parts), float(freedom), fitted, probes)
    centre_rad, corner_rad, scale, rotation_rad, median = map(math.sqrt, squares)
    return Uncertainty(centre_rad / ARCSEC, corner_rad / ARCSEC, 100 * scale, math.degrees(rotation_rad)), median
