"""The shape of a catalog's footprint, which can show whether its positions are read in the right unit."""

import math
from collections.abc import Sequence

import numpy as np

from catalogs.sky.sphere import normalised, ra_dec_deg, tangent_frame, unit_vectors

# Shares of the circle on the longest chord. A cone with 100 stars fills 0.85, and no rectangle more than 0.64.
_ROUND = 0.78
_NOT_ROUND = 0.7
# Shares of the smallest rectangle around the outline. An ellipse fills 0.79.
_RECTANGULAR = 0.85
_NOT_RECTANGULAR = 0.75
# A box along RA and Dec is one in any unit: a strip of 1 hour by 1 degree looks square when it is read in degrees.
_LEAST_TILT_DEG = 10


def convex_outline(points: np.ndarray) -> np.ndarray:
    """The corners of the convex hull of (n, 2) points, in their order around it."""
    from scipy.spatial import ConvexHull

    return points[ConvexHull(points, qhull_options="QJ").vertices] if len(points) > 3 else points


class SkyOutline:
    """A convex outline from its corners in RA and Dec, in a projection that keeps circles round."""

    def __init__(self, corners_deg: np.ndarray) -> None:
        vectors = unit_vectors(*corners_deg.T)
        centre = normalised(vectors.sum(axis=0))
        east, north, outward = tangent_frame(*ra_dec_deg(centre)) @ vectors.T
        corners = (east + 1j * north) / np.maximum(1 + outward, 1e-9)
        following = np.roll(corners, -1)
        area = abs((corners.conj() * following).imag.sum()) / 2
        chord = np.abs(corners[:, None] - corners).max()
        # The smallest rectangle lies along one of the sides.
        directions = np.angle(following - corners)
        turned = corners * np.exp(-1j * directions[:, None])
        rectangles = np.ptp(turned.real, axis=1) * np.ptp(turned.imag, axis=1)
        self.circle_share = area / (math.pi / 4 * chord**2) if chord else 0.0
        self.rectangle_share = area / rectangles.min() if rectangles.min() else 0.0
        self.tilt_deg = 45 - abs(math.degrees(directions[rectangles.argmin()]) % 90 - 45)

    def is_plainer_than(self, rivals: Sequence["SkyOutline"]) -> bool:
        """Whether this is a circle, or a tilted rectangle such as a detector's, and no rival is."""
        if self.circle_share > _ROUND:
            return all(rival.circle_share < _NOT_ROUND for rival in rivals)
        is_detector = self.rectangle_share > _RECTANGULAR and self.tilt_deg > _LEAST_TILT_DEG
        return is_detector and all(rival.rectangle_share < _NOT_RECTANGULAR for rival in rivals)
