"""What a recipe may say about its catalogs, their curation and their simulation."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from catalogs.base.settings import Settings, Text, Year
from catalogs.expressions.syntax import parse
from catalogs.regions.region import Region


def _checked_filter(text: str) -> str:
    parse(text)
    return text


Filter = Annotated[Text, AfterValidator(_checked_filter)]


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

    ra: Literal["deg", "rad", "hour"] | None = Field(
        default=None, description="Default: degrees, or hours where the text is sexagesimal."
    )
    dec: Literal["deg", "rad"] | None = Field(default=None, description="Default: degrees.")
    flux: Literal["Jy", "mJy", "uJy", "nJy", "maggy", "nanomaggy"] | None = Field(
        default=None, description="Turns fluxes into AB magnitudes."
    )
    motion: Literal["mas/yr", "uas/yr", "arcsec/yr", "deg/yr", "rad/yr", "s/yr"] | None = Field(
        default=None, description="Default: mas/yr. s/yr is seconds of time in RA, and arcsec in Dec."
    )


class CatalogSettings(Settings):
    """One catalog of stars."""

    survey: Text | None = Field(
        default=None,
        description="usnob, 2mass, sdss, galex, gaia, gaia-bright (embedded), or the path of your own profile. "
        "Left out, it is detected where the columns make it plain; 'none' prevents that.",
    )
    path: Text | None = Field(
        default=None, description="A file, folder, glob or HATS catalog, relative to the recipe; or a URL."
    )
    more_paths: tuple[Text, ...] = Field(default=(), description="Further paths or URLs of the same catalog.")
    band: Text | None = Field(
        default=None, description="The survey's band that ranks the stars. Default: the profile's."
    )
    columns: Columns = Field(default_factory=lambda: Columns(), description="Which columns hold what.")
    units: Units = Field(default_factory=lambda: Units(), description="Units that the file does not declare.")
    frame: Literal["icrs", "fk5", "fk4", "fk4-no-e", "galactic", "ecliptic", "supergalactic"] | None = Field(
        default=None, description="The frame of the positions. Default: what the file declares, or else ICRS."
    )
    equinox: Annotated[str, Field(pattern=r"^[BJ]?(1[89]|2[01])\d\d(\.\d+)?$", coerce_numbers_to_str=True)] | None = (
        Field(default=None, description="Of the frame, as in B1950. Default: B1950 for the FK4, and else J2000.")
    )
    ranking: Literal["brightness", "order"] = Field(
        default="brightness", description="'order' takes the rows of each file as brightest first, with no magnitude."
    )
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
        default=None, description="Julian year of the catalog's positions. Default: the file's, or the profile's."
    )
    pmra_includes_cos_dec: bool = Field(
        default=True, description="Whether the RA motion is an angle on the sky, as in Gaia."
    )
    quality_cuts: bool = Field(default=True, description="Apply the default cuts of the survey's profile.")
    filter: Filter | None = Field(
        default=None, description="Keep the rows of this catalog for which a condition holds."
    )
    magnitude_offset: Annotated[float, Field(ge=-50, le=50)] | Literal["auto", "auto_or_zero"] = Field(
        default=0.0,
        description="Added to every magnitude, to share a scale with other catalogs. 'auto' measures it; "
        "'auto_or_zero' does too, but adds nothing if the catalogs share too few stars.",
    )
    position_error_arcsec: float | None = Field(
        default=None, gt=0, le=3600, description="Typical error of a position. Default: the profile's, or 0.1."
    )

    @field_validator("path", "survey", mode="before")
    @classmethod
    def _path_as_text(cls, path: Any) -> Any:
        return str(path) if isinstance(path, Path) else path

    @model_validator(mode="after")
    def _has_stars(self) -> Self:
        if self.path is None and self.survey is None:
            raise ValueError("give the path of a catalog, or survey: gaia-bright for the embedded one")
        if self.path is None and self.more_paths:
            raise ValueError("more_paths adds to a path; give the first as path")
        return self

    @model_serializer(mode="wrap")
    def _without_empty_paths(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A manifest lists `more_paths` only if there are any, so that an index of one path has the same bytes."""
        return {key: value for key, value in serialize(self).items() if value or key != "more_paths"}

    @property
    def paths(self) -> list[str]:
        return [self.path, *self.more_paths] if self.path else []

    @property
    def measures_offset(self) -> bool:
        return isinstance(self.magnitude_offset, str)

    def at_paths(self, paths: Sequence[str]) -> Self:
        """The same settings for other files."""
        return self.model_copy(update={"path": paths[0] if paths else None, "more_paths": tuple(paths[1:])})


class CurateSettings(Settings):
    """The steps between the catalogs and the index. Each is optional, and each is counted."""

    region: Region | None = Field(default=None, description="Keep only this part of the sky.")
    magnitude: tuple[float | None, float | None] | None = Field(
        default=None, description="Brightest and faintest magnitude to keep, inclusive; null leaves an end open."
    )
    filter: Filter | None = Field(
        default=None, description='Keep the rows for which a condition holds, as in "ruwe < 1.4".'
    )
    epoch: Year | None = Field(default=None, description="Move stars by their proper motions to this Julian year.")
    keep_motions: bool | None = Field(
        default=None,
        description="Keep the proper motions, so that the solver moves stars to each picture's date. By default they "
        "are kept if their epoch is known; true refuses motions that have none.",
    )
    bad_rows: Literal["stop", "drop"] = Field(
        default="stop",
        description="What to do at an impossible position or an unreadable value, or if over 1% of the rows have no "
        "position.",
    )
    missing_magnitude: Literal["drop", "last", "stop"] = Field(
        default="drop", description="What to do with a row that has no magnitude; 'last' ranks it after all others."
    )
    missing_motion: Literal["keep", "drop"] = Field(
        default="keep",
        description="With epoch or keep_motions: true, whether a star with no proper motion stays in place, or goes.",
    )
    merge_radius_arcsec: float | None = Field(
        default=None, ge=0, le=600, description="Of stars closer together than this, keep the brightest."
    )
    overlap_radius_arcsec: float = Field(
        default=2.0, gt=0, le=600, description="A star this close to one of an earlier catalog is the same star."
    )
    remove_lines: bool = Field(default=False, description="Remove lines and diffraction spikes of false stars.")

    @property
    def needs_motions(self) -> bool:
        """Whether the recipe asks for motions, and does not merely take those that there are."""
        return self.epoch is not None or bool(self.keep_motions)

    def without_motions(self) -> Self:
        return self.model_copy(update={"keep_motions": False})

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
