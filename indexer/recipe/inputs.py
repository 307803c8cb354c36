"""The catalogs of a build: the recipe's own, one given in their place, or the simulated stand-in."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.base.ranges import row_slices
from catalogs.curation.neighbours import NeighbourRules
from catalogs.regions.region import Region
from catalogs.scan import Catalog, MissingCatalog, open_catalog
from catalogs.stars import Ledger, Stars
from catalogs.surveys.profile import EMBEDDED
from indexer.recipe.loading import Recipe
from solver.index.manifest import Json, digest_of

_WHOLE_HASH_BYTES = 16 << 20
_END_BYTES = 1 << 20
_LISTED_FILES = 100
_STAND_IN_ERROR_ARCSEC = 0.1


def fingerprint(path: Path) -> Json:
    """A file's name, size and checksum. Of a large file only the two ends are read; Parquet's index is at the end."""
    size = path.stat().st_size
    digest = hashlib.sha256()
    with path.open("rb") as file:
        digest.update(file.read(_END_BYTES if size > _WHOLE_HASH_BYTES else size))
        file.seek(max(size - _END_BYTES, file.tell()))
        digest.update(file.read())
    return {"name": path.name, "bytes": size, "sha256": digest.hexdigest()}


@dataclass(frozen=True)
class RecipeInputs:
    """A recipe with its catalogs opened. There are none if the stand-in is used."""

    recipe: Recipe
    catalogs: list[Catalog]

    @property
    def index_name(self) -> str:
        return self.recipe.name + ("" if self.catalogs else "-simulated")

    @property
    def simulated(self) -> bool:
        return not self.catalogs or any(catalog.simulated for catalog in self.catalogs)

    def epoch(self, ledger: Ledger) -> float | None:
        """The recipe's epoch if stars were moved to it, and else that of the first catalog."""
        if ledger.moved:
            return self.recipe.curate.epoch
        return self.catalogs[0].epoch if self.catalogs else None

    @property
    def position_error_arcsec(self) -> float:
        return max((catalog.position_error_arcsec for catalog in self.catalogs), default=_STAND_IN_ERROR_ARCSEC)

    @property
    def estimated_rows(self) -> int:
        """0 for the stand-in."""
        return sum(catalog.estimated_rows for catalog in self.catalogs)

    @property
    def neighbour_rules(self) -> NeighbourRules:
        curate = self.recipe.curate
        offsets = [catalog.settings.magnitude_offset for catalog in self.catalogs]
        return NeighbourRules(
            merge_radius_arcsec=curate.merge_radius_arcsec or 0.0,
            overlap_radius_arcsec=curate.overlap_radius_arcsec if len(self.catalogs) > 1 else 0.0,
            remove_lines=curate.remove_lines and bool(self.catalogs),
            automatic_offsets=tuple(at for at, offset in enumerate(offsets) if offset == "auto"),
            magnitude=curate.magnitude,
            offsets_mag=(0.0,) * len(offsets),
        )

    def batches(self, ledger: Ledger, batch_rows: int = 1_000_000, threads: int = 1) -> Iterator[tuple[Stars, int]]:
        """The stars that pass the row-wise steps, each batch with the position of its catalog in the recipe."""
        for text in self.recipe.notices:
            ledger.notice(text)
        for number, catalog in enumerate(self.catalogs):
            for stars in catalog.scan(self.recipe.curate, ledger, self.recipe.base, batch_rows, threads):
                yield stars, number
        if not self.catalogs and (simulation := self.recipe.stand_in):
            from catalogs.simulate import simulated_stars

            region = simulation.region and simulation.region.anchored(self.recipe.base)
            for stars in simulated_stars(simulation.model_copy(update={"region": region})):
                ledger.rows_in += len(stars)
                for rows in row_slices(len(stars), batch_rows):
                    yield stars.take(rows), 0

    def _side_files(self) -> list[Path]:
        regions = [self.recipe.curate.region, self.recipe.stand_in and self.recipe.stand_in.region]
        mocs = [self.recipe.base / region.moc_file for region in regions if region and region.moc_file]
        return [path for catalog in self.catalogs for path in catalog.side_files] + list(filter(Path.is_file, mocs))

    def identity(self) -> list[object]:
        """Everything that the scanned rows depend on."""
        files = [path for catalog in self.catalogs for path in catalog.files] + self._side_files()
        stats = []
        for path in files:
            stat = path.stat()
            stats.append((str(path.resolve()), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
        settings = self.recipe.as_json()
        neighbourly = ("merge_radius_arcsec", "overlap_radius_arcsec", "remove_lines")
        row_wise = {key: value for key, value in settings["curate"].items() if key not in neighbourly}
        return [stats, settings["catalog"], row_wise, None if self.catalogs else settings["stand_in"]]

    def described(self) -> list[Json]:
        """The manifest's record of the inputs."""
        if not self.catalogs:
            return [{"survey": "simulated stand-in", "band": None, "simulated": True, "stand_in": True, "files": []}]
        entries = []
        for catalog in self.catalogs:
            files = [fingerprint(path) for path in catalog.files + catalog.side_files]
            entry = {
                "survey": catalog.survey,
                "band": catalog.band,
                "simulated": catalog.simulated,
                "stand_in": False,
                "file_count": len(files),
                "sha256": digest_of(files),
                "files": files[:_LISTED_FILES],
            }
            entries.append(entry)
        return entries

    def portable_recipe(self) -> Json:
        """The recipe with every default filled in, and absolute paths cut to their last part."""

        def portable(path: str | None) -> str | None:
            return Path(path).name if path and Path(path).is_absolute() else path

        def moved(region: Region | None) -> Region | None:
            return Region(moc=portable(region.moc)) if region and region.moc else region

        recipe = self.recipe
        catalogs = [catalog.resolved for catalog in self.catalogs] or recipe.catalogs
        return replace(
            recipe,
            catalogs=[c.model_copy(update={"path": portable(c.path), "survey": portable(c.survey)}) for c in catalogs],
            curate=recipe.curate.model_copy(update={"region": moved(recipe.curate.region)}),
            stand_in=recipe.stand_in and recipe.stand_in.model_copy(update={"region": moved(recipe.stand_in.region)}),
        ).as_json()


def with_catalog(recipe: Recipe, path: Path) -> Recipe:
    """The recipe with another path for its first catalog that has one, or in place of the embedded catalog."""
    at = next((at for at, catalog in enumerate(recipe.catalogs) if catalog.path), 0)
    changes: Json = {"path": str(path.expanduser().absolute())}
    if recipe.catalogs[at].survey == EMBEDDED:
        changes |= {"survey": None, "band": None}
    catalogs = list(recipe.catalogs)
    catalogs[at] = catalogs[at].model_copy(update=changes)
    return replace(recipe, catalogs=catalogs)


def open_inputs(recipe: Recipe, catalog: PathLike | None = None) -> RecipeInputs:
    """Open a recipe's catalogs. The stand-in serves only if none was given, and none of its own paths exists."""
    if catalog is not None:
        recipe = with_catalog(recipe, Path(catalog))
    opened: list[Catalog] = []
    missing: list[InputError] = []
    for settings in recipe.catalogs:
        try:
            opened.append(open_catalog(settings, recipe.base))
        except MissingCatalog as error:
            missing.append(error)
    if missing and (catalog is not None or not recipe.stand_in or any(found.settings.path for found in opened)):
        raise missing[0]
    return RecipeInputs(recipe, [] if missing else opened)
