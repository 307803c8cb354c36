"""The catalog that fields are cut from, as batches in sky order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.runs import KeyedStars, Run, in_sky_order
from catalogs.scan import MissingCatalog, open_catalog
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.stars import Ledger, Stars
from indexer.recipe.origin import sources_of
from solver.index.reader import Index

EMBEDDED = "gaia-bright"
CatalogLike = PathLike | CatalogSettings
Batch = tuple[np.ndarray, np.ndarray]  # sorted sky keys, and magnitudes


@dataclass(frozen=True)
class Stream:
    """A catalog that can be read any number of times."""

    batches: Callable[[], Iterator[Batch]]
    label: str
    simulated: bool
    second: bool = False  # whether it may cover other sky than the index
    notice: str | None = None


def _sorted(stars: Stars) -> Batch:
    keyed = in_sky_order(replace(stars, ids=None))
    return keyed.keys, keyed.mag


def _source_label(index: Index) -> str:
    if index.manifest["catalogs"][0]["stand_in"]:
        return "the index's simulated stand-in"
    names = (catalog["path"] or catalog["survey"] for catalog in index.manifest["recipe"]["catalog"])
    return f"the index's source catalog ({', '.join(names)})"


def run_stream(index: Index, runs: Sequence[Run]) -> Stream:
    """The source catalog as a build has just sorted it."""

    def batches() -> Iterator[Batch]:
        return ((stars.keys, stars.mag) for stars in (KeyedStars.mapped(Path(run.path)) for run in runs))

    return Stream(batches, _source_label(index), index.simulated)


def source_stream(index: Index, path: PathLike | None = None) -> Stream:
    """The catalogs of the index's recipe, after its row-wise curation; at `path` if they have moved."""
    try:
        sources = sources_of(index.path, index.manifest, None if path is None else Path(path))
    except MissingCatalog as error:
        if path is not None:
            raise
        raise InputError(
            f"the catalog that {index.name} was built from is no longer there ({error}); "
            f"give it, or another to cut fields from, with --catalog PATH or --catalog {EMBEDDED}"
        ) from None
    return Stream(
        lambda: (_sorted(stars) for stars, _ in sources.batches(Ledger())), _source_label(index), sources.simulated
    )


def second_stream(catalog: CatalogLike) -> Stream:
    """Any catalog, with its survey's default cuts and none of a recipe's."""
    if not isinstance(catalog, CatalogSettings):
        catalog = CatalogSettings.model_validate({"survey" if str(catalog) == EMBEDDED else "path": str(catalog)})
    opened, curate = open_catalog(catalog, Path.cwd()), CurateSettings.model_validate({})
    label = catalog.path or "the embedded Gaia catalog, to G = 10"
    return Stream(lambda: map(_sorted, opened.scan(curate, Ledger(), Path.cwd())), label, opened.simulated, True)


def _deepest_tier_stream(index: Index) -> Stream:
    """For an index with no catalog on record: the stars of its deepest tier."""
    tier, rows = max(index.tiers, key=lambda tier: tier.stars), 1 << 22

    def batches() -> Iterator[Batch]:
        for part in (slice(start, start + rows) for start in range(0, tier.stars, rows)):
            yield tier.arrays["keys"][part], tier.magnitudes(part)

    notice = (
        f"{index.name} names no source catalog, so fields are cut from its own deepest stars. That flatters the "
        f"{tier.label} tier: a real frame also holds the stars that its cut left out. For an independent test, give "
        f"--catalog PATH, or --catalog {EMBEDDED} for fields of 3 degrees and more."
    )
    return Stream(batches, f"the index's own stars of the {tier.label} tier", index.simulated, notice=notice)


def stream_for(index: Index, catalog: CatalogLike | None = None) -> Stream:
    """The catalog given; or else the index's source; or else, for Astrometry.net files, their deepest stars."""
    if catalog is None:
        return _deepest_tier_stream(index) if index.manifest["recipe"] is None else source_stream(index)
    if not isinstance(catalog, CatalogSettings) and _is_source_of(index, catalog):
        return source_stream(index, catalog)
    stream = second_stream(catalog)
    if stream.simulated != index.simulated:
        kinds = ("simulated", "real") if index.simulated else ("real", "simulated")
        return replace(stream, notice="The index's stars are {} and the catalog's are {}.".format(*kinds))
    return stream


def _is_source_of(index: Index, path: PathLike) -> bool:
    """Whether a path holds the very files that the index was built from."""
    if index.manifest["recipe"] is None or index.manifest["catalogs"][0]["stand_in"] or str(path) == EMBEDDED:
        return False
    try:
        found = sources_of(index.path, index.manifest, Path(path)).described()
    except InputError:
        return False
    return [entry["sha256"] for entry in found] == [entry["sha256"] for entry in index.manifest["catalogs"]]
