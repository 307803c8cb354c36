"""A renderer that draws the letters of each text only once. Most texts of a report recur in many panels."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.font_manager import FontProperties

_MOST_TEXTS = 1000
_PAD_PX = 4  # around a text, for the letters that reach beyond its measured size


@lru_cache(_MOST_TEXTS)
def _size_px(text: str, font: FontProperties, dpi: float) -> tuple[float, float, float]:
    """The width, the height and the descent."""
    return RendererAgg(1, 1, dpi).get_text_width_height_descent(text, font, False)


@lru_cache(_MOST_TEXTS)
def _picture(text: str, font: FontProperties, dpi: float, colour: tuple[float, float, float]) -> np.ndarray:
    """RGBA bytes, with row 0 lowest. The baseline is as far above the padding as the text descends."""
    width, height, descent = map(math.ceil, _size_px(text, font, dpi))
    renderer = RendererAgg(width + 2 * _PAD_PX, height + 2 * _PAD_PX, dpi)
    pen = renderer.new_gc()
    pen.set_foreground(colour)
    renderer.draw_text(pen, _PAD_PX, _PAD_PX + height - descent, text, font, 0)
    return np.asarray(renderer.buffer_rgba())[::-1].copy()


class LetteringRenderer(RendererAgg):
    """Pastes level and upright texts at whole pixels. Use it only in the house style, on which its pictures depend."""

    def get_text_width_height_descent(self, s: str, prop: FontProperties, ismath: Any) -> tuple[float, float, float]:
        return super().get_text_width_height_descent(s, prop, ismath) if ismath else _size_px(s, prop.copy(), self.dpi)

    def draw_text(
        self, gc: Any, x: float, y: float, s: str, prop: Any, angle: float, ismath: Any = False, mtext: Any = None
    ) -> None:
        if ismath or angle not in (0, 90):
            super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)
            return
        font = prop.copy()  # the caller may change its own
        picture = _picture(s, font, self.dpi, gc.get_rgb()[:3])
        left, below = _PAD_PX, _PAD_PX + math.ceil(_size_px(s, font, self.dpi)[2])
        if angle:
            picture, left, below = np.rot90(picture, -1).copy(), len(picture) - below, left
        self.draw_image(gc, round(x) - left, round(self.height - y) - below, picture)
