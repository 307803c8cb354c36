"""Open an index: map its files and describe its tiers."""

import math
import mmap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.base.held_files import mapped_file
from catalogs.base.properties import unlocked_property
from catalogs.curation.motion import Motions, moved
from catalogs.sky.keys import vectors_of_keys
from catalogs.sky.quadtree import NODE_COLUMNS, cone_scratch
from catalogs.sky.sphere import ARCMIN, ARCSEC, ra_dec_deg, unit_vectors
from catalogs.stars import decoded_ids
from solver.codes import bin_count, code_axes, unit_ball_share
from solver.index.layout import ADDRESSED, TIER_RECORD, members_of, stars_in_cones
from solver.index.manifest import (
    MANIFEST,
    DamagedIndex,
    FileEntry,
    Manifest,
    TierEntry,
    catalog_names,
    read_manifest,
    require_whole,
)
from solver.index.watch import FileWatch

if TYPE_CHECKING:
    import pandas as pd


def chords(diameter_arcmin: Iterable[float]) -> tuple[float, float]:
    """A range of angles as distances between unit vectors."""
    low, high = (2 * math.sin(angle * ARCMIN / 2) for angle in diameter_arcmin)
    return low, high


def tier_label(diameter_arcmin: Iterable[float]) -> str:
    return "{:g}-{:g} arcmin".format(*(float(f"{angle:.4g}") for angle in diameter_arcmin))


def mapped_arrays(folder: Path, entry: FileEntry) -> dict[str, np.ndarray]:
    """The arrays of one file of a tier, read-only."""
    data = mapped_file(folder / entry["name"])
    arrays = {}
    for name, array in entry["arrays"].items():
        flat = np.frombuffer(data, array["dtype"], math.prod(array["shape"]), array["offset"])
        arrays[name] = flat.reshape(array["shape"])
    return arrays


def _mapping_of(array: np.ndarray) -> mmap.mmap:
    """The mapped file behind one of `mapped_arrays`."""
    owner: Any = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return owner


class Tier:
    """The stars and patterns of one range of diameters, mapped from an index's files. `Index.tiers` lists them.

    - `diameter_arcmin`: the least and greatest distance between a pattern's stars A and B, in arcminutes.
    - `label`: that range as text.
    - `nside`: the HEALPix resolution of the cells in which stars were cut and patterns chosen.
    - `stars`, `patterns`: how many the tier holds. Each is numbered from 0.
    - `stars_per_pattern`: 3, 4 or 5.
    - `epoch`: the Julian year of the positions, or None if it is not known.
    - `has_motions`: whether the stars' proper motions are stored.
    - `position_error_arcsec`: the nominal error of the positions, in arcseconds.
    - `simulated`: whether the stars are simulated.
    - `index_name`, `index_sha256`, `folder`: the name, the checksum and the folder of the index.
    - `catalog_names`: the survey, or else the first file, of each of the manifest's `catalogs`.
    - `band`: that of the first catalog, which sets the scale of the magnitudes; or None.
    - `has_catalogs`: whether each star's catalog is stored, as it is in an index of several.
    - `entry`: the tier's part of the manifest, as a dictionary.
    - `arrays`: the stored arrays by name, read-only, as the page on the index format describes them.

    A pickled tier holds no arrays. It maps them when they are first used, and raises `InputError` then if the index is
    absent or has changed.
    """

    def __init__(self, folder: Path, entry: TierEntry, manifest: Manifest) -> None:
        self.entry = entry
        self.folder = folder
        self.index_name = manifest["name"]
        self.index_sha256 = manifest.get("sha256", "")
        self.catalog_names = catalog_names(manifest.get("catalogs", []))
        self.band = next((catalog["band"] for catalog in manifest.get("catalogs", [])), None)
        self.simulated = entry.get("simulated", manifest["simulated"])
        self.epoch = entry.get("epoch", manifest["epoch"])
        self.position_error_arcsec = entry.get("position_error_arcsec", manifest["position_error_arcsec"])
        self.nside = entry["nside"]
        low, high = entry["diameter_arcmin"]
        self.diameter_arcmin = (low, high)
        self.stars_per_pattern = entry["stars_per_pattern"]
        self.stars = entry["stars"]
        self.patterns = entry["patterns"]
        self.label = tier_label(self.diameter_arcmin)
        self.arrays = {name: array for file in entry["files"] for name, array in mapped_arrays(folder, file).items()}
        self._require_shapes()
        self.is_mixed = "converted_from" in manifest
        region = ((manifest.get("recipe") or {}).get("curate") or {}).get("region") or {}
        self.targets = len(region.get("targets") or ())  # if the index is for a list of targets alone
        self.stars_per_sr = self.stars_per_full_cell * 3 * self.nside**2 / math.pi
        self.record = self._record()
        self._absolute_folder = folder.absolute()

    def __getstate__(self) -> dict[str, Any]:
        """The record holds addresses, which mean nothing to another process or after this tier is freed."""
        state = {name: value for name, value in vars(self).items() if name not in ("arrays", "record", "_twin")}
        return state | {"folder": self._absolute_folder}

    @unlocked_property
    def arrays(self) -> dict[str, np.ndarray]:
        return self._reopened().arrays

    @unlocked_property
    def record(self) -> np.ndarray:
        return self._reopened().record

    @unlocked_property
    def has_motions(self) -> bool:
        return self.epoch is not None and any("motions" in file["arrays"] for file in self.entry["files"])

    @property
    def has_catalogs(self) -> bool:
        return any("catalogs" in file["arrays"] for file in self.entry["files"])

    @property
    def stars_per_full_cell(self) -> float:
        return self.entry["stars_per_cell"] * self.entry.get("kept_share", 1)

    def _reopened(self) -> "Tier":
        """The tier that an unpickled one stands for. All threads get the same one, which keeps the files mapped."""
        if "_twin" not in vars(self):
            twin = same_tier(self, Index(self.folder).tiers)
            if twin is None:
                raise InputError(
                    f"{self.folder} has changed since its tier {self.label} was pickled",
                    "restore that index, or solve again with the new one",
                )
            vars(self).setdefault("_twin", twin)
        return vars(self)["_twin"]

    def _require_shapes(self) -> None:
        """Kernels trust these sizes, so the arrays must have them."""
        size = self.stars_per_pattern
        expected = {
            "keys": ("<i8", (self.stars,)),
            "mags": ("<u2", (self.stars,)),
            "tree": ("<u4", (max(len(self.arrays["tree"]), 6), NODE_COLUMNS)),
            "bins": ("<u4", (bin_count(self.entry["grid"], size) + 1,)),
            "words": ("<u4", (self.patterns,)),
            "members": ("<i8", (self.patterns,)),
            "far": ("<u4", (len(self.arrays["far"]), size)),
        }
        if self.has_motions:
            expected["motions"] = ("<f4", (self.stars, 2))
        if self.has_catalogs:
            expected["catalogs"] = (np.dtype(f"<u{self.arrays['catalogs'].itemsize}").str, (self.stars,))
        found = {name: (self.arrays[name].dtype.str, self.arrays[name].shape) for name in expected}
        if found != expected or size not in (3, 4, 5) or self.entry["grid"] not in range(2, 4097, 2):
            raise ValueError(f"the arrays of the tier {self.label} do not have the sizes that it declares")

    def _record(self) -> np.ndarray:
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
            "mixed": self.is_mixed,
            "chord_low": chord_low,
            "chord_high": chord_high,
            "mag_step": self.entry["mag_step"],
            "error_rad": self.position_error_arcsec * ARCSEC,
            "stars_per_sr": self.stars_per_sr,
            "free_tolerance": (max(self.patterns, 1) * unit_ball_share(size)) ** (-1 / code_axes(size)),
        }
        return np.array([tuple(fields[name] for name in TIER_RECORD.names or ())], TIER_RECORD)

    def vectors(self, stars: np.ndarray | slice = slice(None), epoch: float | None = None) -> np.ndarray:
        """The ICRS unit vectors of stars, by number, or of all. The result has the shape of `stars`, and then 3.

        With an `epoch`, a Julian year, each star that has a stored motion is moved to that date.
        """
        keys = self.arrays["keys"][stars]
        vectors = vectors_of_keys(keys.flatten())
        if epoch is not None and self.has_motions:
            east, north = self.arrays["motions"][stars].reshape(-1, 2).T.astype(float)
            vectors = unit_vectors(*moved(*ra_dec_deg(vectors), Motions(east, north, np.array(self.epoch)), epoch))
        return vectors.reshape(*keys.shape, 3)

    def magnitudes(self, stars: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The magnitudes of `stars`, by number, or of all."""
        return self.entry["mag_zero"] + self.entry["mag_step"] * self.arrays["mags"][stars]

    def ids(self, stars: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The catalog ids of `stars`, by number, or of all: integers or bytes. If there were none, their sky keys."""
        stored = self.arrays["ids"][stars]
        if self.entry["id_kind"] == "none":
            return np.array(self.arrays["keys"][stars])
        if self.entry["id_kind"] == "text":
            return np.ascontiguousarray(stored).view(f"S{stored.shape[1]}")[:, 0]
        padded = np.zeros((len(stored), 8), np.uint8)
        padded[:, : stored.shape[1]] = stored
        return padded.view("<i8")[:, 0] + np.int64(self.entry["id_zero"])

    def catalogs(self, stars: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The catalog of each of `stars`, by number, or of all, as one of `catalog_names`.

        The names are empty if the index does not tell: Astrometry.net's files, and an index of several catalogs that
        was built before they were stored. Raises `InputError` if the file names a catalog that does not exist.
        """
        if not self.has_catalogs:
            name = self.catalog_names[0] if len(self.catalog_names) == 1 else ""
            return np.full(self.arrays["keys"][stars].shape, name)
        numbers = self.arrays["catalogs"][stars]
        if numbers.max(initial=0) >= len(self.catalog_names):
            raise DamagedIndex(self.folder, f"a star of the tier {self.label} names a catalog that does not exist")
        return np.array(self.catalog_names)[numbers]

    def to_pandas(self) -> "pd.DataFrame":
        """The stars as a DataFrame of `id`, `ra` and `dec` (ICRS degrees), and `mag`. A row's label is its number.

        If the tier `has_catalogs`, there is also the column `catalog`.
        """
        import pandas as pd

        ra, dec = ra_dec_deg(self.vectors())
        stars = pd.DataFrame({"id": decoded_ids(self.ids()), "ra": ra, "dec": dec, "mag": self.magnitudes()})
        if self.has_catalogs:
            stars["catalog"] = pd.Categorical.from_codes(self.arrays["catalogs"], pd.Index(self.catalog_names))
        return stars

    def stars_in_cone(self, centre: np.ndarray, radius_rad: float) -> np.ndarray:
        """The numbers of the stars within `radius_rad` radians of the unit vector `centre`, in no particular order."""
        return stars_of_each_in_cone([self], centre, radius_rad)[0]

    def members(self, patterns: np.ndarray | None = None) -> np.ndarray:
        """The star numbers of `patterns`, by number, or of all: one row each, A and B first.

        Raises `IndexError` for a pattern that does not exist, and `InputError` if the file is damaged.
        """
        numbers = np.arange(self.patterns) if patterns is None else np.array(patterns, np.int64)
        if len(numbers) and not 0 <= numbers.min() <= numbers.max() < self.patterns:
            raise IndexError(f"the tier has patterns 0 to {self.patterns - 1}")
        members = members_of(self.record, numbers)
        if (members[:, 0] < 0).any():
            raise DamagedIndex(self.folder, f"a pattern of the tier {self.label} names a star that does not exist")
        return members

    def member_chunks(self, rows: int = 1 << 19) -> Iterator[np.ndarray]:
        """All of `members`, at most `rows` patterns at a time."""
        for start in range(0, self.patterns, rows):
            yield self.members(np.arange(start, min(start + rows, self.patterns)))

    def release_pages(self, arrays: Iterable[str] = ("keys", "members")) -> None:
        """Give back the memory of the files that hold the named `arrays`, by default both of the tier's files.

        Pages that have been read count as the process's memory. They are read again if they are needed.
        """
        for name in arrays:
            if hasattr(mmap, "MADV_DONTNEED"):
                _mapping_of(self.arrays[name]).madvise(mmap.MADV_DONTNEED)


def records_of(tiers: Iterable[Tier]) -> np.ndarray:
    """The records of some tiers as one array. `np.concatenate` would take far longer, to compare their fields."""
    return np.frombuffer(bytearray().join([tier.record.tobytes() for tier in tiers]), TIER_RECORD)


def stars_of_each_in_cone(tiers: Iterable[Tier], centre: np.ndarray, radius_rad: float) -> list[np.ndarray]:
    """`Tier.stars_in_cone` of several tiers."""
    x, y, z = np.asarray(centre, float).tolist()
    return stars_in_cones(records_of(tiers), (x, y, z), float(radius_rad), cone_scratch())


def same_tier(tier: Tier, among: Iterable[Tier]) -> Tier | None:
    """The first tier that has the same files and settings as a given one."""
    return next((other for other in among if other.entry == tier.entry), None)


class Index:
    """The index in the folder `path`, opened for reading. It can be given wherever a path can.

    - `path`: the folder.
    - `name`: the name of its recipe.
    - `simulated`: whether its stars are simulated.
    - `tiers`: a `Tier` for each range of diameters.
    - `manifest`: the contents of `manifest.json`, as a dictionary.

    It is pickled as its absolute path, and is opened again when it is unpickled.

    Raises `InputError` if the folder is not an index, is damaged, or has a newer format than this release reads.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._absolute_path = self.path.absolute()
        self.manifest = read_manifest(self.path)
        while True:
            try:
                self._map_tiers()
                return
            except (InputError, OSError):
                tried, self.manifest = self.manifest, read_manifest(self.path)
                if self.manifest.get("sha256") == tried.get("sha256"):  # or else a build has replaced it meanwhile
                    raise

    def _map_tiers(self) -> None:
        try:
            self.watch = FileWatch(self.path, (file for tier in self.manifest["tiers"] for file in tier["files"]))
            require_whole(self.path, self.manifest)
            self.name = self.manifest["name"]
            self.simulated = self.manifest["simulated"]
            self.tiers = [Tier(self.path, entry, self.manifest) for entry in self.manifest["tiers"]]
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, OverflowError) as error:
            raise DamagedIndex(self.path / MANIFEST, f"it does not describe an index ({error})") from None
        files = ((tier, file) for tier in self.tiers for file in tier.entry["files"])
        self.watch.follow({file["name"]: _mapping_of(tier.arrays[min(file["arrays"])]) for tier, file in files})

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._absolute_path,)

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"Index({str(self.path)!r})"
