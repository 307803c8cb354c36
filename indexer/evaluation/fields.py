"""Seeded random fields whose true place on the sky is known, and the judging of a solution."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, overload

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.in_memory import CatalogArgument
from catalogs.sky.footprint import SAMPLE_STARS, SampledFootprint
from catalogs.sky.keys import vectors_of_keys
from catalogs.sky.sphere import ARCSEC, ra_dec_deg, separation_rad, tangent_frame, to_tangent_plane
from indexer.evaluation.brightest_in_frames import BrightestInFrames
from indexer.evaluation.degradation import ASSUMED_STARS, NO_STAR, REALISTIC, Degradation, Observed, distorted, observed
from indexer.evaluation.field_catalog import FieldCatalog, catalog_for
from indexer.evaluation.placing import footprint_of, frames_inside, placed_frames
from solver.camera.mapping import Astrometry
from solver.camera.pixels import frame_grid
from solver.camera.polynomial import Polynomial
from solver.index.reader import Index
from solver.opening import open_index
from solver.results import Result

if TYPE_CHECKING:
    import pandas as pd

MAX_FIELDS = 100_000
MAX_FOV_DEG = 120.0
DEFAULT_PIXELS = 2048
SCALE_HINT = 0.0125  # the paper's
RIGHT_SHARE = 0.01  # of the diagonal
_LEAST_PIXELS = 16
_MOST_PIXELS = 100_000
_DEPTH_FRAMES = 2000  # enough to find the median field


class Camera(NamedTuple):
    """A frame of `width` by `height` square pixels behind a gnomonic lens, with `scale_rad_px` at its centre."""

    width: int
    height: int
    scale_rad_px: float

    @staticmethod
    def of(fov_deg: Sequence[float], pixels: int = DEFAULT_PIXELS) -> "Camera":
        """From the degrees across the middle of the frame, and the pixels along its longer side."""
        if len(fov_deg) != 2 or not all(1e-5 <= angle <= MAX_FOV_DEG for angle in fov_deg):
            raise InputError(f"the field is {fov_deg}", f"give its width and height in degrees, up to {MAX_FOV_DEG:g}")
        if not _LEAST_PIXELS <= pixels <= _MOST_PIXELS:
            raise InputError(f"pixels is {pixels}", f"give a number from {_LEAST_PIXELS} to {_MOST_PIXELS:,}")
        width, height = (2 * math.tan(math.radians(angle) / 2) for angle in fov_deg)
        scale = max(width, height) / pixels
        return Camera(max(round(width / scale), 1), max(round(height / scale), 1), scale)

    @property
    def half_px(self) -> np.ndarray:
        """Half the width and half the height, in pixels."""
        return np.array([self.width, self.height]) / 2

    @property
    def half_size(self) -> tuple[float, float]:
        """The tangents of half the width and of half the height."""
        return self.width * self.scale_rad_px / 2, self.height * self.scale_rad_px / 2

    @property
    def fov_deg(self) -> tuple[float, float]:
        """The degrees across the middle of the frame."""
        width, height = (2 * math.degrees(math.atan(half)) for half in self.half_size)
        return width, height

    @property
    def radius_rad(self) -> float:
        """The angle from the centre to a corner."""
        return math.atan(math.hypot(*self.half_size))

    @property
    def area_sr(self) -> float:
        """The solid angle of the frame."""
        half_width, half_height = map(math.atan, self.half_size)
        return 4 * math.asin(math.sin(half_width) * math.sin(half_height))


@dataclass(frozen=True)
class Field:
    """The sources of a simulated exposure, and the truth about it.

    - `truth`: the true astrometry, with `ra_deg`, `dec_deg`, `scale_arcsec_px` and `to_astropy()`.
    - `width`, `height`: the size of the frame, in pixels.
    - `xy`: the (n, 2) positions of the sources, in 0-based pixels, brightest first.
    - `mag`: their magnitudes, on the catalog's scale.
    - `real`: which of them are stars of the catalog.
    - `lost_xy`: the positions of the stars that are bright enough to be sources, but missing or blended.
    - `degradation`: the `Degradation` that was applied, with its depth filled in.
    """

    truth: Astrometry
    xy: np.ndarray
    mag: np.ndarray
    real: np.ndarray
    lost_xy: np.ndarray
    degradation: Degradation

    @property
    def width(self) -> int:
        return self.truth.width

    @property
    def height(self) -> int:
        return self.truth.height

    @property
    def scale_hint(self) -> tuple[float, float]:
        """Bounds on the scale in arcsec per pixel, 1.25% to either side as in the paper."""
        return self.truth.scale_arcsec_px * (1 - SCALE_HINT), self.truth.scale_arcsec_px * (1 + SCALE_HINT)

    def to_pandas(self) -> "pd.DataFrame":
        """The sources as a DataFrame of `x`, `y`, `mag` and `real`."""
        import pandas as pd

        return pd.DataFrame({"x": self.xy[:, 0], "y": self.xy[:, 1], "mag": self.mag, "real": self.real})

    def pixels_of(self, vectors: np.ndarray) -> np.ndarray:
        """The 0-based pixels at which (n, 3) unit `vectors` truly fall; NaN outside the frame."""
        truth = self.truth
        half = np.array([self.width, self.height]) / 2
        plane = to_tangent_plane(vectors, tangent_frame(truth.ra_deg, truth.dec_deg))
        ideal = plane @ np.linalg.inv(np.radians(truth.cd_deg_px).reshape(2, 2)).T
        offsets = distorted(ideal, self.degradation.distortion, math.hypot(*half))
        return np.where((np.abs(offsets) <= half).all(axis=1)[:, None], offsets + truth.centre_px, np.nan)

    def miss_share(self, found: Astrometry) -> float:
        """The median error of the astrometry `found` at nine points that span the frame, over its diagonal."""
        points = frame_grid(0.8 * self.width, 0.8 * self.height, 3) + self.truth.centre_px
        miss_px = separation_rad(found.to_sky(points), self.truth.to_sky(points)) / ARCSEC / self.truth.scale_arcsec_px
        return float(np.sort(miss_px)[len(points) // 2]) / math.hypot(self.width, self.height)

    def is_right(self, result: Result) -> bool:
        """Whether a `result` is a solution, and misses by less than 1% of the diagonal."""
        return bool(result and self.miss_share(result.astrometry) < RIGHT_SHARE)


def _truth(camera: Camera, axes: np.ndarray, distortion: float) -> Astrometry:
    ra, dec = map(float, ra_dec_deg(axes[2]))
    cd = tangent_frame(ra, dec)[:2] @ axes[:2].T * math.degrees(camera.scale_rad_px)
    terms = np.array([[1, 0], [0, 1], [1, 0], [0, 1]]) * distortion / (camera.half_px**2).sum()
    cubic = Polynomial([(3, 0), (2, 1), (1, 2), (0, 3)], terms) if distortion else None
    return Astrometry(camera.width, camera.height, ra, dec, tuple(cd.ravel().tolist()), cubic)


class Fields(Sequence[Field]):
    """A sequence of `Field`, as `cut_fields` returns it. Each is degraded when it is asked for, always in the same way.

    - `cameras`: the `Camera` of each field.
    - `axes`: (n, 3, 3) unit vectors: along each frame's x, along its y, and through its centre.
    - `stream`: the catalog, which is read once when this is made.
    - `degradation`, `seed`: how the fields are degraded, and the seed of their noise.
    - `catalog`, `simulated`: the catalog's name, and whether its stars are simulated.
    - `notices`: sentences about anything that limits the fields.
    """

    def __init__(
        self, cameras: Sequence[Camera], axes: np.ndarray, stream: FieldCatalog, degradation: Degradation, seed: int
    ) -> None:
        self.cameras = cameras
        self.axes = axes
        self.degradation = degradation
        self.seed = seed
        self.catalog = stream.label
        self.simulated = stream.simulated
        self.notices = [stream.notice] if stream.notice else []
        half_sizes = np.array([camera.half_size for camera in cameras]) * (1 + max(degradation.distortion, 0))
        self._stars = BrightestInFrames(axes, half_sizes, degradation.catalog_rows)
        self._median_mags: dict[Camera, np.ndarray] = {}
        self._assumed: dict[Camera, Degradation] = {}
        self.catalog_sample = np.empty(0, np.int64)  # sky keys of an independent catalog, evenly thinned
        stride = 1
        for stars in stream.batches():
            self._stars.add(stars.keys, stars.mag)
            if stream.independent:
                self.catalog_sample = np.concatenate([self.catalog_sample, stars.keys[::stride]])
                while len(self.catalog_sample) > SAMPLE_STARS:
                    self.catalog_sample = self.catalog_sample[::2]
                    stride *= 2

    def __len__(self) -> int:
        return len(self.axes)

    def __iter__(self) -> Iterator[Field]:
        return map(self.field, range(len(self)))

    @overload
    def __getitem__(self, at: int) -> Field: ...

    @overload
    def __getitem__(self, at: slice) -> list[Field]: ...

    def __getitem__(self, at: int | slice) -> Field | list[Field]:
        numbers = range(len(self))
        return list(map(self.field, numbers[at])) if isinstance(at, slice) else self.field(numbers[at])

    def at_depth(self, camera: Camera, stars: int | None) -> Degradation:
        """The `degradation` for a `camera` that sees so many `stars` in its median field, or all for None."""
        if camera not in self._median_mags:
            frames = np.flatnonzero([own == camera for own in self.cameras])[:_DEPTH_FRAMES]
            self._median_mags[camera] = self._stars.median_mags(frames)
        return self.degradation.to_depth(stars, self._median_mags[camera])

    def degradation_of(self, camera: Camera) -> Degradation:
        """The `degradation` of the fields of a `camera`. If it has no depth, the assumed one is filled in."""
        if self.degradation.has_depth:
            return self.degradation
        if camera not in self._assumed:
            self._assumed[camera] = self.at_depth(camera, ASSUMED_STARS)
        return self._assumed[camera]

    def _seen(self, number: int, how: Degradation, camera: Camera) -> tuple[Observed, np.ndarray]:
        keys, mag = self._stars.stars(number)
        ideal = to_tangent_plane(vectors_of_keys(keys), self.axes[number]) / camera.scale_rad_px
        seen = observed(ideal, mag, camera.half_px, how, np.random.default_rng([self.seed, 1, number]))
        return seen, np.append(keys, NO_STAR)[seen.rows]

    def sources(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The `xy` of a field by its `number`, and the sky key of each source's star, or -1 if it has none."""
        camera = self.cameras[number]
        seen, keys = self._seen(number, self.degradation_of(camera), camera)
        return seen.xy + (camera.half_px - 0.5), keys

    def field(self, number: int, degradation: Degradation | None = None, camera: Camera | None = None) -> Field:
        """A field by its `number`. With no new scan, it can have another `degradation`, or a smaller `camera`."""
        own = self.degradation_of(self.cameras[number])
        how = degradation or own
        if not how.has_depth:
            how = replace(how, limit_mag=own.limit_mag, sources=own.sources)
        return self._keyed(number, how, camera or self.cameras[number])[0]

    def keyed_field(self, number: int) -> tuple[Field, np.ndarray]:
        """A field by its `number`, and the sky keys that `sources` gives."""
        return self._keyed(number, self.degradation_of(self.cameras[number]), self.cameras[number])

    def _keyed(self, number: int, how: Degradation, camera: Camera) -> tuple[Field, np.ndarray]:
        seen, keys = self._seen(number, how, camera)
        truth = _truth(camera, self.axes[number], how.distortion)
        centre = truth.centre_px
        return Field(truth, seen.xy + centre, seen.mag, seen.rows != NO_STAR, seen.lost_xy + centre, how), keys


def cut_fields(
    index: PathLike,
    fov_deg: Sequence[float],
    count: int,
    *,
    catalog: CatalogArgument | None = None,
    degradation: Degradation = REALISTIC,
    seed: int = 0,
    pixels: int = DEFAULT_PIXELS,
) -> Fields:
    """Cut fields at random places, angles and parities inside an index's footprint, holes included.

    - `index`: an index folder, or an Astrometry.net index file or a folder of them.
    - `fov_deg`: the width and height of a field, in degrees, up to 120.
    - `count`: the number of fields, from 1 to 100,000.
    - `catalog`: where the stars come from: what `build` takes, or `"gaia-bright"`. The default is the index's own.
      It is read once, or twice if it covers only a part of the footprint.
    - `degradation`: a `Degradation`, such as `REALISTIC` or `CLEAN`.
    - `seed`: a whole number from 0 that fixes the fields and their noise.
    - `pixels`: the number of pixels along the longer side, from 16 to 100,000.

    Returns `Fields`. Raises `InputError` if a value is outside its range, if the index or the catalog cannot be read,
    or if no such field fits in the footprint.
    """
    return common_fields([open_index(index)], fov_deg, count, catalog, degradation, seed, pixels)


def checked_seed(seed: int) -> int:
    if seed < 0:
        raise InputError(f"the seed is {seed}", "give a whole number that is not negative")
    return seed


def _claim_to_catalog(index: Index) -> tuple[bool, float, str]:
    """Fields come from the index that ranks highest by this: the deepest of those with a recipe, in any order."""
    ledger = index.manifest["ledger"]
    stars = ledger["rows_in"] - sum(ledger["removed"].values()) if ledger else max(it.stars for it in index.tiers)
    return index.manifest["recipe"] is not None, stars / footprint_of(index).area_deg2, index.manifest["sha256"]


def common_fields(
    indices: Sequence[Index],
    fov_deg: Sequence[float],
    count: int,
    catalog: CatalogArgument | None,
    degradation: Degradation,
    seed: int,
    pixels: int,
) -> Fields:
    """As `cut_fields`, inside the footprints of all the indices. Their order makes no difference."""
    if not 1 <= count <= MAX_FIELDS:
        raise InputError(f"the number of fields is {count}", f"give 1 to {MAX_FIELDS:,}, and other seeds for more")
    checked_seed(seed)
    camera = Camera.of(fov_deg, pixels)
    indices = sorted(indices, key=_claim_to_catalog, reverse=True)
    stars = catalog_for(indices[0], catalog)
    footprints = {str(it.path) if indices[1:] else "the index": footprint_of(it) for it in indices}
    axes, share = placed_frames(footprints, camera.half_size, count, seed)
    fields = Fields([camera] * count, axes, stars, degradation, seed)
    if stars.independent:
        if not len(fields.catalog_sample):
            raise InputError(f"{stars.label} holds no usable stars", "see why with `indexer catalog describe`")
        covered = SampledFootprint(fields.catalog_sample)
        if len(frames_inside(covered, axes, [share * half for half in camera.half_size])) < count:
            axes, share = placed_frames(footprints | {"the catalog": covered}, camera.half_size, count, seed)
            fields = Fields([camera] * count, axes, stars, degradation, seed)
            fields.notices.append("Fields are cut only where the catalog and the index both have stars.")
    if share < 1:
        fields.notices.append(f"The field is larger than the footprint: only its central {share:.0%} is kept inside.")
    return fields
