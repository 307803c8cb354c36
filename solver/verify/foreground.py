"""The foreground model: where a true hypothesis expects the source of an index star, and how bright.

The place comes from a Kalman filter over the shear and the distortion that a pinhole camera lacks.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, inline_kernel, wide
from solver.fit.terms import LENS_TERM_COUNT, store_lens_terms
from solver.frame import NO_SOURCE, FrameSources, grid_cell, squared
from solver.records import KernelRecord, array_field

_SEARCH_SIGMAS = 3.5
_WIDE_LENS_CUBIC = 0.05  # barrel distortion, per unit of the squared tangent of the frame's radius


class CameraPrior(NamedTuple):
    """What a kind of camera is like. The distortions are standard deviations, as shares of the frame's radius."""

    noise: float  # as a multiple of the nominal noise
    shear: float
    quadratic: float
    cubic: float


ORDINARY_CAMERA = CameraPrior(noise=1.0, shear=0.002, quadratic=0.0015, cubic=0.003)
# Raw HST, or a cheap lens with bloated stars.
DISTORTED_CAMERA = CameraPrior(noise=2.5, shear=0.025, quadratic=0.008, cubic=0.015)
CAMERAS = (
    ORDINARY_CAMERA,
    CameraPrior(noise=0.4, shear=0.0003, quadratic=0.0003, cubic=0.0005),  # a survey telescope
    DISTORTED_CAMERA,
)


class KalmanModel(KernelRecord):
    """A Gaussian belief about the coefficients of the lens terms, in pixels."""

    radius_px: float  # the terms are functions of a position over this radius
    mean: np.ndarray = array_field(complex, LENS_TERM_COUNT)
    covariance: np.ndarray = array_field(complex, LENS_TERM_COUNT, LENS_TERM_COUNT)
    terms: np.ndarray = array_field(complex, LENS_TERM_COUNT)  # at the spot that was predicted last
    leverage: np.ndarray = array_field(complex, LENS_TERM_COUNT)  # the covariance times their conjugates


@inline_kernel
def start_model(model: KalmanModel, camera: CameraPrior, pointing: float, radius_px: float, focal_px: float) -> None:
    """Set the prior. `pointing` is how far off the alignment may be, as a share of the frame's radius."""
    cubic = camera.cubic + _WIDE_LENS_CUBIC * min((radius_px / focal_px) ** 2, 1.0)
    quadratic = camera.quadratic
    priors = (pointing, pointing, camera.shear, quadratic, quadratic, quadratic, cubic)
    model.radius_px = radius_px
    for row in range(LENS_TERM_COUNT):
        model.mean[row] = 0.0
        for column in range(LENS_TERM_COUNT):
            model.covariance[row, column] = (priors[row] * radius_px) ** 2 if row == column else 0.0


@hot_kernel
def predict(model: KalmanModel, spot: complex) -> tuple[complex, float]:
    """Where the model puts a star that the pinhole camera puts at a spot, and the variance of that on each axis."""
    terms = model.terms
    store_lens_terms(terms, spot * (1 / model.radius_px))
    variance = 0.0
    for row in range(LENS_TERM_COUNT):
        total = 0j
        for column in range(LENS_TERM_COUNT):
            total += model.covariance[row, column] * terms[column].conjugate()
        model.leverage[row] = total
        spot += terms[row] * model.mean[row]
        variance += (terms[row] * total).real
    return spot, max(variance, 0.0)


@hot_kernel
def learn(model: KalmanModel, miss: complex, variance: float) -> None:
    """The Kalman update after `predict`, from a source's offset from the prediction, and its variance with noise."""
    surprise = miss * (1 / variance)
    for row in range(LENS_TERM_COUNT):
        model.mean[row] += model.leverage[row] * surprise
        scaled = model.leverage[row] * (1 / variance)
        for column in range(LENS_TERM_COUNT):
            model.covariance[row, column] -= scaled * model.leverage[column].conjugate()


@inline_kernel
def rank_chance(rank: int, typical_rank: float) -> float:
    """w(r) = t / ((r + t)(r + t + 1)): the chance that a star's source has a rank. It sums to 1, with a long tail."""
    return typical_rank / ((rank + typical_rank) * (rank + typical_rank + 1))


@inline_kernel
def likeliest_source(frame: FrameSources, spot: complex, variance: float, typical_rank: float) -> tuple[int, float]:
    """The source that best explains a star predicted at a spot, and its likelihood over a uniform background's.

    For the source of rank r at a distance d, that ratio is w(r) area exp(-d^2 / 2 variance) / (2 pi variance),
    where w is `rank_chance`.
    """
    reach = _SEARCH_SIGMAS * math.sqrt(variance)
    bottom, left = grid_cell(frame, spot - complex(reach, reach))
    top, right = grid_cell(frame, spot + complex(reach, reach))
    best = NO_SOURCE
    best_ratio = 0.0
    for row in range(bottom, top + 1):
        for cell in range(row * frame.grid_side + left, row * frame.grid_side + right + 1):
            source = wide(frame.first_in_cell[cell])
            while source != NO_SOURCE:
                miss = squared(frame.xy[source] - spot)
                if miss < reach * reach:
                    ratio = rank_chance(source, typical_rank) * math.exp(-0.5 * miss / variance)
                    if ratio > best_ratio:
                        best = source
                        best_ratio = ratio
                source = frame.next_in_cell[source]
    return best, best_ratio * frame.area / (2 * math.pi * variance)
