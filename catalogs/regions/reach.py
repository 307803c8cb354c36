"""Tell from the outline of a file, or of a group of its rows, that it holds no star of a region."""

import math
from typing import NamedTuple

import numpy as np

from catalogs.regions.region import Region, cone_around_box
from catalogs.sky.sphere import ra_dec_deg, separation_rad

_ROUNDING_DEG = 1e-6


class BoundingBox(NamedTuple):
    """In degrees. It runs eastward from `west`, and is 360 wide around a pole."""

    west: float
    width: float
    south: float
    north: float

    def padded(self, margin: float) -> "BoundingBox":
        """A box that also holds everything within a margin of this one."""
        widest_dec = max(-self.south, self.north)
        south = max(self.south - margin, -90.0)
        north = min(self.north + margin, 90.0)
        if widest_dec + margin >= 90:
            return BoundingBox(0.0, 360.0, south, north)
        sideways = math.degrees(math.asin(math.sin(math.radians(margin)) / math.cos(math.radians(widest_dec))))
        return BoundingBox(self.west - sideways, min(self.width + 2 * sideways, 360.0), south, north)

    def overlaps(self, other: "BoundingBox") -> bool:
        in_ra = (other.west - self.west) % 360 <= self.width or (self.west - other.west) % 360 <= other.width
        return in_ra and self.south <= other.north and other.south <= self.north


def bounding_box(region: Region) -> BoundingBox:
    """A box that holds a region."""
    if region.box:
        return BoundingBox(region.box.ra[0], region.box.width_deg, *region.box.dec)
    ra, dec, radius = region.bounding_cone()
    return BoundingBox(ra, 0.0, dec, dec).padded(radius)


class RegionReach:
    """A region, and the sky within `margin_deg` of it."""

    def __init__(self, region: Region, margin_deg: float = 0.0) -> None:
        self.margin_deg = margin_deg
        margin_deg += _ROUNDING_DEG
        self._box = bounding_box(region).padded(margin_deg)
        self._centres, radius_deg = region.covering_cones()
        self._radius_deg = radius_deg + margin_deg

    def touches(self, centre: np.ndarray, radius_deg: float) -> bool:
        """Whether a cone around a unit vector may overlap it."""
        ra, dec = map(float, ra_dec_deg(centre))
        is_near = math.degrees(separation_rad(self._centres, centre).min()) <= radius_deg + self._radius_deg
        return is_near and self._box.overlaps(BoundingBox(ra, 0.0, dec, dec).padded(radius_deg))

    def touches_box(self, box: BoundingBox) -> bool:
        """Whether a box may overlap it."""
        return self._box.overlaps(box) and cone_around_box(*box).touches(self._centres, self._radius_deg)
