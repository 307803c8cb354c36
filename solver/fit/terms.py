"""The terms of which every distortion model is made.

A position is a complex number z in units of the frame's radius, and the term with exponents (p, q) is z^p conj(z)^q.
So (0, 0) is a shift, (1, 0) a turn and a scale, (0, 1) a shear, and (n + 1, n) a radial distortion. Verification,
re-matching and the final fit differ only in the terms that they take and in their priors.
"""

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from solver.camera.polynomial import Exponents, powers
from solver.fit.lanes import conjugate, empty_lanes, filled, load, number_at, packed, store
from solver.frame import squared

SIMILARITY: Exponents = [(0, 0), (1, 0)]
SHEAR = (0, 1)
RADIAL: Exponents = [(2, 1), (3, 2), (4, 3)]
LENS_TERMS = powers(2) + RADIAL[:1]  # verification's
ALL_TERMS = powers(5) + RADIAL[2:]
LENS_TERM_COUNT = len(LENS_TERMS)


@kernel
def term_lanes(z: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """A row of `Lanes` for each row (p, q) of `exponents`, with a lane for each position."""
    points = packed(z)
    terms = empty_lanes(len(exponents), points.shape[1])
    for row in range(len(exponents)):
        for at in range(points.shape[1]):
            term = filled(1.0)
            for _ in range(exponents[row, 0]):
                term = term * load(points, 0, at)
            for _ in range(exponents[row, 1]):
                term = term * conjugate(load(points, 0, at))
            store(terms, row, at, term)
    return terms


@kernel
def terms_at(z: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """The same as plain numbers, with a row for each position and a column for each term."""
    lanes = term_lanes(z, exponents)
    terms = np.empty((len(z), len(exponents)), np.complex128)
    for at in range(len(z)):
        for column in range(len(exponents)):
            terms[at, column] = number_at(lanes, column, at)
    return terms


@inline_kernel
def store_lens_terms(terms: np.ndarray, z: complex) -> None:
    """One row of `terms_at` for LENS_TERMS, written out because the search needs it for every star that it tests."""
    terms[0] = 1.0
    terms[1] = z
    terms[2] = z.conjugate()
    terms[3] = z * z
    terms[4] = squared(z)
    terms[5] = (z * z).conjugate()
    terms[6] = z * squared(z)
