"""Open an index: map its files and describe its tiers."""

import math
import mmap
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.sky.keys import vectors_of_keys
from catalogs.sky.quadtree import NODE_COLUMNS, cone_scratch
from catalogs.sky.sphere import ARCMIN, ARCSEC
from solver.codes import bin_count, code_axes, unit_ball_share
from solver.index.layout import ADDRESSED, TIER_RECORD, members_of, stars_in_cone
from solver.index.manifest import MANIFEST, DamagedIndex, Json, read_manifest, require_whole


def chords(diameter_arcmin: Iterable[float]) -> tuple[float, float]:
    """A range of angles as distances between unit vectors."""
    low, high = (2 * math.sin(angle * ARCMIN / 2) for angle in diameter_arcmin)
    return low, high


def tier_label(diameter_arcmin: Iterable[float]) -> str:
    return "{:g}-{:g} arcmin".format(*(float(f"{angle:.4g}") for angle in diameter_arcmin))


def mapped_arrays(folder: Path, entry: Json) -> dict[str, np.ndarray]:
    """The arrays of one file of a tier, read-only."""
    with (folder / entry["name"]).open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    arrays = {}
    for name, array in entry["arrays"].items():
        flat = np.frombuffer(data, array["dtype"], math.prod(array["shape"]), array["offset"])
        arrays[name] = flat.reshape(array["shape"])
    return arrays


class Tier:
    """The stars and patterns of one range of diameters."""

    def __init__(self, folder: Path, entry: Json, manifest: Json) -> None:
        self.entry = entry
        self.folder = folder
        self.index_name: str = manifest["name"]
        self.simulated: bool = manifest["simulated"]
        self.epoch: float | None = manifest["epoch"]
        self.nside: int = entry["nside"]
        self.diameter_arcmin: tuple[float, float] = tuple(entry["diameter_arcmin"])
        self.stars_per_pattern: int = entry["stars_per_pattern"]
        self.stars: int = entry["stars"]
        self.patterns: int = entry["patterns"]
        self.label = tier_label(self.diameter_arcmin)
        self.arrays = {name: array for file in entry["files"] for name, array in mapped_arrays(folder, file).items()}
        self._require_shapes()
        self.record = self._record(manifest["position_error_arcsec"])

    def _require_shapes(self) -> None:
        """Kernels trust these sizes, so the arrays must have them."""
        size, far, tree = self.stars_per_pattern, self.arrays["far"], self.arrays["tree"]
        expected = {
            "keys": ("<i8", (self.stars,)),
            "mags": ("<u2", (self.stars,)),
            "tree": ("<u4", (max(len(tree), 6), NODE_COLUMNS)),
            "bins": ("<u4", (bin_count(self.entry["grid"], size) + 1,)),
            "words": ("<u4", (self.patterns,)),
            "members": ("<i8", (self.patterns,)),
            "far": ("<u4", (len(far), size)),
        }
        found = {name: (self.arrays[name].dtype.str, self.arrays[name].shape) for name in expected}
        if found != expected or size not in (3, 4, 5) or self.entry["grid"] not in range(2, 4097, 2):
            raise ValueError(f"the arrays of the tier {self.label} do not have the sizes that it declares")

    def _record(self, error_arcsec: float) -> np.ndarray:
        size = self.stars_per_pattern
        chord_low, chord_high = chords(self.diameter_arcmin)
        fields = {name: self.arrays[name].__array_interface__["data"][0] for name in ADDRESSED} | {
            "stars": self.stars,
            "nodes": len(self.arrays["tree"]),
            "bin_count": len(self.arrays["bins"]) - 1,
            "patterns": self.patterns,
            "far_rows": len(self.arrays["far"]),
            "size": size,
            "grid": self.entry["grid"],
            "star_bits": self.stars.bit_length(),
            "family": 0,
            "chord_low": chord_low,
            "chord_high": chord_high,
            "mag_step": self.entry["mag_step"],
            "error_rad": error_arcsec * ARCSEC,
            "stars_per_sr": self.entry["stars_per_cell"] * 3 * self.nside**2 / math.pi,
            "free_tolerance": (max(self.patterns, 1) * unit_ball_share(size)) ** (-1 / code_axes(size)),
        }
        return np.array([tuple(fields[name] for name in TIER_RECORD.names or ())], TIER_RECORD)

    def vectors(self, stars: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Unit vectors of stars, by number; any shape of numbers will do."""
        keys = self.arrays["keys"][stars]
        return vectors_of_keys(keys.flatten()).reshape(*keys.shape, 3)

    def magnitudes(self, stars: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.entry["mag_zero"] + self.entry["mag_step"] * self.arrays["mags"][stars]

    def ids(self, stars: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Catalog ids: integers or bytes. Where the catalog had none, sky keys stand in."""
        stored = self.arrays["ids"][stars]
        if self.entry["id_kind"] == "none":
            return np.array(self.arrays["keys"][stars])
        if self.entry["id_kind"] == "text":
            return np.ascontiguousarray(stored).view(f"S{stored.shape[1]}")[:, 0]
        padded = np.zeros((len(stored), 8), np.uint8)
        padded[:, : stored.shape[1]] = stored
        return padded.view("<i8")[:, 0] + np.int64(self.entry["id_zero"])

    def stars_in_cone(self, centre: np.ndarray, radius_rad: float) -> np.ndarray:
        """The numbers of the stars within an angle of a unit vector."""
        x, y, z = map(float, centre)
        return stars_in_cone(self.arrays["keys"], self.arrays["tree"], (x, y, z), float(radius_rad), cone_scratch())

    def members(self, patterns: np.ndarray | None = None) -> np.ndarray:
        """The star numbers of some patterns or of all: one row each, A and B first."""
        numbers = np.arange(self.patterns) if patterns is None else np.array(patterns, np.int64)
        if len(numbers) and not 0 <= numbers.min() <= numbers.max() < self.patterns:
            raise IndexError(f"the tier has patterns 0 to {self.patterns - 1}")
        members = members_of(self.record, numbers)
        if (members[:, 0] < 0).any():
            raise DamagedIndex(self.folder, f"a pattern of the tier {self.label} names a star that does not exist")
        return members

    def member_chunks(self, rows: int = 1 << 19) -> Iterator[np.ndarray]:
        """All of `members`, a bounded number of rows at a time."""
        for start in range(0, self.patterns, rows):
            yield self.members(np.arange(start, min(start + rows, self.patterns)))


class Index:
    """An index folder. It can be given wherever a path can."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.manifest = read_manifest(self.path)
        try:
            require_whole(self.path, self.manifest)
            self.name: str = self.manifest["name"]
            self.simulated: bool = self.manifest["simulated"]
            self.tiers = [Tier(self.path, entry, self.manifest) for entry in self.manifest["tiers"]]
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise DamagedIndex(self.path / MANIFEST, f"it does not describe an index ({error})") from None

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"Index({str(self.path)!r})"
