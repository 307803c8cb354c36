"""Robust least squares for a `Lens`, by Gauss and Newton's method, with a prior on each of its parameters.

The parameters are real: two tilts, the roll, the logarithm of the focal length, the centre in units of the frame's
radius, the skew, and the radial terms. After them come *loose* terms, a polynomial over the frame, for what no
round lens has: refraction, a tilted sensor, a dome.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from solver.camera.lens import Lens
from solver.camera.pixels import as_complex
from solver.camera.polynomial import powers
from solver.fit.least_squares import REAL_PARTS, Posterior, posterior
from solver.fit.robust import robust_noise, robust_weights
from solver.fit.terms import terms_at
from solver.results import Matches

RADIAL_TERMS = 5  # up to θ¹¹, which follows a rectilinear lens to 60° from its axis
_CENTRE, _SKEW, _RADIAL = slice(4, 6), slice(6, 8), slice(8, 8 + RADIAL_TERMS)
LENS_PARAMETERS = _RADIAL.stop
LOOSE_ORDER = 5
_LOOSE_TERMS = np.array(powers(LOOSE_ORDER, lowest=2))
_LOOSE_ORDERS = np.tile(_LOOSE_TERMS.sum(axis=1), 2)
_LOOSE_DECAY = 0.6  # from one order to the next
# Standard deviations. k₃ runs from -1/6 for an orthographic fisheye to 1/3 for a rectilinear lens.
_FREE = 10.0
_FIXED = 1e-9
_CENTRE_PRIOR = 0.15
_SKEW_PRIOR = 0.04
_CUBIC_PRIOR = 0.3
_LONG_STEP = 0.005  # of the frame's radius, for the centre
_HELD_ROUNDS = 2
_LEAST_SHARE = 0.02  # of its residual that is left to a star which pulls the fit to itself


class LensModel(NamedTuple):
    """Which parameters are free, and how large they are expected to be."""

    radial_terms: int = RADIAL_TERMS
    free_centre: bool = True
    free_skew: bool = True
    loose_order: int = LOOSE_ORDER
    loose: float = 0.01  # each quadratic term, as a share of the frame's radius
    quintic: float = 0.05
    decay: float = 0.4  # of the radial terms from k₅ on; the series of the tangent has the slowest

    def prior(self) -> np.ndarray:
        """The standard deviations of the parameters."""
        prior = np.full(LENS_PARAMETERS, _FREE)
        prior[_CENTRE] = _CENTRE_PRIOR if self.free_centre else _FIXED
        prior[_SKEW] = _SKEW_PRIOR if self.free_skew else _FIXED
        prior[_RADIAL] = [_CUBIC_PRIOR, *(self.quintic * self.decay ** np.arange(RADIAL_TERMS - 1))]
        prior[_RADIAL.start + self.radial_terms : _RADIAL.stop] = _FIXED
        loose = np.where(self.loose_order >= _LOOSE_ORDERS, self.loose * _LOOSE_DECAY ** (_LOOSE_ORDERS - 2), _FIXED)
        return np.append(prior, loose)


class LensFrame(NamedTuple):
    """A frame, and what its lens is expected to be: centred, with a known skew."""

    width: int
    height: int
    skew: complex

    @property
    def middle(self) -> complex:
        return complex(self.width - 1, self.height - 1) / 2

    @property
    def radius_px(self) -> float:
        return abs(complex(self.width, self.height)) / 2

    def departures(self, lens: Lens) -> np.ndarray:
        """How far the parameters of a lens are from what is expected. The loose ones are 0."""
        values = np.zeros(LENS_PARAMETERS + len(_LOOSE_ORDERS))
        values[_CENTRE] = np.array([(lens.centre - self.middle) / self.radius_px]).view(float)
        values[_SKEW] = np.array([lens.skew - self.skew], complex).view(float)
        values[_RADIAL.start : _RADIAL.start + len(lens.radial)] = lens.radial
        return values

    def linearised(self, lens: Lens, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels of some stars, and a row for each of their derivatives by the lens's own parameters."""
        angle, bearing = lens.polar(vectors)
        radius = lens.radius(angle)
        points = bearing * radius
        outward = -bearing * lens.slope(angle)
        around = -1j * points / np.tan(np.maximum(angle, 1e-300))
        terms = np.empty((len(vectors), LENS_PARAMETERS), complex)
        terms[:, 0] = lens.offsets(outward * bearing.real - around * bearing.imag)
        terms[:, 1] = lens.offsets(outward * bearing.imag + around * bearing.real)
        terms[:, 2] = lens.offsets(1j * points)
        terms[:, 3] = lens.offsets(points)
        terms[:, _CENTRE] = self.radius_px * np.array([1, 1j])
        terms[:, _SKEW] = np.outer(lens.focal_px * points.conj(), [1, 1j])
        terms[:, _RADIAL] = (
            np.vander(angle**2, RADIAL_TERMS, increasing=True) * lens.offsets(bearing * angle**3)[:, None]
        )
        return lens.centre + terms[:, 3], terms

    def loose_terms(self, lens: Lens, spots: np.ndarray) -> np.ndarray:
        """The same for the loose parameters. As in SIP, they are functions of the pixel at which a star is seen."""
        polynomial = self.radius_px * terms_at((spots - lens.centre) / self.radius_px, _LOOSE_TERMS)
        return np.hstack([polynomial, 1j * polynomial])

    def moved(self, lens: Lens, departures: np.ndarray) -> Lens:
        """The lens that has these departures. Those of its pointing and its focal length are from `lens`."""
        tilt_x, tilt_y, roll, growth = departures[:4]
        half_turn = np.array([[0, -roll, -tilt_x], [roll, 0, -tilt_y], [tilt_x, tilt_y, 0]]) / 2
        return replace(
            lens,
            axes=np.linalg.solve(np.eye(3) - half_turn, np.eye(3) + half_turn) @ lens.axes,
            focal_px=lens.focal_px * float(np.exp(growth)),
            centre=self.middle + self.radius_px * complex(*departures[_CENTRE]),
            skew=self.skew + complex(*departures[_SKEW]),
            radial=departures[_RADIAL].copy(),
        )


class LensGuess(NamedTuple):
    """A lens, the pixels at which it puts the matched stars, and their weights."""

    lens: Lens
    expected: np.ndarray
    weights: np.ndarray  # over the variance of the noise


class LinearProblem(NamedTuple):
    """Matches near one lens, as `terms @ departures = shifts`, with their normal equations."""

    terms: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray
    normal: np.ndarray  # laid out as by `normal_equations`, and so complex, though all its numbers are real

    @staticmethod
    def of(frame: LensFrame, matched: Matches, guess: LensGuess) -> "LinearProblem":
        """The loose terms are taken where the sources are expected. Where they are seen, they would fit the noise."""
        lens, expected, weights = guess
        spots, terms = frame.linearised(lens, matched.vectors)
        terms = np.hstack([terms, frame.loose_terms(lens, expected)])
        shifts = as_complex(matched.xy) - spots + terms @ frame.departures(lens)
        weighted = np.vstack([terms.T, shifts]).conj() * weights
        return LinearProblem(terms, shifts, weights, (weighted @ terms).real + 0j)

    def likeliest(self, priors: np.ndarray) -> tuple[Posterior, np.ndarray]:
        """The solution under the likeliest row of `priors`, and that row."""
        (mean, root), number = posterior(self.normal, priors, REAL_PARTS)
        return Posterior(mean.real, root.real), priors[number]

    def solved(self, prior: np.ndarray) -> Posterior:
        return self.likeliest(prior[None])[0]

    def misses(self, fit: Posterior) -> np.ndarray:
        return self.shifts - self.terms @ fit.mean

    def held_out(self, fit: Posterior) -> np.ndarray:
        """Each star's miss in a fit without it, in pixels. Its pull on the fit is a 2 × 2 matrix, here inverted."""
        spread = self.terms @ fit.root.T
        direct = 1 - self.weights * np.einsum("ij,ij->i", spread, spread.conj()).real / 2
        mirror = self.weights * np.einsum("ij,ij->i", spread, spread) / 2
        misses = self.misses(fit)
        return np.abs(direct * misses + mirror * misses.conj()) / np.maximum(
            direct**2 - np.abs(mirror) ** 2, _LEAST_SHARE * np.maximum(direct, _LEAST_SHARE)
        )


class LensFit(NamedTuple):
    guess: LensGuess  # the improved one
    solved: Posterior
    held_out_px: np.ndarray
    noise_px: float

    @property
    def lens(self) -> Lens:
        return self.guess.lens

    @property
    def loose(self) -> np.ndarray:
        return self.solved.mean[LENS_PARAMETERS:]


def _about_its_centre(
    frame: LensFrame, matched: Matches, guess: LensGuess, prior: np.ndarray
) -> tuple[LensGuess, np.ndarray]:
    """Refit all but the centre, and return the departures too.

    A stereographic lens is the same about any centre, if it is tilted to match. For a lens near that kind, a long step
    of the centre leaves the curve on which the good fits lie.
    """
    prior = prior.copy()
    prior[_CENTRE] = _FIXED
    for _ in range(_HELD_ROUNDS):
        problem = LinearProblem.of(frame, matched, guess)
        held = frame.departures(guess.lens)[_CENTRE]
        problem.normal[-1] -= held @ problem.normal[_CENTRE]
        departures = problem.solved(prior).mean
        departures[_CENTRE] = held
        guess = guess._replace(lens=frame.moved(guess.lens, departures))
    return guess, departures


def fit_lens(
    frame: LensFrame, matched: Matches, guess: LensGuess, priors: np.ndarray, least_noise_px: float, rounds: int
) -> LensFit:
    """Improve a guess, under the likeliest of some priors."""
    for _ in range(rounds):
        problem = LinearProblem.of(frame, matched, guess)
        solved, prior = problem.likeliest(priors)
        misses = problem.misses(solved)
        held_out = problem.held_out(solved)
        # Between the miss in the fit, which is too small, and the miss without the star, which is too large.
        noise_px = robust_noise(np.sqrt(held_out * np.abs(misses)), least_noise_px)
        weights = robust_weights(held_out, noise_px) / noise_px**2
        centre = guess.lens.centre
        guess = LensGuess(frame.moved(guess.lens, solved.mean), as_complex(matched.xy) - misses, weights)
        if abs(guess.lens.centre - centre) > _LONG_STEP * frame.radius_px:
            guess, departures = _about_its_centre(frame, matched, guess, prior)
            solved = solved._replace(mean=departures)
    return LensFit(guess, solved, held_out, noise_px)
