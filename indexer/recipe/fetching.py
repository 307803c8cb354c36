"""Get the stars of a recipe's surveys from their archives."""

import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.progress import Progress
from catalogs.base.publishing import staged
from catalogs.base.urls import is_url, public_url
from catalogs.catalog_file import LocalFile
from catalogs.fetching.download import DownloadRecord, cached_download, fetch
from catalogs.fetching.sources import Origin, choose_origin, is_whole_survey, whole_survey_objection
from catalogs.locate import MissingCatalog, locate
from catalogs.settings import CatalogSettings
from catalogs.surveys.profile import EMBEDDED, Profile, load_profile, named_profile
from indexer.recipe.limiting import region_option
from indexer.recipe.loading import Recipe

Servers = str | Mapping[str, str] | None


def fetched(recipe: Recipe, url: Servers, all_sky: bool, progress: Progress) -> Recipe:
    """The recipe with no stand-in, and with each survey's path at its public Parquet or at a finished TAP download.

    Every catalog is checked before the first is downloaded.
    """
    profiles = [named_profile(settings.survey, recipe.base) for settings in recipe.catalogs]
    urls = _urls_by_survey(url, {profile.name for profile in profiles if profile})
    wanted: dict[int, tuple[Profile, Origin]] = {}
    for at, (settings, profile) in enumerate(zip(recipe.catalogs, profiles, strict=True)):
        if profile and profile.name == EMBEDDED:
            progress.notice(f"{EMBEDDED} comes with the package, so it is not fetched.")
        elif settings.path and _is_own_copy(settings.path, recipe.base):
            progress.notice(f"The recipe's own catalog, {public_url(settings.path)}, is used as it is.")
        elif profile is None:
            raise InputError(
                f"{settings.path} is not a copy of a catalog, and the recipe names no survey to fetch; "
                "add one, as in survey: gaia"
            )
        else:
            origin = choose_origin(profile, urls.get(profile.name))
            _require_allowed(recipe, profile, origin, all_sky)
            wanted[at] = (profile, origin)
    catalogs = list(recipe.catalogs)
    for at, (profile, origin) in wanted.items():
        path = _obtained(recipe, catalogs[at], profile, origin, progress)
        catalogs[at] = catalogs[at].model_copy(update={"path": path})
    return replace(recipe, catalogs=catalogs, stand_in=None)


def fetch_command(recipe: Recipe, named: str) -> str | None:
    """The command that builds from real stars where the stand-in is; None if a catalog has no archive.

    `named` is how the user names the recipe.
    """
    profiles = [named_profile(settings.survey, recipe.base) for settings in recipe.catalogs]
    if not all(it and (it.parquet or it.archive or it.name == EMBEDDED) for it in profiles):
        return None
    region = recipe.curate.region or (recipe.stand_in and recipe.stand_in.region)
    where = region_option(region.anchored(recipe.base)) if region else "--cone RA DEC RADIUS"
    return f"indexer build {shlex.quote(named)} --fetch {where}"


def _urls_by_survey(url: Servers, surveys: set[str]) -> dict[str, str]:
    names = sorted(surveys - {EMBEDDED})
    if isinstance(url, str):
        if len(names) > 1:
            raise InputError(f"the recipe has {' and '.join(names)}; name the survey, as in --url {names[0]}=URL")
        return dict.fromkeys(names, url)
    urls = {}
    for survey, address in (url or {}).items():
        name = survey if survey in surveys else load_profile(survey).name
        if name not in surveys:
            raise InputError(f"--url names {survey}, which the recipe does not use; its surveys are {', '.join(names)}")
        urls[name] = address
    return urls


def _is_own_copy(path: str, base: Path) -> bool:
    """A download at the recipe's path is no such copy, since it may be of another region or depth."""
    if is_url(path):
        return True
    if DownloadRecord.read(base / path):
        return False
    try:
        files = locate([path], base).files
    except MissingCatalog:
        return False
    return not (isinstance(files[0], LocalFile) and DownloadRecord.read(files[0].path.parent))


def _require_allowed(recipe: Recipe, profile: Profile, origin: Origin, all_sky: bool) -> None:
    if not is_whole_survey(recipe.curate.region and recipe.curate.region.anchored(recipe.base)):
        return
    if origin.regions_only:
        raise InputError(whole_survey_objection(profile, origin))
    if not all_sky:
        raise InputError(
            f"this would download all or much of {profile.name}, which takes hours or days; "
            "give a small region with --cone, --box or --moc, or confirm with --all-sky"
        )


def _obtained(recipe: Recipe, settings: CatalogSettings, profile: Profile, origin: Origin, progress: Progress) -> str:
    """The path from which a build reads a survey. Parquet is read in place, so it is only the URL."""
    if origin.protocol == "parquet":
        progress.notice(f"The stars of {profile.name} come from {public_url(origin.url)}.")
        return origin.url
    download = cached_download(profile, settings, recipe.curate, recipe.base, origin.url)
    progress.notice(f"The stars of {profile.name} come from {public_url(origin.url)}, and are kept in {download.out}.")
    with staged(download.out, wait=True):  # as a lock, since another build may want the same stars
        fetch(download, origin.url, progress=progress)
    return str(download.out)
