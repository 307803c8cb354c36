"""Guess the fisheye lenses that could have made some sources, from the disc that they fill."""

import cmath
import math
from collections.abc import Iterator
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from solver.camera.lens import Lens, skew_of
from solver.camera.pixels import as_complex
from solver.search.views import FOCAL_STEP, Window, tilted

# Where windows look: along the axis, if that is in the middle of the frame or of the sources; around it, for when
# clouds or the Moon hide the middle; or along other axes, for when the sources do not show where the axis is.
Place = Literal["on_axis", "off_axis", "off_centre"]

_SPREAD_SOURCES = 300
_OUTER_SHARE = 0.1  # of those, that may be captions or lights beyond the disc
# The angles from the axis that the outer sources may have: 34° to 105°. A narrower lens needs no window.
_OUTER_ANGLES = (0.6 * FOCAL_STEP ** np.arange(6)).tolist()
_SAME_CENTRE = 0.08  # of the sources' radius
_OTHER_CENTRE = 0.35
_SIDE_ANGLE = 0.65  # between the axis and the windows that are around it
_BEARINGS = [2 * math.pi * at / 6 for at in range(6)]
_LEAST_CIRCLE_SOURCES = 50
# The radius of the sources, over that of the frame. Sources that fill the frame have 0.78.
_LEAST_CIRCLE_SHARE = 0.2
_MOST_CIRCLE_SHARE = 0.68
_LEAST_MEDIAN_RADIUS = 0.55  # of the sources' radius: an even disc has 0.75, and a cluster far less
_MOST_ELONGATION = 0.25


class SourceDisc(NamedTuple):
    """The middle of the brightest sources, and the radius that holds nearly all of them."""

    centre: complex
    radius_px: float

    @staticmethod
    def of(xy: np.ndarray) -> "SourceDisc":
        ordered = np.sort(xy[:_SPREAD_SOURCES], axis=0)
        left_out = int(_OUTER_SHARE * len(ordered))
        return SourceDisc.around(xy, complex(*(ordered[left_out] + ordered[-1 - left_out]) / 2))

    @staticmethod
    def around(xy: np.ndarray, centre: complex) -> "SourceDisc":
        distances = np.sort(np.abs(as_complex(xy[:_SPREAD_SOURCES]) - centre))
        return SourceDisc(centre, max(float(distances[-1 - int(_OUTER_SHARE * len(distances))]), 1.0))


def leaves_corners_empty(xy: np.ndarray, frame_radius_px: float) -> bool:
    """Whether there are many sources, and nearly all are in a disc that is clearly smaller than the frame."""
    return len(xy) >= _LEAST_CIRCLE_SOURCES and SourceDisc.of(xy).radius_px < _MOST_CIRCLE_SHARE * frame_radius_px


def fills_a_circle(xy: np.ndarray, frame_radius_px: float) -> bool:
    """Whether many sources are spread evenly over a large disc, and leave the corners of the frame empty."""
    if not leaves_corners_empty(xy, frame_radius_px):
        return False
    centre, radius_px = SourceDisc.of(xy)
    z = (as_complex(xy[:_SPREAD_SOURCES]) - centre) / radius_px
    is_round = abs(np.mean((z / (np.abs(z) + 1e-9)) ** 2)) < _MOST_ELONGATION
    is_even = np.median(np.abs(z)) > _LEAST_MEDIAN_RADIUS
    return bool(is_round and is_even and radius_px > _LEAST_CIRCLE_SHARE * frame_radius_px)


def trial_windows(size: tuple[int, int], xy: np.ndarray, place: Place, pixel_aspect: float) -> Iterator[Window]:
    """Windows at one kind of place, behind lenses of every focal length."""
    disc = SourceDisc.of(xy)
    centres = [complex(size[0] - 1, size[1] - 1) / 2]
    if place == "off_centre":
        centres = [disc.centre + cmath.rect(_OTHER_CENTRE * disc.radius_px, bearing) for bearing in _BEARINGS]
    elif abs(disc.centre - centres[0]) > _SAME_CENTRE * disc.radius_px:
        centres.append(disc.centre)
    looks = [tilted(_SIDE_ANGLE, bearing) for bearing in _BEARINGS] if place == "off_axis" else [np.eye(3)]
    for centre in centres:
        radius_px = SourceDisc.around(xy, centre).radius_px
        for angle, axes in product(_OUTER_ANGLES, looks):
            yield Window(*size, Lens(np.eye(3), centre, radius_px / angle, skew_of(pixel_aspect)), axes)
