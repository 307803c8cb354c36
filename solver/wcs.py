"""A TAN or TAN-SIP mapping between pixels and the sky, usable without astropy."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from catalogs.fits.writing import Card, header_text
from catalogs.sky.sphere import from_tangent_plane, tangent_frame, to_tangent_plane

Exponents = list[tuple[int, int]]

_MAX_INVERSE_ORDER = 9  # the highest that SIP allows
_INVERSE_PRECISION_PX = 0.01


def powers(order: int, lowest: int = 0) -> Exponents:
    """The exponents of a polynomial in two variables."""
    return [(total - q, q) for total in range(lowest, order + 1) for q in range(total + 1)]


def monomials(u: np.ndarray, v: np.ndarray, exponents: Exponents) -> np.ndarray:
    """One column u^p v^q for each pair of exponents."""
    p, q = np.array(exponents).T
    return np.vander(u, p.max() + 1, increasing=True)[:, p] * np.vander(v, q.max() + 1, increasing=True)[:, q]


def frame_grid(width: float, height: float, steps: int) -> np.ndarray:
    """Points that span a frame, measured from its centre."""
    x, y = np.meshgrid(np.linspace(-width / 2, width / 2, steps), np.linspace(-height / 2, height / 2, steps))
    return np.column_stack([x.ravel(), y.ravel()])


@dataclass(frozen=True)
class Polynomial:
    """A shift in pixels as a function of the offset from the centre of the frame: SIP's A and B, or AP and BP."""

    exponents: Exponents
    coefficients: np.ndarray  # one row an exponent; columns for x and y

    @staticmethod
    def fitted(points: np.ndarray, shifts: np.ndarray, exponents: Exponents) -> "Polynomial":
        size = np.abs(points).max()
        scaled = np.linalg.lstsq(monomials(points[:, 0] / size, points[:, 1] / size, exponents), shifts, rcond=None)[0]
        return Polynomial(exponents, scaled / size ** np.sum(exponents, axis=1)[:, None])

    @property
    def order(self) -> int:
        return max(map(sum, self.exponents))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return monomials(points[:, 0], points[:, 1], self.exponents) @ self.coefficients

    def cards(self, names: tuple[str, str]) -> list[Card]:
        cards: list[Card] = []
        for name, column in zip(names, self.coefficients.T, strict=True):
            cards.append((f"{name}_ORDER", self.order, "SIP polynomial order"))
            cards += [(f"{name}_{p}_{q}", float(c), "") for (p, q), c in zip(self.exponents, column, strict=True)]
        return cards


@dataclass(frozen=True)
class Astrometry:
    """The tangent point is the centre of the frame. Pixels are 0-based."""

    width: int
    height: int
    ra_deg: float
    dec_deg: float
    cd_deg_px: tuple[float, float, float, float]  # CD1_1, CD1_2, CD2_1, CD2_2
    distortion: Polynomial | None = None

    @property
    def centre_px(self) -> np.ndarray:
        return np.array([self.width - 1, self.height - 1]) / 2

    @property
    def determinant(self) -> float:
        return self.cd_deg_px[0] * self.cd_deg_px[3] - self.cd_deg_px[1] * self.cd_deg_px[2]

    @property
    def scale_arcsec_px(self) -> float:
        return 3600 * math.sqrt(abs(self.determinant))

    @property
    def _cd_rad_px(self) -> np.ndarray:
        return np.radians(self.cd_deg_px).reshape(2, 2)

    def to_sky(self, xy: np.ndarray) -> np.ndarray:
        """Unit vectors of (n, 2) pixels."""
        offsets = np.asarray(xy, float) - self.centre_px
        if self.distortion:
            offsets = offsets + self.distortion(offsets)
        return from_tangent_plane(offsets @ self._cd_rad_px.T, tangent_frame(self.ra_deg, self.dec_deg))

    def to_pixels(self, vectors: np.ndarray) -> np.ndarray:
        """The inverse of `to_sky`. It is NaN behind the camera and, with distortion, well outside the frame."""
        plane = to_tangent_plane(vectors, tangent_frame(self.ra_deg, self.dec_deg))
        offsets = plane @ np.linalg.inv(self._cd_rad_px).T
        if self.distortion:
            ideal = self._ideal_grid()[1]
            offsets[(np.abs(offsets) > 1.02 * np.abs(ideal).max(axis=0)).any(axis=1)] = np.nan
            offsets += self.inverse_distortion()(offsets)
        return offsets + self.centre_px

    def _ideal_grid(self) -> tuple[np.ndarray, np.ndarray]:
        grid = frame_grid(self.width, self.height, 25)
        return grid, grid + (self.distortion(grid) if self.distortion else 0)

    def inverse_distortion(self) -> Polynomial:
        """SIP's AP and BP, of the lowest order that undoes the distortion over the frame."""
        grid, ideal = self._ideal_grid()
        for order in range(self.distortion.order if self.distortion else 1, _MAX_INVERSE_ORDER + 1):
            inverse = Polynomial.fitted(ideal, grid - ideal, powers(order))
            if np.abs(ideal + inverse(ideal) - grid).max() < _INVERSE_PRECISION_PX:
                break
        return inverse

    def cards(self) -> list[Card]:
        """The FITS keywords of the mapping."""
        suffix = "-SIP" if self.distortion else ""
        cards: list[Card] = [
            ("WCSAXES", 2, ""),
            ("CTYPE1", f"RA---TAN{suffix}", "gnomonic projection"),
            ("CTYPE2", f"DEC--TAN{suffix}", "gnomonic projection"),
            ("RADESYS", "ICRS", ""),
            ("LONPOLE", 180.0, ""),
            ("CUNIT1", "deg", ""),
            ("CUNIT2", "deg", ""),
            ("CRVAL1", self.ra_deg, "RA of the centre"),
            ("CRVAL2", self.dec_deg, "Dec of the centre"),
            ("CRPIX1", (self.width + 1) / 2, "the first stored pixel is (1, 1)"),
            ("CRPIX2", (self.height + 1) / 2, ""),
            *zip(("CD1_1", "CD1_2", "CD2_1", "CD2_2"), self.cd_deg_px, ["degrees a pixel"] * 4, strict=True),
            ("IMAGEW", self.width, "width in pixels"),
            ("IMAGEH", self.height, "height in pixels"),
        ]
        if self.distortion:
            cards += self.distortion.cards(("A", "B")) + self.inverse_distortion().cards(("AP", "BP"))
        return cards

    def to_astropy(self) -> Any:
        from astropy.io.fits import Header
        from astropy.wcs import WCS

        wcs = WCS(Header.fromstring(header_text(self.cards())), fix=False)
        wcs.pixel_shape = (self.width, self.height)
        return wcs
