"""The stages of a build, and the record that each leaves, from which an interrupted build resumes."""

import json
import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Generic, NamedTuple, TypeVar

from pydantic import GetPydanticSchema, TypeAdapter

from catalogs.base.files import file_digest, replacing
from catalogs.base.held_files import remove_file, remove_folder
from catalogs.curation.tally import ScanTally
from catalogs.runs import Run
from catalogs.sky.sphere import SKY_DEG2
from catalogs.stars import Ledger
from indexer.building.identity import FileDigests, program_key, scan_key
from indexer.recipe.inputs import RecipeInputs
from indexer.recipe.settings import TierSettings
from solver.index.manifest import DENSITY, FileEntry, PassFields, StarFields, digest_of

FINISHED = "finished.json"
STARS = "stars"
PATTERNS = "patterns"
TILES = "tiles"
_MAP_PIXELS = 200_000
_ROWS_PER_PIXEL = 25
_FINEST_MAP_ORDER = 22
_AS_DICT = GetPydanticSchema(lambda _, handler: handler(dict))  # pydantic reads `typing.TypedDict` from Python 3.12


@dataclass(frozen=True)
class PartRecord:
    """One part of the scan."""

    runs: list[Run]
    tally: ScanTally
    checksums: dict[str, str]  # as in every record, of the files beside it, by name


@dataclass(frozen=True)
class ScanRecord:
    """The catalogs as sorted runs."""

    runs: list[Run]
    ledger: Ledger
    area_deg2: float  # roughly, and rather too much
    core_deg2: float  # the part of that where most rows are, which a few strays do not change
    checksums: dict[str, str]

    @property
    def density_nside(self) -> int:
        """A power of two at which a map of the catalog is neither huge nor mostly noise."""
        pixels = min(self.ledger.rows_out / _ROWS_PER_PIXEL, _MAP_PIXELS) * SKY_DEG2 / self.core_deg2
        return 2 ** min(max(int(math.log2(pixels / 12) / 2), 0), _FINEST_MAP_ORDER)


@dataclass(frozen=True)
class StarRecord:
    """A tier's file of stars, and the ledger of all the curation."""

    fields: Annotated[StarFields, _AS_DICT]
    file: Annotated[FileEntry, _AS_DICT]
    ledger: Ledger
    density_sha256: str

    @property
    def checksums(self) -> dict[str, str]:
        return {STARS: self.file["sha256"], DENSITY: self.density_sha256}


@dataclass(frozen=True)
class PatternRecord:
    """A tier's file of patterns, and if it drops its idle stars, the file of the others beside it."""

    patterns: int
    grid: int
    fields: Annotated[PassFields, _AS_DICT]
    file: Annotated[FileEntry, _AS_DICT]
    kept_stars: StarRecord | None
    kept_tiles: str | None  # restores the tiles' choices from the cache

    @property
    def checksums(self) -> dict[str, str]:
        return {PATTERNS: self.file["sha256"]} | ({STARS: self.kept_stars.file["sha256"]} if self.kept_stars else {})


Record = TypeVar("Record", PartRecord, ScanRecord, StarRecord, PatternRecord)


def save_record(record: Record, path: Path) -> None:
    content = asdict(record)
    with replacing(path) as scratch:
        scratch.write_text(json.dumps({"record": content, "sha256": digest_of(content)}))


_adapter: Any = cache(TypeAdapter)


def saved_record(record_type: type[Record], path: Path) -> Record:
    """Raises `ValueError` if it is damaged."""
    saved = json.loads(path.read_bytes())
    if not isinstance(saved, dict) or saved.get("sha256") != digest_of(saved.get("record")):
        raise ValueError(f"{path} is damaged")
    return _adapter(record_type).validate_python(saved["record"])


def whole_record(record_type: type[Record], path: Path) -> Record | None:
    """The record of an earlier build, if it and all its files are as they were written."""
    with suppress(OSError, ValueError):
        record = saved_record(record_type, path)
        if all(file_digest(path.with_name(name)) == checksum for name, checksum in record.checksums.items()):
            return record
    return None


class Stage(Generic[Record]):
    """A folder of results, named after everything that they depend on. Once it is `finished`, it has a `record`."""

    record: Record

    def __init__(self, staging_folder: Path, record_type: type[Record], *inputs: object) -> None:
        self._record_type: type[Record] = record_type
        self.name = f"{record_type.__name__}-{digest_of(inputs)[:32]}"
        self.folder = staging_folder / self.name
        self.finished = False

    def resume(self) -> bool:
        """Take the results that an earlier build left in the folder, if they are whole. Returns `finished`."""
        if not self.finished and (record := whole_record(self._record_type, self.folder / FINISHED)):
            self.record = record
            self.finished = True
        return self.finished

    def restart(self) -> None:
        remove_folder(self.folder)
        self.folder.mkdir()

    def finish(self, record: Record) -> None:
        save_record(record, self.folder / FINISHED)
        self.record = record
        self.finished = True


class TierStages(NamedTuple):
    settings: TierSettings
    stars: Stage[StarRecord]
    patterns: Stage[PatternRecord]

    @property
    def key(self) -> str:
        """What the patterns depend on, apart from the stars."""
        return digest_of([program_key(), self.settings.model_dump()])


class Stages(NamedTuple):
    scan_key: str
    digests: FileDigests  # that are in that key
    scan: Stage[ScanRecord]
    curation_key: str  # of the stars that every tier is cut from
    tiers: list[TierStages]  # those that have the same cut share the stage of their stars


def open_stages(folder: Path, inputs: RecipeInputs) -> Stages:
    """The stages of a recipe. Those of an interrupted build stay in the staging folder if they still apply."""
    digests: FileDigests = {}
    key = scan_key(inputs, digests)
    scan = Stage(folder, ScanRecord, key)
    curation_key = digest_of([key, asdict(inputs.neighbour_rules)])
    by_name: dict[str, Any] = {scan.name: scan}
    tiers = []
    for tier in inputs.recipe.tiers:
        stars = Stage(folder, StarRecord, curation_key, tier.cell_nside, tier.stars_per_cell)
        patterns = Stage(folder, PatternRecord, stars.name, tier.model_dump())
        tiers.append(TierStages(tier, *(by_name.setdefault(it.name, it) for it in (stars, patterns))))
    keep_only(folder, by_name)
    for stage in by_name.values():
        if stage is not scan:  # which may not be needed
            stage.resume()
    return Stages(key, digests, scan, curation_key, tiers)


def keep_only(staging_folder: Path, names: Collection[str]) -> None:
    """Remove every stage but the named ones."""
    for entry in staging_folder.iterdir():
        if entry.is_dir() and entry.name not in names:
            for record in list(entry.glob(f"*{FINISHED}")):  # first, so that half a stage is never resumed from
                remove_file(record)
            remove_folder(entry)
