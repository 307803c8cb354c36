"""The `CameraModel` interface, and `Astrometry`: the TAN or TAN-SIP camera by which any other can be approximated."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from catalogs.base.properties import unlocked_property
from catalogs.fits.writing import Card, header_text
from catalogs.sky.sphere import (
    ARCSEC,
    from_tangent_plane,
    normalised,
    ra_dec_deg,
    separation_rad,
    tangent_frame,
    to_tangent_plane,
)
from solver.camera.pixels import ZERO_PIXEL, Pixel, frame_grid, frame_points, stepped
from solver.camera.polynomial import Polynomial, powers
from solver.limits import MAX_ORDER

EXACT_PX = 0.01  # far below the error of any fit, and far above the rounding of a header
_PROJECTION_NAMES = {"TAN": "gnomonic projection", "ZPN": "zenithal polynomial projection"}
_CHECK_STEPS = 19
_SIZE_POINTS = 513  # along each side; a projection that ends inside the frame is measured to a step short of its end
_WIDEST_CONE_RAD = 1.5  # a tangent plane ends at a right angle
_WORTH_AN_ORDER = 1.25  # a higher order must make an approximation this much closer
_MAX_INVERSE_ORDER = 9  # the highest that SIP allows
_INVERSE_PRECISION_PX = 0.01
_INVERSE_MARGIN = 1.02  # a polynomial is trusted only this far out


class CameraModel(ABC):
    """A mapping from the 0-based pixels of a frame to the sky. A subclass needs only a size and `to_sky`.

    The frame starts at `first_pixel`. That is (0, 0), except for a list that has the pixels of a larger picture.
    """

    width: int
    height: int
    first_pixel: Pixel = ZERO_PIXEL

    @abstractmethod
    def to_sky(self, xy: np.ndarray) -> np.ndarray:
        """ICRS unit vectors of (n, 2) pixels; NaN where the projection has no sky."""

    @property
    def centre_xy(self) -> tuple[float, float]:
        """`centre_px` as plain numbers."""
        x, y = self.first_pixel
        return x + (self.width - 1) / 2, y + (self.height - 1) / 2

    @property
    def centre_px(self) -> np.ndarray:
        return np.array(self.centre_xy)

    @property
    def radius_px(self) -> float:
        """Half the diagonal."""
        return math.hypot(self.width, self.height) / 2

    @unlocked_property
    def size_deg(self) -> tuple[float, float]:
        """The angles on the sky along the middle row and the middle column, as far as the projection has sky."""
        along = np.linspace(-0.5, 0.5, _SIZE_POINTS)[:, np.newaxis]
        lines = (self.to_sky(self.centre_px + along * side) for side in ((self.width, 0), (0, self.height)))
        width, height = (math.degrees(np.nansum(separation_rad(sky[1:], sky[:-1]))) for sky in lines)
        return width, height

    def grid(self, steps: int, share: float = 1.0) -> np.ndarray:
        """Points that span a share of the frame's width and height, measured from its centre."""
        return frame_grid(share * self.width, share * self.height, steps)

    def points(self, steps: int) -> np.ndarray:
        """The pixels of a grid that spans the frame."""
        return frame_points(self.width, self.height, steps) + self.first_pixel

    def shifted(self, step: Pixel) -> "CameraModel":
        """The camera of the same frame, once `step` is added to the coordinates of all its pixels."""
        return self.astrometry.shifted(step)

    @unlocked_property
    def astrometry(self) -> "Astrometry":
        """The nearest camera that has a position, a scale and an inverse, and that any FITS header can hold."""
        return Astrometry.approximating(self)

    @unlocked_property
    def pinhole(self) -> "Astrometry | None":
        """The camera with square pixels and no distortion that agrees at the centre. None if that is degenerate."""
        centre, right, up = self.to_sky(self.centre_px + np.array([[0, 0], [1, 0], [0, 1]]))
        pixel_sr = np.cross(right - centre, up - centre) @ centre
        if not abs(pixel_sr) > 0:
            return None
        axes = camera_axes(centre, right - centre, np.sign(pixel_sr))
        return Astrometry.of_pinhole(self.width, self.height, axes, 1 / math.sqrt(abs(pixel_sr)), self.first_pixel)

    @property
    def projection(self) -> str:
        """The FITS code of three letters."""
        return "TAN"

    @property
    def has_optics(self) -> bool:
        """Whether it says more than a plain TAN projection does."""
        return False

    @property
    def is_curved(self) -> bool:
        """Whether the projection is round, and not gnomonic, as that of a fisheye."""
        return False

    def repointed(self, target: "CameraModel") -> "CameraModel":
        """A camera that agrees with the `target`, and that keeps this one's form of the optics if it can."""
        return target.astrometry

    def miss_px(self, expected: "CameraModel") -> float:
        """The greatest distance over the frame from another camera, in that one's pixels, and where it has sky."""
        xy = expected.points(_CHECK_STEPS)
        sky = expected.to_sky(xy)
        pixel_rad = np.minimum(*(separation_rad(sky, expected.to_sky(xy + step)) for step in np.eye(2)))
        misses = (separation_rad(self.to_sky(xy), sky) / pixel_rad)[np.isfinite(pixel_rad)]
        return float(misses.max()) if len(misses) else math.nan

    @unlocked_property
    def approximation_px(self) -> float:
        """How far `astrometry` lies from this camera at most."""
        return self.astrometry.miss_px(self)

    def cards(self) -> list[Card]:
        """The FITS keywords of the WCS and of the frame's size. They need no other extension."""
        return self.astrometry.cards()

    def exact_cards(self) -> list[Card]:
        """The same for a copy of the camera's own file, whose extensions they may cite."""
        return self.cards()

    def size_cards(self) -> list[Card]:
        cards: list[Card] = [("IMAGEW", self.width, "width in pixels"), ("IMAGEH", self.height, "height in pixels")]
        if self.first_pixel != ZERO_PIXEL:
            x, y = self.first_pixel
            cards += [("FIRSTX", x + 1, "first column of the frame"), ("FIRSTY", y + 1, "first row of the frame")]
        return cards

    @property
    def pixel_shape(self) -> tuple[int, int] | None:
        """The size to give astropy, which takes every frame to start at (0, 0)."""
        return (self.width, self.height) if self.first_pixel == ZERO_PIXEL else None

    def to_astropy(self) -> Any:
        """A new `astropy.wcs.WCS`."""
        from astropy.io.fits import Header
        from astropy.wcs import WCS

        wcs = WCS(Header.fromstring(header_text(self.cards())), fix=False)
        wcs.pixel_shape = self.pixel_shape
        return wcs


def camera_axes(sight: np.ndarray, towards_x: np.ndarray, handedness: float) -> np.ndarray:
    """Unit vectors along x, along y and along the line of `sight`."""
    along_x = normalised(towards_x - (towards_x @ sight) * sight)
    return np.array([along_x, handedness * np.cross(sight, along_x), sight])


def _inverse(a: float, b: float, c: float, d: float) -> np.ndarray:
    """Of the matrix with the rows (a, b) and (c, d)."""
    return np.array([[d, -b], [-c, a]]) / (a * d - b * c)


def cd_and_sip(whole: Polynomial) -> tuple[tuple, Polynomial | None]:
    """Split a mapping from pixels to the tangent plane in radians, which has no shift, into CD in degrees and SIP."""
    (a, c), (b, d) = whole.coefficients[:2].tolist()
    sip = None
    if len(whole.exponents) > 2:
        sip = Polynomial(whole.exponents[2:], whole.coefficients[2:] @ _inverse(a, b, c, d).T)
    return tuple(map(math.degrees, (a, b, c, d))), sip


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
class Astrometry(CameraModel):
    """A TAN or TAN-SIP camera whose tangent point is the centre of the frame."""

    width: int
    height: int
    ra_deg: float
    dec_deg: float
    cd_deg_px: tuple[float, float, float, float]  # CD1_1, CD1_2, CD2_1, CD2_2
    distortion: Polynomial | None = None
    first_pixel: Pixel = field(default=ZERO_PIXEL, kw_only=True)

    @staticmethod
    def of_pinhole(
        width: int, height: int, axes: np.ndarray, focal_px: float, first_pixel: Pixel = ZERO_PIXEL
    ) -> "Astrometry":
        """The camera with square pixels and no distortion that has these `axes`."""
        ra, dec = map(float, ra_dec_deg(axes[2]))
        cd1_1, cd1_2, cd2_1, cd2_2 = np.degrees(tangent_frame(ra, dec)[:2] @ axes[:2].T / focal_px).ravel().tolist()
        return Astrometry(width, height, ra, dec, (cd1_1, cd1_2, cd2_1, cd2_2), first_pixel=first_pixel)

    @staticmethod
    def approximating(camera: CameraModel, most_order: int = MAX_ORDER) -> "Astrometry":
        """The one of the lowest order that reproduces a camera, or else comes about as close as any order does."""
        grid = camera.grid(_CHECK_STEPS)
        sky = camera.to_sky(camera.points(_CHECK_STEPS))
        centre = tangent_frame(*ra_dec_deg(sky[len(sky) // 2]))
        fits = []
        for order in range(1, most_order + 1):
            offset = Polynomial.fitted(grid, to_tangent_plane(sky, centre), powers(order)).coefficients[0]
            ra, dec = map(float, ra_dec_deg(from_tangent_plane(offset, centre)))
            plane_rad = to_tangent_plane(sky, tangent_frame(ra, dec))
            cd, sip = cd_and_sip(Polynomial.fitted(grid, plane_rad, powers(order, lowest=1)))
            fit = Astrometry(camera.width, camera.height, ra, dec, cd, sip, first_pixel=camera.first_pixel)
            miss_rad = separation_rad(fit.to_sky(fit.centre_px + grid), sky).max()
            if miss_rad < EXACT_PX / 4 * math.radians(fit.scale_arcsec_px / 3600):
                return fit
            fits.append((fit, miss_rad))
        least = min(miss for _, miss in fits)
        return next(fit for fit, miss in fits if miss <= _WORTH_AN_ORDER * least)

    @property
    def astrometry(self) -> "Astrometry":
        return self

    approximation_px = 0.0

    def shifted(self, step: Pixel) -> "Astrometry":
        return replace(self, first_pixel=stepped(self.first_pixel, step))

    @property
    def has_optics(self) -> bool:
        return self.distortion is not None

    @property
    def focal_px(self) -> float:
        """Pixels per radian at the centre."""
        return 1 / (self.scale_arcsec_px * ARCSEC)

    @unlocked_property
    def axes(self) -> np.ndarray:
        """Unit vectors on the sky along x, along y, and outward through the centre. For a pinhole they are exact."""
        east, north, sight = tangent_frame(self.ra_deg, self.dec_deg)
        return np.array([*normalised(self._cd_rad_px.T @ [east, north]), sight])

    def turned_to(self, xy: np.ndarray) -> "Astrometry":
        """A pinhole camera, turned so that what it shows at one pixel is at the centre."""
        axes = camera_axes(self.to_sky(xy[np.newaxis])[0], self.axes[0], np.sign(self.determinant))
        return Astrometry.of_pinhole(self.width, self.height, axes, self.focal_px, self.first_pixel)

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
            corners = corners + self.distortion(corners)
        a, b, c, d = self.cd_deg_px
        farthest_deg = max([math.hypot(a * x + b * y, c * x + d * y) for x, y in corners.tolist()])
        return min(margin * math.atan(math.radians(farthest_deg)), _WIDEST_CONE_RAD)

    @property
    def _cd_rad_px(self) -> np.ndarray:
        return np.radians(self.cd_deg_px).reshape(2, 2)

    def to_sky(self, xy: np.ndarray) -> np.ndarray:
        offsets = np.asarray(xy, float) - self.centre_px
        if self.distortion:
            offsets = offsets + self.distortion(offsets)
        return from_tangent_plane(offsets @ self._cd_rad_px.T, tangent_frame(self.ra_deg, self.dec_deg))

    def to_pixels(self, vectors: np.ndarray) -> np.ndarray:
        """The inverse of `to_sky`. It is NaN behind the camera and, with distortion, well outside the frame."""
        from solver.camera.inversion import pinhole_pixels, undistorted  # reading a file loads no kernels

        rows = np.ascontiguousarray(vectors, float)
        if rows.shape[-1] != 3:
            raise ValueError(f"the vectors have the shape {rows.shape}, and not three coordinates each")
        if rows.ndim != 2:
            return self.to_pixels(rows.reshape(-1, 3)).reshape(*rows.shape[:-1], 2)
        pointing = (float(self.ra_deg), float(self.dec_deg), tuple(map(float, self.cd_deg_px)))
        if not self.distortion:
            return pinhole_pixels(rows, *pointing, self.centre_xy)
        terms = (np.array(self.distortion.exponents), np.array(self.distortion.coefficients, order="C"))
        reach = (_INVERSE_MARGIN * self.width / 2, _INVERSE_MARGIN * self.height / 2)
        return undistorted(pinhole_pixels(rows, *pointing, (0.0, 0.0)), *terms, reach) + self.centre_px

    def inverse_distortion(self) -> Polynomial:
        """SIP's AP and BP, of the lowest order that undoes the distortion over the frame."""
        grid = self.grid(25) + (self.centre_px - self.reference.xy)
        ideal = grid + (self.distortion(grid) if self.distortion else 0)
        for order in range(self.distortion.order if self.distortion else 1, _MAX_INVERSE_ORDER + 1):
            inverse = Polynomial.fitted(ideal, grid - ideal, powers(order))
            if np.abs(ideal + inverse(ideal) - grid).max() < _INVERSE_PRECISION_PX:
                break
        return inverse

    def cards(self) -> list[Card]:
        code = self.projection + ("-SIP" if self.distortion else "")
        cards = self.reference.cards(code, _PROJECTION_NAMES[self.projection]) + self.size_cards()
        if self.distortion:
            cards += self.distortion.cards(("A", "B")) + self.inverse_distortion().cards(("AP", "BP"))
        return cards
