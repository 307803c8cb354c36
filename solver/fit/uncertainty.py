"""The error of a fit, with the distortion that its stars can neither show nor rule out.

The stars are fitted again with every term free, under many priors, from perfect optics to a cheap lens. Each prior is
weighted by how likely it makes the stars. Mappings drawn from that mixture are what the truth may be, and their
distances from the chosen fit are its errors. So the result covers the noise, the choice of model and extrapolation.
"""

import functools
import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from catalogs.sky.sphere import ARCSEC
from solver.fit.least_squares import Posterior
from solver.fit.terms import SHEAR
from solver.results import Uncertainty

_DRAWS = 256
_MOST_TERMS = 64
_ONE_SIGMA = 0.683
# Where a rare prior has far larger errors than the others, three times the stated error must still cover this share.
_THREE_SIGMA = 0.99
# As shares of the frame's radius: the shear, the cubic radial term, and each quadratic term.
_SHEARS = (1e-5, 3e-4, 0.01)
_RADIALS = (1e-5, 3e-4, 3e-3, 0.03, 0.2)
_UNEVENS = (1e-6, 3e-5, 3e-4, 2e-3, 0.015)
# A kind of distortion is negligible in this many times as many cameras as have any one size of it.
NEGLIGIBLE_ODDS = 4.0
_KINDS = list(product(_SHEARS, _RADIALS, _UNEVENS))
# Minus the log of the prior of each kind of camera.
KIND_SURPRISES = -math.log(NEGLIGIBLE_ODDS) * np.equal(_KINDS, _KINDS[0]).sum(axis=1)
_RADIAL_DECAY = 0.2  # from one radial term to the next; a strong distortion decays more slowly
_UNEVEN_DECAY = 0.5  # from one order to the next
_NO_PRIOR = 10.0
_NO_FIT = 1e300  # the surprise of a prior under which the equations break down
CENTRE_STEP = 1e-3  # of the frame's radius: how far from the centre the scale and the rotation are measured


class Probes(NamedTuple):
    """The points at which errors are measured: the centre, a step along x, a step along y, and then the frame."""

    terms: np.ndarray  # a row for each point, which takes coefficients to a complex position
    along_real: np.ndarray  # (n, 3): the move on the sky, in radians, for a unit of that position's real part
    along_imaginary: np.ndarray


@functools.cache
def distortion_priors(exponents: tuple[tuple[int, int], ...], any_shear: bool) -> np.ndarray:
    """A row of standard deviations for each kind of camera that a tangent plane suits, and a column for each term."""

    def deviation(p: int, q: int, shear: float, radial: float, uneven: float) -> float:
        if p + q < 2:
            return shear if (p, q) == SHEAR and not any_shear else _NO_PRIOR
        decay = max(_RADIAL_DECAY, 3 * radial)
        return math.hypot(uneven * _UNEVEN_DECAY ** (p + q - 2), radial * decay ** (q - 1) * (p == q + 1))

    return np.array([[deviation(*term, *kind) for term in exponents] for kind in _KINDS])


@functools.cache
def _unit_noise() -> np.ndarray:
    """The same draws serve every fit, so that a solve can be repeated. They come in pairs of opposite sign."""
    half = np.random.default_rng(0).standard_normal((_DRAWS // 2, 2 * _MOST_TERMS + 2)).view(complex)
    return np.stack([half, -half], axis=1).reshape(_DRAWS, -1)


def drawn_coefficients(surprises: np.ndarray, posterior_of: Callable[[int], Posterior], freedom: float) -> np.ndarray:
    """Draws from a mixture of posteriors, one row each.

    `surprises` has minus the log of each one's weight. The noise was measured with `freedom` degrees of freedom, so it
    is uncertain too.
    """
    surprises = np.nan_to_num(surprises, nan=_NO_FIT, posinf=_NO_FIT, neginf=_NO_FIT)
    weights = np.cumsum(np.exp(surprises.min() - surprises))
    ends = np.rint(_DRAWS * weights / weights[-1]).astype(int)
    noise = _unit_noise()
    # Wilson and Hilferty's cube turns a Gaussian into chi-squared over its degrees of freedom.
    spread = 2 / (9 * max(freedom, 2.0))
    stretch = np.maximum(1 - spread + math.sqrt(spread) * noise[:, -1:].real, 0.2) ** -1.5
    parts = []
    for number in np.flatnonzero(np.diff(ends, prepend=0)).tolist():
        rows = slice(ends[number - 1] if number else 0, ends[number])
        mean, root, _ = posterior_of(number)
        unit = noise[rows, : len(mean)] * stretch[rows]
        parts.append(mean + (unit if np.iscomplexobj(root) else unit.real) @ root.conj())
    return np.concatenate(parts)


def stated_uncertainty(errors: np.ndarray, probes: Probes, step: float) -> Uncertainty:
    """From draws of the `errors` of the coefficients. `step` is that of the probes, in the units of their positions."""
    moves = errors @ probes.terms.T
    a, b = probes.along_real, probes.along_imaginary
    aa, ab, bb = (np.einsum("ij,ij->i", first, second) for first, second in ((a, a), (a, b), (b, b)))
    squares = aa * moves.real**2 + 2 * ab * moves.real * moves.imag + bb * moves.imag**2
    worst = np.sqrt(np.sort(squares.max(axis=1)))
    corner_rad = max(worst[int(_ONE_SIGMA * _DRAWS)], worst[int(_THREE_SIGMA * _DRAWS)] / 3)
    gain = (moves[:, 1] - moves[:, 0] - 1j * (moves[:, 2] - moves[:, 0])) / (2 * step)
    return Uncertainty(
        centre_arcsec=math.sqrt(squares[:, 0].mean()) / ARCSEC,
        corner_arcsec=float(corner_rad) / ARCSEC,
        scale_percent=100 * math.sqrt(np.mean(gain.real**2)),
        rotation_deg=math.degrees(math.sqrt(np.mean(gain.imag**2))),
    )
