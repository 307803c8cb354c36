"""Panels: small figures in one style, which a page arranges or which are pasted side by side."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from indexer.drawing.lettering import LetteringRenderer

INK = "#1c2733"
FAINT = "#5b6875"
BLUE = "#23629e"
PALE_BLUE = "#a9c8e4"
ALERT = "#d6400f"
DPI = 140

_STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,  # names may hold dollar signs
    "text.color": INK,
    "axes.edgecolor": FAINT,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "pdf.fonttype": 42,  # TrueType, since journals refuse fonts of Type 3
    "svg.fonttype": "none",  # text stays text
}
_drawing = threading.Lock()  # matplotlib's settings belong to the whole process


class Panel(NamedTuple):
    image: Image.Image
    description: str


@contextmanager
def house_style() -> Iterator[None]:
    """The same look whatever the user's matplotlibrc says."""
    defaults: Any = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with _drawing, matplotlib.rc_context(defaults | _STYLE):
        yield


def rendered(figure: Figure) -> Image.Image:
    """A figure as an RGBA picture."""
    renderer = LetteringRenderer(*FigureCanvasAgg(figure).get_width_height(), figure.dpi)
    figure.draw(renderer)
    return Image.fromarray(np.asarray(renderer.buffer_rgba()))


class Canvas:
    """A figure laid out in inches, since automatic layout would take longer than the drawing."""

    def __init__(self, width: float, height: float, title: str, subtitle: str, simulated: bool) -> None:
        self.figure = Figure((width, height), DPI, facecolor="white")
        self._title = self.text(0.12, height - 0.22, "", size=10, weight="bold")
        self._subtitle = self.text(0.12, height - 0.39, "", size=8.5, color=FAINT)
        self._mark = self.text(width - 0.1, height - 0.39, "", size=9, weight="bold", color=ALERT, ha="right")
        self.entitle(title, subtitle, simulated)

    def entitle(self, title: str, subtitle: str, simulated: bool) -> None:
        self._description = f"{title}: {subtitle}" + (" (simulated stars)" if simulated else "")
        self._title.set_text(title)
        self._subtitle.set_text(subtitle)
        self._mark.set_text("simulated" if simulated else "")

    def text(self, x: float, y: float, text: str, **style: Any) -> Text:
        return self.figure.text(x, y, text, transform=self.figure.dpi_scale_trans, **style)

    def axes(self, left: float, bottom: float, width: float, height: float) -> Axes:
        return self.figure.add_axes(box_in(self.figure, left, bottom, width, height))

    def panel(self) -> Panel:
        return Panel(rendered(self.figure).convert("RGB"), self._description)

    def panel_over(self, backdrop: Image.Image) -> Panel:
        """The figure over an RGBA picture of its size. This is quicker than `Figure.figimage`, which resamples."""
        self.figure.set_facecolor("none")
        return Panel(Image.alpha_composite(backdrop, rendered(self.figure)).convert("RGB"), self._description)


def box_in(figure: Figure, *inches: float) -> Any:
    """A box's left, bottom, width and height as shares of a figure."""
    return tuple(inches / np.tile(figure.get_size_inches(), 2))


def sheet(rows: Sequence[Sequence[Panel]]) -> Image.Image:
    """Rows of panels as one picture."""
    heights = [max(panel.image.height for panel in row) for row in rows]
    width = max(sum(panel.image.width for panel in row) for row in rows)
    whole = Image.new("RGB", (width, sum(heights)), "white")
    for at, row in enumerate(rows):
        left = 0
        for panel in row:
            whole.paste(panel.image, (left, sum(heights[:at])))
            left += panel.image.width
    return whole
