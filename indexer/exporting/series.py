"""The files of one export in their folder: their names and INDEXIDs, and what they may replace."""

import re
import zlib
from dataclasses import dataclass
from pathlib import Path

from catalogs.astrometry_net.reading import AstrometryNetFile, exported_series, index_id_of
from catalogs.astrometry_net.writing import MAX_INDEX_ID
from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.base.replacing import Claim, ResultOrigin
from indexer.derived import index_origin
from indexer.recipe.settings import MAX_TIERS
from solver.index.reader import Index

# Astrometry.net's own series are numbered below 10,000.
_FIRST_IDS = range(10_000, MAX_INDEX_ID - MAX_TIERS, MAX_TIERS)
_MAX_NAME = 48


def series_name(index: Index) -> str:
    """The index's name, in characters that any file system and a FITS card take."""
    name = re.sub(r"[^\w.+-]+", "_", index.name, flags=re.ASCII)[:_MAX_NAME]
    if name != index.name:
        name += f"-{zlib.crc32(ascii(index.name).encode()):08x}"
    return name + ("-simulated" if index.simulated and "simulated" not in name else "")


@dataclass(frozen=True)
class Series:
    """The files in a folder that are exported under one name."""

    folder: Path
    name: str
    key: str  # of the index
    force: bool = False
    inputs: tuple[Path, ...] = ()

    def file_name(self, tier: int, tile_nside: int, tile: int) -> str:
        digits = len(str(12 * tile_nside**2 - 1))
        suffix = f"-tile{tile:0{digits}d}" if tile_nside else ""
        return f"index-{self.name}-{tier:02d}{suffix}.fits"

    def earlier_files(self) -> list[Path]:
        """The files with the names of this series, all of which the new ones replace or would be mixed with.

        Raises `InputError` unless the rule for replacing lets each of them go.
        """
        named = re.compile(rf"index-{re.escape(self.name)}-\d{{2,3}}(-tile\d+)?\.fits", re.IGNORECASE)
        paths = [path for path in sorted(self.folder.iterdir()) if named.fullmatch(path.name)]
        foreign = f"exists and is not an export of {self.name}"
        claim = Claim(self.key, self._origin_of, self.force, inputs=self.inputs, foreign=foreign)
        for path in paths:
            claim.require(path)
        return paths

    def _origin_of(self, path: Path) -> ResultOrigin | None:
        if exported_series(path) != self.name:
            return None
        try:
            return index_origin(AstrometryNetFile(path).provenance())
        except InputError:
            return ResultOrigin(None, "a damaged export")

    def first_index_id(self, tiers: int, wanted: int | None) -> int:
        """The first of a run of INDEXIDs that nothing else in the folder has. It follows from the name if it can."""
        others = set(self.folder.glob("*.fit*")) - set(self.earlier_files())
        taken = {index_id_of(path): path for path in sorted(others)}
        if wanted is not None and not 1 <= wanted <= MAX_INDEX_ID + 1 - tiers:
            raise InputError(f"the index id is {wanted}", f"give a number from 1 to {MAX_INDEX_ID + 1 - tiers}")
        usual = zlib.crc32(self.name.encode()) % len(_FIRST_IDS)
        for first in [*_FIRST_IDS[usual:], *_FIRST_IDS[:usual]] if wanted is None else [wanted]:
            clashes = [number for number in range(first, first + tiers) if number in taken]
            if not clashes:
                return first
        raise InputError(
            f"{taken[clashes[0]]} already has INDEXID {clashes[0]}", Message("give another {}", Option("index_id"))
        )
