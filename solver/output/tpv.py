"""SIP distortion written as TPV or TPD, for the programs and the headers that cannot use SIP.

SIP adds a polynomial f to the pixel offset u, so the tangent plane has CD·(u + f(u)). TPV applies a polynomial to
x = CD·u. Putting u = CD⁻¹·x into the first gives the second, x + CD·f(CD⁻¹·x), of the same order and with no fit.
TPD is the same polynomial in the keywords of WCSLIB, which can put it on any axes of a cube.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catalogs.fits.writing import Card
from solver.camera.mapping import Astrometry
from solver.camera.polynomial import Polynomial, powers
from solver.limits import MAX_ORDER


def tpv_cards(astrometry: Astrometry) -> list[Card]:
    """The FITS keywords of a mapping, as TPV even if it has no distortion."""
    linear = replace(astrometry, distortion=None).cards()
    distortion = astrometry.distortion or Polynomial([(1, 0)], np.zeros((1, 2)))
    types = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"}
    cards = [(keyword, types.get(keyword, value), comment) for keyword, value, comment in linear]
    for axis, terms in enumerate(_tpv_terms(distortion, astrometry.cd_deg_px), 1):
        cards += [(f"PV{axis}_{number}", value, "") for number, value in terms.items()]
    return cards


def tpd_cards(astrometry: Astrometry, sky_axes: tuple[int, int], other_axes: Sequence[int]) -> list[Card]:
    """The FITS keywords that add a mapping's distortion, as TPD, to its projection on two axes of a cube."""
    if astrometry.distortion is None:
        return []
    xi, eta = _tpv_terms(astrometry.distortion, astrometry.reference.cd_deg_px)
    cards = _tpd_function(sky_axes, xi) + _tpd_function(sky_axes[::-1], eta)
    # WCSLIB cannot copy a WCS in which only some axes have a distortion, so the others get the identity.
    return cards + [card for axis in other_axes for card in _tpd_function([axis], {1: 1.0})]


def _tpd_function(axes: Sequence[int], terms: dict[int, float]) -> list[Card]:
    """A polynomial in some axes that gives the corrected coordinate along the first of them."""
    fields = ["DOCORR: 0", f"NAXES: {len(axes)}", *(f"AXIS.{at}: {axis}" for at, axis in enumerate(axes, 1))]
    fields += [f"TPD.FWD.{number}: {value!r}".upper() for number, value in terms.items()]
    return [(f"CQDIS{axes[0]}", "TPD", "polynomial distortion"), *((f"DQ{axes[0]}", field, "") for field in fields)]


def _tpv_terms(distortion: Polynomial, cd_deg_px: Sequence[float]) -> list[dict[int, float]]:
    """The coefficients of ξ and of η, by their numbers in TPV."""
    if distortion.order > MAX_ORDER:
        raise ValueError(f"TPV has terms up to order {MAX_ORDER}, and this distortion has order {distortion.order}")
    xi, eta = _plane_polynomials(distortion, np.reshape(cd_deg_px, (2, 2)))
    # The second polynomial takes its variables in the order y, x.
    return [{_term_number(p, q): float(terms[p, q]) for p, q in powers(distortion.order)} for terms in (xi, eta.T)]


def _term_number(p: int, q: int) -> int:
    """Where TPV lists x^p y^q. A radial term, which SIP never needs, follows the terms of each odd order."""
    order = p + q
    return order * (order + 1) // 2 + order // 2 + q


def _plane_polynomials(distortion: Polynomial, cd: np.ndarray) -> np.ndarray:
    """The coefficients of x^p y^q in ξ and η, in degrees, indexed [axis, p, q]."""
    u, v = np.linalg.inv(cd)  # each as its coefficients of x and y
    terms = np.zeros((2, distortion.order + 1, distortion.order + 1))
    terms[0, 1, 0] = terms[1, 0, 1] = 1
    for (p, q), shift_px in zip(distortion.exponents, distortion.coefficients, strict=True):
        product = np.ones(1)  # u^p v^q, by rising power of y
        for factor in [u] * p + [v] * q:
            product = np.convolve(product, factor)
        for y_power, coefficient in enumerate(product):
            terms[:, p + q - y_power, y_power] += coefficient * (cd @ shift_px)
    return terms
