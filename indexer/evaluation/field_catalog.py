"""The catalog that fields are cut from, as batches in sky order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.base.ranges import row_slices
from catalogs.runs import KeyedStars, Run, in_sky_order
from catalogs.scan import MissingCatalog, open_catalog
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.stars import Ledger, Stars
from catalogs.surveys.profile import EMBEDDED
from indexer.recipe.origin import inputs_of
from solver.index.reader import Index

CatalogLike = PathLike | CatalogSettings
_TIER_ROWS = 1 << 22  # in a batch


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


def _recipe_catalog(index: Index, path: Path | None = None) -> FieldCatalog:
    """The catalogs of the index's recipe, after its row-wise curation; at `path` if they have moved."""
    try:
        inputs = inputs_of(index.path, index.manifest, path)
    except MissingCatalog as error:
        raise InputError(
            f"the catalog that {index.name} was built from is no longer there ({error}); "
            f"give it, or another to cut fields from, with --catalog PATH or --catalog {EMBEDDED}"
        ) from None
    return FieldCatalog(
        batches=lambda: (_sorted(stars) for stars, _ in inputs.batches(Ledger())),
        label=_recipe_label(index),
        simulated=inputs.simulated,
    )


def _independent_catalog(index: Index, catalog: CatalogLike) -> FieldCatalog:
    """Any catalog, with its survey's default cuts and none of a recipe's."""
    if not isinstance(catalog, CatalogSettings):
        catalog = CatalogSettings.model_validate({"survey" if str(catalog) == EMBEDDED else "path": str(catalog)})
    opened = open_catalog(catalog, Path.cwd())
    kinds = ("simulated", "real") if index.simulated else ("real", "simulated")
    mismatch = "The index's stars are {} and the catalog's are {}.".format(*kinds)
    return FieldCatalog(
        batches=lambda: map(_sorted, opened.scan(CurateSettings.model_validate({}), Ledger(), Path.cwd())),
        label=catalog.path or "the embedded Gaia catalog, to G = 10",
        simulated=opened.simulated,
        independent=True,
        notice=mismatch if opened.simulated != index.simulated else None,
    )


def _deepest_tier(index: Index) -> FieldCatalog:
    """For an index with no catalog on record: the stars of its deepest tier."""
    tier = max(index.tiers, key=lambda tier: tier.stars)
    parts = row_slices(tier.stars, _TIER_ROWS)
    return FieldCatalog(
        batches=lambda: (KeyedStars(tier.arrays["keys"][part], tier.magnitudes(part)) for part in parts),
        label=f"the index's own stars of the {tier.label} tier",
        simulated=index.simulated,
        notice=f"{index.name} names no catalog, so fields are cut from its own deepest stars. That flatters the "
        f"{tier.label} tier: a real frame also holds the stars that its cut left out. For an independent test, give "
        f"--catalog PATH, or --catalog {EMBEDDED} for fields of 3 degrees and more.",
    )


def _was_built_from(index: Index, path: PathLike) -> bool:
    """Whether a path holds the very files that the index was built from."""
    if index.manifest["recipe"] is None or index.manifest["catalogs"][0]["stand_in"] or str(path) == EMBEDDED:
        return False
    try:
        found = inputs_of(index.path, index.manifest, Path(path)).described()
    except InputError:
        return False
    return [entry["sha256"] for entry in found] == [entry["sha256"] for entry in index.manifest["catalogs"]]


def catalog_for(index: Index, catalog: CatalogLike | None = None) -> FieldCatalog:
    """The catalog given; or else the recipe's; or else, for Astrometry.net files, their deepest stars."""
    if catalog is None:
        return _deepest_tier(index) if index.manifest["recipe"] is None else _recipe_catalog(index)
    if not isinstance(catalog, CatalogSettings) and _was_built_from(index, catalog):
        return _recipe_catalog(index, Path(catalog))
    return _independent_catalog(index, catalog)
