"""Ready-made pixels on a figure, and text that is turned into pixels only once.

Laying out a piece of text takes matplotlib about a millisecond, and the panels of a report repeat most of theirs.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

_MARGIN_PX = 4  # room for a backing, and for ink beyond the nominal box of the letters
_KEPT_TEXTS = 512  # a report of 12 tiers has about 300, of 15 kB each


class Stamp(Artist):
    """RGBA pixels, row 0 lowest, laid unscaled on a figure with their lower left corner at a pixel."""

    def __init__(self, pixels: np.ndarray, left_px: int, bottom_px: int, zorder: float) -> None:
        super().__init__()
        self.zorder = zorder
        self._pixels = pixels
        self._corner_px = (left_px, bottom_px)

    def draw(self, renderer: RendererBase) -> None:
        renderer.draw_image(renderer.new_gc(), *self._corner_px, self._pixels)


class Lettering(NamedTuple):
    """A piece of text as RGBA pixels, row 0 lowest. Their lower left corner is counted from the text's anchor."""

    pixels: np.ndarray
    left_px: int
    bottom_px: int
    width_px: float  # of the letters, without the margin
    height_px: float


@functools.cache
def _blank(dpi: int) -> tuple[Figure, RendererAgg]:
    """What a text needs in order to measure itself."""
    return Figure(dpi=dpi), RendererAgg(1, 1, dpi)


@functools.lru_cache(_KEPT_TEXTS)
def lettering(words: str, dpi: int, backing: str | None = None, **style: Any) -> Lettering:
    """Draw words in a `style` of matplotlib's `Text`, on a rounded box if `backing` gives its colour.

    Call it within `house_style`, because the result is kept.
    """
    figure, ruler = _blank(dpi)
    text = Text(0, 0, words, figure=figure, **style)
    if backing:
        text.set_bbox({"facecolor": backing, "linewidth": 0, "boxstyle": "round,pad=0.15"})
    box = text.get_window_extent(ruler)
    left = math.floor(box.x0) - _MARGIN_PX
    bottom = math.floor(box.y0) - _MARGIN_PX
    renderer = RendererAgg(math.ceil(box.x1) + _MARGIN_PX - left, math.ceil(box.y1) + _MARGIN_PX - bottom, dpi)
    text.set_position((-left, -bottom))
    text.draw(renderer)
    return Lettering(np.flipud(np.asarray(renderer.buffer_rgba())).copy(), left, bottom, box.width, box.height)
