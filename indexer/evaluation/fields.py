"""Seeded random fields whose true place on the sky is known, and the judging of a solution."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, overload

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.sky.footprint import SAMPLE_STARS, SampledFootprint
from catalogs.sky.sphere import ARCSEC, ra_dec_deg, separation_rad, tangent_frame, to_tangent_plane
from indexer.evaluation.brightest_in_frames import BrightestInFrames
from indexer.evaluation.degradation import REALISTIC, Degradation, distorted, observed
from indexer.evaluation.placing import footprint_of, frames_inside, random_frames
from indexer.evaluation.streams import CatalogLike, Stream, stream_for
from solver.opening import open_index
from solver.results import Result
from solver.wcs import Astrometry, Polynomial, frame_grid

MAX_FIELDS = 100_000
MAX_FOV_DEG = 120.0
DEFAULT_PIXELS = 2048
SCALE_HINT = 0.0125  # the paper's
RIGHT_SHARE = 0.01  # of the diagonal
_LEAST_PIXELS, _MOST_PIXELS = 16, 100_000
_INSIDE_SHARES = (1.0, 0.85, 0.7, 0.5)  # a catalog made from one picture is a little smaller than that picture


class Camera(NamedTuple):
    """A frame of square pixels behind a gnomonic lens."""

    width: int
    height: int
    scale_rad_px: float

    @staticmethod
    def of(fov_deg: Sequence[float], pixels: int = DEFAULT_PIXELS) -> "Camera":
        """From the angles across the middle of the frame, and the pixels along its longer side."""
        if len(fov_deg) != 2 or not all(1e-5 <= angle <= MAX_FOV_DEG for angle in fov_deg):
            raise InputError(f"the field is {fov_deg}; give its width and height in degrees, up to {MAX_FOV_DEG:g}")
        if not _LEAST_PIXELS <= pixels <= _MOST_PIXELS:
            raise InputError(f"pixels is {pixels}; give a number from {_LEAST_PIXELS} to {_MOST_PIXELS:,}")
        width, height = (2 * math.tan(math.radians(angle) / 2) for angle in fov_deg)
        scale = max(width, height) / pixels
        return Camera(max(round(width / scale), 1), max(round(height / scale), 1), scale)

    @property
    def half_px(self) -> np.ndarray:
        return np.array([self.width, self.height]) / 2

    @property
    def half_size(self) -> tuple[float, float]:
        return self.width * self.scale_rad_px / 2, self.height * self.scale_rad_px / 2


@dataclass(frozen=True)
class Field:
    """The sources of a simulated exposure, and the truth about it."""

    truth: Astrometry
    xy: np.ndarray  # (n, 2), 0-based, brightest first
    mag: np.ndarray
    real: np.ndarray  # which sources are stars of the catalog
    lost_xy: np.ndarray  # stars bright enough to be sources, but missing or blended
    degradation: Degradation

    @property
    def width(self) -> int:
        return self.truth.width

    @property
    def height(self) -> int:
        return self.truth.height

    @property
    def scale_hint(self) -> tuple[float, float]:
        """Bounds in arcsec a pixel, as tight as the paper's."""
        return self.truth.scale_arcsec_px * (1 - SCALE_HINT), self.truth.scale_arcsec_px * (1 + SCALE_HINT)

    def pixels_of(self, vectors: np.ndarray) -> np.ndarray:
        """Where stars truly fall; NaN outside the frame."""
        truth, half = self.truth, np.array([self.width, self.height]) / 2
        plane = to_tangent_plane(vectors, tangent_frame(truth.ra_deg, truth.dec_deg))
        ideal = plane @ np.linalg.inv(np.radians(truth.cd_deg_px).reshape(2, 2)).T
        offsets = distorted(ideal, self.degradation.distortion, math.hypot(*half))
        return np.where((np.abs(offsets) <= half).all(axis=1)[:, None], offsets + truth.centre_px, np.nan)

    def miss_share(self, found: Astrometry) -> float:
        """The median error of nine points that span the frame, over its diagonal."""
        points = frame_grid(0.8 * self.width, 0.8 * self.height, 3) + self.truth.centre_px
        miss_px = separation_rad(found.to_sky(points), self.truth.to_sky(points)) / ARCSEC / self.truth.scale_arcsec_px
        return float(np.sort(miss_px)[4]) / math.hypot(self.width, self.height)

    def is_right(self, result: Result) -> bool:
        """Whether a result is a solution, and misses by less than 1% of the diagonal."""
        return bool(result and self.miss_share(result.astrometry) < RIGHT_SHARE)


def _truth(camera: Camera, axes: np.ndarray, distortion: float) -> Astrometry:
    ra, dec = map(float, ra_dec_deg(axes[2]))
    cd = tangent_frame(ra, dec)[:2] @ axes[:2].T * math.degrees(camera.scale_rad_px)
    terms = np.array([[1, 0], [0, 1], [1, 0], [0, 1]]) * distortion / (camera.half_px**2).sum()
    cubic = Polynomial([(3, 0), (2, 1), (1, 2), (0, 3)], terms) if distortion else None
    return Astrometry(camera.width, camera.height, ra, dec, tuple(cd.ravel().tolist()), cubic)


class Fields(Sequence[Field]):
    """Frames and the stars in them. Each field is degraded when it is asked for, always in the same way."""

    def __init__(
        self, cameras: Sequence[Camera], axes: np.ndarray, stream: Stream, degradation: Degradation, seed: int
    ) -> None:
        self.cameras, self.axes, self.degradation, self.seed = cameras, axes, degradation, seed
        self.catalog, self.simulated = stream.label, stream.simulated
        self.notices = [stream.notice] if stream.notice else []
        halves = np.array([camera.half_size for camera in cameras]) * (1 + max(degradation.distortion, 0))
        self._stars = BrightestInFrames(axes, halves, degradation.catalog_rows)
        self.catalog_sample, stride = np.empty(0, np.int64), 1  # sky keys, evenly thinned
        for keys, mags in stream.batches():
            self._stars.add(keys, mags)
            if stream.second:
                self.catalog_sample = np.concatenate([self.catalog_sample, keys[::stride]])
                while len(self.catalog_sample) > SAMPLE_STARS:
                    self.catalog_sample, stride = self.catalog_sample[::2], 2 * stride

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

    def field(self, number: int, degradation: Degradation | None = None, camera: Camera | None = None) -> Field:
        """One field; with no new scan, it can be degraded otherwise or cropped to a smaller camera."""
        camera, axes, how = camera or self.cameras[number], self.axes[number], degradation or self.degradation
        vectors, mag = self._stars.stars(number)
        ideal = to_tangent_plane(vectors, axes) / camera.scale_rad_px
        seen = observed(ideal, mag, camera.half_px, how, np.random.default_rng([self.seed, 1, number]))
        truth = _truth(camera, axes, how.distortion)
        return Field(truth, seen.xy + truth.centre_px, seen.mag, seen.real, seen.lost_xy + truth.centre_px, how)


def _placed(footprints: list[SampledFootprint], camera: Camera, count: int, seed: int) -> tuple[np.ndarray, float]:
    """Frames in the index's footprint and in any other, and the share of their sides that is sure to be inside."""
    for share in _INSIDE_SHARES:
        axes = random_frames(footprints, [share * half for half in camera.half_size], count, seed)
        if axes is not None:
            return axes, share
    size = " x ".join(f"{math.degrees(2 * math.atan(half)):.3g}" for half in camera.half_size)
    area = f"the index's footprint of {footprints[0].inside_deg2:.3g} square degrees"
    if len(footprints) > 1:
        raise InputError(f"no field of {size} degrees lies in both the catalog and {area}; give a catalog of that sky")
    raise InputError(f"a field of {size} degrees does not fit in {area}; give a smaller one, in degrees")


def cut_fields(
    index: PathLike,
    fov_deg: Sequence[float],
    count: int,
    *,
    catalog: CatalogLike | None = None,
    degradation: Degradation = REALISTIC,
    seed: int = 0,
    pixels: int = DEFAULT_PIXELS,
) -> Fields:
    """Cut fields at random places, angles and parities inside an index's footprint, holes included.

    The stars come from the index's source catalog, or from `catalog`: a path, "gaia-bright" or a recipe's settings.
    It is read once, or twice if it turns out to cover only a part of the footprint.
    """
    if not 1 <= count <= MAX_FIELDS:
        raise InputError(f"the number of fields is {count}; give 1 to {MAX_FIELDS:,}, and other seeds for more")
    if seed < 0:
        raise InputError(f"the seed is {seed}; give a whole number that is not negative")
    camera, opened = Camera.of(fov_deg, pixels), open_index(index)
    stream, footprint = stream_for(opened, catalog), footprint_of(opened)
    axes, share = _placed([footprint], camera, count, seed)
    fields = Fields([camera] * count, axes, stream, degradation, seed)
    if stream.second:
        if not len(fields.catalog_sample):
            raise InputError(f"{stream.label} holds no usable stars; see why with `indexer catalog describe`")
        covered = SampledFootprint(fields.catalog_sample)
        if len(frames_inside(covered, axes, [share * half for half in camera.half_size])) < count:
            axes, share = _placed([footprint, covered], camera, count, seed)
            fields = Fields([camera] * count, axes, stream, degradation, seed)
            fields.notices.append("Fields are cut only where the catalog and the index both have stars.")
    if share < 1:
        fields.notices.append(f"The field is larger than the footprint: only its central {share:.0%} is kept inside.")
    return fields
