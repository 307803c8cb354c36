"""The date of a picture, as the proper motions of its stars show it.

A wrong date leaves each star off by its own motion times the error. The motion that all the stars share only moves the
whole WCS, which is why it goes unseen, so the date comes from how their motions differ.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalogs.sky.keys import keys_of_vectors
from catalogs.sky.sphere import ARCSEC, normalised
from solver.camera.pixels import as_complex
from solver.camera.polynomial import powers
from solver.fit.references import TierStars, brightest_vectors, nearest_within, stored_stars
from solver.fit.robust import ROBUST_ROUNDS, robust_noise, robust_weights
from solver.fit.terms import SIMILARITY, terms_at
from solver.inputs.dates import is_default_date
from solver.limits import EPOCH_RANGE
from solver.results import Matches, Solution

USUAL_YEARS = 10  # between an index's epoch and a picture that has no date
_COARSEST_ARCSEC_PX = 10.0  # beyond it, the motion that even bright stars share in 50 years is under 0.1 pixels
_SAME_STAR_RAD = 1e-10
_LEAST_STARS = 5
_STARS_PER_TERM = 4
_LEAST_NOISE_PX = 0.02
_LEAST_SCATTER_ARCSEC_YR = 1e-6
_LEAST_YEARS = 1.0  # a smaller error is not sought: parallax alone moves a star by a good part of a year's motion
_FEW_DEGREES = 8  # with this few degrees of freedom, the noise is so uncertain that the error counts twice
_CONTRADICTED_SIGMAS = 5.0
_MEASURED_SIGMAS = 3.0
# Errors in a catalog's motions pull the measured date towards its epoch: all the way, if they are all of the motions'
# scatter, as in a cluster. They are taken to be at most its error of position over so many years.
_LEAST_BASELINE_YR = 14


class StarsDate(NamedTuple):
    year: float
    error_yr: float
    shared_arcsec_yr: float  # the mean motion of the stars
    scatter_arcsec_yr: float  # of their motions, on one axis

    def allows(self, date: float, slack_yr: float = 0.0) -> bool:
        return abs(date - self.year) <= max(_CONTRADICTED_SIGMAS * self.error_yr + slack_yr, _LEAST_YEARS)

    def error_arcsec(self, claimed: float | None) -> float:
        """What the doubt about the date adds to the error of the whole WCS. `claimed` is None unless one was kept."""
        if claimed is None:
            return self.shared_arcsec_yr * min(self.error_yr, USUAL_YEARS)
        return 0.0 if self.allows(claimed) else self.shared_arcsec_yr * abs(claimed - self.year)


class MovingStars:
    """The brightest `most` stars of each of the `chosen` tiers that has motions. It is falsy if there is none."""

    def __init__(self, chosen: Sequence[TierStars], most: int) -> None:
        self._moving = [each for each in chosen if each.tier.has_motions]
        self._most = most

    def __bool__(self) -> bool:
        return bool(self._moving)

    @property
    def _epoch(self) -> float:
        epoch = self._moving[0].tier.epoch
        assert epoch is not None
        return epoch

    def _velocities(self, fit: Solution) -> np.ndarray:
        """What a year adds to each matched star's unit vector. It is 0 for a star that has no stored motion."""
        vectors = fit.matched.vectors
        velocities = np.zeros_like(vectors)
        for near in self._moving:
            now, _ = brightest_vectors(near, self._most, fit.moved_to)
            later, _ = brightest_vectors(near, self._most, (fit.moved_to or near.tier.epoch or 0.0) + 1)
            places = as_complex(now)
            rows = nearest_within(
                places, places.real.argsort(), as_complex(vectors), np.full(len(vectors), _SAME_STAR_RAD)
            )
            velocities[rows >= 0] = (later - now)[rows[rows >= 0]]
        return velocities

    def moved(self, first: Solution, year: float | None) -> Solution:
        """A first fit with its stars at a date, or at the index's epoch for None."""
        if year == first.moved_to:
            return first
        if first.moved_to:
            years = (year or self._epoch) - first.moved_to
            vectors = normalised(first.matched.vectors + years * self._velocities(first))
        else:  # the blind search leaves the stars where the index has them
            vectors = first.matched.vectors.copy()
            keys = keys_of_vectors(vectors)
            for tier, _ in self._moving:
                rows, stars = stored_stars(tier, keys)
                vectors[rows] = tier.vectors(stars, year)
        return replace(first, matched=Matches(first.matched.xy, vectors), moved_to=year)

    def measured_date(self, fit: Solution) -> StarsDate | None:
        """The date that brings a fit's stars nearest to their sources. None if they cannot show it."""
        camera = fit.astrometry
        if camera.scale_arcsec_px > _COARSEST_ARCSEC_PX:
            return None
        velocities = self._velocities(fit)
        spots = as_complex(camera.to_pixels(fit.matched.vectors))
        steps = as_complex(camera.to_pixels(normalised(fit.matched.vectors + velocities))) - spots
        is_used = np.isfinite(steps) & velocities.any(axis=1)
        if is_used.sum() < _LEAST_STARS:
            return None
        spots, steps, seen = spots[is_used], steps[is_used], as_complex(fit.matched.xy)[is_used]
        orders = (powers(order) for order in range(max(fit.sip_order, 1), 0, -1))
        exponents = next((terms for terms in orders if _STARS_PER_TERM * len(terms) <= len(spots)), SIMILARITY)
        terms = terms_at((spots - complex(*camera.centre_px)) / camera.radius_px, np.array(exponents))
        years, error_yr = _years_off(seen - spots, steps, terms)
        motions = velocities[is_used] / ARCSEC
        shared = np.median(motions, axis=0)
        scatter = robust_noise(np.linalg.norm(motions - shared, axis=1), _LEAST_SCATTER_ARCSEC_YR)
        return StarsDate((fit.moved_to or self._epoch) + years, error_yr, float(np.linalg.norm(shared)), scatter)

    def chosen_date(self, claimed: Sequence[float], measured: StarsDate | None) -> float | None:
        """The first `claimed` date that the stars allow; or else their own, if it is clearly not the index's epoch."""
        if measured is None:
            return claimed[0] if claimed else None
        allowed = [date for date in claimed if measured.allows(date)]
        if allowed := allowed or [date for date in claimed if measured.allows(date, self._pull_yr(date, measured))]:
            return allowed[0]
        year, error_yr = measured.year, measured.error_yr
        is_clear = abs(year - self._epoch) > max(_MEASURED_SIGMAS * error_yr, _LEAST_YEARS)
        return round(year, 2) if is_clear and EPOCH_RANGE[0] < year < EPOCH_RANGE[1] else None

    def _pull_yr(self, date: float, measured: StarsDate) -> float:
        """How far errors in the motions may have pulled the measured date from a claimed one."""
        if is_default_date(date) or (date - measured.year) * (date - self._epoch) < 0:
            return 0.0
        error_arcsec_yr = max(tier.position_error_arcsec for tier, _ in self._moving) / _LEAST_BASELINE_YR
        return min((error_arcsec_yr / measured.scatter_arcsec_yr) ** 2, 1.0) * abs(date - self._epoch)


def _years_off(misses: np.ndarray, steps: np.ndarray, terms: np.ndarray) -> tuple[float, float]:
    """Fit `misses = years * steps + terms @ anything` robustly. Returns the years, and their standard deviation."""
    weights = np.ones(len(misses))
    for _ in range(ROBUST_ROUNDS + 1):
        roots = np.sqrt(weights)[:, None]
        both = np.column_stack([misses, steps])
        miss, step = (both - terms @ np.linalg.lstsq(terms * roots, both * roots)[0]).T
        information = float(weights @ np.abs(step) ** 2)
        if not information > 0:
            return 0.0, math.inf
        years = float(weights @ (miss * step.conj()).real) / information
        left = np.abs(miss - years * step)
        noise = robust_noise(left, _LEAST_NOISE_PX)
        # One fast star, which may have been paired with the wrong source, must not outweigh all the others.
        weights = robust_weights(left, noise) / (1 + (_LEAST_YEARS * np.abs(step) / noise) ** 2)
    degrees = 2 * (len(misses) - terms.shape[1]) - 1
    return years, noise / math.sqrt(information) * (1 + _FEW_DEGREES / degrees)
