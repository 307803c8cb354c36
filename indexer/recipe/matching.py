"""Match a recipe's settings for a catalog to the survey that its files show."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from catalogs.base.wording import listed
from catalogs.curation.naming import usual_column
from catalogs.expressions.syntax import parse
from catalogs.reading.scan import Catalog
from catalogs.settings import CatalogSettings, Columns
from catalogs.surveys.bands import WAVELENGTHS_NM, band_columns, nearest
from catalogs.surveys.profile import EMBEDDED, Profile, detect_profile, named_profile, own_profile_path
from catalogs.tables import Table

# These describe the files of the recipe's survey, and would misread those of another.
_SURVEY_KEYS = (
    "columns", "units", "frame", "equinox", "nulls", "flux_zero_point", "epoch", "pmra_includes_cos_dec", "filter",
    "position_error_arcsec",
)  # fmt: skip


def matched(catalog: Catalog, base: Path, is_given: bool, fixed: Collection[str]) -> tuple[CatalogSettings, list[str]]:
    """The settings that suit a catalog's files, and notices of what had to change.

    `is_given` says that the files take the place of the recipe's own. The keys in `fixed` are left as they are.
    """
    settings = catalog.settings
    if settings.path is None or settings.survey == "none":
        return settings, []
    named = catalog.profile if settings.survey else None
    if mark := catalog.stored_mark:
        is_open = is_given and ("survey" not in fixed or (named and named.name) == mark.survey)
        return _for_our_files(catalog, named, mark.survey, "band" in fixed) if is_open else (settings, [])
    table = catalog.first_table
    shown = named if "survey" in fixed else _shown_survey(catalog, named, base, is_given)
    if shown is named and (named or not is_given):
        return settings, []

    changes: dict[str, Any] = {"survey": shown.name if shown and named else None}
    notices: list[str] = []
    if named and shown and is_given:
        settings, notices = _without_survey_keys(settings, named)
    if "band" not in fixed:
        changes |= _nearest_band(settings, named, shown) if shown else _nearest_column(settings, named, table)
    settings = settings.model_copy(update=changes)
    if named and named.name != EMBEDDED:
        if shown:
            what = f"is not {named.name}, which the recipe names; it is read as {shown.name}"
            what += f", in band {settings.band or shown.default_band}"
        else:
            what = f"does not show that it is {named.name}, so it is read as a table of no known survey"
        notices.insert(0, f"{table.path.name} {what}")
    return settings, notices


def for_survey(settings: CatalogSettings, survey: str, base: Path, keeps_path: bool) -> CatalogSettings:
    """A catalog's settings for a survey that the user has chosen, in the band nearest to their own."""
    named = named_profile(settings.survey, base)
    chosen = named_profile(survey, base)
    if named and chosen and named.name == chosen.name:
        return settings.model_copy(update={"survey": survey})
    if named and chosen:
        settings, _ = _without_survey_keys(settings, named)
    if not keeps_path or (chosen and chosen.name == EMBEDDED):
        settings = settings.at_paths([])
    band = _nearest_band(settings, named, chosen) if chosen else {"band": None if named else settings.band}
    return settings.model_copy(update={"survey": survey, **band})


def _shown_survey(catalog: Catalog, named: Profile | None, base: Path, is_given: bool) -> Profile | None:
    """The survey of a catalog's first table, with the benefit of any doubt to the one that the recipe names."""
    table = catalog.first_table
    if named is None:
        return catalog.profile
    is_users_own = own_profile_path(str(catalog.settings.survey), base) is not None
    if named.is_shown_by(table) or (is_users_own and not named.recognise and named.brightness_columns(table)):
        return named
    if shown := detect_profile(table, by_file_name=catalog.settings.columns == Columns()):
        return shown
    if named.name == EMBEDDED or named.has_foreign_columns(table):
        return None
    # The recipe's author vouches for its own path.
    return named if named.has_own_brightness(table) or not is_given else None


def _for_our_files(
    catalog: Catalog, named: Profile | None, survey: str | None, keeps_band: bool
) -> tuple[CatalogSettings, list[str]]:
    """An ingested catalog knows its survey, and has only one band."""
    settings = catalog.settings
    band = catalog.stored_mark.band if catalog.stored_mark else None
    is_same_band = not settings.band or settings.band.lower() == str(band).lower()
    if (named is None or named.name == survey) and is_same_band:
        return settings, []
    notices: list[str] = []
    if named and survey and named.name != survey:
        settings, notices = _without_survey_keys(settings, named)
    if survey:
        notices.insert(0, f"the catalog was ingested from {survey} in band {band}, and is read so")
    return settings.model_copy(update={"survey": None, "band": settings.band if keeps_band else None}), notices


def _without_survey_keys(settings: CatalogSettings, named: Profile) -> tuple[CatalogSettings, list[str]]:
    if named.name == EMBEDDED:  # which has no files for them to describe
        return settings, []
    blank = CatalogSettings(path=settings.path)
    keys = [key for key in _SURVEY_KEYS if getattr(settings, key) != getattr(blank, key)]
    if settings.filter and {name.lower() for name in parse(settings.filter).columns()} <= {"ra", "dec", "mag"}:
        keys.remove("filter")
    notices = [f"what the recipe says of {named.name} under {listed(keys)} is not applied"] if keys else []
    return settings.model_copy(update={key: getattr(blank, key) for key in keys}), notices


def _wavelength_nm(settings: CatalogSettings, named: Profile | None) -> float | None:
    """The wavelength of the recipe's band, if it is known."""
    band = (settings.band or (named.default_band if named else "")).lower()
    own = {name.lower(): nm for name, nm in named.wavelengths_nm.items()} if named else {}
    return own.get(band) or WAVELENGTHS_NM.get(band)


def _nearest_band(settings: CatalogSettings, named: Profile | None, shown: Profile) -> dict[str, Any]:
    if named is None and (settings.band is None or settings.band.lower() in map(str.lower, shown.bands)):
        return {}
    wanted_nm = _wavelength_nm(settings, named)
    if named is None and wanted_nm is None:
        return {}  # the profile will say which bands it has
    return {"band": nearest(shown.wavelengths_nm, wanted_nm) if wanted_nm and shown.wavelengths_nm else None}


def _nearest_column(settings: CatalogSettings, named: Profile | None, table: Table) -> dict[str, Any]:
    """A plain table is ranked by the column that the recipe names, by one such as `mag`, or by the nearest band."""
    if named is None:
        return {}
    wanted_nm = _wavelength_nm(settings, named)
    bands = band_columns(table)
    is_chosen = settings.columns.mag or settings.columns.flux or settings.ranking == "order"
    if is_chosen or not (wanted_nm and bands) or usual_column(table, "mag"):
        return {"band": None}
    magnitudes = {name: nm for name, nm in bands.items() if "flux" not in name.lower()}
    role = "mag" if magnitudes else "flux"
    name = nearest(magnitudes or bands, wanted_nm)
    return {"band": None, "columns": settings.columns.model_copy(update={role: name})}
