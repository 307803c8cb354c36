"""Equal-area views of the sky, east to the left, and the choice of those that show a footprint."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from astropy.wcs import WCS

from catalogs.sky.sphere import normalised, ra_dec_deg, separation_rad, unit_vectors

_WIDEST_PATCH_RAD = math.radians(65)
_WIDEST_HALF = 1.4  # the corners of a square view are then still on the sky
_MOST_PATCHES = 6
_MARGIN = 1.1
_SQUARES = 24  # across a view, to judge how much of it is filled
_MOST_ELONGATED = 2.0


@dataclass(frozen=True)
class View:
    """A rectangle around a position, north up, in a plane whose unit is a radian at that position."""

    ra_deg: float
    dec_deg: float
    half_width: float = 1.0
    half_height: float = 1.0
    projection: str = "ZEA"  # Lambert's azimuthal projection, by its FITS code

    @property
    def whole_sky(self) -> bool:
        return self == WHOLE_SKY

    @property
    def centre(self) -> np.ndarray:
        return unit_vectors(self.ra_deg, self.dec_deg)

    @cached_property
    def wcs(self) -> WCS:
        """The projection. Its 0-based pixel coordinates are those of the plane."""
        wcs = WCS(naxis=2)
        wcs.wcs.ctype = [f"RA---{self.projection}", f"DEC--{self.projection}"]
        wcs.wcs.crval = [self.ra_deg, self.dec_deg]
        wcs.wcs.crpix = [1, 1]
        wcs.wcs.cdelt = np.degrees([-1, 1])
        wcs.wcs.lonpole = 0 if self.whole_sky else 180
        return wcs

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """The x and y of unit vectors, along the last axis."""
        return np.stack(self.wcs.wcs_world2pix(*ra_dec_deg(vectors), 0), axis=-1)

    def directions(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Unit vectors at points of the plane; NaN off the sky."""
        return unit_vectors(*self.wcs.wcs_pix2world(x, y, 0))

    def shows(self, vectors: np.ndarray) -> np.ndarray:
        return (np.abs(self.project(vectors)) <= (self.half_width, self.half_height)).all(axis=-1)


WHOLE_SKY = View(180.0, 0.0, half_width=2 * math.sqrt(2), half_height=math.sqrt(2), projection="AIT")


def view_at(vector: np.ndarray, half_width: float = 1.0) -> View:
    """A square view around a direction."""
    ra, dec = map(float, ra_dec_deg(vector))
    return View(ra, dec, half_width, half_width)


def cone_around(vectors: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean of some unit vectors, and the angle in radians from it to the farthest."""
    centre = normalised(vectors.sum(axis=0) + 1e-9 * vectors[0])  # the sum alone may be zero
    return centre, float(separation_rad(vectors, centre).max())


def _patch_view(vectors: np.ndarray, pad_rad: float) -> View:
    centre, radius = cone_around(vectors)
    view = view_at(centre)
    if math.radians(90 - abs(view.dec_deg)) < radius / 10:
        view = View(0.0, math.copysign(90, view.dec_deg))
    else:
        points = view.project(vectors)
        view = view_at(view.directions(*(points.min(axis=0) + points.max(axis=0)) / 2))
    reach = np.abs(view.project(vectors)).max(axis=0)
    width, height = np.minimum(reach * _MARGIN + pad_rad, _WIDEST_HALF).tolist()
    return replace(view, half_width=max(width, height), half_height=max(height, width / _MOST_ELONGATED))


def _fills_its_view(vectors: np.ndarray, pad_rad: float) -> bool:
    """A few far-apart specks do not, and would look no better for a view of their own."""
    view = _patch_view(vectors, pad_rad)
    squares = np.unique(np.floor(view.project(vectors) / view.half_width * _SQUARES / 2), axis=0)
    return view.half_width < _SQUARES * pad_rad or len(squares) > _SQUARES / 2


def _patches(vectors: np.ndarray, pad_rad: float) -> list[np.ndarray]:
    """Directions in as many well separated groups as there are, if that is only a few; or else in one."""
    best = [vectors]
    _, whole_radius = cone_around(vectors)
    distances = [np.linalg.norm(vectors - vectors[0], axis=1)]
    for count in range(2, _MOST_PATCHES + 1):
        nearest = np.min(distances, axis=0)
        if nearest.max() <= pad_rad:
            break
        distances.append(np.linalg.norm(vectors - vectors[nearest.argmax()], axis=1))
        owners = np.argmin(distances, axis=0)
        groups = [vectors[owners == group] for group in range(count)]
        centres, radii = map(np.array, zip(*map(cone_around, groups), strict=True))
        apart = separation_rad(centres[:, None], centres) > 1.5 * (radii[:, None] + radii + 2 * pad_rad)
        separate = (apart | np.eye(count, dtype=bool)).all() and radii.max() < whole_radius / 3
        if separate and all(_fills_its_view(group, pad_rad) for group in groups):
            best = groups
    return best


def views_of(vectors: np.ndarray, pad_rad: float) -> list[View]:
    """The whole sky, or one view for each patch, to show directions and `pad_rad` around them."""
    patches = _patches(vectors, pad_rad) if len(vectors) else []
    if not patches or any(cone_around(patch)[1] > _WIDEST_PATCH_RAD for patch in patches):
        return [WHOLE_SKY]
    return sorted((_patch_view(patch, pad_rad) for patch in patches), key=lambda view: view.ra_deg)
