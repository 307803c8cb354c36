"""Equal-area views of the sky, east to the left, and the choice of those that show a footprint."""

import math
from dataclasses import dataclass

import numpy as np

from catalogs.sky.sphere import normalised, ra_dec_deg, separation_rad, tangent_frame, unit_vectors

_WIDEST_ZOOM_RAD = math.radians(65)
_MOST_PATCHES = 6
_MARGIN = 1.1
_SQUARES = 24  # across a view, to judge how much of it is filled
_MOST_ELONGATED = 2.0


@dataclass(frozen=True)
class WholeSky:
    """Hammer-Aitoff, with RA 180 in the middle."""

    half_width: float = 2 * math.sqrt(2)
    half_height: float = math.sqrt(2)

    def place(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> np.ndarray:
        half_ra, dec = np.radians(180 - ra_deg) / 2, np.radians(dec_deg)
        scale = np.sqrt(2 / (1 + np.cos(dec) * np.cos(half_ra)))
        return np.stack([2 * scale * np.cos(dec) * np.sin(half_ra), scale * np.sin(dec)], axis=-1)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        return self.place(*ra_dec_deg(vectors))

    def directions(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Unit vectors at points of the plane; NaN off the sky."""
        squared = 1 - (x / 4) ** 2 - (y / 2) ** 2
        z = np.sqrt(np.where(squared >= 0.5, squared, np.nan))
        ra = 180 - 2 * np.degrees(np.arctan2(z * x, 2 * (2 * z * z - 1)))
        return unit_vectors(ra, np.degrees(np.arcsin(np.clip(z * y, -1, 1))))


@dataclass(frozen=True)
class Zoom:
    """Lambert's azimuthal projection, north up; the plane is in radians at its centre."""

    ra_deg: float
    dec_deg: float
    half_width: float
    half_height: float

    def place(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> np.ndarray:
        return self.project(unit_vectors(ra_deg, dec_deg))

    def project(self, vectors: np.ndarray) -> np.ndarray:
        local = vectors @ tangent_frame(self.ra_deg, self.dec_deg).T
        return local[..., :2] * [-1, 1] * np.sqrt(2 / np.maximum(1 + local[..., 2:], 1e-12))

    def directions(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        squared = x * x + y * y
        scale = np.sqrt(1 - squared / 4)
        return np.stack([-x * scale, y * scale, 1 - squared / 2], axis=-1) @ tangent_frame(self.ra_deg, self.dec_deg)


View = WholeSky | Zoom


def _cone(vectors: np.ndarray) -> tuple[np.ndarray, float]:
    centre = normalised(vectors.sum(axis=0) + 1e-9 * vectors[0])
    return centre, float(separation_rad(vectors, centre).max())


def _zoom(vectors: np.ndarray, pad_rad: float) -> Zoom:
    centre, radius = _cone(vectors)
    ra, dec = map(float, ra_dec_deg(centre))
    if math.radians(90 - abs(dec)) < radius / 10:
        ra, dec = 0.0, math.copysign(90, dec)
    else:
        first = Zoom(ra, dec, 1, 1)
        points = first.project(vectors)
        ra, dec = map(float, ra_dec_deg(first.directions(*(points.min(axis=0) + points.max(axis=0)) / 2)))
    width, height = np.minimum(np.abs(Zoom(ra, dec, 1, 1).project(vectors)).max(axis=0) * _MARGIN + pad_rad, 1.4)
    return Zoom(ra, dec, float(max(width, height)), float(max(height, width / _MOST_ELONGATED)))


def _fills_its_view(vectors: np.ndarray, pad_rad: float) -> bool:
    """A few far-apart specks do not, and would look no better for a view of their own."""
    zoom = _zoom(vectors, pad_rad)
    squares = np.unique(np.floor(zoom.project(vectors) / zoom.half_width * _SQUARES / 2), axis=0)
    return zoom.half_width < _SQUARES * pad_rad or len(squares) > _SQUARES / 2


def _patches(vectors: np.ndarray, pad_rad: float) -> list[np.ndarray]:
    """Directions in as many well separated groups as there are, if that is only a few; or else in one."""
    best, whole_radius = [vectors], _cone(vectors)[1]
    distances = [np.linalg.norm(vectors - vectors[0], axis=1)]
    for count in range(2, _MOST_PATCHES + 1):
        nearest = np.min(distances, axis=0)
        if nearest.max() <= pad_rad:
            break
        distances.append(np.linalg.norm(vectors - vectors[nearest.argmax()], axis=1))
        owners = np.argmin(distances, axis=0)
        groups = [vectors[owners == group] for group in range(count)]
        centres, radii = map(np.array, zip(*map(_cone, groups), strict=True))
        apart = separation_rad(centres[:, None], centres) > 1.5 * (radii[:, None] + radii + 2 * pad_rad)
        separate = (apart | np.eye(count, dtype=bool)).all() and radii.max() < whole_radius / 3
        if separate and all(_fills_its_view(group, pad_rad) for group in groups):
            best = groups
    return best


def views_of(vectors: np.ndarray, pad_rad: float) -> list[View]:
    """The whole sky, or one zoomed view for each patch, to show directions and `pad_rad` around them."""
    patches = _patches(vectors, pad_rad) if len(vectors) else []
    if not patches or any(_cone(patch)[1] > _WIDEST_ZOOM_RAD for patch in patches):
        return [WholeSky()]
    return [*sorted((_zoom(patch, pad_rad) for patch in patches), key=lambda zoom: zoom.ra_deg)]
