"""The terms of which every distortion model is made.

A position is a complex number z in units of the frame's radius, and the term with exponents (p, q) is z^p conj(z)^q.
So (0, 0) is a shift, (1, 0) a turn and a scale, (0, 1) a shear, and (n + 1, n) a radial distortion. Verification,
re-matching and the final fit differ only in the terms that they take and in their priors.
"""

import numpy as np

from catalogs.base.jit import inline_kernel, kernel
from solver.frame import squared
from solver.wcs import Exponents, powers

SIMILARITY: Exponents = [(0, 0), (1, 0)]
SHEAR = (0, 1)
RADIAL: Exponents = [(2, 1), (3, 2), (4, 3)]
LENS_TERMS = powers(2) + RADIAL[:1]  # verification's
ALL_TERMS = powers(5) + RADIAL[2:]
LENS_TERM_COUNT = len(LENS_TERMS)


@kernel
def terms_at(z: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """A row for each position, and a column for each row (p, q) of `exponents`."""
    terms = np.empty((len(z), len(exponents)), np.complex128)
    z_to = np.empty(exponents.max() + 1, np.complex128)
    z_to[0] = 1.0
    for row in range(len(z)):
        for power in range(1, len(z_to)):
            z_to[power] = z_to[power - 1] * z[row]
        for column in range(len(exponents)):
            p = exponents[column, 0]
            q = exponents[column, 1]
            terms[row, column] = z_to[p] * z_to[q].conjugate()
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
