"""A TAN or TAN-SIP mapping between pixels and the sky, usable without astropy. `lens` extends it to ZPN."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from catalogs.fits.writing import Card, header_text
from catalogs.sky.sphere import (
    from_tangent_plane,
    ra_dec_deg,
    separation_rad,
    tangent_frame,
    to_tangent_plane,
)

Exponents = list[tuple[int, int]]
PixelsToSky = Callable[[np.ndarray], np.ndarray]  # from (n, 2) 0-based pixels to unit vectors

EXACT_PX = 0.01  # far below the error of any fit, and far above the rounding of a header
MAX_ORDER = 7  # of a distortion: the highest that TPV can hold
_PROJECTION_NAMES = {"TAN": "gnomonic projection", "ZPN": "zenithal polynomial projection"}
_CHECK_STEPS = 19
_WIDEST_CONE_RAD = 1.5  # a tangent plane ends at a right angle
_WORTH_AN_ORDER = 1.25  # a higher order must make an approximation this much closer
_MAX_INVERSE_ORDER = 9  # the highest that SIP allows
_INVERSE_PRECISION_PX = 0.01
_INVERSE_MARGIN = 1.02  # the inverse polynomial is trusted only this far out


def as_complex(xy: np.ndarray) -> np.ndarray:
    return np.array(xy[:, :2], float, order="C").view(complex)[:, 0]


def as_xy(points: np.ndarray) -> np.ndarray:
    return np.array(points, complex, order="C")[..., None].view(float)


def _inverse(a: float, b: float, c: float, d: float) -> np.ndarray:
    """Of the matrix with the rows (a, b) and (c, d)."""
    return np.array([[d, -b], [-c, a]]) / (a * d - b * c)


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


@functools.cache
def _unit_grid(steps: int) -> np.ndarray:
    along = np.linspace(-0.5, 0.5, steps)
    return np.column_stack([np.tile(along, steps), np.repeat(along, steps)])


def frame_grid(width: float, height: float, steps: int) -> np.ndarray:
    """Points that span a frame, measured from its centre."""
    return _unit_grid(steps) * (width, height)


def frame_points(width: int, height: int, steps: int) -> np.ndarray:
    """The 0-based pixels of a grid that spans a frame."""
    return frame_grid(width, height, steps) + np.array([width - 1, height - 1]) / 2


def worst_miss_px(found: PixelsToSky, expected: PixelsToSky, width: int, height: int) -> float:
    """The greatest distance over a frame between two mappings, in the pixels of the second, where that has sky."""
    xy = frame_points(width, height, _CHECK_STEPS)
    sky = expected(xy)
    pixel_rad = np.minimum(*(separation_rad(sky, expected(xy + step)) for step in np.eye(2)))
    misses = (separation_rad(found(xy), sky) / pixel_rad)[np.isfinite(pixel_rad)]
    return float(misses.max()) if len(misses) else math.nan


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


def cd_and_sip(whole: Polynomial) -> tuple[tuple, Polynomial | None]:
    """Split a mapping from pixels to the tangent plane in radians, which has no shift, into CD in degrees and SIP."""
    cd = whole.coefficients[:2].T
    sip = None
    if len(whole.exponents) > 2:
        sip = Polynomial(whole.exponents[2:], whole.coefficients[2:] @ _inverse(*cd.flat).T)
    return tuple(map(math.degrees, cd.ravel().tolist())), sip


class Reference(NamedTuple):
    """The reference point of a zenithal projection, and the CD matrix there."""

    name: str
    xy: np.ndarray  # 0-based
    ra_deg: float
    dec_deg: float
    cd_deg_px: tuple[float, ...]

    def cards(self, code: str, description: str) -> list[Card]:
        """The FITS keywords that every such projection has."""
        return [
            ("WCSAXES", 2, ""),
            ("CTYPE1", f"RA---{code}", description),
            ("CTYPE2", f"DEC--{code}", description),
            ("RADESYS", "ICRS", ""),
            ("LONPOLE", 180.0, ""),
            ("CUNIT1", "deg", ""),
            ("CUNIT2", "deg", ""),
            ("CRVAL1", self.ra_deg, f"RA of {self.name}"),
            ("CRVAL2", self.dec_deg, f"Dec of {self.name}"),
            ("CRPIX1", float(self.xy[0]) + 1, "the first stored pixel is (1, 1)"),
            ("CRPIX2", float(self.xy[1]) + 1, ""),
            *zip(("CD1_1", "CD1_2", "CD2_1", "CD2_2"), self.cd_deg_px, ["degrees per pixel"] * 4, strict=True),
        ]


@dataclass(frozen=True)
class Astrometry:
    """A mapping whose tangent point is the centre of the frame. Pixels are 0-based."""

    width: int
    height: int
    ra_deg: float
    dec_deg: float
    cd_deg_px: tuple[float, float, float, float]  # CD1_1, CD1_2, CD2_1, CD2_2
    distortion: Polynomial | None = None
    projection: ClassVar[str] = "TAN"

    @staticmethod
    def approximating(to_sky: PixelsToSky, width: int, height: int, most_order: int = MAX_ORDER) -> "Astrometry":
        """The mapping of the lowest order that reproduces another, or else comes about as close as any order does."""
        grid = frame_grid(width, height, _CHECK_STEPS)
        sky = to_sky(frame_points(width, height, _CHECK_STEPS))
        centre = tangent_frame(*ra_dec_deg(sky[len(sky) // 2]))
        fits = []
        for order in range(1, most_order + 1):
            offset = Polynomial.fitted(grid, to_tangent_plane(sky, centre), powers(order)).coefficients[0]
            ra, dec = map(float, ra_dec_deg(from_tangent_plane(offset, centre)))
            plane_rad = to_tangent_plane(sky, tangent_frame(ra, dec))
            cd, sip = cd_and_sip(Polynomial.fitted(grid, plane_rad, powers(order, lowest=1)))
            fit = Astrometry(width, height, ra, dec, cd, sip)
            miss_rad = separation_rad(fit.to_sky(fit.centre_px + grid), sky).max()
            if miss_rad < EXACT_PX / 4 * math.radians(fit.scale_arcsec_px / 3600):
                return fit
            fits.append((fit, miss_rad))
        least = min(miss for _, miss in fits)
        return next(fit for fit, miss in fits if miss <= _WORTH_AN_ORDER * least)

    @property
    def centre_px(self) -> np.ndarray:
        return np.array(((self.width - 1) / 2, (self.height - 1) / 2))

    @property
    def radius_px(self) -> float:
        """Half the diagonal."""
        return math.hypot(self.width, self.height) / 2

    def grid(self, steps: int, share: float = 1.0) -> np.ndarray:
        """Points that span a share of the frame's width and height, measured from its centre."""
        return frame_grid(share * self.width, share * self.height, steps)

    @property
    def determinant(self) -> float:
        cd1_1, cd1_2, cd2_1, cd2_2 = self.cd_deg_px
        return cd1_1 * cd2_2 - cd1_2 * cd2_1

    @property
    def scale_arcsec_px(self) -> float:
        return 3600 * math.sqrt(abs(self.determinant))

    @property
    def pixel_aspect(self) -> float:
        """The width of a pixel on the sky over its height."""
        cd1_1, cd1_2, cd2_1, cd2_2 = self.cd_deg_px
        return math.hypot(cd1_1, cd2_1) / math.hypot(cd1_2, cd2_2)

    @property
    def reference(self) -> Reference:
        """The point from which the projection and the `distortion` are measured."""
        return Reference("the centre", self.centre_px, self.ra_deg, self.dec_deg, self.cd_deg_px)

    def cone_rad(self, margin: float = 1.0) -> float:
        """The radius of a cone around the centre that holds the frame, and a `margin` that is a factor."""
        corners = self.grid(2)
        if self.distortion:
            corners += self.distortion(corners)
        farthest = max(math.hypot(*corner) for corner in (corners @ self._cd_rad_px.T).tolist())
        return min(margin * math.atan(farthest), _WIDEST_CONE_RAD)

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
        offsets = plane @ _inverse(*map(math.radians, self.cd_deg_px)).T
        if self.distortion:
            _, ideal = self._ideal_grid()
            offsets[(np.abs(offsets) > _INVERSE_MARGIN * np.abs(ideal).max(axis=0)).any(axis=1)] = np.nan
            offsets += self.inverse_distortion()(offsets)
        return offsets + self.centre_px

    def _ideal_grid(self) -> tuple[np.ndarray, np.ndarray]:
        grid = self.grid(25) + (self.centre_px - self.reference.xy)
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
        code = self.projection + ("-SIP" if self.distortion else "")
        cards = self.reference.cards(code, _PROJECTION_NAMES[self.projection]) + self.size_cards()
        if self.distortion:
            cards += self.distortion.cards(("A", "B")) + self.inverse_distortion().cards(("AP", "BP"))
        return cards

    def size_cards(self) -> list[Card]:
        return [("IMAGEW", self.width, "width in pixels"), ("IMAGEH", self.height, "height in pixels")]

    def to_astropy(self) -> Any:
        from astropy.io.fits import Header
        from astropy.wcs import WCS

        wcs = WCS(Header.fromstring(header_text(self.cards())), fix=False)
        wcs.pixel_shape = (self.width, self.height)
        return wcs
