"""What a survey's profile says, and how one is found."""

import functools
from pathlib import Path
from typing import Self

from pydantic import Field, ValidationError, model_validator

from catalogs.base.errors import InputError
from catalogs.base.settings import Settings, Year
from catalogs.base.yaml_text import read_yaml
from catalogs.expressions.syntax import parse
from catalogs.surveys.hosts import Archive, Host
from catalogs.tables import Table

EMBEDDED = "gaia-bright"  # the survey that comes with the package
_FOLDER = Path(__file__).parent
_OTHER_NAMES = {
    **dict.fromkeys(["usno-b", "usno-b1", "usno-b1.0", "usnob1"], "usnob"),
    "twomass": "2mass",
    "gaia_bright": EMBEDDED,
}


class QualityCut(Settings):
    """A condition that marks false or unusable rows of a survey."""

    name: str
    drop: str = Field(description="The rows for which this is true are removed.")
    bands: tuple[str, ...] = Field(default=(), description="The bands that the cut applies to. Default: all.")


class BulkFiles(Settings):
    """The text files without a header in which a whole survey is published."""

    names: str = Field(description="A glob that their names match.")
    columns: tuple[str, ...]

    def fits(self, table: Table) -> bool:
        """Whether a table has no header, and as many columns as these files."""
        return [column.name for column in table.columns] == [f"col{at + 1}" for at in range(len(self.columns))]


class Profile(Settings):
    """How to read one survey. `usnob.yaml` explains each key."""

    name: str
    title: str = ""
    epoch: Year | None = Field(default=None, description="Julian year of the positions, if all rows share one.")
    other_epochs: dict[str, Year] = Field(default={}, description="Columns of RA that are at another epoch.")
    position_error_arcsec: float = Field(default=0.1, gt=0)
    nulls: tuple[float, ...] = ()
    recognise: tuple[tuple[str, ...], ...] = Field(
        default=(), description="Sets of columns; any one set marks the survey."
    )
    columns: dict[str, tuple[str, ...]] = Field(description="For each field, its spellings in order of preference.")
    default_band: str
    bands: dict[str, tuple[str, ...]] = Field(description="Expressions of fields; a row takes the first with a value.")
    cuts: tuple[QualityCut, ...] = ()
    bulk: BulkFiles | None = None
    parquet: Host | None = Field(default=None, description="A public copy as HATS or as one Parquet file.")
    archive: Archive | None = None

    @model_validator(mode="after")
    def _fields_exist(self) -> Self:
        for band in (self.default_band, *(band for cut in self.cuts for band in cut.bands)):
            if band not in self.bands:
                raise ValueError(f"band {band!r} is not under bands; add it")
        for text in (*(text for choices in self.bands.values() for text in choices), *(cut.drop for cut in self.cuts)):
            if unknown := set(parse(text).columns()) - set(self.columns) - {"mag"}:
                raise ValueError(f"{text!r} uses {min(unknown)!r}; list its spellings under columns")
        return self

    def find(self, table: Table, field: str) -> str | None:
        """The table's column for one of the profile's fields."""
        return next(filter(None, map(table.find, self.columns.get(field, ()))), None)

    def required_archive(self) -> Archive:
        """The TAP service, for a job that cannot do without one."""
        if self.archive is None:
            raise InputError(f"survey {self.name} has no archive to download from; use it as it is, or choose another")
        return self.archive

    def epoch_of(self, column: str) -> float | None:
        """The epoch of a column of RA that is not at the survey's own."""
        return next((year for name, year in self.other_epochs.items() if name.lower() == column.lower()), None)

    def band_named(self, name: str) -> str:
        """The profile's spelling of a band."""
        for band in self.bands:
            if band.lower() == name.lower():
                return band
        raise InputError(
            f"survey {self.name} has no band {name!r}; choose one of {', '.join(self.bands)}, "
            "or name a column with columns: {mag: ...}"
        )


def survey_names() -> list[str]:
    """The profiles that come with the package."""
    return sorted(path.stem for path in _FOLDER.glob("*.yaml"))


def own_profile_path(survey: str, base: Path) -> Path | None:
    """The file that `survey` names, or None if it names a profile of the package."""
    if _OTHER_NAMES.get(survey.lower(), survey.lower()) in survey_names():
        return None
    path = base / Path(survey).expanduser()
    if len(survey) > 1000 or not path.is_file():
        raise InputError(
            f"survey {survey!r} is unknown; choose one of {', '.join(survey_names())}, give the path of a profile, "
            "or leave it out and name the columns"
        )
    return path


def load_profile(survey: str, base: Path = Path()) -> Profile:
    """A profile of the package by its name, or the user's own by its path from `base`."""
    path = own_profile_path(survey, base)
    return _read(path) if path else _shipped(_OTHER_NAMES.get(survey.lower(), survey.lower()))


def named_profile(survey: str | None, base: Path) -> Profile | None:
    """The profile that the `survey` of a catalog's settings names, if it names one."""
    return None if survey is None or survey == "none" else load_profile(survey, base)


def _read(path: Path) -> Profile:
    try:
        return Profile.model_validate(read_yaml(path, "survey profile").data)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        raise InputError(f"{path}: {key}: {first['msg']}; compare it with {_FOLDER / 'usnob.yaml'}") from error


@functools.cache
def _shipped(name: str) -> Profile:
    return _read(_FOLDER / f"{name}.yaml")


def detect_profile(table: Table, by_file_name: bool = False) -> Profile | None:
    """The survey that a table's columns show, or else the name and the width of a bulk file; if exactly one."""
    if (named := table.meta.get("sky_indexer_survey")) in survey_names():
        return _shipped(str(named))
    names = {column.name.lower() for column in table.columns}
    found = [
        profile
        for profile in map(_shipped, survey_names())
        if any(all(name.lower() in names for name in marks) for marks in profile.recognise)
        or (by_file_name and profile.bulk and table.path.match(profile.bulk.names) and profile.bulk.fits(table))
    ]
    return found[0] if len(found) == 1 else None
