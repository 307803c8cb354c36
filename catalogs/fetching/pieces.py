"""Divide a region into boxes that share no star, and write the ADQL that asks for one."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from catalogs.base.errors import InputError
from catalogs.expressions.syntax import Node, parse
from catalogs.regions.region import Box, Region
from catalogs.sky.sphere import separation_rad, unit_vectors
from catalogs.surveys.profile import Archive, Profile

# Small enough that a service answers at once away from the galactic plane. Denser pieces are split on demand.
PIECE_DEG2 = 4.0
_PADDING_DEG = 1e-6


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

    def halves(self) -> tuple["Piece", "Piece"]:
        first, second = replace(self, name=self.name + "0"), replace(self, name=self.name + "1")
        if self.size_deg[0] > self.size_deg[1]:
            middle = (self.west + self.east) / 2
            return replace(first, east=middle), replace(second, west=middle)
        middle = (self.south + self.north) / 2
        return replace(first, north=middle), replace(second, south=middle)

    def bounding_cone(self) -> tuple[float, float, float]:
        box = Box(ra=(self.west, self.east), dec=(max(-90.0, self.south), min(90.0, self.north)))
        return Region(box=box).bounding_cone()


class Tiling:
    """The pieces that may hold stars of a region; None is the whole sky."""

    def __init__(self, region: Region | None) -> None:
        self._region = region
        self._cones = region.covering_cones() if region and not region.box else None

    def pieces(self) -> list[Piece]:
        waiting, found = list(self._bounds()), []
        while waiting:
            if math.prod((piece := waiting.pop()).size_deg) > PIECE_DEG2:
                waiting += self.split(piece)
            else:
                found.append(piece)
        return found[::-1]

    def split(self, piece: Piece) -> list[Piece]:
        return [half for half in piece.halves() if self._touches(half)]

    def _touches(self, piece: Piece) -> bool:
        if self._cones is None:
            return True
        (centres, reach_deg), (ra, dec, radius_deg) = self._cones, piece.bounding_cone()
        return bool(np.degrees(separation_rad(centres, unit_vectors(ra, dec)).min()) <= reach_deg + radius_deg)

    def _bounds(self) -> Iterator[Piece]:
        """One box around the region, or two where it crosses RA 0."""
        west, width, south, north = 0.0, 360.0, -90.0, 90.0
        if self._region and (box := self._region.box):
            west, width, (south, north) = box.ra[0], box.width_deg, box.dec
        elif self._region:
            ra, dec, radius = self._region.bounding_cone()
            south, north = max(-90.0, dec - radius), min(90.0, dec + radius)
            if abs(dec) + radius < 90:
                half = math.degrees(math.asin(math.sin(math.radians(radius)) / math.cos(math.radians(dec))))
                west, width = ra - half, 2 * half
        width, north = width + _PADDING_DEG, north + _PADDING_DEG
        west, width = (0.0, 360.0) if width >= 360 else (west % 360, width)
        yield Piece("a", west, min(360.0, west + width), south, north)
        if west + width > 360:
            yield Piece("b", 0.0, west + width - 360, south, north)


class Query:
    """ADQL for the pieces of one survey."""

    def __init__(self, profile: Profile, archive: Archive, band: str, faintest_mag: float | None) -> None:
        if not re.fullmatch(r'(\w+|"[^"]+")(\.(\w+|"[^"]+"))*', archive.table, re.ASCII):
            raise InputError(f"survey {profile.name}: {archive.table!r} is not a table's name; put it in double quotes")
        self._profile, self._archive = profile, archive
        ra, dec = self._column("ra"), self._column("dec")
        if ra is None or dec is None:
            raise InputError(f"survey {profile.name}: list the columns of ra and dec under archive.columns")
        self._ra, self._dec = ra, dec
        self._bright_enough = "" if faintest_mag is None else self._magnitude_condition(band, faintest_mag)

    def adql(self, piece: Piece) -> str:
        """The cone lets the service use its spatial index; the box makes the pieces fit exactly."""
        ra, dec, radius = piece.bounding_cone()
        return (
            f"SELECT {', '.join(map(self._quoted, self._archive.columns))} FROM {self._archive.table} "
            f"WHERE 1 = CONTAINS(POINT('ICRS', {self._ra}, {self._dec}), "
            f"CIRCLE('ICRS', {ra:.9f}, {dec:.9f}, {radius + 1e-5:.9f})) "
            f"AND {self._ra} >= {piece.west:.12f} AND {self._ra} < {piece.east:.12f} "
            f"AND {self._dec} >= {piece.south:.12f} AND {self._dec} < {piece.north:.12f}{self._bright_enough}"
        )

    def _quoted(self, name: str) -> str:
        """Quoted names match by case. A service that needs its table quoted, as VizieR does, relies on that."""
        if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and not self._archive.table.endswith('"'):
            return name
        return '"' + name.replace('"', '""') + '"'

    def _column(self, field: str) -> str | None:
        own = {name.lower(): name for name in self._archive.columns}
        spellings = (spelling.lower() for spelling in self._profile.columns.get(field, ()))
        return next((self._quoted(own[spelling]) for spelling in spellings if spelling in own), None)

    def _magnitude_condition(self, band: str, faintest_mag: float) -> str:
        """A condition that every star of the band passes if it is bright enough, whichever fallback ranks it."""
        tests: list[str] = []
        preferred: list[str] = []
        for tree in map(parse, self._profile.bands[band]):
            columns = [name for name in map(self._column, tree.columns()) if name]
            if len(columns) < len(list(tree.columns())):
                continue
            if (shift := _shift(tree)) is None:
                return ""
            test = " OR ".join(f"{name} <= {faintest_mag - shift + 0.001:.3f}" for name in columns)
            tests.append(f"(({' OR '.join(preferred)}) AND ({test}))" if preferred else test)
            preferred = preferred or [f"{name} IS NULL" for name in columns]
        return f" AND ({' OR '.join(tests)})" if tests else ""


def _shift(tree: Node) -> float | None:
    """What an expression adds to the brightest of its columns, at least; None if it is not that simple."""
    if tree.kind == "column":
        return 0.0
    if tree.kind == "nullif":
        return _shift(tree.operands[0])
    if tree.kind in ("+", "-", "/") and tree.operands[1].kind == "number":
        inner, number = tree.operands[0], float(tree.operands[1].value)
        if tree.kind == "/":
            is_mean = number == 2 and inner.kind == "+" and all(it.kind == "column" for it in inner.operands)
            return 0.0 if is_mean else None
        if (shift := _shift(inner)) is not None:
            return shift + number if tree.kind == "+" else shift - number
    return None
