"""Polynomials in two variables, as the convention SIP has them."""

from dataclasses import dataclass

import numpy as np

from catalogs.fits.writing import Card

Exponents = list[tuple[int, int]]


def powers(order: int, lowest: int = 0) -> Exponents:
    """The exponents of a polynomial in two variables."""
    return [(total - q, q) for total in range(lowest, order + 1) for q in range(total + 1)]


def _monomials(points: np.ndarray, exponents: Exponents) -> np.ndarray:
    """One column x^p y^q for each pair of exponents."""
    x, y = points.T
    p, q = np.array(exponents).T
    x_to = np.vander(x, p.max() + 1, increasing=True)
    y_to = np.vander(y, q.max() + 1, increasing=True)
    return x_to[:, p] * y_to[:, q]


@dataclass(frozen=True)
class Polynomial:
    """A shift in pixels as a function of the offset from the reference pixel: SIP's A and B, or AP and BP."""

    exponents: Exponents
    coefficients: np.ndarray  # one row per pair of exponents; columns for x and y

    @staticmethod
    def fitted(points: np.ndarray, shifts: np.ndarray, exponents: Exponents) -> "Polynomial":
        size = np.abs(points).max()
        scaled = np.linalg.lstsq(_monomials(points / size, exponents), shifts)[0]
        return Polynomial(exponents, scaled / size ** np.sum(exponents, axis=1)[:, None])

    @property
    def order(self) -> int:
        return max(map(sum, self.exponents))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return _monomials(points, self.exponents) @ self.coefficients

    def cards(self, names: tuple[str, str]) -> list[Card]:
        cards: list[Card] = []
        for name, column in zip(names, self.coefficients.T, strict=True):
            cards.append((f"{name}_ORDER", self.order, "SIP polynomial order"))
            cards += [(f"{name}_{p}_{q}", float(c), "") for (p, q), c in zip(self.exponents, column, strict=True)]
        return cards
