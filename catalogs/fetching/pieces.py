"""Divide a region into boxes that share no star."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from catalogs.regions.region import BoundingCone, Region, cone_around_box

# Small enough that a service answers at once away from the galactic plane. Denser pieces are split on demand.
PIECE_DEG2 = 4.0
_PADDING_DEG = 1e-6  # a region includes its eastern and northern edges, and a piece does not


@dataclass(frozen=True)
class Piece:
    """A box that includes its western and southern edges only. Its name records the halvings that made it."""

    name: str
    west: float
    east: float
    south: float
    north: float

    @property
    def size_deg(self) -> tuple[float, float]:
        """The greatest width on the sky, and the height."""
        nearest_equator = min(max(0.0, self.south), self.north)
        return (self.east - self.west) * math.cos(math.radians(nearest_equator)), self.north - self.south

    def halves(self) -> list["Piece"]:
        """The piece divided across its longer side."""
        first = replace(self, name=self.name + "0")
        second = replace(self, name=self.name + "1")
        width, height = self.size_deg
        if width > height:
            middle = (self.west + self.east) / 2
            return [replace(first, east=middle), replace(second, west=middle)]
        middle = (self.south + self.north) / 2
        return [replace(first, north=middle), replace(second, south=middle)]

    def bounding_cone(self) -> BoundingCone:
        """A cone that holds the piece."""
        return cone_around_box(self.west, self.east - self.west, self.south, min(90.0, self.north))


class RegionPieces:
    """The pieces that may hold stars of a region; None is the whole sky."""

    def __init__(self, region: Region | None) -> None:
        self._region = region
        self._cones = region.covering_cones() if region and not region.box else None

    def pieces(self) -> list[Piece]:
        """Pieces of at most PIECE_DEG2 that together cover the region."""
        waiting = list(self._bounds())
        found = []
        while waiting:
            piece = waiting.pop()
            if math.prod(piece.size_deg) > PIECE_DEG2:
                waiting += self.split(piece)
            else:
                found.append(piece)
        return found[::-1]

    def split(self, piece: Piece) -> list[Piece]:
        """Those halves of a piece that may touch the region."""
        return [half for half in piece.halves() if not self._cones or half.bounding_cone().touches(*self._cones)]

    def _bounds(self) -> Iterator[Piece]:
        """One box around the region, or two where it crosses RA 0."""
        west = 0.0
        width = 360.0
        south = -90.0
        north = 90.0
        if self._region and (box := self._region.box):
            west = box.ra[0]
            width = box.width_deg
            south, north = box.dec
        elif self._region:
            ra, dec, radius = self._region.bounding_cone()
            south = max(south, dec - radius)
            north = min(north, dec + radius)
            if abs(dec) + radius < 90:
                width = 2 * math.degrees(math.asin(math.sin(math.radians(radius)) / math.cos(math.radians(dec))))
                west = ra - width / 2
        north += _PADDING_DEG
        width = min(360.0, width + _PADDING_DEG)
        west = west % 360 if width < 360 else 0.0
        yield Piece("a", west, min(360.0, west + width), south, north)
        if west + width > 360:
            yield Piece("b", 0.0, west + width - 360, south, north)
