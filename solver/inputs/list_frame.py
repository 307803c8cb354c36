"""The frame of a source list: its size, and where it starts.

A list of a cut-out or of a patch of a mosaic keeps the pixels of the whole picture, so it may start anywhere.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from catalogs.base.messages import Option
from catalogs.fits.cards import card_number
from solver.camera.pixels import ZERO_PIXEL, Pixel
from solver.limits import MAX_FRAME_PX
from solver.notices import Notice

SIZE_CARDS = (("IMAGEW", "IMAGEH"), ("IMWIDTH", "IMHEIGHT"), ("WIDTH", "HEIGHT"), ("SEXNAXI1", "SEXNAXI2"))
_EDGE_PX = 1.0  # a source may be centred this far beyond the edge of its picture
# No more than this share of a picture's sources are failed measurements that lie outside it.
_STRAY_SHARE = 0.02
_LEAST_SOURCES_WITH_STRAYS = 20  # among fewer, a wide gap may be chance
# A round field or a trimmed border leaves a margin of up to this share of the sources' extent.
_MARGIN_SHARE = 0.2
_MARGIN_SPACINGS = 7  # an even spread leaves a margin of this many mean spacings once in a thousand times


class ListFrame(NamedTuple):
    width: int
    height: int
    first_pixel: Pixel = ZERO_PIXEL

    def outside(self, xy: np.ndarray) -> np.ndarray:
        """A mask of the coordinates, in (n, 2) 0-based pixels, that lie beyond the frame."""
        inside = xy - self.first_pixel + 0.5
        return (inside < -_EDGE_PX) | (inside > (self.width + _EDGE_PX, self.height + _EDGE_PX))


def stated_size(header: Mapping[str, object]) -> tuple[int, int] | None:
    pairs = [[header.get(key) for key in keys] for keys in SIZE_CARDS]
    pairs.append(list(re.split(r",\s*", str(header.get("IMAGESIZE")))))  # as Hocus Focus writes it
    for sides in ([card_number(side) for side in pair] for pair in pairs):
        if len(sides) == 2 and all(1 <= side <= MAX_FRAME_PX for side in sides):
            return int(sides[0]), int(sides[1])
    return None


def frame_around(xy: np.ndarray, size: tuple[int, int] | None, notices: list[str]) -> ListFrame:
    """The frame of some 0-based sources. It starts at (0, 0), unless they plainly do not."""
    frame = _of_size(xy, ListFrame(*size)) if size else _of_extent(xy)
    size_px = (frame.width, frame.height)
    if frame.first_pixel != ZERO_PIXEL:
        text = "the sources do not start near the first pixel: taking the {} × {} pixels around them, from ({}, {})"
        notices.append(Notice("size_assumed", text, *size_px, *(start + 1 for start in frame.first_pixel)))
    elif not size:
        text = "no picture size: taking {} × {} from the sources; {} gives the true one"
        notices.append(Notice("size_assumed", text, *size_px, Option("size")))
    elif outside := int(frame.outside(xy).any(axis=1).sum()):
        text = "{} sources lie outside {} × {} pixels; check the size"
        notices.append(Notice("sources_outside", text, outside, *size_px))
    return frame


def _of_extent(xy: np.ndarray) -> ListFrame:
    width, height = (max(math.ceil(extent + 0.5), 1) for extent in xy.max(axis=0, initial=0))
    body = _without_strays(xy)
    return ListFrame(width, height) if _starts_near_zero(body) else _box(body)


def _of_size(xy: np.ndarray, frame: ListFrame) -> ListFrame:
    """Along an axis where the sources are outside a frame, it is centred on them. One that is too small stays."""
    is_missed = frame.outside(xy).sum(axis=0) > _STRAY_SHARE * len(xy)
    if not is_missed.any():
        return frame
    body = _without_strays(xy)
    box = _box(body)
    spare = np.subtract(frame[:2], box[:2])
    if (spare < -2 * _EDGE_PX).any():
        return frame if _starts_near_zero(body) else box
    x, y = np.where(frame.outside(body).any(axis=0), box.first_pixel - spare // 2, 0).tolist()
    return frame._replace(first_pixel=(x, y))


def _box(xy: np.ndarray) -> ListFrame:
    first, last = (np.floor(bound + 0.5).astype(int) for bound in (xy.min(axis=0), xy.max(axis=0)))
    width, height = (last - first + 1).tolist()
    return ListFrame(width, height, (int(first[0]), int(first[1])))


def _starts_near_zero(xy: np.ndarray) -> bool:
    """Whether the sources could be those of a whole picture."""
    if len(xy) < 2:
        return True
    widest_margin = np.ptp(xy, axis=0) * max(_MARGIN_SHARE, _MARGIN_SPACINGS / len(xy))
    negative = (xy < -0.5 - _EDGE_PX).sum(axis=0)
    return bool((xy.min(axis=0) <= widest_margin).all() and (negative <= _STRAY_SHARE * len(xy)).all())


def _without_strays(xy: np.ndarray) -> np.ndarray:
    """Leave out a few sources that are further from the others than those are wide, such as a placeholder at (0, 0)."""
    if len(xy) < _LEAST_SOURCES_WITH_STRAYS:
        return xy
    most = math.ceil(_STRAY_SHARE * len(xy))
    kept = np.ones(len(xy), dtype=bool)
    for values in xy.T:
        ordered = np.sort(values)
        gaps = np.flatnonzero(np.diff(ordered) > ordered[-most - 1] - ordered[most])
        low = ordered[gaps[gaps < most].max(initial=-1) + 1]
        high = ordered[gaps[gaps >= most].min(initial=len(xy) - 1)]
        kept &= (values >= low) & (values <= high)
    return xy[kept]
