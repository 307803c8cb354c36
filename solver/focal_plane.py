"""The detectors of one exposure as a single frame without distortion.

Each detector's calibration puts its pixels on the sky, as far as the header knows. They are projected from there onto
one tangent plane, whose *ideal* pixels have the size and the direction of the first detector's. An error in the
header's pointing only shifts and turns this plane, so it is searched and fitted like any other frame.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from catalogs.sky.sphere import normalised, ra_dec_deg, separation_rad, tangent_frame, to_tangent_plane
from solver.calibration import Calibration
from solver.lens import is_wide
from solver.settings import MAX_FRAME_PX
from solver.wcs import Astrometry, PixelsToSky, frame_points

_WIDEST_TANGENT = 2.5  # of the plane's radius, as for any frame that is searched
# Stars that fall between the detectors count against a match, so the detectors must fill this share of their plane.
_LEAST_FILL = 0.2
_OUTLINE_STEPS = 5


class Pinhole(NamedTuple):
    """A camera without distortion."""

    axes: np.ndarray  # unit vectors along x, along y, and outward through the centre
    focal_px: float

    @staticmethod
    def at_centre(to_sky: PixelsToSky, width: int, height: int) -> "Pinhole | None":
        """The camera that agrees with a mapping at the centre of its frame, or None if the mapping is degenerate."""
        centre, right, up = to_sky(np.array([width - 1, height - 1]) / 2 + np.array([[0, 0], [1, 0], [0, 1]]))
        pixel_sr = np.cross(right - centre, up - centre) @ centre
        if not abs(pixel_sr) > 0:
            return None
        return Pinhole(_axes(centre, right - centre, np.sign(pixel_sr)), 1 / math.sqrt(abs(pixel_sr)))

    def offsets_px(self, vectors: np.ndarray) -> np.ndarray:
        """Where directions fall, measured from the centre."""
        return to_tangent_plane(vectors, self.axes) * self.focal_px

    def turned_to(self, offset_px: np.ndarray) -> "Pinhole":
        sight = normalised(np.append(offset_px, self.focal_px) @ self.axes)
        return Pinhole(_axes(sight, self.axes[0], np.sign(np.linalg.det(self.axes))), self.focal_px)

    def astrometry(self, width: int, height: int) -> Astrometry:
        ra, dec = map(float, ra_dec_deg(self.axes[2]))
        cd1_1, cd1_2, cd2_1, cd2_2 = np.degrees(tangent_frame(ra, dec)[:2] @ self.axes[:2].T / self.focal_px).flat
        return Astrometry(width, height, ra, dec, (cd1_1, cd1_2, cd2_1, cd2_2))


def _axes(sight: np.ndarray, towards_x: np.ndarray, handedness: float) -> np.ndarray:
    along_x = normalised(towards_x - (towards_x @ sight) * sight)
    return np.array([along_x, handedness * np.cross(sight, along_x), sight])


class Detector(NamedTuple):
    width: int
    height: int
    calibration: Calibration
    camera: Pinhole
    has_optics: bool  # whether the calibration says more than a TAN projection does

    @staticmethod
    def of(width: int, height: int, calibration: Calibration) -> "Detector | None":
        """None unless the calibration is a usable WCS."""
        if calibration.wcs is None or not (camera := Pinhole.at_centre(calibration.to_sky, width, height)):
            return None
        radius_px = math.hypot(width, height) / 2
        has_optics = calibration.describes_optics(radius_px, radius_px / camera.focal_px)
        return Detector(width, height, calibration, camera, has_optics)

    def overlaps(self, other: "Detector") -> bool:
        """Whether the centre of one lies on the other, as with two filters, or with one WCS copied to all headers."""
        reach_rad = max(min(it.width, it.height) / 2 / it.camera.focal_px for it in (self, other))
        return bool(separation_rad(self.camera.axes[2], other.camera.axes[2]) < reach_rad)


class PlaneSources(NamedTuple):
    """The sources of all the detectors, in one ranking."""

    ideal_xy: np.ndarray
    own_xy: np.ndarray  # in the pixels of each source's detector
    detector: np.ndarray  # its number in the plane


@dataclass(frozen=True)
class FocalPlane:
    """`claimed` maps the ideal pixels to the sky as the headers have it, and `camera` is the same mapping."""

    detectors: Sequence[Detector]
    camera: Pinhole
    claimed: Astrometry
    area_px: float  # that the detectors cover

    @staticmethod
    def of(detectors: Sequence[Detector]) -> "FocalPlane | None":
        """None if the detectors span too much sky for a tangent plane, or lie too far apart."""
        outlines = [it.calibration.to_sky(frame_points(it.width, it.height, _OUTLINE_STEPS)) for it in detectors]
        sky = np.concatenate(outlines)
        camera = detectors[0].camera
        if not np.isfinite(offsets := camera.offsets_px(sky)).all():
            return None
        camera = camera.turned_to((offsets.min(axis=0) + offsets.max(axis=0)) / 2)
        half_size = np.abs(camera.offsets_px(sky)).max(axis=0)
        if not math.hypot(*half_size) < min(_WIDEST_TANGENT * camera.focal_px, MAX_FRAME_PX / 2):
            return None
        width, height = (math.ceil(2 * half) for half in half_size)
        area_px = sum(it.width * it.height * (camera.focal_px / it.camera.focal_px) ** 2 for it in detectors)
        if area_px < _LEAST_FILL * width * height:
            return None
        return FocalPlane(detectors, camera, camera.astrometry(width, height), min(area_px, width * height))

    @property
    def is_fisheye(self) -> bool:
        """Whether it is a wide field in a curved projection, which a change of the plane's scale would not keep."""
        return is_wide(self.claimed) and any(detector.calibration.is_curved for detector in self.detectors)

    def ideal_xy(self, number: int, xy: np.ndarray) -> np.ndarray:
        """The ideal pixels of the (n, 2) pixels of one detector."""
        return self.claimed.centre_px + self.camera.offsets_px(self.detectors[number].calibration.to_sky(xy))

    def sources(self, rankings: Sequence[np.ndarray]) -> PlaneSources:
        """The best source of each detector, then the second best of each, and so on, since their gains may differ."""
        ideal_xy = np.concatenate([self.ideal_xy(number, xy) for number, xy in enumerate(rankings)])
        detector = np.repeat(np.arange(len(rankings)), [len(xy) for xy in rankings])
        order = np.argsort(np.concatenate([np.arange(len(xy)) for xy in rankings]), kind="stable")
        order = order[np.isfinite(ideal_xy[order]).all(axis=1)]
        return PlaneSources(ideal_xy[order], np.concatenate(rankings)[order], detector[order])


def side_by_side(detectors: Sequence[Detector | None]) -> list[list[int]]:
    """The numbers of the detectors, in groups that each form one focal plane. One with no calibration is alone."""
    groups: list[dict[int, Detector]] = []
    for number, detector in enumerate(detectors):
        if detector:
            free = (group for group in groups if not any(map(detector.overlaps, group.values())))
            if (group := next(free, None)) is None:
                groups.append(group := {})
            group[number] = detector
    joined = [list(group) for group in groups if len(group) > 1 and FocalPlane.of(list(group.values()))]
    return sorted(joined + [[number] for number in range(len(detectors)) if not any(number in it for it in joined)])
