"""Limit a recipe to a part of the sky."""

import shlex
from dataclasses import replace
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.base.progress import Progress
from catalogs.regions.region import Region, RegionLike, as_region
from catalogs.sky.sphere import SKY_DEG2
from indexer.recipe.loading import Recipe
from solver.index.manifest import is_index, read_manifest


def limited_to(recipe: Recipe, region: RegionLike, progress: Progress) -> Recipe:
    """The recipe with `region` in the place of its own region, and of its stand-in's."""
    region = as_region(region).anchored(Path.cwd())
    if recipe.curate.region and recipe.curate.region.anchored(recipe.base) != region:
        progress.notice(f"The region given replaces the recipe's own, {_in_words(recipe.curate.region)}.")
    stand_in = recipe.stand_in and recipe.stand_in.model_copy(update={"region": region, "sky_limit_mag": None})
    return replace(recipe, curate=recipe.curate.model_copy(update={"region": region}), stand_in=stand_in)


def sky_share(recipe: Recipe) -> float:
    """The share of the sky in the cone that holds a recipe's region."""
    region = recipe.curate.region
    return region.anchored(recipe.base).bounding_cone().area_deg2 / SKY_DEG2 if region else 1.0


def _in_words(region: Region) -> str:
    if region.union:
        return " and ".join(map(_in_words, region.union))
    if cone := region.cone:
        return f"the cone of radius {cone.radius_deg:.10g} degrees around RA {cone.ra:.10g}, Dec {cone.dec:.10g}"
    if box := region.box:
        return "the box of RA {:.10g} to {:.10g}, Dec {:.10g} to {:.10g}".format(*box.ra, *box.dec)
    return f"the MOC {region.moc}"


def region_option(region: Region) -> str:
    """The flags for a region, in a command that is shown to the user."""
    if region.union:
        return " ".join(map(region_option, region.union))
    if cone := region.cone:
        return f"--cone {cone.ra:.10g} {cone.dec:.10g} {cone.radius_deg:.10g}"
    if box := region.box:
        return "--box {:.10g} {:.10g} {:.10g} {:.10g}".format(*box.ra, *box.dec)
    return f"--moc {shlex.quote(str(region.moc))}"


def guard_other_sky(folder: Path, region: Region, folder_was_given: bool, progress: Progress) -> None:
    """Say if the index of `region` will replace one of other sky. One of the whole sky goes only if it was named."""
    try:
        manifest = read_manifest(folder) if is_index(folder) else None
    except InputError:
        return  # a damaged index is no loss
    if not manifest or not manifest["recipe"] or manifest["catalogs"][0]["stand_in"]:
        return
    if earlier := manifest["recipe"]["curate"]["region"]:
        earlier_region = Region.model_validate(earlier)
        if len({each.with_moc_files(lambda path: Path(path.name)) for each in (earlier_region, region)}) > 1:
            words = _in_words(earlier_region)
            progress.notice(
                Message(
                    "This replaces the index of {} in {}. To keep both, give another {}.", words, folder, Option("out")
                )
            )
    elif folder_was_given:
        progress.notice(f"This replaces the index of a whole catalog in {folder} with that of a region.")
    else:
        raise InputError(
            f"{folder} holds the index of a whole catalog, and this would replace it with that of a region",
            Message("give another {}, or {} to replace it", Option("out"), Option("out", str(folder))),
        )
