"""A cone, a box or a MOC, as a recipe gives it."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from catalogs.base.settings import Settings, Text
from catalogs.sky.sphere import ra_dec_deg, separation_rad, unit_vectors

if TYPE_CHECKING:
    from catalogs.regions.moc import Moc


def _checked_dec(dec: float) -> float:
    if not -90 <= dec <= 90:
        raise ValueError(f"a declination of {dec:g} is past the pole; give degrees from -90 to 90")
    return dec


class Cone(Settings):
    """All the sky within a radius of a point."""

    ra: float = Field(description="Right ascension of the centre, ICRS degrees; any value wraps.")
    dec: float = Field(description="Declination of the centre, degrees.")
    radius_deg: float = Field(gt=0, le=180, description="Radius, degrees.")

    _check_dec = field_validator("dec")(_checked_dec)


class Box(Settings):
    """A range of right ascension and a range of declination."""

    ra: tuple[float, float] = Field(description="From and to, eastward, in degrees: [350, 10] crosses RA 0.")
    dec: tuple[float, float] = Field(description="Southern and northern edge, degrees.")

    @field_validator("ra")
    @classmethod
    def _check_ra(cls, ra: tuple[float, float]) -> tuple[float, float]:
        if ra[0] >= ra[1] and (ra[0] - ra[1]) % 360 == 0:
            raise ValueError("the box has no width; give two different values, or [0, 360] for a whole ring")
        return ra

    @field_validator("dec")
    @classmethod
    def _check_dec(cls, dec: tuple[float, float]) -> tuple[float, float]:
        if _checked_dec(dec[0]) >= _checked_dec(dec[1]):
            raise ValueError("put the smaller value first")
        return dec

    @property
    def width_deg(self) -> float:
        """The extent in right ascension."""
        span = self.ra[1] - self.ra[0]
        return 360.0 if span >= 360 else span % 360


class Region(Settings):
    """A part of the sky: exactly one of a cone, a box and a MOC."""

    cone: Cone | None = Field(default=None, description="A circle: {ra, dec, radius_deg}.")
    box: Box | None = Field(default=None, description="A box: {ra: [from, to], dec: [from, to]}.")
    moc: Text | None = Field(
        default=None,
        description="A Multi-Order Coverage map: a FITS, JSON or text file, or text such as '5/100-120 6/7'.",
    )

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if sum(shape is not None for shape in (self.cone, self.box, self.moc)) != 1:
            raise ValueError("give exactly one of cone, box and moc")
        return self

    @property
    def moc_file(self) -> Path | None:
        """The file that holds the MOC, unless it is written out in place."""
        inline = self.moc is None or ("/" in self.moc and not self.moc.strip("0123456789/-, \n"))
        return None if inline else Path(str(self.moc)).expanduser()

    def anchored(self, base: Path) -> "Region":
        """The same region, with a MOC's relative path resolved against `base`."""
        return self if self.moc_file is None else Region(moc=str((base / self.moc_file).absolute()))

    def contains(self, ra_deg: ArrayLike, dec_deg: ArrayLike) -> np.ndarray:
        """Which positions lie in the region, edges included."""
        ra, dec = np.broadcast_arrays(np.asarray(ra_deg, dtype=float), np.asarray(dec_deg, dtype=float))
        if self.box:
            eastward = (ra - self.box.ra[0]) % 360
            return (dec >= self.box.dec[0]) & (dec <= self.box.dec[1]) & (eastward <= self.box.width_deg)
        if self.cone:
            inside = np.array(np.abs(dec - self.cone.dec) <= self.cone.radius_deg)
            offsets = unit_vectors(ra[inside], dec[inside]) - unit_vectors(self.cone.ra, self.cone.dec)
            chord = 2 * math.sin(math.radians(self.cone.radius_deg) / 2) + 1e-15
            inside[inside.copy()] = np.einsum("ij,ij->i", offsets, offsets) <= chord**2
            return inside
        return self._moc().contains(ra, dec)

    def bounding_cone(self) -> tuple[float, float, float]:
        """RA, Dec and radius, in degrees, of a cone that holds the whole region."""
        if self.cone:
            return self.cone.ra % 360, self.cone.dec, self.cone.radius_deg
        if self.box is None:
            return self._moc().bounding_cone()
        (south, north), width = self.box.dec, self.box.width_deg
        cones = [(0.0, 90.0, 90 - south), (0.0, -90.0, 90 + north)]
        if width <= 180:  # then the farthest point from the middle is a corner
            centre = unit_vectors(self.box.ra[0] + width / 2, (south + north) / 2)
            radius = separation_rad(centre, unit_vectors(self.box.ra[0], [south, north])).max()
            ra, dec = ra_dec_deg(centre)
            cones.append((float(ra), float(dec), math.degrees(radius) + 1e-9))
        return min(cones, key=lambda cone: cone[2])

    def covering_cones(self) -> tuple[np.ndarray, float]:
        """The centres, as unit vectors, and the radius in degrees of equal cones that together hold the region."""
        if self.moc:
            return self._moc().covering_cones()
        ra, dec, radius_deg = self.bounding_cone()
        return unit_vectors([ra], [dec]), radius_deg

    def _moc(self) -> "Moc":
        from catalogs.regions.moc import load_moc

        return load_moc(self.moc_file or str(self.moc))
