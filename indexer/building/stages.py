"""The stages of a build, and the record that each leaves, from which an interrupted build resumes."""

import json
import math
import shutil
from collections.abc import Collection
from dataclasses import asdict, dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Any, Generic, NamedTuple, TypeVar

from pydantic import GetPydanticSchema, TypeAdapter

from catalogs.base.files import replacing
from catalogs.base.kernels.digests import project_digest
from catalogs.curation.tally import ScanTally
from catalogs.runs import Run
from catalogs.sky.sphere import SKY_DEG2
from catalogs.stars import Ledger
from indexer.recipe.inputs import RecipeInputs
from indexer.recipe.settings import TierSettings
from solver.index.manifest import FileEntry, PassFields, StarFields, digest_of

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


@dataclass(frozen=True)
class ScanRecord:
    """The catalogs as sorted runs."""

    runs: list[Run]
    ledger: Ledger
    area_deg2: float  # roughly, and rather too much
    core_deg2: float  # the part of that where most rows are, which a few strays do not change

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


@dataclass(frozen=True)
class PatternRecord:
    """A tier's file of patterns, and if it drops its idle stars, the file of the others beside it."""

    patterns: int
    grid: int
    fields: Annotated[PassFields, _AS_DICT]
    file: Annotated[FileEntry, _AS_DICT]
    kept_stars: StarRecord | None = None


Record = TypeVar("Record", PartRecord, ScanRecord, StarRecord, PatternRecord)


def save_record(record: Record, path: Path) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(asdict(record)))


_adapter: Any = cache(TypeAdapter)


def saved_record(record_type: type[Record], path: Path) -> Record:
    return _adapter(record_type).validate_python(json.loads(path.read_text()))


class Stage(Generic[Record]):
    """A folder of results, named after everything that they depend on."""

    def __init__(self, staging_folder: Path, record_type: type[Record], *inputs: object) -> None:
        self._record_type: type[Record] = record_type
        self.name = f"{record_type.__name__}-{digest_of(inputs)[:20]}"
        self.folder = staging_folder / self.name

    @property
    def finished(self) -> bool:
        return (self.folder / FINISHED).is_file()

    @cached_property
    def record(self) -> Record:
        """What `finish` was given, in this build or in an earlier one."""
        return saved_record(self._record_type, self.folder / FINISHED)

    def restart(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()

    def finish(self, record: Record) -> None:
        save_record(record, self.folder / FINISHED)
        self.record = record


class TierStages(NamedTuple):
    settings: TierSettings
    stars: Stage[StarRecord]
    patterns: Stage[PatternRecord]


def open_stages(folder: Path, inputs: RecipeInputs) -> tuple[Stage[ScanRecord], list[TierStages]]:
    """The stages of a recipe. Those of an earlier build stay in the staging folder if they still apply."""
    scan = Stage(folder, ScanRecord, project_digest(), inputs.identity())
    curate = inputs.recipe.as_json()["curate"]
    tiers = []
    names = {scan.name}
    for tier in inputs.recipe.tiers:
        stars = Stage(folder, StarRecord, scan.name, curate, tier.nside, tier.stars_per_cell)
        patterns = Stage(folder, PatternRecord, stars.name, tier.model_dump())
        tiers.append(TierStages(tier, stars, patterns))
        names |= {stars.name, patterns.name}
    keep_only(folder, names)
    return scan, tiers


def keep_only(staging_folder: Path, names: Collection[str]) -> None:
    """Remove every stage but the named ones."""
    for entry in staging_folder.iterdir():
        if entry.is_dir() and entry.name not in names:
            for record in list(entry.glob(f"*{FINISHED}")):  # first, so that half a stage is never resumed from
                record.unlink()
            shutil.rmtree(entry)
