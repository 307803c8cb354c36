"""What a recipe may say about its catalogs, their curation and their simulation."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from catalogs.curation.syntax import parse
from catalogs.sphere import ra_dec_deg, separation_rad, unit_vectors

if TYPE_CHECKING:
    from catalogs.curation.moc import Coverage

AngleUnit = Literal["deg", "rad", "hour"]
Text = Annotated[str, Field(min_length=1, max_length=4000)]
Year = Annotated[float, Field(ge=1000, le=3000)]


class Settings(BaseModel):
    """Settings refuse unknown keys and numbers that are not finite, and cannot change."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _checked_dec(dec: float) -> float:
    if not -90 <= dec <= 90:
        raise ValueError(f"a declination of {dec:g} is past the pole; give degrees from -90 to 90")
    return dec


def _checked_filter(text: str | None) -> str | None:
    if text is not None:
        parse(text)
    return text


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
        return self._coverage().contains(ra, dec)

    def bounding_cone(self) -> tuple[float, float, float]:
        """RA, Dec and radius, in degrees, of a cone that holds the whole region."""
        if self.cone:
            return self.cone.ra % 360, self.cone.dec, self.cone.radius_deg
        if self.box is None:
            return self._coverage().bounding_cone()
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
            return self._coverage().covering_cones()
        ra, dec, radius_deg = self.bounding_cone()
        return unit_vectors([ra], [dec]), radius_deg

    def _coverage(self) -> "Coverage":
        from catalogs.curation.moc import load_moc

        return load_moc(self.moc_file or str(self.moc))


class Columns(Settings):
    """Which columns hold what. Any that is left out is found from the survey's profile or from its name."""

    ra: Text | None = Field(default=None, description="Right ascension: degrees, radians, hours or sexagesimal.")
    dec: Text | None = Field(default=None, description="Declination: degrees, radians or sexagesimal.")
    mag: Text | None = Field(
        default=None,
        description="Magnitude that ranks the stars: a column, an element such as PSFMAG[2], or an expression.",
    )
    flux: Text | None = Field(
        default=None, description="Flux that ranks the stars, instead of mag: larger is brighter."
    )
    id: Text | None = Field(default=None, description="Identifier, kept exactly.")
    pmra: Text | None = Field(default=None, description="Proper motion in right ascension.")
    pmdec: Text | None = Field(default=None, description="Proper motion in declination.")
    epoch: Text | None = Field(default=None, description="Julian year of each row's position, where rows differ.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.mag and self.flux:
            raise ValueError("give mag or flux, not both")
        if (self.pmra is None) != (self.pmdec is None):
            raise ValueError("give both pmra and pmdec, or neither")
        return self


class Units(Settings):
    """Units of the columns, where the file declares none or the wrong ones."""

    ra: AngleUnit | None = Field(default=None, description="Default: degrees, or hours where the text is sexagesimal.")
    dec: Literal["deg", "rad"] | None = Field(default=None, description="Default: degrees.")
    flux: Literal["Jy", "mJy", "uJy", "nJy", "maggy", "nanomaggy"] | None = Field(
        default=None, description="Turns fluxes into AB magnitudes."
    )
    motion: Literal["mas/yr", "arcsec/yr", "deg/yr", "rad/yr"] | None = Field(
        default=None, description="Default: mas/yr."
    )


class CatalogSettings(Settings):
    """One source of stars."""

    survey: Text | None = Field(
        default=None,
        description="usnob, 2mass, sdss, galex, gaia, gaia-bright (embedded), or the path of your own profile. "
        "Left out, it is detected where the columns make it plain; 'none' prevents that.",
    )
    path: Text | None = Field(default=None, description="A file, folder, glob or HATS catalog, relative to the recipe.")
    band: Text | None = Field(
        default=None, description="The survey's band that ranks the stars. Default: the profile's."
    )
    columns: Columns = Field(default_factory=lambda: Columns(), description="Which columns hold what.")
    units: Units = Field(default_factory=lambda: Units(), description="Units that the file does not declare.")
    nulls: tuple[float, ...] | dict[str, tuple[float, ...]] = Field(
        default=(),
        description="Values that mean 'missing': a list for the brightness and motion columns, or lists by column. "
        "A magnitude of 90 or more, of either sign, always does.",
    )
    flux_zero_point: float | None = Field(
        default=None,
        ge=-80,
        le=80,
        description="The magnitude of a flux of 1. Default: from the flux's unit, or else 25.",
    )
    epoch: Year | None = Field(
        default=None, description="Julian year of the catalog's positions. Default: the profile's."
    )
    pmra_includes_cos_dec: bool = Field(
        default=True, description="Whether the RA motion is an angle on the sky, as in Gaia."
    )
    quality_cuts: bool = Field(default=True, description="Apply the default cuts of the survey's profile.")
    filter: Text | None = Field(default=None, description="Keep the rows of this catalog for which a condition holds.")
    magnitude_offset: Annotated[float, Field(ge=-50, le=50)] | Literal["auto"] = Field(
        default=0.0, description="Added to every magnitude, to share a scale with other catalogs; 'auto' measures it."
    )
    position_error_arcsec: float | None = Field(
        default=None, gt=0, le=3600, description="Typical error of a position. Default: the profile's, or 0.1."
    )

    _check_filter = field_validator("filter")(_checked_filter)

    @field_validator("path", "survey", mode="before")
    @classmethod
    def _path_as_text(cls, path: Any) -> Any:
        return str(path) if isinstance(path, Path) else path

    @model_validator(mode="after")
    def _has_source(self) -> Self:
        if self.path is None and self.survey is None:
            raise ValueError("give the path of a catalog, or survey: gaia-bright for the embedded one")
        return self


class CurateSettings(Settings):
    """The steps between the catalogs and the index. Each is optional, and each is counted."""

    region: Region | None = Field(default=None, description="Keep only this part of the sky.")
    magnitude: tuple[float | None, float | None] | None = Field(
        default=None, description="Brightest and faintest magnitude to keep, inclusive; null leaves an end open."
    )
    filter: Text | None = Field(
        default=None, description='Keep the rows for which a condition holds, as in "ruwe < 1.4".'
    )
    epoch: Year | None = Field(default=None, description="Move stars by their proper motions to this Julian year.")
    bad_rows: Literal["stop", "drop"] = Field(
        default="stop", description="What to do at a row with a missing or impossible position, or an unreadable value."
    )
    missing_magnitude: Literal["drop", "last", "stop"] = Field(
        default="drop", description="What to do with a row that has no magnitude; 'last' ranks it after all others."
    )
    missing_motion: Literal["keep", "drop"] = Field(
        default="keep",
        description="With an epoch: whether a star that has no proper motion stays where it is, or goes.",
    )
    merge_radius_arcsec: float | None = Field(
        default=None, ge=0, le=600, description="Of stars closer together than this, keep the brightest."
    )
    overlap_radius_arcsec: float = Field(
        default=2.0, gt=0, le=600, description="A star this close to one of an earlier catalog is the same star."
    )
    remove_lines: bool = Field(default=False, description="Remove lines and diffraction spikes of false sources.")

    _check_filter = field_validator("filter")(_checked_filter)

    @field_validator("magnitude")
    @classmethod
    def _ordered(cls, ends: tuple[float | None, float | None] | None) -> tuple[float | None, float | None] | None:
        if ends and ends[0] is not None and ends[1] is not None and ends[0] >= ends[1]:
            raise ValueError("put the smaller (brighter) value first")
        if ends and any(end is not None and abs(end) > 1000 for end in ends):
            raise ValueError("that is no magnitude; write null to leave an end open")
        return ends


class Simulation(Settings):
    """A simulated sky. The seed fixes every star, whatever part of the sky and depth is asked for."""

    seed: int = Field(default=0, ge=0, lt=2**63, description="Chooses the sky.")
    region: Region | None = Field(default=None, description="The part of the sky to simulate. Default: all of it.")
    limit_mag: float = Field(default=19.5, ge=0, le=28, description="Faintest magnitude.")
    plane_contrast: float = Field(
        default=4.0,
        ge=1,
        le=100,
        description="Density in the galactic plane over that at its poles; 1 gives a uniform sky.",
    )
    sky_limit_mag: float | None = Field(
        default=None, ge=0, le=28, description="Outside the region, also keep the stars brighter than this."
    )

    @model_validator(mode="after")
    def _sky_is_shallower(self) -> Self:
        if self.sky_limit_mag is not None and self.sky_limit_mag > self.limit_mag:
            raise ValueError("sky_limit_mag is fainter than limit_mag; make it the smaller of the two")
        return self
