"""The catalog that fields are cut from, as batches in sky order."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.base.ranges import row_slices
from catalogs.base.urls import is_url, public_url
from catalogs.in_memory import SPARE_KIND, CatalogArgument, catalog_path
from catalogs.reading.scan import MissingCatalog, open_catalog
from catalogs.regions.region import Region, as_region
from catalogs.runs import KeyedStars, Run, in_sky_order
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.sky.healpix import CELL_RADIUS_SIDES, cell_side_rad
from catalogs.sky.sphere import ra_dec_deg, separation_rad, unit_vectors
from catalogs.stars import Ledger, Stars
from catalogs.surveys.profile import EMBEDDED
from indexer.evaluation.placing import footprint_of
from indexer.recipe.origin import inputs_of
from solver.index.reader import Index

_TIER_ROWS = 1 << 22  # in a batch
_ROOM_FACTOR = 1.5
LIMITED_DEPTH_NOTICE = (
    "The catalog was fetched to a limited depth: each cell has its brightest stars, and few others. So simulated "
    "fields lack the fainter stars of a real picture."
)


@dataclass(frozen=True)
class FieldCatalog:
    """A catalog that can be read any number of times."""

    batches: Callable[[], Iterator[KeyedStars]]
    label: str
    simulated: bool
    independent: bool = False  # of the index, so that it may cover other sky
    notice: str | None = None


def _sorted(stars: Stars) -> KeyedStars:
    return in_sky_order(replace(stars, ids=None))


def _recipe_label(index: Index) -> str:
    if index.manifest["catalogs"][0]["stand_in"]:
        return "the index's simulated stand-in"
    names = (catalog["path"] or catalog["survey"] for catalog in (index.manifest["recipe"] or {})["catalog"])
    return f"the catalog of the index's recipe ({', '.join(names)})"


def catalog_of_runs(index: Index, runs: Sequence[Run]) -> FieldCatalog:
    """The recipe's catalog as a build has just sorted it."""
    return FieldCatalog(
        batches=lambda: (KeyedStars.mapped(Path(run.path)) for run in runs),
        label=_recipe_label(index),
        simulated=index.simulated,
    )


def _recipe_catalog(index: Index, path: str | None = None) -> FieldCatalog:
    """The catalogs of the index's recipe, after its row-wise curation; at `path` if they have moved."""
    try:
        inputs = inputs_of(index.path, index.manifest, path)
    except MissingCatalog as error:
        raise InputError(
            f"the catalog that {index.name} was built from is no longer there ({error.problem})",
            Message(
                "give it, or another to cut fields from, with {}, or give {}",
                Option("catalog"),
                Option("catalog", EMBEDDED),
            ),
        ) from None
    return FieldCatalog(
        batches=lambda: (_sorted(stars) for stars, _ in inputs.batches(Ledger())),
        label=_recipe_label(index),
        simulated=inputs.simulated,
        notice=LIMITED_DEPTH_NOTICE if any(catalog.limited_depth for catalog in inputs.catalogs) else None,
    )


def _sky_around(index: Index) -> Region | None:
    """A cone around the index's footprint, with room for fields that reach over its edge; None if it is very large."""
    footprint = footprint_of(index)
    centres = footprint.centres(np.arange(len(footprint.cells)))
    ra, dec = map(float, ra_dec_deg(centres.sum(axis=0)))
    radius_rad = separation_rad(centres, unit_vectors(ra, dec)).max() + CELL_RADIUS_SIDES * cell_side_rad(
        footprint.nside
    )
    radius_deg = _ROOM_FACTOR * math.degrees(radius_rad)
    return as_region([ra, dec, radius_deg]) if radius_deg < 180 else None


def _independent_catalog(index: Index, settings: CatalogSettings, label: str | None) -> FieldCatalog:
    """Any catalog, with its survey's default cuts and none of a recipe's. A remote one is read near the index only."""
    curate = CurateSettings(region=_sky_around(index) if is_url(settings.path) else None)
    opened = open_catalog(settings, Path.cwd(), curate)
    kinds = ("simulated", "real") if index.simulated else ("real", "simulated")
    notices = [LIMITED_DEPTH_NOTICE] if opened.limited_depth else []
    if opened.simulated != index.simulated:
        notices.append("The index's stars are {} and the catalog's are {}.".format(*kinds))
    return FieldCatalog(
        batches=lambda: map(_sorted, opened.scan(curate, Ledger(), Path.cwd())),
        label=public_url(label) if label else "the embedded Gaia catalog, to G = 10",
        simulated=opened.simulated,
        independent=True,
        notice=" ".join(notices) or None,
    )


def _deepest_tier(index: Index) -> FieldCatalog:
    """For an index with no catalog on record: the stars of its deepest tier."""
    tier = max(index.tiers, key=lambda tier: tier.stars)
    parts = row_slices(tier.stars, _TIER_ROWS)
    return FieldCatalog(
        batches=lambda: (KeyedStars(tier.arrays["keys"][part], tier.magnitudes(part)) for part in parts),
        label=f"the index's own stars of the {tier.label} tier",
        simulated=index.simulated,
        notice=Message(
            "{} names no catalog, so fields are cut from its own deepest stars. That flatters the {} tier: a real "
            "frame also holds the stars that its cut left out. For an independent test, give a {}, such as {} for "
            "fields of 3 degrees and more.",
            index.name,
            tier.label,
            Option("catalog"),
            Option("catalog", EMBEDDED),
        ),
    )


def _was_built_from(index: Index, path: str) -> bool:
    """Whether a path holds the very files that the index was built from."""
    if index.manifest["recipe"] is None or index.manifest["catalogs"][0]["stand_in"]:
        return False
    if is_url(path):
        return any(entry.get("url") == public_url(path).rstrip("/") for entry in index.manifest["catalogs"])
    try:
        found = inputs_of(index.path, index.manifest, path).described()
    except InputError:
        return False
    return [entry["sha256"] for entry in found] == [entry["sha256"] for entry in index.manifest["catalogs"]]


def catalog_for(index: Index, catalog: CatalogArgument | None = None) -> FieldCatalog:
    """The catalog given; or else the recipe's; or else, for Astrometry.net files, their deepest stars."""
    if catalog is None:
        return _deepest_tier(index) if index.manifest["recipe"] is None else _recipe_catalog(index)
    if str(catalog) == EMBEDDED:
        return _independent_catalog(index, CatalogSettings(survey=EMBEDDED), None)
    path = catalog_path(catalog, kind=SPARE_KIND)
    if _was_built_from(index, path):
        return _recipe_catalog(index, path)
    label = os.fspath(catalog) if isinstance(catalog, str | os.PathLike) else "a table in memory"
    return _independent_catalog(index, CatalogSettings(path=path), label)
