"""Other ways to look at a frame's sources, for cameras that are not pinholes with square pixels.

A view guesses the camera, and moves the sources to where a pinhole camera would have seen them. The search and its test
are the same as in the frame's own pixels, so a wrong guess costs only time.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from catalogs.sky.sphere import from_tangent_plane, separation_rad, to_tangent_plane
from solver.fit.terms import as_complex, as_xy
from solver.focal_plane import Pinhole
from solver.lens import Lens, skew_of
from solver.results import Matches, Solution
from solver.settings import Hints
from solver.wcs import Astrometry

WINDOW_TANGENT = 0.6  # of half the side of a window: 31°. Smaller ones solve fewer simulated all-sky fields
_FOCAL_STEP = 1.25
# The angles from the axis that the outer sources of a wide lens may have. Narrower ones need no view.
_OUTER_ANGLES = 0.6 * _FOCAL_STEP ** np.arange(6)
_SPREAD_SOURCES = 300
_OUTER_PERCENT = 90
_SAME_CENTRE = 0.08  # of the sources' radius
_SIDE_ANGLE = 0.65  # between the axis and the windows that are around it
_SIDE_WINDOWS = 6
_OTHER_CENTRES = 0.35 * np.exp(2j * np.pi * np.arange(6) / 6)  # of the sources' radius
_GUESS_SLACK = 0.15  # a share of the scale, and an angle in radians
_LEAST_CIRCLE_SOURCES = 50
# The radius of the sources, over that of the frame. Sources that fill the frame have 0.78.
_LEAST_CIRCLE_SHARE = 0.2
_MOST_CIRCLE_SHARE = 0.68
_LEAST_MEDIAN_RADIUS = 0.55  # an even disc has 0.75, and a cluster far less
_MOST_ELONGATION = 0.25


@dataclass(frozen=True)
class View(ABC):
    """A pinhole camera's frame, of *ideal* pixels, that shows all or part of a frame of this width and height."""

    width: int
    height: int

    @property
    @abstractmethod
    def size(self) -> tuple[float, float]:
        """The width and the height in ideal pixels."""

    @abstractmethod
    def ideal_xy(self, xy: np.ndarray) -> np.ndarray:
        """The ideal pixels of those sources that it shows."""

    @abstractmethod
    def frame_xy(self, ideal_xy: np.ndarray) -> np.ndarray:
        """The inverse of `ideal_xy`."""

    @abstractmethod
    def astrometry(self, found: Astrometry) -> Astrometry:
        """The mapping of the frame, from that of the view."""

    def hints(self, hints: Hints) -> Hints:
        """The hints for the view, from those for the frame."""
        return hints

    def in_frame(self, match: Solution) -> Solution:
        """A match that was made in the view, in the frame's own pixels."""
        return replace(
            match,
            astrometry=self.astrometry(match.astrometry),
            matched=Matches(self.frame_xy(match.matched.xy), match.matched.vectors),
            pattern_xy=self.frame_xy(match.pattern_xy),
        )


@dataclass(frozen=True)
class Stretch(View):
    """The whole frame, in square pixels of the same area as its own."""

    pixel_aspect: float

    @property
    def _factors(self) -> np.ndarray:
        return np.array([self.pixel_aspect**0.5, self.pixel_aspect**-0.5])

    @property
    def size(self) -> tuple[float, float]:
        width, height = (self._factors * [self.width, self.height]).tolist()
        return width, height

    def ideal_xy(self, xy: np.ndarray) -> np.ndarray:
        return (xy + 0.5) * self._factors - 0.5

    def frame_xy(self, ideal_xy: np.ndarray) -> np.ndarray:
        return (ideal_xy + 0.5) / self._factors - 0.5

    def astrometry(self, found: Astrometry) -> Astrometry:
        cd1_1, cd1_2, cd2_1, cd2_2 = (np.reshape(found.cd_deg_px, (2, 2)) * self._factors).ravel().tolist()
        return replace(found, cd_deg_px=(cd1_1, cd1_2, cd2_1, cd2_2))


@dataclass(frozen=True)
class Window(View):
    """A square part of the sky behind an equidistant `lens`. Its `axes`, and the lens's, are those of the camera."""

    lens: Lens
    axes: np.ndarray

    @property
    def size(self) -> tuple[float, float]:
        side = 2 * WINDOW_TANGENT * self.lens.focal_px
        return side, side

    def ideal_xy(self, xy: np.ndarray) -> np.ndarray:
        plane = to_tangent_plane(self.lens.rays(as_complex(xy)), self.axes)
        return (plane[(np.abs(plane) < WINDOW_TANGENT).all(axis=1)] + WINDOW_TANGENT) * self.lens.focal_px - 0.5

    def frame_xy(self, ideal_xy: np.ndarray) -> np.ndarray:
        plane = (ideal_xy + 0.5) / self.lens.focal_px - WINDOW_TANGENT
        return as_xy(self.lens.spots(from_tangent_plane(plane, self.axes)))

    def hints(self, hints: Hints) -> Hints:
        """They are widened for what the guess may miss, and the scale must be near that of the lens."""
        scale = 1 / self.lens.focal_px
        middle = self.lens.rays(np.array([complex(self.width - 1, self.height - 1) / 2]))[0]
        aside_rad = float(np.fmin(separation_rad(middle, self.axes[2]), math.pi))
        wider = hints.widened(_GUESS_SLACK, _FOCAL_STEP * aside_rad + _GUESS_SLACK)
        return wider._replace(
            scale_low=max(wider.scale_low, scale / _FOCAL_STEP), scale_high=min(wider.scale_high, scale * _FOCAL_STEP)
        )

    def astrometry(self, found: Astrometry) -> Astrometry:
        """The lens, turned and scaled so that it agrees with the window's fit at the window's centre."""
        camera = Pinhole.at_centre(found.to_sky, found.width, found.height)
        assert camera
        shrink = self.lens.focal_px / camera.focal_px
        aside_rad = math.acos(min(self.axes[2, 2], 1.0))
        turned = _tilted(aside_rad * shrink, math.atan2(self.axes[2, 1], self.axes[2, 0])).T @ camera.axes
        return replace(self.lens, axes=turned, focal_px=camera.focal_px).astrometry(self.width, self.height)


def _tilted(angle: float, bearing: float) -> np.ndarray:
    """The camera's axes, tilted by an angle towards a bearing."""
    x, y = math.cos(bearing), math.sin(bearing)
    turn = np.array([[0, 0, -x], [0, 0, -y], [x, y, 0]])
    return np.eye(3) + math.sin(angle) * turn + (1 - math.cos(angle)) * turn @ turn


class SourceDisc(NamedTuple):
    """The middle of the brightest sources, and the radius that holds nearly all of them."""

    centre: complex
    radius_px: float

    @staticmethod
    def of(xy: np.ndarray) -> "SourceDisc":
        bright = xy[:_SPREAD_SOURCES]
        centre = complex(*np.percentile(bright, [100 - _OUTER_PERCENT, _OUTER_PERCENT], axis=0).mean(axis=0))
        return SourceDisc(centre, float(np.percentile(np.abs(as_complex(bright) - centre), _OUTER_PERCENT)))


def leaves_corners_empty(xy: np.ndarray, frame_radius_px: float) -> bool:
    """Whether there are many sources, and nearly all are in a disc that is clearly smaller than the frame."""
    return len(xy) >= _LEAST_CIRCLE_SOURCES and SourceDisc.of(xy).radius_px < _MOST_CIRCLE_SHARE * frame_radius_px


def fills_a_circle(xy: np.ndarray, frame_radius_px: float) -> bool:
    """Whether many sources are spread evenly over a large disc, and leave the corners of the frame empty."""
    if not leaves_corners_empty(xy, frame_radius_px):
        return False
    centre, radius_px = SourceDisc.of(xy)
    z = (as_complex(xy[:_SPREAD_SOURCES]) - centre) / max(radius_px, 1.0)
    is_round = abs(np.mean((z / (np.abs(z) + 1e-9)) ** 2)) < _MOST_ELONGATION
    is_even = np.median(np.abs(z)) > _LEAST_MEDIAN_RADIUS
    return bool(is_round and is_even and radius_px > _LEAST_CIRCLE_SHARE * frame_radius_px)


class TrialLenses:
    """Windows behind the lenses that could have made some sources."""

    def __init__(self, width: int, height: int, xy: np.ndarray, pixel_aspect: float) -> None:
        self._size = (width, height)
        self._aspect = pixel_aspect
        self._disc = disc = SourceDisc.of(xy)
        middle = complex(width - 1, height - 1) / 2
        self._centres = [middle, *[disc.centre][: abs(disc.centre - middle) > _SAME_CENTRE * disc.radius_px]]
        self._sources = as_complex(xy[:_SPREAD_SOURCES])

    def _windows(self, centres: list[complex], axes: list[np.ndarray], stretch: float = 1.0) -> Iterator[Window]:
        for centre in centres:
            radius_px = max(float(np.percentile(np.abs(self._sources - centre), _OUTER_PERCENT)), 1.0)
            for angle, window_axes in product(_OUTER_ANGLES.tolist(), axes):
                lens = Lens(np.eye(3), centre, radius_px / angle, skew_of(self._aspect * stretch))
                yield Window(*self._size, lens, window_axes)

    def on_axis(self, stretch: float = 1.0) -> Iterator[Window]:
        """Around the axis, if that is in the middle of the frame or of the sources. `stretch` multiplies the aspect."""
        return self._windows(self._centres, [np.eye(3)], stretch)

    def off_axis(self) -> Iterator[Window]:
        """For when the middle is hidden by clouds or by the Moon."""
        sides = [_tilted(_SIDE_ANGLE, 2 * math.pi * at / _SIDE_WINDOWS) for at in range(_SIDE_WINDOWS)]
        return self._windows(self._centres, sides)

    def off_centre(self) -> Iterator[Window]:
        """For when the sources do not show where the axis is."""
        return self._windows((self._disc.centre + self._disc.radius_px * _OTHER_CENTRES).tolist(), [np.eye(3)])
