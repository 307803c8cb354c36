"""The detectors of one exposure as a single frame without distortion.

Each detector's camera puts its pixels on the sky, as far as the header knows. They are projected from there onto
one tangent plane, whose *ideal* pixels have the size and the direction of the first detector's. An error in the
header's pointing only shifts and turns this plane, so it is searched and fitted like any other frame.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from catalogs.sky.sphere import separation_rad
from solver.camera.lens import is_wide
from solver.camera.mapping import Astrometry, CameraModel
from solver.limits import MAX_FRAME_PX

_WIDEST_TANGENT = 2.5  # of the plane's radius, as for any frame that is searched
# Stars that fall between the detectors count against a match, so the detectors must fill this share of their plane.
_LEAST_FILL = 0.2
_OUTLINE_STEPS = 5


class PlaneSources(NamedTuple):
    """The sources of all the detectors, in one ranking."""

    ideal_xy: np.ndarray
    own_xy: np.ndarray  # in the pixels of each source's detector
    detector: np.ndarray  # its number in the plane


@dataclass(frozen=True)
class FocalPlane:
    """`claimed` is the pinhole camera that maps the ideal pixels to the sky as the detectors' `cameras` have it."""

    cameras: Sequence[CameraModel]
    claimed: Astrometry
    area_px: float  # that the detectors cover

    @staticmethod
    def of(cameras: Sequence[CameraModel]) -> "FocalPlane | None":
        """None if the detectors span too much sky for a tangent plane, or lie too far apart."""
        sky = np.concatenate([camera.to_sky(camera.points(_OUTLINE_STEPS)) for camera in cameras])
        first = _pinhole(cameras[0])
        if not np.isfinite(outline := first.to_pixels(sky)).all():
            return None
        centred = first.turned_to((outline.min(axis=0) + outline.max(axis=0)) / 2)
        half_size = np.abs(centred.to_pixels(sky) - centred.centre_px).max(axis=0)
        if not math.hypot(*half_size) < min(_WIDEST_TANGENT * centred.focal_px, MAX_FRAME_PX / 2):
            return None
        width, height = (math.ceil(2 * half) for half in half_size)
        area_px = sum(
            camera.width * camera.height * (centred.focal_px / _pinhole(camera).focal_px) ** 2 for camera in cameras
        )
        if area_px < _LEAST_FILL * width * height:
            return None
        return FocalPlane(cameras, replace(centred, width=width, height=height), min(area_px, width * height))

    @property
    def has_optics(self) -> bool:
        return any(camera.has_optics for camera in self.cameras)

    @property
    def is_fisheye(self) -> bool:
        """Whether it is a wide field in a curved projection, which a change of the plane's scale would not keep."""
        return is_wide(self.claimed) and any(camera.is_curved for camera in self.cameras)

    def ideal_xy(self, number: int, xy: np.ndarray) -> np.ndarray:
        """The ideal pixels of the (n, 2) pixels of one detector."""
        return self.claimed.to_pixels(self.cameras[number].to_sky(xy))

    def sources(self, rankings: Sequence[np.ndarray]) -> PlaneSources:
        """The best source of each detector, then the second best of each, and so on, since their gains may differ."""
        ideal_xy = np.concatenate([self.ideal_xy(number, xy) for number, xy in enumerate(rankings)])
        detector = np.repeat(np.arange(len(rankings)), [len(xy) for xy in rankings])
        order = np.argsort(np.concatenate([np.arange(len(xy)) for xy in rankings]), kind="stable")
        order = order[np.isfinite(ideal_xy[order]).all(axis=1)]
        return PlaneSources(ideal_xy[order], np.concatenate(rankings)[order], detector[order])


class PlacedDetector(CameraModel):
    """The camera of one detector, once the ideal pixels of its `plane` have a `fitted` one."""

    def __init__(self, plane: FocalPlane, number: int, fitted: CameraModel) -> None:
        self.width = plane.cameras[number].width
        self.height = plane.cameras[number].height
        self._plane = plane
        self._number = number
        self._fitted = fitted

    def to_sky(self, xy: np.ndarray) -> np.ndarray:
        return self._fitted.to_sky(self._plane.ideal_xy(self._number, xy))


def _pinhole(camera: CameraModel) -> Astrometry:
    assert camera.pinhole
    return camera.pinhole


def _overlap(one: CameraModel, other: CameraModel) -> bool:
    """Whether the centre of one lies on the other, as with two filters, or with one WCS copied to all headers."""
    pinholes = (_pinhole(one), _pinhole(other))
    reach_rad = max(min(pinhole.width, pinhole.height) / 2 / pinhole.focal_px for pinhole in pinholes)
    return bool(separation_rad(*(pinhole.axes[2] for pinhole in pinholes)) < reach_rad)


def side_by_side(cameras: Sequence[CameraModel | None]) -> list[tuple[tuple[int, ...], FocalPlane | None]]:
    """The numbers of some detectors, in groups that each come with their plane. One with no camera has none."""
    groups: list[dict[int, CameraModel]] = []
    for number, camera in enumerate(cameras):
        if camera:
            free = (group for group in groups if not any(_overlap(camera, other) for other in group.values()))
            if (group := next(free, None)) is None:
                groups.append(group := {})
            group[number] = camera
    planes: dict[tuple[int, ...], FocalPlane | None] = {}
    for group in groups:
        if plane := FocalPlane.of(list(group.values())):
            planes[tuple(group)] = plane
    joined = {number for numbers in planes for number in numbers}
    for number, camera in enumerate(cameras):
        if number not in joined:
            planes[(number,)] = FocalPlane.of([camera]) if camera else None
    return sorted(planes.items())
