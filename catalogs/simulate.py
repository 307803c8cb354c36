"""A simulated sky with a realistic magnitude law, galactic plane and bulge.

The sky is divided into patches of about 2° by 2°. A patch has an endless list of stars in order of brightness, and
each star is a hash of the seed, the patch and its rank. So any region and any depth show the same stars.
"""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.settings import Simulation
from catalogs.sky.sphere import normalised, separation_rad, unit_vectors
from catalogs.stars import Stars

MAX_ROWS = 4_000_000_000
BATCH_ROWS = 1 << 20
FILE_ROWS = 16 << 20
_BLOCK_ROWS = 1 << 15  # small enough to stay in the processor's cache
_PATCH_DEG = 2

# Sources per square degree brighter than each magnitude, at a galactic pole. The bright end gives about 5,000 stars to
# magnitude 6 on the whole sky; the faint end steepens as galaxies take over.
_LAW_MAG = np.array([-1.5, 0.0, 2.0, 6.0, 10.0, 12.0, 14.0, 16.0, 18.0, 19.5, 22.2, 25.0, 29.0])
_LAW_LOG_COUNT = np.log([1.2e-5, 6e-5, 7e-4, 0.07, 5.0, 27.0, 120.0, 450.0, 1400.0, 3000.0, 15e3, 9e4, 8e5])
_GALACTIC_POLE = unit_vectors(192.85948, 27.12825)
_GALACTIC_CENTRE = unit_vectors(266.40499, -28.93617)
_DISC_SCALE_DEG = 12.5
_BULGE_SCALE_DEG = 9.0
_BULGE_OVER_DISC = 2.5


class _Patches(NamedTuple):
    west_deg: np.ndarray
    width_deg: np.ndarray
    south_sin: np.ndarray
    height_sin: np.ndarray
    corners: np.ndarray  # (4, n, 3): south-west, south-east, north-west, north-east


@functools.cache
def _patches() -> _Patches:
    souths = np.arange(-90, 90, _PATCH_DEG)
    counts = np.maximum(4, np.rint(360 / _PATCH_DEG * np.cos(np.radians(souths + _PATCH_DEG / 2)))).astype(int)
    south, width = np.repeat(souths, counts), np.repeat(360 / counts, counts)
    west = np.concatenate([np.arange(count) for count in counts]) * width
    low, high = np.sin(np.radians(south)), np.sin(np.radians(south + _PATCH_DEG))
    corners = [unit_vectors(ra, dec) for dec in (south, south + _PATCH_DEG) for ra in (west, west + width)]
    return _Patches(west, width, low, high - low, np.stack(corners))


def _density(vectors: np.ndarray, plane_contrast: float) -> np.ndarray:
    """Density relative to the galactic poles."""
    latitude = np.degrees(np.arcsin(np.clip(vectors @ _GALACTIC_POLE, -1, 1)))
    disc = np.exp(-np.abs(latitude) / _DISC_SCALE_DEG) * (1 + 0.5 * (vectors @ _GALACTIC_CENTRE))
    from_centre = np.degrees(separation_rad(vectors, _GALACTIC_CENTRE))
    bulge = _BULGE_OVER_DISC * np.exp(-0.5 * (from_centre / _BULGE_SCALE_DEG) ** 2)
    return 1 + (plane_contrast - 1) * (disc + bulge)


def _mixed(state: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64."""
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)


def _uniforms(seed: int, ids: np.ndarray) -> Iterator[np.ndarray]:
    """Four numbers between 0 and 1 for each id."""
    for key in _mixed(np.array([2 * seed, 2 * seed + 1], dtype=np.uint64)):
        bits = _mixed(ids.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + key)
        for half in (bits >> np.uint64(32), bits & np.uint64(0xFFFFFFFF)):
            yield (half.view(np.int64) + 0.5) * 2.0**-32


class _Sky:
    """Candidates are drawn at the density of a patch's densest corner, then thinned to the density where they fall."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.patches = simulation, _patches()
        density = _density(self.patches.corners, simulation.plane_contrast)
        self.share = density / density.max(axis=0)
        self.weight = density.max(axis=0) * self.patches.width_deg * np.degrees(self.patches.height_sin)
        outside = -np.inf if simulation.sky_limit_mag is None else simulation.sky_limit_mag
        # The margin admits the stars that rounding to float32 brings within the limit.
        limit = np.where(self._touches_region(), simulation.limit_mag, outside) + 1e-4
        self.counts = np.ceil(self.weight * np.exp(np.interp(limit, _LAW_MAG, _LAW_LOG_COUNT, left=-np.inf)))
        self.counts = self.counts.astype(np.int64)
        self.ends = np.cumsum(self.counts)
        if self.ends[-1] > MAX_ROWS:
            raise InputError(
                f"that simulation would draw about {self.ends[-1]:,} stars, past the limit of {MAX_ROWS:,}; "
                "choose a smaller region or a brighter limit"
            )

    def _touches_region(self) -> np.ndarray:
        region, patches = self.simulation.region, self.patches
        if region is None:
            return np.ones(len(self.weight), dtype=bool)
        if box := region.box:
            south, north = np.sin(np.radians(box.dec)) + np.array([-1e-9, 1e-9])
            in_ra = (patches.west_deg + patches.width_deg - box.ra[0]) % 360 <= box.width_deg + patches.width_deg
            return in_ra & (patches.south_sin <= north) & (patches.south_sin + patches.height_sin >= south)
        centres, radius_deg = region.covering_cones()
        middles = normalised(patches.corners.sum(axis=0))
        nearest = functools.reduce(np.maximum, (middles @ centre for centre in centres))
        return nearest >= np.cos(np.radians(min(180, radius_deg + _PATCH_DEG)))

    def block(self, start: int, stop: int) -> Stars:
        """The stars among a run of candidates, which are numbered patch after patch."""
        simulation, patches, numbers = self.simulation, self.patches, np.arange(start, stop)
        first, last = np.searchsorted(self.ends, [start, stop - 1], side="right")
        patch = first if first == last else first + np.searchsorted(self.ends[first:last], numbers, side="right")
        rank = numbers - (self.ends[patch] - self.counts[patch])
        ids = rank * len(self.weight) + patch
        east, north, chance, depth = _uniforms(simulation.seed, ids)
        share = self.share[:, patch]
        southern, northern = share[0] + (share[1] - share[0]) * east, share[2] + (share[3] - share[2]) * east
        keep = chance < southern + (northern - southern) * north
        mag = np.interp(np.log((rank + depth) / self.weight[patch]), _LAW_LOG_COUNT, _LAW_MAG).astype(np.float32)
        ra = patches.west_deg[patch] + patches.width_deg[patch] * east
        dec = np.degrees(np.arcsin(patches.south_sin[patch] + patches.height_sin[patch] * north))
        keep &= mag <= np.float32(simulation.limit_mag)
        if simulation.region:
            wanted = simulation.region.contains(ra, dec)
            keep &= wanted if simulation.sky_limit_mag is None else wanted | (mag <= simulation.sky_limit_mag)
        return Stars(ra, dec, mag, ids).take(np.flatnonzero(keep))


def simulated_stars(simulation: Simulation) -> Iterator[Stars]:
    """Stream the stars of a simulated sky, in batches of about a million."""
    sky = _Sky(simulation)
    total, held = int(sky.ends[-1]), []
    for start in range(0, total, _BLOCK_ROWS):
        held.append(sky.block(start, min(total, start + _BLOCK_ROWS)))
        rows = sum(map(len, held))
        if rows >= BATCH_ROWS or (rows and start + _BLOCK_ROWS >= total):
            yield Stars(*(np.concatenate([getattr(it, name) for it in held]) for name in vars(held[0])))
            held = []


def write_simulation(simulation: Simulation, out: Path, progress: Callable[[int], None] | None = None) -> int:
    """Write a simulated catalog as a folder of Parquet files, or as one file if `out` ends in .parquet.

    Returns the number of stars. `progress` is told the size of each batch as it is written.
    """
    from catalogs.provenance import Mark, publishing, write_record
    from catalogs.writing import StarWriter

    mark, single, rows = Mark(kind="simulated", simulated=True), out.suffix == ".parquet", 0
    with publishing(out, "simulated") as target:
        names = iter([target]) if single else (target / f"simulated-{number:04d}.parquet" for number in range(10_000))
        with StarWriter(names, mark.metadata(), file_rows=None if single else FILE_ROWS) as writer:
            for stars in simulated_stars(simulation):
                writer.write({"id": stars.ids, "ra": stars.ra_deg, "dec": stars.dec_deg, "mag": stars.mag})
                rows += len(stars)
                if progress:
                    progress(len(stars))
        if not rows:
            raise InputError("no simulated star is that bright in that region; choose a larger one or a fainter limit")
        if not single:
            write_record(target, mark, rows=rows, simulation=simulation.model_dump(mode="json"))
    return rows
