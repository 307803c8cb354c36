"""Boxes in RA and Dec, many at a time. Each is a row of west, east, south and north, in degrees.

RA lies from 0 to 360, so a box that would cross RA 0 is two rows.
"""

from itertools import pairwise

import numpy as np

WEST, EAST, SOUTH, NORTH = range(4)
_CAP_DEG = 1.0
WHOLE_SKY = np.array([0.0, 360.0, -90.0, 90.0])


def box_areas_deg2(boxes: np.ndarray) -> np.ndarray:
    west, east, south, north = boxes.T
    return (east - west) * np.degrees(np.sin(np.radians(north)) - np.sin(np.radians(south)))


def box_around(boxes: np.ndarray) -> np.ndarray:
    """The smallest box that holds some boxes and does not cross RA 0."""
    return np.array([boxes[:, WEST].min(), boxes[:, EAST].max(), boxes[:, SOUTH].min(), boxes[:, NORTH].max()])


def padded_boxes(boxes: np.ndarray, margin_deg: float) -> np.ndarray:
    """Boxes that also hold everything within a margin of the given ones, whose RA may run past 0 or 360."""
    is_tall = (boxes[:, NORTH] - boxes[:, SOUTH] > 2 * _CAP_DEG) & (
        np.abs(boxes[:, SOUTH:]).max(axis=1) > 90 - _CAP_DEG
    )
    if is_tall.any():  # near a pole a margin spans every RA, which must not widen the rest of a box
        edges = [-90, _CAP_DEG - 90, 90 - _CAP_DEG, 90]
        zones = (clipped_boxes(boxes[is_tall], np.array([-np.inf, np.inf, *ends])) for ends in pairwise(edges))
        boxes = np.vstack([boxes[~is_tall], *zones])
    west, east, south, north = boxes.T
    farthest_dec = np.maximum(-south, north)
    with np.errstate(invalid="ignore"):
        sideways = np.degrees(np.arcsin(np.sin(np.radians(margin_deg)) / np.cos(np.radians(farthest_dec))))
    width = east - west + 2 * sideways
    is_ring = (farthest_dec + margin_deg >= 90) | (width >= 360)
    west = np.where(is_ring, 0, (west - sideways) % 360)
    east = np.where(is_ring, 360, west + width)
    wide = np.column_stack([west, east, np.maximum(south - margin_deg, -90), np.minimum(north + margin_deg, 90)])
    return np.vstack([clipped_boxes(wide, WHOLE_SKY), clipped_boxes(wide[east > 360] - [360, 360, 0, 0], WHOLE_SKY)])


def clipped_boxes(boxes: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The parts of some boxes that lie in one other. Boxes that lie outside it are left out."""
    west, east, south, north = limits
    boxes = boxes[(boxes[:, WEST] <= east) & (boxes[:, EAST] >= west)]
    boxes = boxes[(boxes[:, SOUTH] <= north) & (boxes[:, NORTH] >= south)]
    return np.clip(boxes, [west, west, south, south], [east, east, north, north])


def long_axis(box: np.ndarray) -> int:
    """WEST if a box is wider on the sky than it is tall, and else SOUTH."""
    west, east, south, north = box
    nearest_equator = min(max(0.0, south), north)
    return WEST if (east - west) * np.cos(np.radians(nearest_equator)) > north - south else SOUTH


def merged_boxes(boxes: np.ndarray, wanted_deg2: np.ndarray, is_inner: np.ndarray, spare_deg2: float) -> np.ndarray:
    """Fewer boxes that hold the given ones, each of which has a `wanted_deg2` of sky in it.

    The boxes are divided in two, again and again, wherever each further box saves over `spare_deg2` of sky. A box
    `is_inner` if the sky to its east and west is wanted too. A solid block of those is never divided.
    """
    return _divided(boxes, wanted_deg2, is_inner, spare_deg2)[0] if len(boxes) else boxes


def _divided(
    boxes: np.ndarray, wanted_deg2: np.ndarray, is_inner: np.ndarray, spare_deg2: float
) -> tuple[np.ndarray, float]:
    """The merged boxes, and how much less sky they take in than one box around them all."""
    around = box_around(boxes)
    whole_deg2 = box_areas_deg2(around)
    if len(boxes) == 1 or whole_deg2 - wanted_deg2.sum() <= spare_deg2:
        return around[np.newaxis], 0.0
    centres = np.repeat((boxes[:, 0::2] + boxes[:, 1::2]) / 2, 2, axis=1)
    if is_inner.all() and box_areas_deg2(box_around(centres)) <= wanted_deg2.sum():
        return around[np.newaxis], 0.0
    axis = long_axis(around)
    middles = centres[:, axis]
    is_first = middles < (middles.min() + middles.max()) / 2
    if not is_first.any():
        is_first[: len(boxes) // 2] = True
    first, first_saved = _divided(boxes[is_first], wanted_deg2[is_first], is_inner[is_first], spare_deg2)
    second, second_saved = _divided(boxes[~is_first], wanted_deg2[~is_first], is_inner[~is_first], spare_deg2)
    halves = np.array([box_around(first), box_around(second)])
    shared_deg2 = box_areas_deg2(clipped_boxes(halves[:1], halves[1])).sum()
    saved_deg2 = whole_deg2 - (box_areas_deg2(halves).sum() - shared_deg2) + first_saved + second_saved
    if saved_deg2 > (len(first) + len(second) - 1) * spare_deg2:
        return np.vstack([first, second]), saved_deg2
    return around[np.newaxis], 0.0
